"""Many problems at once: `minimize_batch` against the peers under `vmap` and `lax.map`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxcg
from benchmarks import solvers, timing
from benchmarks.solvers.base import Args, Objective
from benchmarks.speed import shortlist, single
from benchmarks.speed.records import Entries, Record
from benchmarks.speed.workloads import Work

MAX_CALLS = 2000  # for each member, so that one straggler cannot hold up a peer's batch for long
ENOUGH = 0.99  # share of members; a peer is not struck out for a few hard starts
SAMPLE = 256
USUAL = "optax-lbfgs/vmap"  # what most users would write


def arranged(name: str) -> solvers.Compiled:
    """The solver for a whole batch that a name such as `optax-lbfgs/map` stands for."""
    base, arrangement = name.split("/")
    solver = solvers.build(base)

    def solve(
        fun: Objective, x0s: jax.Array, args: Args, stop: solvers.Stop, max_calls: Any
    ) -> solvers.Outcome:
        def one(member: tuple[jax.Array, Args]) -> solvers.Outcome:
            return solver.solve(fun, *member, stop, max_calls)

        members = (x0s, args)
        return jax.vmap(one)(members) if arrangement == "vmap" else jax.lax.map(one, members)

    return solvers.Compiled(solve)


def arrangements(peers: Sequence[str]) -> list[str]:
    return [f"{peer}/{arrangement}" for peer in peers for arrangement in ("map", "vmap")]


def minimize_batch(work: Work, jit: bool = False) -> Callable[[], jaxcg.Result]:
    """The call as a user makes it, or the same call inside `jax.jit`."""
    in_axes = (0,) * len(work.args) or None
    options = {"in_axes": in_axes, "tol": work.stop.tol, "maxfev": MAX_CALLS}

    def solve(x0s: jax.Array, args: Args) -> jaxcg.Result:
        return jaxcg.minimize_batch(work.fun, x0s, args, **options)

    call = jax.jit(solve) if jit else solve
    return lambda: jax.block_until_ready(call(work.x0, work.args))


def judge(work: Work, name: str, x: jax.Array, calls: np.ndarray, seconds: float) -> Record:
    values, grads = _values_and_grads(work.fun)(x, *work.args)
    with np.errstate(over="ignore"):
        flat = np.linalg.norm(grads, axis=1) <= work.stop.tol
    solved = flat & np.isfinite(values) & (np.asarray(values) <= work.ceiling)
    status = "ok" if solved.mean() >= ENOUGH else "failed"
    return Record(work.name, name, seconds, status=status, calls=calls.mean(), solved=solved.mean())


@functools.lru_cache(maxsize=1)
def _values_and_grads(fun: Objective) -> Any:
    return jax.jit(jax.vmap(jax.value_and_grad(fun)))


def once(work: Work, name: str) -> tuple[Record, solvers.Run]:
    prepared, compiling = single.prepare(arranged(name), work)
    prepared(1)()  # a program's first run pays for loading it
    run = prepared(MAX_CALLS)
    outcome, seconds = timing.timed(run)
    record = judge(work, name, outcome.x, outcome.counts.calls, seconds)
    return record._replace(compile_seconds=compiling), run


def in_turn(work: Work) -> list[Record]:
    """`minimize` and optax.lbfgs, each under `lax.map` in one jitted program."""
    tried = {"jaxcg": once(work, "jaxcg/map"), "optax-lbfgs/map": once(work, "optax-lbfgs/map")}
    records = {name: record._replace(solver=name) for name, (record, _) in tried.items()}
    runs = {name: run for name, (record, run) in tried.items() if record.status == "ok"}
    return single.repeat(records, runs)


def screen(work: Work, names: Sequence[str]) -> Entries:
    """Try each on the first members, and scale its time to the whole batch."""
    sample = work._replace(x0=work.x0[:SAMPLE], args=tuple(arg[:SAMPLE] for arg in work.args))
    records: Entries = {}
    for name in names:
        mapped = records.get(name.replace("/vmap", "/map"))
        if mapped and mapped.status == "failed":  # the same arithmetic would fail again
            records[name] = mapped._replace(solver=name, compile_seconds=None)
            continue
        record, _ = once(sample, name)
        records[name] = record._replace(
            value=record.value * len(work.x0) / len(sample.x0),
            status="sampled" if record.status == "ok" else record.status,
        )
    return records


def race(work: Work, names: Sequence[str], stored: Entries, usual: bool = False) -> list[Record]:
    """The whole batch for jaxcg and the best of `names`; with `usual`, for `USUAL` too."""
    records: Entries = {}
    runs: dict[str, Any] = {}
    for name in ("jaxcg", "jaxcg/jit"):
        runs[name] = minimize_batch(work, jit=name.endswith("/jit"))
        _, cold = timing.timed(runs[name])
        result, seconds = timing.timed(runs[name])
        record = judge(work, name, result.x, np.asarray(result.nfev), seconds)
        compiling = None if timing.keeps_programs() else max(cold - seconds, 0.0)
        records[name] = record._replace(compile_seconds=compiling)

    # One that has solved the whole batch before needs no trial on a sample.
    known = [name for name in names if name in stored and stored[name].status == "ok"]
    if len(work.x0) > SAMPLE:
        records |= screen(work, [name for name in names if name not in known])
    guesses = {name: stored[name] for name in known} | records
    waiting = shortlist.contenders(names, guesses)
    while waiting:
        name = waiting.pop(0)
        records[name], runs[name] = once(work, name)
        if records[name].status != "ok" and not waiting:
            # It failed on the whole batch, so the next best gets its turn.
            left = [n for n in names if n not in runs and guesses[n].status != "failed"]
            waiting = shortlist.contenders(left, guesses)
    if usual and USUAL not in runs:
        records[USUAL], runs[USUAL] = once(work, USUAL)
    return single.repeat(records, {n: run for n, run in runs.items() if records[n].status == "ok"})
