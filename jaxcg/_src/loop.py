"""Repeat the solver's trip, in the way that suits the backend."""

from collections.abc import Callable

from jax import Array, lax

from jaxcg._src import vectors
from jaxcg._src.iteration import Iteration, State, is_running
from jaxcg._src.kernel import as_one_kernel

# An accelerator reads a loop's condition back to the host, so it does so only this often.
TRIPS_PER_CHECK = 4


def trip(iteration: Iteration, state: State) -> State:
    """One evaluation, skipping the vector work of a rejected trial."""
    state, candidate = iteration.attempt(state)
    return lax.cond(
        candidate.ends_search, lambda: iteration.commit(state, candidate), lambda: state
    )


def masked_trip(iteration: Iteration, state: State) -> State:
    """One evaluation without a branch."""
    state, candidate = iteration.attempt(state)
    return vectors.select(candidate.ends_search, iteration.commit(state, candidate), state)


def run(iteration: Iteration, state: State) -> State:
    """Iterate until the solve ends."""
    state = lax.platform_dependent(iteration, state, cpu=run_on_cpu, default=run_on_accelerator)
    return iteration.finish(state)


def run_on_cpu(iteration: Iteration, state: State) -> State:
    def solve(iteration: Iteration, state: State) -> State:
        return _repeat(is_running, iteration, state)

    return as_one_kernel(solve, iteration, state)


def run_on_accelerator(iteration: Iteration, state: State) -> State:
    if iteration.objective.jaxpr.effects:  # it would notice the spare evaluations
        return _repeat(is_running, iteration, state)

    def trip_if_running(_: Array, state: State) -> State:
        return vectors.select(is_running(state), masked_trip(iteration, state), state)

    return lax.while_loop(
        is_running, lambda state: lax.fori_loop(0, TRIPS_PER_CHECK, trip_if_running, state), state
    )


def step(iteration: Iteration, state: State) -> State:
    """Iterate until one more step is accepted, or the solve ends."""
    return iteration.finish(
        _repeat(lambda new: is_running(new) & (new.nit == state.nit), iteration, state)
    )


def _repeat(condition: Callable[[State], Array], iteration: Iteration, state: State) -> State:
    return lax.while_loop(condition, lambda state: trip(iteration, state), state)
