"""What one measurement is, and where it is kept."""

from pathlib import Path
from typing import NamedTuple

from benchmarks.store import Store


class Record(NamedTuple):
    work: str
    solver: str
    value: float  # the median, where there are repeats
    low: float | None = None
    high: float | None = None
    repeats: int = 1
    unit: str = "s"
    # "failed": missed the tolerance. "capped": stopped after `value` seconds, still short of it.
    # "sampled": scaled up from part of a batch.
    status: str = "ok"
    calls: float | None = None
    solved: float | None = None  # share of a batch
    compile_seconds: float | None = None


def store(folder: Path, version: str) -> Store:
    columns = ["group", *Record._fields, "machine"]
    return Store(folder / f"speed-jax-{version}.csv", columns, key=("group", "work", "solver"))
