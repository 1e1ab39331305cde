"""A CSV of results that survives interruption, and that several processes can add to."""

import contextlib
import csv
import dataclasses
import fcntl
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Store:
    """Rows are appended as they come. Of those that agree in the `key` columns, the last counts."""

    path: Path
    columns: Sequence[str]
    key: Sequence[str]

    def read(self) -> list[Row]:
        if not self.path.exists():
            return []
        # Whatever follows the last newline is a row that an interruption cut short.
        lines = self.path.read_text().split("\n")[:-1]
        blank = dict.fromkeys(self.columns, "")  # the file may be older than a column
        rows = (blank | row for row in csv.DictReader(lines) if None not in row.values())
        return list({tuple(row[column] for column in self.key): row for row in rows}.values())

    def add(self, rows: Sequence[Row]) -> None:
        with self._lock():
            text = self.path.read_text() if self.path.exists() else ""
            if not text.startswith(",".join(self.columns) + "\n") or not text.endswith("\n"):
                self._rewrite(self.read())
            with self.path.open("a", newline="") as file:
                csv.DictWriter(file, self.columns, lineterminator="\n").writerows(map(_short, rows))

    def tidy(self, drop: Callable[[Row], bool] = lambda row: False, sort: bool = False) -> None:
        """Rewrite the file without superseded rows, nor those that `drop` picks."""
        with self._lock():
            rows = [row for row in self.read() if not drop(row)]
            if sort:
                rows.sort(key=lambda row: [row[column] for column in self.key])
            self._rewrite(rows)

    def _rewrite(self, rows: Sequence[Row]) -> None:
        draft = self.path.with_suffix(".tmp")
        with draft.open("w", newline="") as file:
            writer = csv.DictWriter(file, self.columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        draft.replace(self.path)

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        # Lock the folder, since a rewrite replaces the file.
        self.path.parent.mkdir(parents=True, exist_ok=True)
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)
            yield
        finally:
            os.close(folder)


def _short(row: Row) -> Row:
    return {k: f"{v:.4g}" if isinstance(v, float) else v for k, v in row.items()}
