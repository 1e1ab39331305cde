"""Evaluations until `f` is within `1e-9 max(1, |f|)` of its minimum, as one kind of fit grows."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import markdown
from benchmarks.fits.family import numpy_loss
from benchmarks.fits.records import Measurement, Rows, Score
from benchmarks.fits.suite import Fit
from benchmarks.store import Row

MAX_CALLS = 15_000
OURS = ("minimize", "scipy_method")


def by_minimize(fit: Fit) -> int | None:
    options = {"tol": 0.0, "maxiter": MAX_CALLS, "maxfev": MAX_CALLS, "history": MAX_CALLS + 1}
    result = jaxcg.minimize(fit.fun, fit.x0, fit.args, **options)
    arrived = np.asarray(result.history.fun) <= fit.target
    verified = numpy_loss(np.asarray(result.x), *fit.args)[0] <= fit.target
    return int(result.history.nfev[arrived.argmax()]) if verified and arrived.any() else None


def by_scipy(fit: Fit, method: str | Callable) -> int | None:
    """With the NumPy objective, whose calls are counted here and not by the solver."""
    calls = 0

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal calls
        both = numpy_loss(np.asarray(x), *fit.args)
        calls += 1  # afterwards, since a failed attempt to trace it evaluates nothing
        return both

    def callback(intermediate_result: Any) -> None:
        if intermediate_result.fun <= fit.target or calls >= MAX_CALLS:
            raise StopIteration

    options = {"gtol": 0.0, "maxiter": MAX_CALLS}
    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.minimize(
            counted, fit.x0, jac=True, method=method, callback=callback, options=options
        )
    return calls if numpy_loss(result.x, *fit.args)[0] <= fit.target else None


def measure(fit: Fit) -> Iterator[Row]:
    yield {
        "fit": fit.name,
        "n": fit.x0.size,
        "minimize": by_minimize(fit),
        "scipy_method": by_scipy(fit, jaxcg.scipy_method),
        "bfgs": by_scipy(fit, "BFGS"),
    }


def scores(rows: Rows) -> list[Score]:
    rows = sorted((row for row in rows if row["bfgs"]), key=lambda row: int(row["n"]))
    found: list[Score] = []
    for name in OURS:
        ratios = [float(row[name] or math.inf) / int(row["bfgs"]) for row in rows]
        jumps = [b / a for a, b in itertools.pairwise(ratios) if a < math.inf]
        worst, jump = max(ratios, default=math.nan), max(jumps, default=math.nan)
        found += [
            (f"{name}: evaluations over BFGS's, worst", f"{worst:.2f}", "at most 1.3"),
            (f"{name}: that ratio's largest rise between sizes", f"{jump:.2f}", "no jump"),
        ]
    return found


def table(by_version: Mapping[str, Rows]) -> str:
    found = [{int(row["n"]): row for row in rows} for rows in by_version.values()]
    any_version = {n: row for each in found for n, row in each.items()}  # BFGS uses no JAX
    header = [f"`{name}`, JAX {version}" for version in by_version for name in OURS]
    lines = [
        [n, row["bfgs"] or "unsolved"]
        + [(each[n][name] or "unsolved") if n in each else "" for each in found for name in OURS]
        for n, row in sorted(any_version.items())
    ]
    return markdown.table(["n", "SciPy BFGS", *header], lines)


MEASUREMENT = Measurement("growth", ("fit", "n", *OURS, "bfgs"), ("fit",), scores, table)
