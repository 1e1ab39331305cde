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
    earlier: int = 0  # 1 if kept from an earlier run, so not comparable with the others' times


Entries = dict[str, Record]  # one piece of work, by solver
Measured = dict[str, dict[str, Entries]]  # by group and work


def store(folder: Path, version: str) -> Store:
    columns = ["group", *Record._fields, "machine"]
    return Store(folder / f"speed-jax-{version}.csv", columns, key=("group", "work", "solver"))


def read(folder: Path, version: str, machine: str | None = None) -> Measured:
    """What is stored for this version of JAX, from any machine or from the one named."""
    measured: Measured = {}
    for row in store(folder, version).read():
        if machine in (None, row["machine"]):
            text = {field: row[field] for field in ("work", "solver", "unit", "status")}
            numbers = {f: float(row[f]) for f in Record._fields if f not in text and row[f]}
            numbers |= {f: int(numbers[f]) for f in ("repeats", "earlier") if f in numbers}
            work = measured.setdefault(row["group"], {}).setdefault(row["work"], {})
            work[row["solver"]] = Record(**text, **numbers)
    return measured
