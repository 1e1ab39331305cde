"""jaxcg's solved problems and evaluations now, beside the stored ones. It stores nothing."""

import argparse
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

import jaxcg
from benchmarks import markdown
from benchmarks.bounded import measure as bounded
from benchmarks.bounded import plan as bounded_plan
from benchmarks.cutest import measure as cutest
from benchmarks.cutest import plan as cutest_plan
from benchmarks.fits import suite, verdicts
from benchmarks.store import RESULTS, Row

NOTABLE = 2  # a problem is named if its evaluations change by this factor
SECONDS = 5.0  # for one solve


class Count(NamedTuple):
    solved: bool
    calls: int


Counts = Mapping[str, Count]  # by problem


class Suite(NamedTuple):
    stored: Counts
    peer: str
    theirs: Counts
    measure: Callable[[str], Count]


def _count(row: Row) -> Count:
    return Count(bool(int(row["solved"])), int(row["calls"]))


def _stored(rows: Iterable[Row], solver: str) -> Counts:
    """From this version of JAX, or from another where it has none."""
    ordered = sorted(rows, key=lambda row: row["jax"] == jax.__version__)
    return {row["problem"]: _count(row) for row in ordered if row["solver"] == solver}


def _cutest(solver: str, peer: str) -> Suite:
    store = cutest_plan.store(cutest_plan.CSV)

    def measure(name: str) -> Count:
        job = cutest.Job(name, [solver], store, SECONDS, bounded.MAX_CALLS)
        return _count(cutest.solve(job, cutest.load(name), solver)[0])

    return Suite(_stored(store.read(), solver), peer, _stored(store.read(), peer), measure)


def _bounded() -> Suite:
    rows = [r for r in bounded_plan.counts(RESULTS).read() if r["problem"] in bounded_plan.CUTEST]

    def measure(name: str) -> Count:
        return _count(bounded.solve(name, bounded.load(name), "jaxcg", SECONDS)[0])

    return Suite(_stored(rows, "jaxcg"), "scipy", _stored(rows, "scipy"), measure)


def _fits() -> Suite:
    """Default options in float64, on the fits that are not held out."""
    stored = {
        row["fit"]: Count(row["status"] == "SUCCESS" and row["answer"] != "wrong", int(row["nfev"]))
        for rows in verdicts.MEASUREMENT.by_version(RESULTS).values()
        for row in rows
        if (row["precision"], row["f_power"], row["x_power"]) == ("float64", "0", "0")
        and row["fit"] in suite.names()
    }

    def measure(name: str) -> Count:
        fit = suite.load(name)
        result = jaxcg.minimize(fit.fun, fit.x0, fit.args)
        answer = verdicts.judge(fit, np.asarray(result.x), verdicts.allowance(fit, "float64"))
        return Count(bool(result.success) and answer != "wrong", int(result.nfev))

    return Suite(stored, "", {}, measure)


SUITES: dict[str, Callable[[], Suite]] = {
    "cutest": lambda: _cutest("jaxcg", "cg_descent-11"),
    "hybrid": lambda: _cutest("jaxcg-0", "cg_descent-0"),
    "bounded": _bounded,
    "fits": _fits,
}


def ratios(now: Counts, other: Counts) -> dict[str, float]:
    both = [name for name in now if now[name].solved and name in other and other[name].solved]
    return {name: now[name].calls / other[name].calls for name in both}


def summary(now: Counts, chosen: Suite) -> list[object]:
    def mean(other: Counts) -> str:
        found = ratios(now, other).values()
        return f"{statistics.geometric_mean(found):.3f}x" if found else "-"

    solved = (sum(counts[name].solved for name in now) for counts in (now, chosen.stored))
    return [len(now), *solved, mean(chosen.stored), f"{mean(chosen.theirs)} {chosen.peer}"]


def changes(now: Counts, stored: Counts) -> list[str]:
    lines, changed = [], ratios(now, stored)
    for name, count in now.items():
        if count.solved != stored[name].solved:
            lines.append(f"{name}: {'now solved' if count.solved else 'LOST'}, {count.calls} calls")
        elif not 1 / NOTABLE < changed.get(name, 1) < NOTABLE:
            lines.append(f"{name}: {stored[name].calls} to {count.calls} calls")
    return lines


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    add = parser.add_argument
    add("--suites", nargs="+", choices=list(SUITES), default=list(SUITES), help="default: all")
    add("--every", type=int, default=1, metavar="K", help="only every K-th problem")
    add("--problems", nargs="+", metavar="NAME", help="only these, in whichever suites have them")
    options = parser.parse_args(argv)

    lines = []
    for title in options.suites:
        chosen = SUITES[title]()
        names = [name for name in sorted(chosen.stored) if name in (options.problems or [name])]
        with jax.enable_x64(True):
            now = {n: chosen.measure(n) for n in tqdm(names[:: options.every], title, disable=None)}
        for line in changes(now, chosen.stored):
            print(f"{title} {line}", flush=True)
        lines.append([title, *summary(now, chosen)])
    header = ["Suite", "Problems", "Solved", "Stored", "Calls over stored", "Over the peer's"]
    print(f"\n{markdown.table(header, lines)}")


if __name__ == "__main__":
    cutest.set_up(cache=True)
    main()
