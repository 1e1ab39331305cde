"""Run the paper's Table 1: `python -m benchmarks.cutest.run`, then again with `--time`.

Solves that are already in the CSV are skipped, so an interrupted run resumes.
"""

import argparse
import multiprocessing
import sys
from collections.abc import Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.cutest import measure, plan, problems
from benchmarks.store import Row

CACHE = Path(__file__).parents[2] / ".jax_cache"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest.run", description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", type=str.upper, metavar="NAME", help="default: all")
    add("--solvers", nargs="+", metavar="NAME", help=f"or groups: {' '.join(plan.GROUPS)} default")
    add("--quick", action="store_true", help="a few problems and solvers")
    add("--time", action="store_true", help="time the pairs that the counting pass solved")
    add("--redo", action="store_true", help="discard the chosen rows; with --time, their times")
    add("--jobs", type=int, default=1, help="processes for the counting pass")
    add("--seconds", type=float, default=10.0, help="cap on each solve (default: 10)")
    add("--max-calls", type=int, default=200_000, help="cap on its calls (default: 200000)")
    add("--csv", type=Path, default=plan.CSV, help="where the results go")
    add("--no-cache", action="store_true", help="compile every program afresh")
    options = parser.parse_args(argv)

    usual = plan.QUICK_SOLVERS if options.quick else plan.TIMED if options.time else plan.SOLVERS
    try:
        options.solvers = plan.expand(options.solvers or usual)
    except ValueError as error:
        parser.error(str(error))
    chosen = options.problems or (plan.QUICK_PROBLEMS if options.quick else problems.names())
    options.problems = list(dict.fromkeys(chosen))
    if unknown := [name for name in options.problems if name not in problems.names()]:
        parser.error(f"no problem {', '.join(unknown)}; benchmarks/cutest/table1.csv lists them")
    if min(options.jobs, options.seconds, options.max_calls) <= 0:
        parser.error("--jobs, --seconds and --max-calls must be positive")
    if options.time and options.jobs > 1:
        parser.error("--time needs the machine to itself: leave out --jobs")
    return options


def pending(rows: list[Row], options: argparse.Namespace) -> dict[str, list[str]]:
    """For each problem, the solvers that have yet to run."""
    here = {(row["problem"], row["solver"]): row for row in rows if row["jax"] == jax.__version__}
    # Counts from another version of JAX are good enough to say what is worth timing.
    known = {(row["problem"], row["solver"]): row for row in rows} | here

    def due(pair: tuple[str, str]) -> bool:
        if not options.time:
            return pair not in here
        timed = pair in here and here[pair]["seconds"] and not options.redo
        return pair in known and known[pair]["solved"] == "1" and not timed

    work = {p: [s for s in options.solvers if due((p, s))] for p in options.problems}
    return {problem: names for problem, names in work.items() if names}


def execute(jobs: list[measure.Job], options: argparse.Namespace) -> Generator[None, None, None]:
    cache = None if options.no_cache else CACHE
    if options.jobs == 1:
        measure.set_up(cache)
        yield from map(measure.time if options.time else measure.count, jobs)
    else:
        # JAX's threads do not survive a fork.
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(options.jobs, context, measure.set_up, (cache,))
        try:
            yield from pool.map(measure.count, jobs)
        finally:
            pool.shutdown(cancel_futures=True)


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    store = plan.store(options.csv)

    def chosen(row: Row) -> bool:
        return row["problem"] in options.problems and row["solver"] in options.solvers

    if options.redo and not options.time:
        store.tidy(drop=chosen)
    work = pending(store.read(), options)
    jobs = [measure.Job(*item, store, options.seconds, options.max_calls) for item in work.items()]
    with tqdm(total=sum(map(len, work.values())), unit="solve", disable=not jobs) as bar:
        finished = execute(jobs, options)
        for job in jobs:
            bar.set_description(f"{job.problem:<10}")
            next(finished)
            bar.update(len(job.solvers))
        finished.close()
    store.tidy(sort=True)

    rows = [row for row in store.read() if chosen(row) and row["jax"] == jax.__version__]
    for name in options.solvers:
        solved = [row["solved"] == "1" for row in rows if row["solver"] == name]
        print(f"{name:<24} solved {sum(solved):>3} of {len(solved)}")
    if options.time and not rows:
        print("Nothing to time: run the counting pass first, without --time.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Interrupted. Run it again, without --redo, to resume.")
