"""From measurements to comparisons: jaxcg, what it is held against, and the target."""

import math
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from benchmarks import records
from benchmarks.cutest.results import Results
from benchmarks.records import Entries, Record, fastest
from benchmarks.solvers import PEERS
from benchmarks.speed import derivatives, first_calls
from benchmarks.store import Row

Measured = dict[str, dict[str, Entries]]  # by group and work

# How many times faster than the best peer jaxcg should be.
LEADS = {"cutest": 1.5, "small": 1, "loop": 1, "turns": 1, "batches": 1, "curves": 1}
LEADS |= {"training": 1, "grad": 1, "large": 3, "network": 1}
# And in geometric mean over a group.
MEAN_LEADS = {
    "small": ("Small problems, geometric mean", 1.3),
    "loop": ("In a compiled loop, geometric mean", 1.5),
    "turns": ("In turn under `jit`, geometric mean", 1.5),
    "batches": ("The four batches, geometric mean", 3),
    "training": ("Training loop, geometric mean", 3),
    "grad": ("`grad` of a solve, geometric mean", 2),
}
USUAL, USUAL_LEAD = "optax-lbfgs/vmap", 10  # what most users would write for a batch
# A baseline, and how many times its cost jaxcg may take. For memory: how many vectors more.
COSTS = {
    "compile": ("optax-lbfgs", 2),
    "compile-physics": ("optax-lbfgs", 1.5),
    "compile-training": ("optax-lbfgs", 1),
    "compile-grad": (derivatives.PEERS[0], 2.5),
    "scipy": (first_calls.SECOND, math.inf),
    "leaves": ("the objective and two flat solves", 1),
    "call": ("under jax.jit", 2),
    "limit": ("gradient step", 1.5),
    "memory": ("gradient step", 6),
}
ERRORS_LEAD = 100  # of fits with their errors, over a loop of the faster peer
JIT_COST = 1.3
BOUNDS_COST = 1.3  # of compiling with bounds, over optax.lbfgs's without


class Verdict(NamedTuple):
    work: str
    ours: Record
    rival: Record | None
    figure: float  # NaN if jaxcg failed or has no rival
    target: float
    kind: str  # "lead", "cost" or "excess"

    @property
    def met(self) -> bool:
        if self.rival is None:
            return self.ours.is_solved
        return self.figure >= self.target if self.kind == "lead" else self.figure <= self.target


def by_group(rows: Iterable[Row]) -> Measured:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row["row"].partition("/")[0], []).append(row)
    return {group: records.by("work", some) for group, some in groups.items()}


def load(folder: Path) -> Measured:
    """With CUTEst: each peer's time in units of jaxcg's, on the problems that both solve."""
    measured, timed = (
        by_group(records.store(folder, "speed", "time").read()),
        Results(folder, "time"),
    )
    work, names = "CUTEst, against one peer throughout", timed.having(["jaxcg", *PEERS], "seconds")
    if "jaxcg" in names:
        ratios = {name: timed.ratio("seconds", name, "jaxcg") for name in names}
        measured["cutest"] = {work: {n: Record(work, n, r, unit="x") for n, r in ratios.items()}}
    return measured


def _lead(work: str, entries: Entries, rival: Record | None, target: float) -> Verdict:
    ours = entries["jaxcg"]
    lead = rival.value / ours.value if rival and ours.status == "ok" else math.nan
    return Verdict(work, ours, rival, lead, target, "lead")


def _cost(work: str, ours: Record, rival: Record, target: float) -> Verdict:
    kind = "cost" if ours.unit == "s" else "excess"
    figure = ours.value / rival.value if kind == "cost" else ours.value - rival.value
    return Verdict(work, ours, rival, figure, target, kind)


def against_fastest(measured: Measured, group: str) -> list[Verdict]:
    works, target = measured.get(group, {}).items(), LEADS.get(group, 1)
    return [_lead(work, entries, fastest(entries), target) for work, entries in works]


def leads(measured: Measured) -> list[Verdict]:
    return [verdict for group in LEADS for verdict in against_fastest(measured, group)]


def mean(measured: Measured, group: str, work: str, target: float = 1) -> list[Verdict]:
    """The geometric mean of a group's leads, which a failure of jaxcg's makes NaN."""
    figures = [v.figure for v in against_fastest(measured, group) if v.rival]
    if not figures:
        return []
    figure = math.exp(statistics.fmean(map(math.log, figures)))
    ours, rival = Record(work, "jaxcg", 1.0, unit="x"), Record(work, "fastest", figure, unit="x")
    return [Verdict(work, ours, rival, figure, target, "lead")]


def summaries(measured: Measured) -> list[Verdict]:
    """Leads that sum up others, or are not over the fastest peer."""
    found = [each for group, row in MEAN_LEADS.items() for each in mean(measured, group, *row)]
    for work, entries in list(measured.get("batches", {}).items())[:1]:
        if (usual := entries.get(USUAL)) and usual.is_solved:
            found.append(_lead(f"{work}, against `vmap`", entries, usual, USUAL_LEAD))
    for work, entries in measured.get("errors", {}).items():
        found.append(_lead(f"{work}, fits with errors", entries, fastest(entries), ERRORS_LEAD))
    return found


def costs(measured: Measured) -> list[Verdict]:
    found = []
    for group, (baseline, target) in COSTS.items():
        for work, entries in measured.get(group, {}).items():
            if group == "leaves":
                allowed = entries[first_calls.OBJECTIVE].value + 2 * entries[first_calls.FLAT].value
                entries = entries | {baseline: Record(work, baseline, allowed)}
            found.append(_cost(work, entries["jaxcg"], entries[baseline], target))
            if bounded := entries.get("jaxcg/bounds"):
                found.append(_cost(f"{work}, with bounds", bounded, entries[baseline], BOUNDS_COST))
    batches = (measured.get("batches", {}) | measured.get("curves", {})).values()
    solved = [each for each in batches if each["jaxcg"].is_solved and each["jaxcg/jit"].is_solved]
    if solved:
        work = "A batch under `jit`, geometric mean"
        inside = records.geometric_mean(each["jaxcg/jit"].value for each in solved)
        outside = records.geometric_mean(each["jaxcg"].value for each in solved)
        ours, rival = Record(work, "jaxcg", inside), Record(work, "outside `jit`", outside)
        found.append(_cost(work, ours, rival, JIT_COST))
    for work, entries in measured.get("errors", {}).items():
        fits = entries["jaxcg/fits"]._replace(solver="the fits")
        found.append(_cost(f"{work}, errors", entries["jaxcg/errors"], fits, 1))
    return found
