"""The bounded suite's tables, from the stored results."""

from collections.abc import Iterable
from pathlib import Path

from benchmarks import markdown, records
from benchmarks.markdown import duration, factor, mean_factor, table
from benchmarks.records import Entries, Record
from benchmarks.solvers import BOUNDED_PEERS, label
from benchmarks.store import Row

SAME_MINIMUM = 1e-4  # values of f closer than this times max(1, |f|) count as one minimum


def group(rows: Iterable[Row], name: str) -> list[Entries]:
    return list(records.by("row", (r for r in rows if r["row"].startswith(f"{name}/"))).values())


def counts(runs: list[Entries]) -> str:
    """The problems that each solver solves, and jaxcg's calls where both do."""

    def of(solver: str) -> list[Record]:
        return [entries[solver] for entries in runs if solver in entries]

    rows, ours = [], {record.work: record for record in of("jaxcg") if record.is_solved}
    for solver in filter(of, ["jaxcg", *BOUNDED_PEERS]):
        solved = [record for record in of(solver) if record.is_solved]
        both = [(ours[record.work], record) for record in solved if record.work in ours]
        calls = mean_factor([a.calls / b.calls for a, b in both])
        gaps = [(float(a.f) - float(b.f)) / max(1, abs(float(b.f))) for a, b in both]
        minima = [sum(sign * gap > SAME_MINIMUM for gap in gaps) for sign in (1, -1)]
        against = [calls, "{} / {}".format(*minima)] if both and solver != "jaxcg" else ["-", "-"]
        rows.append([label(solver), f"{len(solved)} of {len(of(solver))}", *against])
    header = ["CUTEst with bounds", "Solved", "Calls, jaxcg's / peer's"]
    return table([*header, "jaxcg's minimum is worse / better"], rows)


def _application(entries: Entries) -> list[str]:
    ours, rival = entries["jaxcg"], records.fastest(entries)
    if not ours.is_solved:
        return [ours.work, "failed"]
    lead = (
        f"{factor(rival.value / ours.value)} {label(rival.solver)}"
        if rival
        else "No peer solves it"
    )
    return [ours.work, f"{lead} ({duration(ours.value)})"]


def _loose(entries: Entries) -> list[str]:
    bounded, free = entries["jaxcg"], entries["jaxcg/free"]
    if not (bounded.is_solved and free.is_solved):
        return [bounded.work, "failed"]
    return [bounded.work, factor(bounded.value / bounded.calls / (free.value / free.calls))]


def times(rows: list[Row]) -> str:
    leads = list(filter(None, map(records.lead, group(rows, "cutest"))))
    mean = f"{mean_factor(leads)}; ahead on {sum(lead > 1 for lead in leads)} of {len(leads)}"
    first = table(
        ["Work", "Speed over the faster peer (jaxcg's time)"],
        [
            ["CUTEst with bounds, geometric mean", mean],
            *map(_application, group(rows, "applications")),
        ],
    )
    header = ["In a box that never binds", "Time per evaluation, over that with no box"]
    return f"{first}\n\n{table(header, list(map(_loose, group(rows, 'loose'))))}"


def blocks(folder: Path) -> dict[str, str]:
    counted, timed = (records.store(folder, "bounded", each).read() for each in ("count", "time"))
    parts = counts(group(counted, "cutest")), times(timed), markdown.caption(counted, timed)
    return {"bounded-summary": "\n\n".join(parts)}
