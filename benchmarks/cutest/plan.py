"""Which solvers and problems the CUTEst benchmark runs, and how its CSV is laid out."""

from pathlib import Path

from benchmarks.solvers import PEERS
from benchmarks.store import RESULTS, Store

PUBLISHED = ["M1", "M2", "M3", "M4", "DY", "HZ"]
RULES = [*PUBLISHED, "steepest", "hybrid"]
OURS = ["jaxcg", "jaxcg-0"]

# Name: what is changed, and the solver that it is changed from.
ABLATIONS = {
    "printed-sign": ("the paper's sign", "jaxcg"),
    "paper-search": ("the paper's line search", "jaxcg"),
    "no-beta": ("beta = 0", "jaxcg"),
    "jaxcg-10": ("memory 10", "jaxcg"),
    "jaxcg-0": ("memory 0", "jaxcg"),
    "printed-sign-0": ("the paper's sign", "jaxcg-0"),
    "no-restart-0": ("no restarts", "jaxcg-0"),
}

# After a slash comes a variant of the problem.
GROUPS = {
    "jaxcg": OURS,
    "peers": PEERS,
    "paper": [*RULES, *(f"{rule}-scaled" for rule in RULES)],
    "rules": RULES,
    "ablation": ["jaxcg", *ABLATIONS],
    "float32": ["jaxcg/float32"],
    "perturbed": [f"{name}/perturbed" for name in (*OURS, "cg_descent-11", "cg_descent-0")],
}
SOLVERS = list(dict.fromkeys(name for group in GROUPS.values() for name in group))
TIMED = [*OURS, *PEERS]

QUICK_PROBLEMS = ["BEALE", "DIXMAANB", "ROSENBR"]
QUICK_SOLVERS = [*OURS, "M4", "cg_descent-11", "scipy-lbfgsb"]

CSV = RESULTS / "cutest.csv"
TIMES = ("seconds", "low", "high", "repeats", "machine", "timed_at")
COLUMNS = [
    *("problem", "n", "solver", "jax", "solved", "claimed", "status"),
    *("nit", "calls", "value_calls", "f", "grad_norm", "tol", "compile_seconds"),
    *TIMES,
]


def store(path: Path) -> Store:
    return Store(path, COLUMNS, key=("problem", "solver", "jax"))


def expand(names: list[str]) -> list[str]:
    """The solvers that `names` mean. `jaxcg` is a group, so `default` names the default alone."""
    groups = {**GROUPS, "all": SOLVERS, "default": ["jaxcg"]}
    solvers = list(dict.fromkeys(s for name in names for s in groups.get(name, [name])))
    if unknown := [name for name in solvers if name not in SOLVERS]:
        raise ValueError(
            f"no solver {', '.join(unknown)}. Groups: {' '.join(groups)}. "
            f"Solvers: {' '.join(SOLVERS)}"
        )
    return solvers
