"""Time jaxcg beside its peers, print the table, and update docs/speed.md."""

import argparse
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

import jax
import threadpoolctl
from tqdm import tqdm

from benchmarks import markdown, timing
from benchmarks.speed import records, report, shortlist, terminal, verdicts
from benchmarks.speed.groups import GROUPS, Setting
from benchmarks.store import RESULTS, Row


def measure(options: argparse.Namespace, folder: Path) -> None:
    store, machine = records.store(folder, jax.__version__), timing.machine()
    # Only on request does another machine's order of the peers count.
    ranked_on = None if options.close else machine
    stored = {} if options.all_peers else records.read(folder, jax.__version__, ranked_on)
    close = options.close or shortlist.CLOSE
    machines = {(row["group"], row["work"], row["solver"]): row["machine"] for row in store.read()}

    def stamped(group: str, record: records.Record) -> Row:
        where = machines[group, record.work, record.solver] if record.earlier else machine
        return {"group": group, **record._asdict(), "machine": where}

    # Idle BLAS threads spin, which slows SciPy itself and whichever solver runs after it.
    with jax.enable_x64(True), threadpoolctl.threadpool_limits(1):
        for group in options.rows:
            rows = GROUPS[group](Setting(options.quick, stored.get(group, {}), close))
            found = [record for row in tqdm(rows, group, unit="row") for record in row]
            store.tidy(drop=lambda row, group=group: row["group"] == group)
            store.add([stamped(group, record) for record in found])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("--rows", nargs="+", choices=list(GROUPS), default=list(GROUPS), help="default: all")
    add("--quick", action="store_true", help="tiny sizes and few peers, to check that it runs")
    add("--all-peers", action="store_true", help="also those that were far behind last time")
    add(
        "--close",
        type=float,
        metavar="X",
        help="time the peers that were within X times the fastest, on whichever machine",
    )
    add("--cache", action="store_true", help="keep programs on disk; only first calls compile anew")
    add("--raw", action="store_true", help="show every solver's figures too")
    add("--report", action="store_true", help="measure nothing; show the stored results")
    add("--output", type=Path, help="a folder for the results, in place of the project's own")
    options = parser.parse_args(argv)
    if options.close is not None and options.close < 1:
        parser.error("--close must be at least 1")
    if options.cache:
        timing.keep_programs()

    with tempfile.TemporaryDirectory() as scratch:
        # A quick run's figures must never replace real ones.
        folder = options.output or (Path(scratch) if options.quick else RESULTS)
        if not options.report:
            measure(options, folder)
        measured = verdicts.load(folder, jax.__version__)
        shown = {group: measured[group] for group in ("cutest", *options.rows) if group in measured}
        print(f"\nJAX {jax.__version__} on {timing.machine()}\n\n{terminal.targets(shown)}\n")
        print(f"{terminal.raw(shown)}\n\n{terminal.KEY}" if options.raw else terminal.KEY)
        report.publish(folder, markdown.DOCS if folder == RESULTS else folder)


if __name__ == "__main__":
    # Leave room on a GPU for the processes that measure memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    main()
