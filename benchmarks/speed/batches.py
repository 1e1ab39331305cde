"""Many problems at once: `minimize_batch` against each peer under `vmap` and `lax.map`."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import jaxcg
from benchmarks import solvers, timing
from benchmarks.solvers.base import Args, Objective
from benchmarks.speed import single
from benchmarks.speed.records import Record
from benchmarks.speed.workloads import Work

MAX_CALLS = 2000  # for each member, so that one straggler cannot hold up a peer's batch for long
ENOUGH = 0.99  # share of members; a peer is not struck out for a few hard starts
SAMPLE = 256
ALWAYS = "optax-lbfgs/vmap"  # what most users would write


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


def minimize_batch(work: Work) -> jaxcg.Result:
    in_axes = (0,) * len(work.args) or None
    options = {"in_axes": in_axes, "tol": work.stop.tol, "maxfev": MAX_CALLS}
    return jax.block_until_ready(jaxcg.minimize_batch(work.fun, work.x0, work.args, **options))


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


def screen(work: Work, peers: Sequence[str]) -> dict[str, Record]:
    """Try each peer both ways on the first members, and scale its time to the whole batch."""
    sample = work._replace(x0=work.x0[:SAMPLE], args=tuple(arg[:SAMPLE] for arg in work.args))
    records = {}
    for peer in peers:
        for name in (f"{peer}/map", f"{peer}/vmap"):
            if (mapped := records.get(f"{peer}/map")) and mapped.status == "failed":
                # The same arithmetic would fail again.
                records[name] = mapped._replace(solver=name, compile_seconds=None)
                continue
            record, _ = once(sample, name)
            records[name] = record._replace(
                value=record.value * len(work.x0) / len(sample.x0),
                status="sampled" if record.status == "ok" else record.status,
            )
    return records


def race(work: Work, peers: Sequence[str]) -> list[Record]:
    """The whole batch for jaxcg, for the best peer of each arrangement, and for `ALWAYS`."""
    _, cold = timing.timed(lambda: minimize_batch(work))
    result, seconds = timing.timed(lambda: minimize_batch(work))
    ours = judge(work, "jaxcg", result.x, np.asarray(result.nfev), seconds)
    records = {"jaxcg": ours._replace(compile_seconds=max(cold - seconds, 0.0))}
    runs: dict[str, Any] = {"jaxcg": lambda: minimize_batch(work)}

    records |= screen(work, peers) if len(work.x0) > SAMPLE else {}
    finalists = ["jaxcg/vmap", ALWAYS]
    for arrangement in ("map", "vmap"):
        names = [f"{peer}/{arrangement}" for peer in peers]
        passed = [name for name in names if name in records and records[name].status == "sampled"]
        finalists += sorted(passed, key=lambda name: records[name].value)[:1]
        finalists += [name for name in names if name not in records]
    for name in dict.fromkeys(finalists):
        records[name], runs[name] = once(work, name)
    return single.repeat(records, {n: run for n, run in runs.items() if records[n].status == "ok"})
