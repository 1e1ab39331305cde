"""The CUTEst CSV, arranged for comparing solvers."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cutest import plan

TEXT = ["problem", "solver", "jax", "status", "machine", "timed_at"]


class Results:
    """The rows of one JAX version. `results["calls"]` is a table of problems by solvers."""

    def __init__(self, version: str, rows: pd.DataFrame) -> None:
        self.version, self.rows = version, rows

    def __getitem__(self, column: str) -> pd.DataFrame:
        return self.rows.pivot(index="problem", columns="solver", values=column)

    def of(self, solver: str) -> pd.DataFrame:
        return self.rows[self.rows.solver == solver].set_index("problem")

    def having(self, solvers: Iterable[str], column: str = "solved") -> list[str]:
        """Those of `solvers` for which `column` has been measured."""
        present = set(self.rows.solver[self.rows[column].notna()])
        return [name for name in solvers if name in present]

    def cost(self, column: str) -> pd.DataFrame:
        """`column` where the problem was solved, else NaN."""
        # A start that is already a solution takes no iterations, and ratios need a positive cost.
        return self[column].replace(0, 1).where(self["solved"] == 1)

    def ratio(self, column: str, top: str, bottom: str) -> float:
        """The geometric mean of `top`'s cost over `bottom`'s, where both solve."""
        cost = self.cost(column).reindex(columns=list({top, bottom}))
        return geometric_mean(cost[top] / cost[bottom])

    def lead(self, peers: Iterable[str]) -> float:
        """How many times as fast jaxcg is as whichever of `peers` is fastest on each problem."""
        seconds = self.cost("seconds")
        return geometric_mean(seconds[self.having(peers, "seconds")].min(axis=1) / seconds["jaxcg"])

    def timed_with(self, solver: str) -> bool:
        """Whether `solver` was timed in the same run as jaxcg, wherever both have a time."""
        both = self["seconds"].reindex(columns=["jaxcg", solver]).notna().all(axis=1)
        stamps = self["timed_at"][both]
        return bool(both.any() and (stamps["jaxcg"] == stamps[solver]).all())

    def by_speed(self, solvers: Iterable[str]) -> list[str]:
        """Those of `solvers` that have times, the fastest first."""
        seconds = self.cost("seconds")[self.having(solvers, "seconds")]
        behind = seconds.div(seconds.min(axis=1), axis=0)
        return sorted(seconds.columns, key=lambda name: geometric_mean(behind[name]))


def geometric_mean(values: pd.Series) -> float:
    """Of the values that are not NaN."""
    return float(np.exp(np.log(values.astype(float)).mean()))


def load(path: Path) -> list[Results]:
    """One `Results` for each JAX version, the most complete first."""
    rows = pd.DataFrame(plan.store(path).read(), columns=plan.COLUMNS)
    for column in rows.columns.difference(TEXT):
        rows[column] = pd.to_numeric(rows[column], errors="coerce")
    versions = [Results(str(version), part) for version, part in rows.groupby("jax")]
    return sorted(versions, key=lambda results: -len(results.rows))
