"""What a decision can set up for the descent: probes, a fresh start or a sweep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import check, direction, line_search, progress
from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.factor import Factor
from jaxcg._src.algorithm.memory import diagonal
from jaxcg._src.algorithm.status import Status
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.paths import Point
from jaxcg._src.core.situation import Situation
from jaxcg._src.core.state import Check, State, typed_alike
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# A sweep's probe aims for this share of the decrease promised, so that the Hessian stays as it is,
SWEEP_SHARE = 1e-4
# and for this many times what rounding x could do to f.
SWEEP_ROUNDINGS = 1e3


class Action(NamedTuple):
    """With none of these, the descent goes on as it was before a routine check."""

    probes: Array
    restarts: Array
    drops_units: Array | bool
    sweeps: Array
    moves_in: Array
    level: Array
    """The decrease that probes are to be sized for."""


def act(iteration: Iteration, state: State, situation: Situation, action: Action) -> State:
    assert state.check is not None
    at, old, like = Point(state.variables, state.grad), state.direction, state.norm
    free, set_aside = vectors.widen(iteration.path.free(*at)), state.plan.set_aside
    units = _units(state, situation, action, free)
    squared = vectors.sum_of(lambda unit, g: (unit * jnp.abs(g)) ** 2, units, free, like=like)

    clears, is_pinned = action.restarts, iteration.path.touches(at.x)
    if is_pinned is not None and old.memory.rows:  # from the axes, no probe moves a pinned variable
        clears |= action.sweeps & vectors.any_of(is_pinned, like)
    fresh = restarted(iteration, state, units, squared)
    kept = fresh._replace(slope=old.slope, memory=old.memory)
    if set_aside is not None:
        set_aside = vectors.select(situation.was_check, set_aside, old.vector)
        kept = old._replace(vector=set_aside)
    new = vectors.select(clears, fresh, kept)
    step = jnp.where(action.restarts, blind_step(iteration, state, new, situation.now.leverage), 1)

    if isinstance(new.memory, Factor):
        decrease = jnp.where(action.restarts, squared, situation.now.promised)
        reach = _sweep_reach(iteration, state, situation, decrease)
        memory, probe = new.memory.sweep(reach, is_pinned, free)
        new = vectors.select(action.sweeps, new._replace(vector=probe, memory=memory), new)
        step = jnp.where(action.sweeps, 1, step)

    # A probe is a step of 1. The slope is scaled to match, so that the decrease promised stands.
    probe = _first_probe(iteration, state, situation, action.level, units, squared)
    probing = new._replace(vector=probe, slope=state.search.step * old.slope)
    new, step = vectors.select(action.probes, (probing, jnp.ones_like(step)), (new, step))
    failure = jnp.where(state.search.is_blocked, Status.NONFINITE.code, state.search.failure)
    failure = jnp.where(action.probes & ~situation.is_start, failure, Status.RUNNING.code)
    flatness = direction.first_flatness(iteration.method, new)
    search = state.search.begin(situation.now.value, new.slope, step, flatness)
    search = search._replace(failure=failure)
    if iteration.box is not None:
        again = search._replace(
            step=jnp.ones_like(step),
            flatness=jnp.full_like(step, jnp.inf),
            failure=state.search.failure,
        )
        inward = new._replace(vector=iteration.box.inward(at.x))
        new, search = vectors.select(action.moves_in, (inward, again), (new, search))
    return typed_alike(
        state._replace(
            step=jnp.where(action.sweeps, 1, jnp.where(action.restarts, 0, state.step)),
            direction=new,
            search=search,
            check=Check(check.PROBES * action.probes.astype(jnp.int32), check.no_response(free)),
            plan=state.plan._replace(set_aside=set_aside),
        )
    )


def restarted(iteration: Iteration, state: State, units: Vector, squared: Array) -> Direction:
    """Downhill with no memory. `squared` is that of the gradient in these `units`."""
    at, old = Point(state.variables, state.grad), state.direction
    free, zero = vectors.widen(iteration.path.free(*at)), jnp.zeros_like(old.age)
    memory = old.memory.cleared(units, free, state.norm**2)
    if iteration.method.preconditioner is None:
        vector = jax.tree.map(jnp.negative, diagonal(units)(free))
        return Direction(
            vector, -squared, state.norm**2, jnp.zeros_like(squared), zero, zero, memory
        )
    vector = jax.tree.map(jnp.negative, direction.base_of(iteration.method)(free))
    slope = vectors.dot(free, vector, squared)
    fresh = Direction(vector, slope, -slope, jnp.zeros_like(squared), zero, zero, memory)
    return iteration.path.confine(fresh, at)


def blind_step(iteration: Iteration, state: State, new: Direction, leverage: Array) -> Array:
    if iteration.method.line_search.first_step == "unit":
        return jnp.ones_like(leverage)
    value, epsilon = state.fun.astype(leverage.dtype), vectors.epsilon(state.variables)
    return line_search.blind_step(value, new.slope, leverage, epsilon)


def _sweep_reach(
    iteration: Iteration, state: State, situation: Situation, decrease: Array
) -> Array:
    noise = progress.rounding(iteration.epsilon, situation.now.value) + state.search.noise
    noise += SWEEP_ROUNDINGS * vectors.epsilon(state.variables) * situation.now.leverage
    return jnp.sqrt(jnp.maximum(SWEEP_SHARE * decrease, noise))


def _units(state: State, situation: Situation, action: Action, free: Vector) -> Vector:
    """The scale of each unknown: as a check has just measured it, or as the memory has it."""
    believed = state.direction.memory.units(free)
    ones = jax.tree.map(lambda g: jnp.ones_like(g.real), free)
    believed = ones if believed is None else vectors.select(action.drops_units, ones, believed)
    factor = jnp.sqrt(vectors.size(free) / situation.found.energy)
    measured = vectors.scale(factor, jax.tree.map(jnp.abs, state.direction.vector))
    return vectors.select(
        situation.was_check & (factor > 0) & (factor < jnp.inf), measured, believed
    )


def _first_probe(
    iteration: Iteration,
    state: State,
    situation: Situation,
    level: Array,
    units: Vector,
    squared: Array,
) -> Vector:
    x, energy, most = state.variables, situation.found.energy, check.LARGEST_CHANGE
    level = jnp.fmax(level, progress.underflow(level, iteration.epsilon))
    wanted = check.reach(iteration.epsilon) ** 2 * level
    # The first round goes by the step that the descent would take. Later ones go by the last.
    scale = -jnp.maximum(state.search.step, state.step) * state.direction.slope / squared
    first = vectors.scale(jnp.sqrt(wanted / vectors.size(x)) * jnp.sqrt(scale), units)
    change = jnp.where(energy >= 0, jnp.clip(jnp.sqrt(wanted / energy), 1 / most, most), 1 / most)
    later = vectors.scale(change, jax.tree.map(jnp.abs, state.direction.vector))

    def usable(length: Array, x: Array) -> Array:
        guess = iteration.epsilon**0.5 * jnp.where(x == 0, 1, jnp.abs(x)).astype(length.dtype)
        return jnp.where((length > 0) & (length < jnp.inf), length, guess)

    lengths = jax.tree.map(usable, vectors.select(situation.was_check, later, first), x)
    return iteration.path.orient(Point(x, state.grad), check.first_probe(lengths, x))
