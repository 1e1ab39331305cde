"""Drive a watched solve from the host, in compiled stretches. This serves calls outside `jit`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src.algorithm.status import Status
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.result import Result
from jaxcg._src.core.state import State
from jaxcg._src.monitoring import history as histories
from jaxcg._src.monitoring import watched_solve
from jaxcg._src.monitoring.history import History
from jaxcg._src.monitoring.progress_bars import Meter, Reading
from jaxcg._src.monitoring.watched_solve import Callback
from jaxcg._src.support.compile_cache import call_compiled
from jaxcg._src.support.vectors import Vector


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Constants:
    """The leaves of an `Iteration` that are not traced.

    Passed as operands they would be compiled differently, and so round differently.
    """

    structure: Any
    leaves: dict[int, Any]


class Paused(NamedTuple):
    """A solve between two compiled stretches."""

    constants: _Constants
    operands: list[Array | None]
    state: State
    rows: History | None


def pause(iteration: Iteration, x: Vector, history: int) -> Paused:
    """A solve before its first evaluation, in a form that `jit` can return for `drive`."""
    leaves, structure = jax.tree.flatten(iteration)
    known = {i: leaf for i, leaf in enumerate(leaves) if not isinstance(leaf, jax.core.Tracer)}
    operands = [None if i in known else leaf for i, leaf in enumerate(leaves)]
    state = iteration.blank(x)
    return Paused(_Constants(structure, known), operands, state, histories.blank(state, history))


def drive(paused: Paused, callback: Callback | None, progress: bool, fixed: Any) -> Result:
    """Run a solve from the host, where exceptions and Ctrl-C work as they do in Python."""
    meter, result, count, seen = Meter(), None, 1, 0
    try:
        while True:
            state, rows, result, reading = call_compiled(_stretch, paused, np.int32(count))
            paused, reading = paused._replace(state=state, rows=rows), jax.device_get(reading)
            if callback is not None and reading.nit > seen:
                seen = reading.nit
                if watched_solve.asks_to_stop(callback, watched_solve.iterate_of(result), fixed):
                    reading = reading._replace(running=False)
            if progress:
                suggested = meter.show(reading)
                count = suggested if callback is None else 1
            if not reading.running:
                break
    except KeyboardInterrupt:
        if not progress or result is None:
            raise
    finally:
        meter.close()
    if int(result.status) == Status.RUNNING:
        result = result._replace(status=jnp.full_like(result.status, Status.STOPPED.value))
    return result


def _stretch(paused: Paused, count: Array) -> tuple[State, History | None, Result, Reading]:
    constants, operands, state, rows = paused
    leaves = [constants.leaves.get(i, leaf) for i, leaf in enumerate(operands)]
    iteration = constants.structure.unflatten(leaves)
    state, rows = watched_solve.advance(iteration, state, rows, count)
    result = watched_solve.result_of(iteration, state, rows)
    return state, rows, result, watched_solve.reading_of(iteration, state)
