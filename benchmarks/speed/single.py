"""One problem at a time: jaxcg's default and every peer, to the same verified solution."""

from collections.abc import Callable, Mapping, Sequence

import jax

from benchmarks import solvers, timing
from benchmarks.speed.records import Record
from benchmarks.speed.workloads import Work

MAX_CALLS = 200_000
LONGEST = 15.0  # seconds for one solve
FAR_BEHIND = 3  # times the best peer's time; beyond it, a peer's exact time changes no conclusion

Builder = Callable[[str], solvers.Solver]


def race(work: Work, peers: Sequence[str], build: Builder = solvers.build) -> list[Record]:
    # float32 is run as its users run it, with 64-bit types off.
    with jax.enable_x64(work.x0.dtype == "float64"):
        return _race(work, peers, build)


def _race(work: Work, peers: Sequence[str], build: Builder) -> list[Record]:
    records, runs = {}, {}
    probe = 2000 if work.x0.size <= 1000 else 5
    for name in ["jaxcg", *peers]:
        best = min((records[n].value for n in runs if n != "jaxcg"), default=LONGEST)
        allowed = min(LONGEST, max(0.3, FAR_BEHIND * best))
        prepared, compiling = prepare(build(name), work)
        tried = timing.attempt(prepared, allowed, MAX_CALLS, probe)
        solved, _, _ = solvers.verify(work.fun, tried.outcome.x, work.args, work.stop)
        records[name] = Record(
            work.name,
            name,
            tried.seconds,
            status="ok" if solved else "capped" if tried.capped else "failed",
            calls=int(tried.outcome.counts.calls),
            compile_seconds=compiling,
        )
        if solved:
            runs[name] = tried.run
    return repeat(records, runs)


def prepare(solver: solvers.Solver, work: Work) -> tuple[solvers.Prepared, float | None]:
    """Also the time to trace and compile, if the solver has a program of its own and no cache."""
    prepared, seconds = timing.timed(
        lambda: solver.prepare(work.fun, work.x0, work.args, work.stop)
    )
    is_fresh = isinstance(solver, solvers.Compiled) and not timing.keeps_programs()
    return prepared, seconds if is_fresh else None


def repeat(records: Mapping[str, Record], runs: Mapping[str, solvers.Run]) -> list[Record]:
    """Replace the times of single runs by interleaved medians, where they could decide a row."""
    first = {name: records[name].value for name in runs}
    best = min((first[name] for name in runs if not name.startswith("jaxcg")), default=0.0)

    def repeats(name: str) -> int:
        if first[name] < 0.05:
            return 31 if first[name] < 0.005 else 7
        behind = first[name] > best * (FAR_BEHIND if first[name] < 0.5 else 1)
        if behind and not name.startswith("jaxcg"):
            return 0
        return 5 if first[name] < 0.5 else 3 if first[name] < 4 else 0

    timings = timing.interleave(runs, first, {name: repeats(name) for name in runs})
    return [
        record._replace(value=t.median, low=t.low, high=t.high, repeats=t.repeats)
        if (t := timings.get(name))
        else record
        for name, record in records.items()
    ]
