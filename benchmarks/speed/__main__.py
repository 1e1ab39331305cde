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
from benchmarks.speed import records, report, terminal, verdicts
from benchmarks.speed.groups import GROUPS
from benchmarks.store import RESULTS


def measure(groups: Sequence[str], quick: bool, every_peer: bool, folder: Path) -> None:
    store, machine = records.store(folder, jax.__version__), timing.machine()
    stored = {} if every_peer else records.read(folder, jax.__version__, machine)
    # Idle BLAS threads spin, which slows SciPy itself and whichever solver runs after it.
    with jax.enable_x64(True), threadpoolctl.threadpool_limits(1):
        for group in groups:
            rows = GROUPS[group](quick, stored.get(group, {}))
            found = [record for row in tqdm(rows, group, unit="row") for record in row]
            store.tidy(drop=lambda row, group=group: row["group"] == group)
            store.add([{"group": group, **r._asdict(), "machine": machine} for r in found])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("--rows", nargs="+", choices=list(GROUPS), default=list(GROUPS), help="default: all")
    add("--quick", action="store_true", help="tiny sizes and few peers, to check that it runs")
    add("--all-peers", action="store_true", help="also those that were far behind last time")
    add("--raw", action="store_true", help="show every solver's figures too")
    add("--report", action="store_true", help="measure nothing; show the stored results")
    add("--output", type=Path, help="a folder for the results, in place of the project's own")
    options = parser.parse_args(argv)

    with tempfile.TemporaryDirectory() as scratch:
        # A quick run's figures must never replace real ones.
        folder = options.output or (Path(scratch) if options.quick else RESULTS)
        if not options.report:
            measure(options.rows, options.quick, options.all_peers, folder)
        measured = verdicts.load(folder, jax.__version__)
        shown = {group: measured[group] for group in ("cutest", *options.rows) if group in measured}
        print(f"\nJAX {jax.__version__} on {timing.machine()}\n\n{terminal.targets(shown)}\n")
        print(f"{terminal.raw(shown)}\n\n{terminal.KEY}" if options.raw else terminal.KEY)
        report.publish(folder, markdown.DOCS if folder == RESULTS else folder)


if __name__ == "__main__":
    # Leave room on a GPU for the processes that measure memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_compilation_cache", False)  # compile times must be real
    main()
