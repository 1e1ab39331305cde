"""Repeat the solver's trip, in the way that suits the backend."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src import vectors
from jaxcg._src.iteration import Candidate, Iteration, State, is_running
from jaxcg._src.kernel import as_one_kernel
from jaxcg._src.result import Result
from jaxcg._src.vectors import Vector

# An accelerator reads a loop's condition back to the host, so it does so only this often.
TRIPS_PER_CHECK = 4
# XLA copies vectors into and out of a conditional. Past this size, that is worth avoiding.
CHEAP_TO_COPY = 1000

Schedule = Callable[[Iteration, State], State]


def solve(iteration: Iteration, x: Vector) -> Result:
    """A whole solve."""

    def program(schedule: Schedule, iteration: Iteration, x: Vector) -> Result:
        return iteration.result(schedule(iteration, iteration.blank(x)))

    return _on_backend(program, vectors.on_mesh_of(x, iteration), x)


def run(iteration: Iteration, state: State) -> State:
    """Iterate until the solve ends."""
    iteration = vectors.on_mesh_of(state.variables, iteration)
    return _on_backend(lambda schedule, *operands: schedule(*operands), iteration, state)


def step(iteration: Iteration, state: State) -> State:
    """Iterate until one more step is accepted, or the solve ends."""
    return _repeat(lambda new: is_running(new) & (new.nit == state.nit), iteration, state)


def run_on_cpu(iteration: Iteration, state: State) -> State:
    return _repeat(is_running, iteration, state)


def run_on_accelerator(iteration: Iteration, state: State) -> State:
    if iteration.objective.jaxpr.effects:  # it would notice the spare evaluations
        return _repeat(is_running, iteration, state)

    def several_trips(state: State) -> State:
        return lax.fori_loop(0, TRIPS_PER_CHECK, lambda _, s: masked_trip(iteration, s), state)

    return iteration.finish(lax.while_loop(is_running, several_trips, state))


def trip(iteration: Iteration, state: State) -> State:
    """One evaluation, skipping the vector work of a rejected trial."""
    state, candidate, ends = _attempt(iteration, state)
    if vectors.size(state.variables) <= CHEAP_TO_COPY:
        return lax.cond(ends, lambda s: iteration.commit(s, candidate), iteration.propose, state)

    def commit_once(carry: tuple[Array, State]) -> tuple[Array, State]:
        return jnp.zeros_like(ends), iteration.commit(carry[1], candidate)

    # A loop of one turn or none is a conditional that works in place.
    return lax.while_loop(lambda carry: carry[0], commit_once, (ends, iteration.propose(state)))[1]


def masked_trip(iteration: Iteration, state: State) -> State:
    """One evaluation without a branch. A finished state comes back as it is."""
    tried, candidate, ends = _attempt(iteration, state)
    new = vectors.select(ends, iteration.commit(tried, candidate), iteration.propose(tried))
    return vectors.select(is_running(state), new, state)


def _attempt(iteration: Iteration, state: State) -> tuple[State, Candidate, Array]:
    state, candidate = iteration.attempt(state)
    # Without a branch in the way, XLA would repeat the search's logic in every field of the state.
    search, outcome, ends = lax.optimization_barrier(
        (state.search, candidate.outcome, candidate.ends_search)
    )
    return state._replace(search=search), candidate._replace(outcome=outcome), ends


def _repeat(condition: Callable[[State], Array], iteration: Iteration, state: State) -> State:
    return iteration.finish(lax.while_loop(condition, functools.partial(trip, iteration), state))


def _on_backend(program: Callable[..., Any], *operands: Any) -> Any:
    """`program(schedule, *operands)`. The choice is made on lowering, so an export is right too."""
    return lax.platform_dependent(
        *operands,
        cpu=functools.partial(as_one_kernel, functools.partial(program, run_on_cpu)),
        default=functools.partial(program, run_on_accelerator),
    )
