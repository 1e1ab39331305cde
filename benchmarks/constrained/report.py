"""The constrained suite's tables, from the stored results."""

from pathlib import Path

from benchmarks import markdown, records
from benchmarks.bounded.report import group
from benchmarks.constrained import judge
from benchmarks.constrained.solvers import PEERS, SOLVERS
from benchmarks.markdown import duration, factor, mean_factor, table
from benchmarks.records import Entries, Record
from benchmarks.store import Row

BOUNDED = "jaxcg/bounded"


def over_better_peer(entries: Entries, solver: str) -> float | None:
    """Its points over the fewest with which a peer solves the problem."""
    fewest = [entries[peer].calls for peer in PEERS if peer in entries and entries[peer].is_solved]
    return entries[solver].calls / min(fewest) if fewest and entries[solver].is_solved else None


def counts(runs: list[Entries]) -> str:
    rows = []
    for name, solver in SOLVERS.items():
        if own := [entries for entries in runs if name in entries]:
            statuses = [entries[name].status for entries in own]
            ratios = list(filter(None, (over_better_peer(entries, name) for entries in own)))
            wrong = map(statuses.count, (judge.HIGHER, judge.INFEASIBLE))
            solved = f"{statuses.count('ok')} of {len(own)}"
            rows.append([solver.label, solved, *wrong, mean_factor(ratios)])
    header = ["Solver", "Solved", "Successes at a higher value", "Infeasible successes"]
    return table([*header, "Evaluations over the better peer's"], rows)


def times(rows: list[Row]) -> str:
    lines = []
    for kind, work in (("cutest", "One solve"), ("batch", "A batch of 4,096 starts")):
        runs = group(rows, kind)
        if leads := list(filter(None, map(records.lead, runs))):
            ours = records.geometric_mean(e["jaxcg"].value for e in runs if records.lead(e))
            spread = f"{factor(min(leads))} to {factor(max(leads))}"
            lines.append(
                [work, f"{len(leads)} of {len(runs)}", duration(ours), mean_factor(leads), spread]
            )
    header = ["Work", "Problems compared", "jaxcg", "The faster peer's time over jaxcg's", "Range"]
    first = [each["jaxcg"].value / each[BOUNDED].value for each in group(rows, "first-call")]
    sentence = f"\n\nThe first call takes {mean_factor(first)} as long as with bounds alone."
    return table(header, lines) + sentence * bool(first)


def unsolved(runs: list[Entries]) -> str:
    def cell(record: Record | None) -> object:
        return "-" if record is None else record.calls if record.is_solved else record.status

    rows = [
        [any_one.work, any_one.n, *(cell(entries.get(name)) for name in SOLVERS)]
        for entries in runs
        if "jaxcg" in entries and not entries["jaxcg"].is_solved
        for any_one in [next(iter(entries.values()))]
    ]
    return table(["Problem", "Unknowns", *(s.label for s in SOLVERS.values())], sorted(rows))


def blocks(folder: Path) -> dict[str, str]:
    counted, timed = (records.store(folder, "constrained", c).read() for c in ("count", "time"))
    runs = group(counted, "cutest")
    return {
        "constrained-counts": f"{counts(runs)}\n\n{markdown.caption(counted)}".strip(),
        "constrained-times": f"{times(timed)}\n\n{markdown.caption(timed=timed)}".strip(),
        "constrained-problems": unsolved(runs),
    }
