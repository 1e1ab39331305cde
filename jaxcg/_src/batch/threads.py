"""Solve a batch from the host, in chunks, on every CPU core.

XLA runs the loops of one program on one core, however independent they are. Threads that each call
a compiled program do run side by side.
"""

import dataclasses
import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._src.batch import schedules
from jaxcg._src.batch.problems import Batch
from jaxcg._src.batch.schedules import Workload
from jaxcg._src.core.result import Result
from jaxcg._src.monitoring.stretches import SECONDS_PER_STRETCH
from jaxcg._src.support import debugging

# Several chunks a core even out their costs. Lanes get fewer, as they idle at the end of each.
CHUNKS_PER_CORE = 4
CHUNKS_PER_CORE_IN_LANES = 2
LARGEST_CHUNK = 4096
# Every core holds at least one member's state.
ELEMENTS_IN_FLIGHT = 2**26


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class ChunkPrograms:
    """Compiles for chunks of a batch. Made while that is traced, so it is cached just as long."""

    workload: Workload
    history: int
    compiled: dict[Any, Callable[..., Any]] = dataclasses.field(default_factory=dict)

    def compile(self, function: Callable[..., Any], sizes: tuple[int, ...], *operands: Any) -> Any:
        """Ahead of time, because JAX's settings belong to the calling thread."""
        key = (function, sizes, _device(operands))
        if key not in self.compiled:
            jitted = jax.jit(functools.partial(function, self, *sizes))
            self.compiled[key] = debugging.unchecked(jitted.lower(*operands).compile())
        return self.compiled[key]


def solve(programs: ChunkPrograms, batch: Batch) -> Result:
    """The CPU's schedule, on every core."""
    cores = count_cores(programs.workload)
    size = min(LARGEST_CHUNK, -(-batch.size // (cores * CHUNKS_PER_CORE)))
    if programs.workload.cpu_width(batch.size) > 1:
        size = min(LARGEST_CHUNK, -(-batch.size // (cores * CHUNKS_PER_CORE_IN_LANES)))
        size = max(size, schedules.CPU_LANES)
    program = programs.compile(_solve_chunk, (size,), batch, np.int32(0))
    results: dict[int, Result] = {}

    def work(first: int) -> None:
        results[first] = jax.block_until_ready(program(batch, np.int32(first)))

    firsts = range(0, batch.size, size)
    in_threads(work, firsts, cores)
    return join_chunks([results[first] for first in firsts], batch)


def is_on_cpu(tree: Any) -> bool:
    return _device(tree).platform == "cpu"


def in_threads(
    work: Callable[[int], None], firsts: range, cores: int, stop: threading.Event | None = None
) -> None:
    """Call `work` on each of `firsts`. On an exception, set `stop` and begin no more."""
    if min(cores, len(firsts)) == 1:
        for first in firsts:
            work(first)
        return
    x64 = jax.enable_x64.value

    def work_in_thread(first: int) -> None:
        with jax.enable_x64(x64):
            work(first)

    pool = ThreadPoolExecutor(cores, "jaxcg")
    try:
        for future in [pool.submit(work_in_thread, first) for first in firsts]:
            # An endless wait would be deaf to a notebook's interrupt.
            while wait([future], SECONDS_PER_STRETCH).not_done:
                pass
            future.result()
    finally:
        if stop is not None:
            stop.set()
        pool.shutdown(wait=stop is not None, cancel_futures=True)


def count_cores(workload: Workload) -> int:
    if workload.must_run_alone:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, ELEMENTS_IN_FLIGHT // workload.largest_array))


def join_chunks(results: list[Result], batch: Batch) -> Result:
    model = batch.members.is_live

    def concatenate(*parts: Array) -> Array:
        if jnp.issubdtype(parts[0].dtype, jax.dtypes.extended):
            return jnp.concatenate(parts)[: batch.size]
        whole = np.concatenate(parts)[: batch.size]  # NumPy has nothing to compile
        return jax.device_put(whole, model.sharding if model.committed else None)

    return jax.tree.map(concatenate, *results)


def _device(tree: Any) -> Any:
    return next(iter(jax.tree.leaves(tree)[0].devices()))


def _solve_chunk(programs: ChunkPrograms, size: int, batch: Batch, first: Array) -> Result:
    width = programs.workload.cpu_width(batch.size)
    if width > 1:
        return schedules.on_cpu(batch.window(first, size), width, programs.history)

    def solve_one(index: Array) -> Result:
        member = batch.member(index)  # a window would copy the whole chunk's data first
        return schedules.solve_member(batch.iteration(member), member, programs.history)

    return lax.map(solve_one, first + jnp.arange(size, dtype=jnp.int32))
