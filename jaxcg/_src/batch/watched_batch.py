"""Drive a watched batch from the host: a bar, a callback and Ctrl-C between short stretches."""

import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src.algorithm.status import Status
from jaxcg._src.batch import threads
from jaxcg._src.batch.problems import Batch, Member
from jaxcg._src.batch.threads import Plan
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.result import Result
from jaxcg._src.core.state import State
from jaxcg._src.monitoring import history as histories
from jaxcg._src.monitoring import watched_solve
from jaxcg._src.monitoring.history import History
from jaxcg._src.monitoring.progress_bars import GROWTH, SECONDS_PER_STRETCH, Tally
from jaxcg._src.monitoring.watched_solve import Callback

# A watched chunk holds all its members' states.
WATCHED_ELEMENTS = 2**18

Carry = tuple[State, History | None]


def drive(plan: Plan, batch: Batch, callback: Callback | None, progress: bool) -> Result:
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
        threads.in_threads(work, firsts, cores, stop)
    except KeyboardInterrupt:
        if not progress:
            raise
    finally:
        tally.close()
    if len(results) < len(firsts):
        untouched = plan.compile(_untouched, (size,), batch, one)
        results = {f: results.get(f) or untouched(batch, np.int32(f)) for f in firsts}
    joined = threads.join([results[first] for first in firsts], batch)
    is_open = joined.status == Status.RUNNING.value
    return joined._replace(status=jnp.where(is_open, Status.STOPPED.value, joined.status))


def _watched_layout(plan: Plan, batch: Batch) -> tuple[int, int, int]:
    """The number of threads, the size of a chunk, and how many of its members go at once."""
    if not threads.is_on_cpu(batch):
        width = plan.profile.accelerator_width(batch.size)
        return 1, width, width
    cores, width = threads.count_cores(plan.profile), plan.profile.cpu_width(batch.size)
    if width > 1:
        return cores, width, width
    most = WATCHED_ELEMENTS // max(plan.profile.footprint, plan.history)
    share = batch.size // (cores * threads.CHUNKS_PER_CORE)
    return cores, max(1, min(most, threads.LARGEST_CHUNK, share)), 1


def _asks_to_stop(callback: Callback, result: Result, batch: Batch, index: int) -> bool:
    iterate = jax.tree.map(lambda stack: stack[0], jax.device_get(watched_solve.iterate_of(result)))
    fixed = jax.tree.map(lambda stack: stack[index], batch.members.fixed)
    return watched_solve.asks_to_stop(callback, iterate, fixed)


def _begin(plan: Plan, size: int, batch: Batch, first: Array) -> Carry:
    def begin(iteration: Iteration, member: Member) -> Carry:
        state = iteration.blank(member.x)
        return state, histories.blank(state, plan.history)

    return batch.window(first, size).vmap(begin)


def _stretch(
    _: Plan, size: int, width: int, batch: Batch, first: Array, carry: Carry, count: Array
) -> tuple[Carry, Result]:
    def advance(iteration: Iteration, _: Member, carry: Carry) -> tuple[Carry, Result]:
        state, rows = watched_solve.advance(iteration, *carry, count)
        return (state, rows), watched_solve.result_of(iteration, state, rows)

    return batch.window(first, size).map(advance, carry, width=width)


def _untouched(plan: Plan, size: int, batch: Batch, first: Array) -> Result:
    """The results of members that never began: their starts, with NaN for what is not known."""

    def describe(iteration: Iteration, _: Member, carry: Carry) -> Result:
        result = watched_solve.result_of(iteration, *carry)
        fun, jac = jax.tree.map(lambda leaf: leaf * jnp.nan, (result.fun, result.jac))
        return result._replace(fun=fun, jac=jac)

    return batch.window(first, size).vmap(describe, _begin(plan, size, batch, first))
