"""Measure jaxcg on real fits, print the figures beside their targets, and update docs/fits.md."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import jax
import threadpoolctl
from tqdm import tqdm

from benchmarks import markdown, timing
from benchmarks.fits import nist, race, reference, suite, verdicts
from benchmarks.fits.records import Measurement
from benchmarks.store import RESULTS, Row

MODULES = {"time": race, "verdicts": verdicts, "nist": nist}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The options, with `fits` filled in and checked."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fits", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in (MODULES | {"minima": reference}).items():
        add = commands.add_parser(name, help=module.__doc__).add_argument
        if name == "nist":
            add("folder", type=Path, help="where NIST's .dat files are")
        add("--fits", nargs="+", metavar="NAME", help="default: all that are not held out")
        add("--held-out", action="store_true", help="add the fits that are held out")
        if name in MODULES:
            add("--output", type=Path, help="a folder for the results, in place of the project's")
            add("--resume", action="store_true", help="skip the fits that have stored results")
            add("--report", action="store_true", help="measure nothing; show the stored results")
            add("--runs", action="store_true", help="also print a row for each run")
        if name == "time":
            add("--fastest", action="store_true", help="only each fit's fastest peer last time")
        if name == "verdicts":
            add("--no-derivatives", action="store_true", help="skip them, as they compile slowly")
    options = parser.parse_args(argv)

    known = suite.names() + suite.names(held_out=True) * options.held_out
    if options.command == "nist":
        known = sorted(path.stem for path in options.folder.glob("*.dat"))
        if not known:
            parser.error(f"there is no .dat file in {options.folder}")
    for name in options.fits or ():
        if name not in known:
            held = name in suite.names(held_out=True) and not options.held_out
            advice = "it needs --held-out" if held else f"choose from {', '.join(known)}"
            parser.error(f"no fit {name}: {advice}")
    options.fits = options.fits or known
    return options


def measurer(options: argparse.Namespace) -> Callable[[str], Iterable[Row]]:
    if options.command == "nist":
        return lambda name: nist.measure(options.folder / f"{name}.dat")
    if options.command == "time" and options.fastest:
        stored = race.MEASUREMENT.store(options.output or RESULTS, jax.__version__).read()
        return lambda name: race.measure_beside_fastest(suite.load(name), stored)
    if options.command == "verdicts":
        return lambda name: verdicts.measure(suite.load(name), not options.no_derivatives)
    return lambda name: MODULES[options.command].measure(suite.load(name))


def suite_table() -> str:
    lines = [
        [fit.name, fit.x0.size, fit.model, fit.credit, "yes" if held_out else ""]
        for held_out in (False, True)
        for fit in sorted(map(suite.load, suite.names(held_out)), key=lambda fit: fit.x0.size)
    ]
    return markdown.table(["Fit", "n", "Model", "Data", "Held out"], lines)


def run(measurement: Measurement, options: argparse.Namespace) -> None:
    folder = options.output or RESULTS
    store = measurement.store(folder, jax.__version__)
    if not options.report:
        stored = {row["fit"] for row in store.read()} if options.resume else set()
        measure = measurer(options)
        for name in tqdm([name for name in options.fits if name not in stored], disable=None):
            store.add(list(measure(name)))
        store.tidy(sort=True)

    rows = [row for row in store.read() if row["fit"] in options.fits]
    if options.runs:
        columns = [column for column in measurement.columns if column != "machine"]
        print(markdown.table(columns, [[row[c] for c in columns] for row in rows]), end="\n\n")
    if measurement.name == "time":  # the others' tables only repeat their scores
        print(measurement.table({jax.__version__: rows}), end="\n\n")
    print(markdown.table([f"JAX {jax.__version__}", "Value", "Target"], measurement.scores(rows)))
    if options.output is None:
        block = measurement.table(measurement.by_version(folder))
        markdown.fill(markdown.DOCS, {f"fits-{measurement.name}": block})


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(argv)
    # Idle BLAS threads spin, which slows SciPy itself and whichever solver runs after it.
    with jax.enable_x64(True), threadpoolctl.threadpool_limits(1):
        if options.command == "minima":
            reference.store_minima(map(suite.load, options.fits))
            markdown.fill(markdown.DOCS, {"fits-suite": suite_table()})
        else:
            run(MODULES[options.command].MEASUREMENT, options)


if __name__ == "__main__":
    timing.keep_programs()
    main()
