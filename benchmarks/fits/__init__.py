"""Statistical fits on public data, and the measurements made on them."""

from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks.store import RESULTS

if TYPE_CHECKING:
    from benchmarks.fits.race import Summary


def headline(version: str, folder: Path = RESULTS) -> "dict[str, Summary]":
    """The stored speed-ups for a version of JAX, under "development" and "held out" if measured."""
    # Here, so that importing a model does not import every solver.
    from benchmarks.fits import race, records

    rows = race.MEASUREMENT.store(folder, version).read()
    return {label: race.summarise(chosen) for label, chosen in records.apart(rows)}
