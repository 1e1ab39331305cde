"""Repeat the solver's trip, in the way that suits the backend."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src import kernel, vectors
from jaxcg._src.iteration import Candidate, Iteration, State, is_running
from jaxcg._src.result import Result
from jaxcg._src.vectors import Vector

# An accelerator reads a loop's condition back to the host, so it does so only this often.
TRIPS_PER_CHECK = 4
# Past this many unknowns, a spare copy of the gradient is worth avoiding.
CHEAP_TO_COPY = 1000

Note = Callable[[Any, State, State], Any]
"""From the notes so far and the states before and after a trip, to the new notes."""


class Schedule(NamedTuple):
    """How a backend iterates."""

    trip: Callable[[Iteration, State], State]
    trips_per_check: int

    def run(
        self, iteration: Iteration, state: State, note: Note | None = None, notes: Any = None
    ) -> tuple[State, Any]:
        """Iterate until the solve ends."""

        def once(carry: tuple[State, Any]) -> tuple[State, Any]:
            old, notes = carry
            new = self.trip(iteration, old)
            return new, note(notes, old, new) if note else notes

        def several(carry: tuple[State, Any]) -> tuple[State, Any]:
            return lax.fori_loop(0, self.trips_per_check, lambda _, carry: once(carry), carry)

        body = once if self.trips_per_check == 1 else several
        state, notes = lax.while_loop(lambda carry: is_running(carry[0]), body, (state, notes))
        return iteration.finish(state), notes


def solve(iteration: Iteration, x: Vector) -> Result:
    """A whole solve."""

    def program(schedule: Schedule, iteration: Iteration, x: Vector) -> Result:
        return iteration.result(schedule.run(iteration, iteration.blank(x))[0])

    return _on_backend(program, vectors.on_mesh_of(x, iteration), x)


def run(iteration: Iteration, state: State) -> State:
    """Iterate until the solve ends."""
    return run_with_notes(iteration, state, None, None)[0]


def run_with_notes(
    iteration: Iteration, state: State, note: Note | None, notes: Any
) -> tuple[State, Any]:
    """`run`, with a call of `note` after every trip."""

    def program(schedule: Schedule, iteration: Iteration, state: State, notes: Any) -> Any:
        return schedule.run(iteration, state, note, notes)

    return _on_backend(program, vectors.on_mesh_of(state.variables, iteration), state, notes)


def step(iteration: Iteration, state: State) -> State:
    """Iterate until one more step is accepted, or the solve ends."""

    def is_searching(new: State) -> Array:
        return is_running(new) & (new.nit == state.nit)

    return iteration.finish(lax.while_loop(is_searching, functools.partial(trip, iteration), state))


def trip(iteration: Iteration, state: State) -> State:
    """One evaluation, skipping the vector work of a rejected trial."""
    state, candidate, ends = _attempt(iteration, state)

    def commit(old: State) -> State:
        return _in_place(iteration.commit(old, candidate), old, candidate)

    return lax.cond(ends, commit, iteration.propose, state)


def masked_trip(iteration: Iteration, state: State) -> State:
    """One evaluation without a branch. A finished state comes back as it is."""
    tried, candidate, ends = _attempt(iteration, state)
    new = vectors.select(ends, iteration.commit(tried, candidate), iteration.propose(tried))
    return vectors.select(is_running(state), new, state)


BRANCHING = Schedule(trip, 1)
MASKED = Schedule(masked_trip, TRIPS_PER_CHECK)


def _attempt(iteration: Iteration, state: State) -> tuple[State, Candidate, Array]:
    state, candidate = iteration.assess(state, iteration.evaluate(state))
    # Without a branch in the way, XLA would repeat the search's logic in every field of the state.
    search, outcome, ends = lax.optimization_barrier(
        (state.search, candidate.outcome, candidate.ends_search)
    )
    return state._replace(search=search), candidate._replace(outcome=outcome), ends


def _in_place(new: State, old: State, candidate: Candidate) -> State:
    """`new`, with its gradient made to wait for its direction.

    Memory reads the old gradient to make the direction. Unless XLA sees that this comes first, it
    sets a copy aside before it overwrites that gradient.
    """
    is_large = vectors.size(new.grad) > CHEAP_TO_COPY
    is_whole = jax.device_count() == 1 and not vectors.is_split(new.grad, new.step)
    if new.direction.memory is None or not (is_large and is_whole):
        return new

    def wait(direction: Array, grad: Array, old_grad: Array) -> Array:
        first = direction.ravel()[:1]
        always = jnp.all((first == first) | (first != first))
        return lax.select(candidate.outcome.moves & always, grad, old_grad)

    grad = candidate.sample.point.evaluation.grad
    return new._replace(grad=jax.tree.map(wait, new.direction.vector, grad, old.grad))


def _on_backend(program: Callable[..., Any], iteration: Iteration, *operands: Any) -> Any:
    """`program(schedule, ...)`. The choice is made on lowering, so an export is right too."""
    # An objective with effects would notice the spare evaluations of masked trips.
    on_accelerator = BRANCHING if iteration.objective.jaxpr.effects else MASKED
    return lax.platform_dependent(
        iteration,
        *operands,
        cpu=functools.partial(kernel.as_one_kernel, functools.partial(program, BRANCHING)),
        default=functools.partial(program, on_accelerator),
    )
