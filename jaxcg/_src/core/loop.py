"""Repeat the trip: to the end of the solve, or for one accepted step."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxcg._src.backend import control_flow
from jaxcg._src.backend.platforms import on_any_device
from jaxcg._src.core import packed
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.result import Result
from jaxcg._src.core.state import State, Task, is_running
from jaxcg._src.core.trip import trip
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

Note = Callable[[Any, State, State], Any]
"""From the notes so far and the states before and after a trip, to the new notes."""


@packed.meanwhile
def solve(iteration: Iteration, x: Vector) -> Result:
    """A whole solve."""

    def program(iteration: Iteration, x: Vector) -> Result:
        return iteration.result(_repeat(iteration, iteration.blank(x))[0])

    return on_any_device(program, vectors.on_mesh_of(x, iteration), x)


def run(iteration: Iteration, state: State) -> State:
    """Iterate until the solve ends."""
    return run_with_notes(iteration, state, None, None)[0]


@packed.meanwhile
def run_with_notes(
    iteration: Iteration, state: State, note: Note | None, notes: Any
) -> tuple[State, Any]:
    """`run`, with a call of `note` after every trip."""
    program = functools.partial(_repeat, note=note)
    return on_any_device(program, vectors.on_mesh_of(state.variables, iteration), state, notes)


@packed.meanwhile
def start(iteration: Iteration, blank: State) -> State:
    """Evaluate the start."""

    def is_starting(state: State) -> Array:
        return is_running(state) & (state.task == Task.START.value)

    return lax.while_loop(is_starting, functools.partial(trip, iteration), blank)


@packed.meanwhile
def step(
    iteration: Iteration, state: State, also_while: Callable[[State], Any] = lambda _: False
) -> State:
    """Iterate until one more step is accepted, or the solve ends."""

    def is_searching(new: State) -> Array:
        return is_running(new) & ((new.nit == state.nit) | also_while(new))

    return iteration.finish(lax.while_loop(is_searching, functools.partial(trip, iteration), state))


def _repeat(
    iteration: Iteration, state: State, notes: Any = None, note: Note | None = None
) -> tuple[State, Any]:
    def once(carry: tuple[State, Any]) -> tuple[State, Any]:
        old, notes = carry
        new = trip(iteration, old)
        return new, note(notes, old, new) if note else notes

    state, notes = control_flow.repeat(lambda carry: is_running(carry[0]), once, (state, notes))
    return iteration.finish(state), notes
