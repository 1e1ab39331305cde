"""A single solve with a callback or a bar, outside `jit`: its stretches, for the host loop."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.result import Result
from jaxcg._src.monitoring import callbacks, stretches
from jaxcg._src.monitoring.callbacks import Callback
from jaxcg._src.monitoring.host_loop import HostLoop
from jaxcg._src.monitoring.progress_bars import SolveBar
from jaxcg._src.monitoring.stretches import Paused, Summary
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


class Start(NamedTuple):
    """A solve before its first evaluation, in a form that `jit` can return."""

    constants: _Constants
    operands: list[Array | None]
    paused: Paused


def begin(iteration: Iteration, x: Vector, history: int) -> Start:
    leaves, structure = jax.tree.flatten(iteration)
    known = {i: leaf for i, leaf in enumerate(leaves) if not isinstance(leaf, jax.core.Tracer)}
    operands = [None if i in known else leaf for i, leaf in enumerate(leaves)]
    return Start(_Constants(structure, known), operands, stretches.begin(iteration, x, history))


def solve(start: Start, callback: Callback | None, progress: bool, fixed: Any) -> Result:
    def asks_to_stop(result: Result) -> bool:
        assert callback is not None
        return callbacks.asks_to_stop(callback, callbacks.iterate_of(result), fixed)

    stretch = functools.partial(call_compiled, _stretch, start.constants, start.operands)
    loop = HostLoop(SolveBar() if progress else None)
    with loop.interruptible():
        loop.run(stretch, start.paused, None if callback is None else asks_to_stop)
    if loop.interrupt is not None and not loop.results:  # as during compilation
        raise loop.interrupt
    return loop.finish(loop.results[0])


def _stretch(
    constants: _Constants, operands: list[Array | None], paused: Paused, steps: Array
) -> tuple[Paused, Result, Summary]:
    leaves = [constants.leaves.get(i, leaf) for i, leaf in enumerate(operands)]
    return stretches.advance_and_report(constants.structure.unflatten(leaves), paused, steps)
