"""Where a measurement's raw figures are kept, and what their summaries have in common."""

import dataclasses
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks.fits import suite
from benchmarks.store import Row, Store

Rows = Sequence[Row]  # as read back, so every value is a string
Score = tuple[str, object, str]  # a measure, its value and its target


@dataclasses.dataclass(frozen=True)
class Measurement:
    """One command's figures, in a file for each version of JAX. Every row has a `fit` column."""

    name: str
    columns: Sequence[str]
    key: Sequence[str]
    scores: Callable[[Rows], list[Score]]  # for the terminal
    table: Callable[[Mapping[str, Rows]], str]  # for the docs, from the rows of each version

    def store(self, folder: Path, version: str) -> Store:
        return Store(folder / f"fits-{self.name}-jax-{version}.csv", self.columns, self.key)

    def by_version(self, folder: Path) -> dict[str, Rows]:
        paths = sorted(folder.glob(f"fits-{self.name}-jax-*.csv"))
        versions = [path.stem.partition("-jax-")[2] for path in paths]
        return {version: self.store(folder, version).read() for version in versions}


def apart(rows: Rows) -> Iterator[tuple[str, Rows]]:
    """The rows of the fits used in development, then of those held out, if there are any."""
    for label, held_out in (("development", False), ("held out", True)):
        if chosen := [row for row in rows if row["fit"] in suite.names(held_out)]:
            yield label, chosen


def geometric_mean(ratios: Iterable[float]) -> float:
    return statistics.geometric_mean(list(ratios) or [float("nan")])
