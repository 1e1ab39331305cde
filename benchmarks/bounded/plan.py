"""Which problems the bounded benchmark runs, and where its results go."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks.bounded import applications, problems
from benchmarks.solvers import Stop
from benchmarks.speed import workloads
from benchmarks.store import Store

PEERS = ["scipy", "jaxopt", "jaxopt/vmap"]
SOLVERS = ["jaxcg", "jaxcg/free", *PEERS]


class Case(NamedTuple):
    label: str
    load: Callable[[], problems.Problem]
    solvers: tuple[str, ...] = ("jaxcg", "scipy", "jaxopt")
    stop: Stop = Stop()


def _rosenbrock(n: int) -> Case:
    def load() -> problems.Problem:
        return applications.loose(workloads.small("Rosenbrock", n, "float64"), arrays=True)

    return Case(f"Rosenbrock, n = {n}", load, ("jaxcg", "jaxcg/free"))


def _signal(arrays: bool) -> Case:
    def load() -> problems.Problem:
        return applications.loose(workloads.signal(10**6), arrays)

    label = f"Signal, n = 1,000,000, bounds as {'arrays' if arrays else 'numbers'}"
    return Case(label, load, ("jaxcg", "jaxcg/free"), Stop(tol=1e-3))


CUTEST = {name: Case(name, functools.partial(problems.cutest, name)) for name in problems.CUTEST}
APPLICATIONS = {
    "NNLS": Case("Non-negative least squares, n = 1,796", applications.least_squares),
    "NMF": Case("Non-negative matrix factorisation, n = 1,320", applications.factorisation),
    "PEAKS": Case("4,096 x bounded curve fit", applications.peaks, ("jaxcg", *PEERS)),
}
# Bounds that never bind, against the same solve without them.
LOOSE = {
    "LOOSE10": _rosenbrock(10),
    "LOOSE100": _rosenbrock(100),
    "LOOSENUMBERS": _signal(arrays=False),
    "LOOSEARRAYS": _signal(arrays=True),
}
CASES = CUTEST | APPLICATIONS | LOOSE
GROUPS = {"CUTEST": CUTEST, "APPLICATIONS": APPLICATIONS, "LOOSE": LOOSE}

_KEY = ("problem", "solver", "jax")


def counts(folder: Path) -> Store:
    columns = ("n", "solved", "claimed", "status", "nit", "calls", "f", "grad_norm")
    return Store(folder / "bounded-counts.csv", (*_KEY, *columns), _KEY)


def times(folder: Path) -> Store:
    columns = ("status", "calls", "seconds", "low", "high", "repeats", "machine")
    return Store(folder / "bounded-times.csv", (*_KEY, *columns), _KEY)
