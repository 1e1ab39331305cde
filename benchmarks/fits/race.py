"""The time until `f` is within `1e-9 max(1, |f|)` of its minimum, for jaxcg and five peers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from benchmarks import markdown, solvers, timing
from benchmarks.fits import suite
from benchmarks.fits.records import Measurement, Rows, Score, apart, geometric_mean
from benchmarks.fits.suite import Fit
from benchmarks.solvers import ours
from benchmarks.store import Row

# Those whose steps stay cheap as n grows come first, and set the cap for the rest.
PEERS = ("optimistix-bfgs", "scipy-lbfgsb", "optax-lbfgs", "scipy-trust-exact", "scipy-bfgs")
MAX_CALLS = 100_000
MAX_SECONDS = 4.0  # for one solve
HOPELESS = 4  # times the fastest peer so far; `timing.attempt` grants at least half of that
OUR_CALLS = 15_000  # jaxcg's first try: enough that `maxfev` does not steer it
REPEAT_SECONDS = 0.15  # for each solver's repeats


def prepare(
    fit: Fit, x0: jax.Array, args: Any, stop: solvers.Stop, peers: Sequence[str]
) -> dict[str, solvers.Prepared]:
    """Compiling is most of the benchmark's time, so do it in threads, before any clock starts."""

    def one(solver: solvers.Solver) -> solvers.Prepared:
        with jax.enable_x64(True):  # the setting belongs to a thread
            return solver.prepare(fit.fun, x0, args, stop)

    built = {name: solvers.build(name) for name in peers} | {"jaxcg": ours.Rehearsed()}
    with ThreadPoolExecutor() as pool:
        return dict(zip(built, pool.map(one, built.values()), strict=True))


def measure(fit: Fit, peers: Sequence[str] = PEERS) -> Iterator[Row]:
    x0, args = jax.device_put((fit.x0, fit.args))
    stop = solvers.Stop(tol=0.0, maxiter=MAX_CALLS, target=fit.target)
    attempts: dict[str, timing.Attempt] = {}
    solved: dict[str, float] = {}  # the time of the first run
    for name, prepared in prepare(fit, x0, args, stop, peers).items():
        if name == "jaxcg":
            seconds, probe = MAX_SECONDS, OUR_CALLS
        else:
            fastest = min(solved.values(), default=math.inf)
            seconds, probe = min(MAX_SECONDS, max(0.25, HOPELESS * fastest)), 4
        attempts[name] = attempt = timing.attempt(prepared, seconds, MAX_CALLS, probe)
        if solvers.verify(fit.fun, attempt.outcome.x, args, stop)[1] <= fit.target:
            solved[name] = attempt.seconds

    fastest = min((solved[name] for name in PEERS if name in solved), default=math.inf)
    repeats = {}
    for name, seconds in solved.items():
        least = 3 if name == "jaxcg" or seconds < 2 * fastest else 0  # these decide the ratio
        repeats[name] = min(15, max(least, int(REPEAT_SECONDS / seconds)))
    times = timing.interleave({name: attempts[name].run for name in solved}, solved, repeats)
    for name, attempt in attempts.items():
        time = times.get(name, timing.Timing(*[attempt.seconds] * 3, 1))
        yield {
            "fit": fit.name,
            "n": fit.x0.size,
            "solver": name,
            "outcome": "solved" if name in solved else "capped" if attempt.capped else "stopped",
            "excess": solvers.verify(fit.fun, attempt.outcome.x, args, stop)[1] - fit.minimum,
            "calls": int(attempt.outcome.counts.calls),
            **time._asdict(),
            "machine": timing.machine(),
        }


def measure_beside_fastest(fit: Fit, stored: Rows) -> list[Row]:
    """With the peer that was the fastest last time. The others keep their rows, marked earlier."""
    peers = [row for row in stored if row["fit"] == fit.name and row["solver"] in PEERS]
    solved = [row for row in peers if row["outcome"] == "solved" and not row["earlier"]]
    if not solved:
        return list(measure(fit))
    best = min(solved, key=lambda row: float(row["median"]))
    kept = [row | {"earlier": 1} for row in peers if row is not best]
    return [*kept, *measure(fit, [best["solver"]])]


class Race(NamedTuple):
    """One fit. A time is None where the target was not reached."""

    n: int
    ours: float | None
    peer: float | None
    peer_name: str

    @property
    def speedup(self) -> float | None:
        return self.peer / self.ours if self.ours and self.peer else None

    def cells(self) -> list[str]:
        ours, peer = (markdown.duration(t) if t else "unsolved" for t in (self.ours, self.peer))
        return [ours, f"{peer} {self.peer_name}", f"{self.speedup:.2f}" if self.speedup else ""]


def races(rows: Rows) -> dict[str, Race]:
    found = {}
    for fit, n in {row["fit"]: int(row["n"]) for row in rows}.items():
        solved = (row for row in rows if row["fit"] == fit and row["outcome"] == "solved")
        times = {row["solver"]: float(row["median"]) for row in solved if not row.get("earlier")}
        own = times.pop("jaxcg", None)
        best = min(times, key=times.__getitem__, default="")
        found[fit] = Race(n, own, times.get(best), solvers.label(best))
    return found


class Summary(NamedTuple):
    """The fastest peer's time over jaxcg's, on the fits that both solved."""

    mean: float  # geometric
    worst: float
    fits: int
    unsolved: int  # by jaxcg; the mean leaves them out, so always show this beside it


def summarise(rows: Rows) -> Summary:
    found = races(rows).values()
    speedups = [race.speedup for race in found if race.speedup]
    unsolved = sum(race.ours is None for race in found)
    return Summary(geometric_mean(speedups), min(speedups, default=math.nan), len(found), unsolved)


def scores(rows: Rows) -> list[Score]:
    found: list[Score] = []
    for label, chosen in apart(rows):
        summary = summarise(chosen)
        found += [
            (f"{label}: speed-up, geometric mean", f"{summary.mean:.2f}", "at least 2.2"),
            (f"{label}: speed-up, worst", f"{summary.worst:.2f}", "at least 0.8"),
            (f"{label}: unsolved, and in neither", f"{summary.unsolved} of {summary.fits}", "0"),
        ]
    return found


def table(by_version: Mapping[str, Rows]) -> str:
    header = ["Fit", "n"]
    for version in by_version:
        header += [f"jaxcg, JAX {version}", "Fastest peer", "Speed-up"]
    lines = []
    for label, held_out in (("Development", False), ("Held out", True)):
        names = suite.names(held_out)
        groups = [[row for row in rows if row["fit"] in names] for rows in by_version.values()]
        if not any(groups):
            continue
        found = [races(rows) for rows in groups]
        sizes = {fit: race.n for each in found for fit, race in each.items()}
        for fit in sorted(sizes, key=lambda fit: (sizes[fit], fit)):
            cells = (each[fit].cells() if fit in each else [""] * 3 for each in found)
            lines.append([fit, sizes[fit], *(cell for three in cells for cell in three)])
        lines.append([f"**{label}: geometric mean**", ""])
        for summary in map(summarise, groups):
            note = f"without {summary.unsolved} unsolved" if summary.unsolved else ""
            lines[-1] += [note, "", f"**{summary.mean:.2f}**" if summary.fits else ""]
    timed = [
        (v, row["machine"]) for v, rows in by_version.items() for row in rows if not row["earlier"]
    ]
    return f"{markdown.table(header, lines)}\n\n{markdown.timed_on(timed)}".rstrip()


_FIGURES = ("outcome", "excess", "calls", *timing.Timing._fields, "machine", "earlier")
MEASUREMENT = Measurement(
    "time", ("fit", "n", "solver", *_FIGURES), ("fit", "solver"), scores, table
)
