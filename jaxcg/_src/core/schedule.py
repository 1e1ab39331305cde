"""When to measure curvature, and when to decide again."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import units
from jaxcg._src.algorithm.limits import UNLIMITED
from jaxcg._src.algorithm.memory import Limited
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.situation import Situation
from jaxcg._src.core.state import State

# A sweep waits for this many steps along which f looked quadratic.
STEADY_STEPS = 2
# Pairs first have their units measured after so many evaluations, then at this many times as many.
FIRST_ROUTINE, ROUTINE_GROWTH = 40, 3
# The steps between decisions, when nothing calls for one sooner.
STRETCH = 100


class Measurement(NamedTuple):
    sweeps: Array
    probes: Array
    """Whether to make a routine check, which only measures units."""
    due: Array
    """After how many evaluations to think of it again."""


def measurement(
    iteration: Iteration, state: State, situation: Situation, is_steady: Array, remedies: Array
) -> Measurement:
    nfev, due, rows = state.nfev, state.plan.measure_due, state.direction.memory.rows
    is_due, no = is_steady & (nfev >= due), jnp.zeros_like(is_steady)
    is_start, is_rounding = situation.is_start, situation.progress.is_rounding
    if rows:
        is_due &= state.direction.quadratic_run >= STEADY_STEPS
        waits = is_start | ((_is_close(iteration, state, situation) | is_rounding) & ~remedies)
        sweeps = (remedies | (is_due & ~waits)) & (iteration.rounds_left(nfev) > rows + 1)
        later = nfev + jnp.where(waits, jnp.int32((rows + 3) // 4 + 2), jnp.int32(7 * rows + 20))
        return Measurement(sweeps, no, jnp.where(is_start | is_due | remedies, later, due))
    if state.plan.set_aside is None or not iteration.method.restart:
        return Measurement(no, no, due)
    due = jnp.where(is_due, ROUTINE_GROWTH * jnp.minimum(nfev, UNLIMITED // ROUTINE_GROWTH), due)
    return Measurement(no, is_due & ~is_rounding, jnp.where(is_start, FIRST_ROUTINE, due))


def is_stale(iteration: Iteration, state: State) -> Array:
    """Whether the memory is too old. On a quadratic, starting again would only lose."""
    age, run = state.direction.age, state.direction.quadratic_run
    return (age >= state.direction.memory.LIFETIME) & (run != age) & iteration.method.restart


def drops_units(iteration: Iteration, state: State, may_restart: Array) -> Array | bool:
    """Whether the pairs should start again with none. On a quadratic, units cannot grow stale."""
    memory = state.direction.memory
    if not isinstance(memory, Limited) or memory.scales is None or not iteration.method.restart:
        return False
    has_changed = state.direction.quadratic_run < len(memory.curvatures)
    return may_restart & has_changed & units.are_worse_than_none(memory)


def next_decision(iteration: Iteration, state: State, stall: Array, measure_due: Array) -> Array:
    """The step at which to decide again. At the step `stall`, patience runs out."""
    due = jnp.minimum(stall, state.nit + STRETCH)
    if not state.direction.memory.rows:  # pairs need no steady steps, so they wait for none
        due = jnp.minimum(due, state.nit + (measure_due - state.nfev) // iteration.width)
    return jnp.maximum(due, state.nit + 1)


def _is_close(iteration: Iteration, state: State, situation: Situation) -> Array:
    """Whether the end may be nearer than a sweep is long. That hope gets as many evaluations."""
    now, seen, limits = situation.now, situation.progress, iteration.limits
    rows, start_norm = state.direction.memory.rows, seen.record.start_norm
    goal = jnp.maximum(seen.goal, iteration.epsilon * jnp.abs(now.value))
    by_value, by_norm = jnp.sqrt(now.promised / goal), now.norm / limits.threshold(start_norm)
    to_go = jnp.log(jnp.where(limits.is_default, by_value, by_norm))
    so_far = jnp.log(start_norm / now.norm)
    return (state.nfev <= rows) & (state.nfev.astype(to_go.dtype) * to_go < rows * so_far)
