"""The CUTEst problems of the paper's Table 1, written in JAX."""

import csv
import importlib
import pkgutil
from pathlib import Path

from .registry import BUILDERS, Problem

__all__ = ["DIMENSIONS", "Problem", "load", "names"]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

with (Path(__file__).parent.parent / "table1.csv").open(newline="") as _table:
    DIMENSIONS: dict[str, int] = {
        row["name"]: int(row["dimension"])
        for row in csv.DictReader(_table)
        if row["name"] in BUILDERS
    }


def names() -> list[str]:
    """The implemented problems, in the order of the table."""
    return list(DIMENSIONS)


def load(name: str) -> Problem:
    """Build problem `name` at the paper's dimension, or the nearest its definition allows."""
    if name not in DIMENSIONS:
        raise KeyError(f"no problem {name!r}; names() lists those implemented")
    return BUILDERS[name](DIMENSIONS[name])
