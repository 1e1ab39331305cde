"""Count and time jaxcg with bounds beside L-BFGS-B, and update docs/speed.md.

What is already stored is skipped, so an interrupted run resumes.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import threadpoolctl
from tqdm import tqdm

from benchmarks import markdown, timing
from benchmarks.bounded import measure, plan, report
from benchmarks.store import RESULTS, Row

PASSES = {"all": ["count", "time"], "count": ["count"], "time": ["time"], "report": []}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.bounded", description=__doc__)
    add = parser.add_argument
    add("passes", nargs="?", choices=list(PASSES), default="all", help="default: count, then time")
    groups = " ".join(plan.GROUPS).lower()
    add("--problems", nargs="+", type=str.upper, metavar="NAME", help=f"or groups: {groups}")
    add("--solvers", nargs="+", choices=plan.SOLVERS, default=plan.SOLVERS, help="default: all")
    add("--fastest", action="store_true", help="time only the peer that was the faster last time")
    add("--redo", action="store_true", help="measure again what is already stored")
    add("--output", type=Path, default=RESULTS, metavar="DIR", help="a folder for the results")
    options = parser.parse_args(argv)
    chosen = (n for name in options.problems or plan.CASES for n in plan.GROUPS.get(name, [name]))
    options.problems = list(dict.fromkeys(chosen))
    if unknown := [name for name in options.problems if name not in plan.CASES]:
        parser.error(f"no problem {', '.join(unknown)}. Problems: {' '.join(plan.CASES)}")
    return options


def pending(kind: str, options: argparse.Namespace) -> dict[str, list[str]]:
    """For each problem, the solvers that the pass has yet to run."""
    store = (plan.counts if kind == "count" else plan.times)(options.output)

    def chosen(row: Row) -> bool:
        named = row["problem"] in options.problems and row["solver"] in options.solvers
        return named and row["jax"] == jax.__version__

    last = report.by_version(plan.times(options.output).read()).get(jax.__version__, {})
    if options.redo:
        store.tidy(drop=chosen)
    done = {(row["problem"], row["solver"]) for row in store.read() if chosen(row)}
    # Counts from another version of JAX are good enough to say what is worth timing.
    counted = sorted(plan.counts(options.output).read(), key=lambda r: r["jax"] == jax.__version__)
    solved = {(row["problem"], row["solver"]): row["solved"] == "1" for row in counted}

    work = {}
    for name in options.problems:
        names = [solver for solver in plan.CASES[name].solvers if solver in options.solvers]
        if kind == "time":
            names = [s for s in names if s not in plan.PEERS or solved.get((name, s), True)]
            if options.fastest and (lead := report.lead(last.get(name, {}))):
                names = [s for s in names if s not in plan.PEERS or s == lead[1]["solver"]]
        if due := [solver for solver in names if (name, solver) not in done]:
            work[name] = due if kind == "count" else names  # solvers are only timed together
    return work


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    folder = options.output
    # Idle BLAS threads spin, which slows SciPy itself and whichever solver runs after it.
    with jax.enable_x64(True), threadpoolctl.threadpool_limits(1):
        for kind in PASSES[options.passes]:
            work = pending(kind, options)
            for name in (bar := tqdm(work, unit="problem", disable=not work)):
                bar.set_description(f"{kind} {name:<12}")
                (measure.count if kind == "count" else measure.time)(name, work[name], folder)
            for store in (plan.counts(folder), plan.times(folder)):
                if store.path.exists():
                    store.tidy(sort=True)
    summary = report.summary(folder)
    print(f"\n{summary}\n\n{report.unsolved(folder, jax.__version__)}")
    markdown.fill(markdown.DOCS if folder == RESULTS else folder, {"bounded-summary": summary})


if __name__ == "__main__":
    timing.keep_programs()
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run it again, without --redo, to resume.")
