"""From measurements to the headline rows: jaxcg, what it is held against, and the target."""

import math
from pathlib import Path
from typing import NamedTuple

from benchmarks.cutest import results
from benchmarks.solvers import PEERS
from benchmarks.speed import records
from benchmarks.speed.records import Record

Measured = dict[str, dict[str, dict[str, Record]]]  # by group, work and solver

# How many times faster than the best peer jaxcg should be.
LEADS = {"cutest": 3, "small": 2, "batches": 3, "large": 3, "network": 1}
# A baseline, and how many times its cost jaxcg may take. For memory: how many vectors more.
COSTS = {
    "limit": ("gradient step", 1.5),
    "memory": ("gradient step", 6),
    "compile": ("optax-lbfgs", 0.6),
    "call": ("under jax.jit", 2),
}
VMAP_OPTAX_LEAD = 10  # on the Rosenbrock batches


class Verdict(NamedTuple):
    work: str
    entries: dict[str, Record]
    rival: Record | None
    figure: float  # NaN if jaxcg failed or has no rival
    target: float
    kind: str  # "lead", "cost" or "excess"

    @property
    def met(self) -> bool:
        if self.rival is None:
            return self.entries["jaxcg"].status == "ok"
        return self.figure >= self.target if self.kind == "lead" else self.figure <= self.target


def load(folder: Path, version: str) -> Measured:
    measured: Measured = {"cutest": _cutest(folder / "cutest.csv", version)}
    for row in records.store(folder, version).read():
        text = {field: row[field] for field in ("work", "solver", "unit", "status")}
        numbers = {f: float(row[f]) if row[f] else None for f in Record._fields if f not in text}
        work = measured.setdefault(row["group"], {}).setdefault(row["work"], {})
        work[row["solver"]] = Record(**text, **numbers)
    return measured


def _cutest(path: Path, version: str) -> dict[str, dict[str, Record]]:
    """Each peer's time in units of jaxcg's, on the problems that both solve."""
    for found in results.load(path):
        if found.version == version and found.having(["jaxcg"], "seconds"):
            work = "CUTEst, geometric mean"
            names = found.having(["jaxcg", *PEERS], "seconds")
            ratios = {name: found.ratio("seconds", name, "jaxcg") for name in names}
            return {work: {n: Record(work, n, ratio, unit="x") for n, ratio in ratios.items()}}
    return {}


def fastest(entries: dict[str, Record], peer: str | None = None) -> Record | None:
    """The best arrangement of `peer`, solved or not; or else the best verified run of any peer."""
    wanted = [peer] if peer else PEERS
    found = [r for name, r in entries.items() if name.split("/")[0] in wanted]
    found = [r for r in found if peer or r.status == "ok"]
    return min(found, key=lambda r: (r.status not in ("ok", "sampled"), r.value), default=None)


def _lead(work: str, entries: dict[str, Record], rival: Record | None, target: float) -> Verdict:
    ours = entries["jaxcg"]
    lead = rival.value / ours.value if rival and ours.status == "ok" else math.nan
    return Verdict(work, entries, rival, lead, target, "lead")


def inline(measured: Measured) -> list[Verdict]:
    """No target rests on these: they tell the solvers' own cost from that of JAX's dispatch."""
    works = measured.get("inline", {}).items()
    return [_lead(work, entries, fastest(entries), LEADS["small"]) for work, entries in works]


def verdicts(measured: Measured) -> list[Verdict]:
    found = []
    for group, target in LEADS.items():
        for work, entries in measured.get(group, {}).items():
            found.append(_lead(work, entries, fastest(entries), target))
            if group == "batches" and "Rosenbrock" in work:
                usual = entries["optax-lbfgs/vmap"]
                rival = usual if usual.status == "ok" else None
                ours = {"jaxcg": entries["jaxcg"]}
                found.append(_lead(f"{work}, against vmap", ours, rival, VMAP_OPTAX_LEAD))
    for group, (baseline, target) in COSTS.items():
        works = list(measured.get(group, {}).items())
        if group == "memory":  # the target is for the measured peak at the largest size
            works = [item for item in works if item[0].startswith("Peak")][-1:]
        for work, entries in works:
            ours, rival = entries["jaxcg"].value, entries[baseline]
            kind = "excess" if group == "memory" else "cost"
            figure = ours - rival.value if kind == "excess" else ours / rival.value
            found.append(Verdict(work, entries, rival, figure, target, kind))
    return found
