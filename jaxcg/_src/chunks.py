"""Solve a batch from the host, in chunks: on every CPU core, and open to Ctrl-C.

XLA runs the loops of one program on one core, however independent they are. Threads that each call
a compiled program do run side by side.
"""

import dataclasses
import functools
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src import history as histories
from jaxcg._src import monitor, schedules
from jaxcg._src.history import History
from jaxcg._src.iteration import Iteration, State
from jaxcg._src.members import Batch, Member
from jaxcg._src.monitor import Callback
from jaxcg._src.progress import GROWTH, SECONDS_PER_STRETCH, progress_bar
from jaxcg._src.result import Result
from jaxcg._src.schedules import Profile
from jaxcg._src.status import Status

# Several chunks a core even out their costs. Lanes get fewer, as they idle at the end of each.
CHUNKS_PER_CORE = 4
CHUNKS_PER_CORE_IN_LANES = 2
LARGEST_CHUNK = 4096
# A watched chunk holds all its members' states. Every core holds at least one member's.
WATCHED_ELEMENTS = 2**18
ELEMENTS_IN_FLIGHT = 2**26

Carry = tuple[State, History | None]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """Made while a batch is traced, so its programs are cached exactly as long as that trace."""

    profile: Profile
    history: int
    programs: dict[Any, Callable[..., Any]] = dataclasses.field(default_factory=dict)

    def compile(self, function: Callable[..., Any], sizes: tuple[int, ...], *operands: Any) -> Any:
        """Ahead of time, because JAX's settings belong to the calling thread."""
        key = (function, sizes, _device(operands))
        if key not in self.programs:
            jitted = jax.jit(functools.partial(function, self, *sizes))
            self.programs[key] = jitted.lower(*operands).compile()
        return self.programs[key]


def solve(plan: Plan, batch: Batch) -> Result:
    """The CPU's schedule, on every core."""
    cores = _cores(plan.profile)
    size = min(LARGEST_CHUNK, -(-batch.size // (cores * CHUNKS_PER_CORE)))
    if plan.profile.cpu_width(batch.size) > 1:
        size = min(LARGEST_CHUNK, -(-batch.size // (cores * CHUNKS_PER_CORE_IN_LANES)))
        size = max(size, schedules.CPU_LANES)
    program = plan.compile(_solve_chunk, (size,), batch, np.int32(0))
    results: dict[int, Result] = {}

    def work(first: int) -> None:
        results[first] = jax.block_until_ready(program(batch, np.int32(first)))

    firsts = range(0, batch.size, size)
    _in_threads(work, firsts, cores)
    return _join([results[first] for first in firsts], batch)


def watch(plan: Plan, batch: Batch, callback: Callback | None, progress: bool) -> Result:
    """Advance each chunk in short stretches, between which the host can look and stop."""
    cores, size, width = (1, 1, 1) if callback else _watched_layout(plan, batch)
    begin = plan.compile(_begin, (size,), batch, np.int32(0))
    one = np.int32(1)
    stretch = plan.compile(_stretch, (size, width), batch, one, begin(batch, one), one)
    results: dict[int, Result] = {}
    stop, tally = threading.Event(), Tally(batch.size, progress)
    budget = 1  # how many steps, over all the members of a chunk, fit in a stretch

    def work(first: int) -> None:
        nonlocal budget
        if stop.is_set():
            return
        offset, running = np.int32(first), min(size, batch.size - first)
        carry, steps = begin(batch, offset), 0
        while running and not stop.is_set():
            count, start = 1 if callback else max(1, budget // running), time.perf_counter()
            carry, results[first] = stretch(batch, offset, carry, np.int32(count))
            status = np.asarray(results[first].status)[: batch.size - first]
            ended = running - int(np.count_nonzero(status == Status.RUNNING.value))
            taken = int(np.asarray(results[first].nit).sum()) - steps
            rate = SECONDS_PER_STRETCH / max(time.perf_counter() - start, 1e-9)
            budget = max(int(taken * min(rate, GROWTH)), budget if rate >= 1 else 1)
            steps += taken
            if callback and taken and _asks_to_stop(callback, results[first], batch, first):
                ended = 1
            running -= ended
            tally.add(ended)

    firsts = range(0, batch.size, size)
    try:
        _in_threads(work, firsts, cores, stop)
    except KeyboardInterrupt:
        if not progress:
            raise
    finally:
        tally.close()
    if len(results) < len(firsts):
        untouched = plan.compile(_untouched, (size,), batch, one)
        results = {f: results.get(f) or untouched(batch, np.int32(f)) for f in firsts}
    joined = _join([results[first] for first in firsts], batch)
    is_open = joined.status == Status.RUNNING.value
    return joined._replace(status=jnp.where(is_open, Status.STOPPED.value, joined.status))


def is_on_cpu(tree: Any) -> bool:
    return _device(tree).platform == "cpu"


class Tally:
    """A bar over the members. It opens on first use, so it can serve every run of a program."""

    def __init__(self, total: int, is_shown: bool = True) -> None:
        self._total, self._is_shown = total, is_shown
        self._bar: Any = None
        self._lock = threading.RLock()

    def add(self, count: Any) -> None:
        if not self._is_shown:
            return
        with self._lock:
            if self._bar is None:
                self._bar = progress_bar(self._total, "problem")
            self._bar.update(int(count))
            if self._bar.n >= self._total:
                self.close()

    def close(self) -> None:
        with self._lock:
            bar, self._bar = self._bar, None
            if bar is not None:
                bar.close()


def _in_threads(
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


def _cores(profile: Profile) -> int:
    if profile.needs_turns:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, ELEMENTS_IN_FLIGHT // profile.footprint))


def _watched_layout(plan: Plan, batch: Batch) -> tuple[int, int, int]:
    """The number of threads, the size of a chunk, and how many of its members go at once."""
    if not is_on_cpu(batch):
        width = plan.profile.accelerator_width(batch.size)
        return 1, width, width
    cores, width = _cores(plan.profile), plan.profile.cpu_width(batch.size)
    if width > 1:
        return cores, width, width
    most = WATCHED_ELEMENTS // max(plan.profile.footprint, plan.history)
    return cores, max(1, min(most, LARGEST_CHUNK, batch.size // (cores * CHUNKS_PER_CORE))), 1


def _asks_to_stop(callback: Callback, result: Result, batch: Batch, index: int) -> bool:
    iterate = jax.tree.map(lambda stack: stack[0], jax.device_get(monitor.iterate_of(result)))
    fixed = jax.tree.map(lambda stack: stack[index], batch.members.fixed)
    return monitor.asks_to_stop(callback, iterate, fixed)


def _join(results: list[Result], batch: Batch) -> Result:
    model = batch.members.is_live

    def join(*parts: Array) -> Array:
        if jnp.issubdtype(parts[0].dtype, jax.dtypes.extended):
            return jnp.concatenate(parts)[: batch.size]
        whole = np.concatenate(parts)[: batch.size]  # NumPy has nothing to compile
        return jax.device_put(whole, model.sharding if model.committed else None)

    return jax.tree.map(join, *results)


def _device(tree: Any) -> Any:
    return next(iter(jax.tree.leaves(tree)[0].devices()))


def _solve_chunk(plan: Plan, size: int, batch: Batch, first: Array) -> Result:
    width = plan.profile.cpu_width(batch.size)
    return schedules.on_cpu(batch.window(first, size), width, plan.history)


def _begin(plan: Plan, size: int, batch: Batch, first: Array) -> Carry:
    def begin(iteration: Iteration, member: Member) -> Carry:
        state = iteration.blank(member.x)
        return state, histories.blank(state, plan.history)

    return batch.window(first, size).vmap(begin)


def _stretch(
    _: Plan, size: int, width: int, batch: Batch, first: Array, carry: Carry, count: Array
) -> tuple[Carry, Result]:
    def advance(iteration: Iteration, _: Member, carry: Carry) -> tuple[Carry, Result]:
        state, rows = monitor.advance(iteration, *carry, count)
        return (state, rows), iteration.result(state)._replace(history=rows)

    return batch.window(first, size).map(advance, carry, width=width)


def _untouched(plan: Plan, size: int, batch: Batch, first: Array) -> Result:
    """The results of members that never began: their starts, with NaN for what is not known."""

    def describe(iteration: Iteration, _: Member, carry: Carry) -> Result:
        result = iteration.result(carry[0])
        fun, jac = jax.tree.map(lambda leaf: leaf * jnp.nan, (result.fun, result.jac))
        return result._replace(fun=fun, jac=jac, history=carry[1])

    return batch.window(first, size).vmap(describe, _begin(plan, size, batch, first))
