"""Make the tables and figures from the CUTEst CSV: `python -m benchmarks.cutest.report`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from benchmarks import markdown
from benchmarks.cutest import figures, plan, results, tables


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest.report", description=__doc__)
    parser.add_argument("--csv", type=Path, default=plan.CSV, help="the runner's results")
    parser.add_argument("--docs", type=Path, default=markdown.DOCS, help="the pages to fill")
    parser.add_argument("--print-only", action="store_true", help="leave the docs as they are")
    options = parser.parse_args(argv)
    versions = results.load(options.csv)
    if not versions:
        parser.error(f"no results in {options.csv}; run python -m benchmarks.cutest.run first")

    blocks = tables.blocks(versions)
    for name, block in (tables.details(versions[0]) | blocks).items():
        print(f"{name}\n\n{block}\n")
    gaps = versions[0]["solved"].isna().any()
    if gaps.any():
        print(f"Incomplete, and a profile counts a gap as a failure: {' '.join(gaps.index[gaps])}")
    if not options.print_only:
        markdown.fill(options.docs, blocks)
        figures.draw(versions[0], options.docs / "figures")


if __name__ == "__main__":
    main()
