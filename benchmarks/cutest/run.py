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

from benchmarks.cutest import measure, plan, problems, results
from benchmarks.solvers import PEERS
from benchmarks.store import Row


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest.run", description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", type=str.upper, metavar="NAME", help="default: all")
    add("--solvers", nargs="+", metavar="NAME", help=f"or groups: {' '.join(plan.GROUPS)} default")
    add("--quick", action="store_true", help="a few problems and solvers")
    add("--time", action="store_true", help="time the pairs that the counting pass solved")
    add("--fastest", type=int, metavar="N", help="with --time: jaxcg and the N fastest peers")
    add("--redo", action="store_true", help="discard the chosen rows; with --time, their times")
    add("--jobs", type=int, default=1, help="processes for the counting pass")
    add("--seconds", type=float, default=10.0, help="cap on each solve (default: 10)")
    add("--max-calls", type=int, default=200_000, help="cap on its calls (default: 200000)")
    add("--csv", type=Path, default=plan.CSV, help="where the results go")
    add("--no-cache", action="store_true", help="compile every program afresh")
    options = parser.parse_args(argv)

    if options.fastest is not None:
        if not options.time or options.solvers or options.fastest < 1:
            parser.error("--fastest takes a positive number, needs --time and replaces --solvers")
        if not (peers := fastest_peers(options.csv)):
            parser.error("no peer has been timed yet: run --time without --fastest")
        options.solvers = ["default", *peers[: options.fastest]]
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


def fastest_peers(csv: Path) -> list[str]:
    """Going by the stored times: those on this version of JAX, if there are any."""
    versions = sorted(results.load(csv), key=lambda found: found.version != jax.__version__)
    return next(filter(None, (found.by_speed(PEERS) for found in versions)), [])


def pending(rows: list[Row], options: argparse.Namespace) -> dict[str, list[str]]:
    """For each problem, the solvers that have yet to run."""
    here = {(row["problem"], row["solver"]): row for row in rows if row["jax"] == jax.__version__}
    # Counts from another version of JAX are good enough to say what is worth timing.
    known = {(row["problem"], row["solver"]): row for row in rows} | here

    def due(problem: str) -> list[str]:
        if not options.time:
            return [name for name in options.solvers if (problem, name) not in here]
        solved = [s for s in options.solvers if known.get((problem, s), {}).get("solved") == "1"]
        untimed = [s for s in solved if not here.get((problem, s), {}).get("seconds")]
        if options.fastest:  # the peers are there to be timed beside jaxcg
            return solved if "jaxcg" in untimed else []
        return untimed

    work = {problem: due(problem) for problem in options.problems}
    return {problem: names for problem, names in work.items() if names}


def execute(jobs: list[measure.Job], options: argparse.Namespace) -> Generator[None, None, None]:
    cache = not options.no_cache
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
    elif options.redo:
        # With --fastest the peers' old times must last, since they say which are the fastest.
        stale = [row for row in store.read() if chosen(row) and row["jax"] == jax.__version__]
        stale = [row for row in stale if row["solver"] == "jaxcg" or not options.fastest]
        store.add([row | dict.fromkeys(plan.TIMES, "") for row in stale])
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
