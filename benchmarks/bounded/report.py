"""The bounded benchmark's tables, from the stored results."""

import statistics
from collections.abc import Iterable
from pathlib import Path

from benchmarks import markdown
from benchmarks.bounded import plan
from benchmarks.bounded.solvers import LABELS
from benchmarks.markdown import duration, factor, table
from benchmarks.store import Row

SAME_MINIMUM = 1e-4  # values of f closer than this times max(1, |f|) count as one minimum
Runs = dict[str, dict[str, Row]]  # by problem and solver


def by_version(rows: Iterable[Row]) -> dict[str, Runs]:
    versions: dict[str, Runs] = {}
    for row in sorted(rows, key=lambda row: markdown.version_key(row["jax"])):
        versions.setdefault(row["jax"], {}).setdefault(row["problem"], {})[row["solver"]] = row
    return versions


def most_complete(versions: dict[str, Runs]) -> str:
    return max(versions, key=lambda version: sum(map(len, versions[version].values())))


def _mean(ratios: list[float]) -> str:
    return factor(statistics.geometric_mean(ratios)) if ratios else "-"


def counts(runs: Runs) -> str:
    """The CUTEst problems that each solver solves, and jaxcg's calls where both do."""

    def of(solver: str) -> dict[str, Row]:
        return {name: runs[name][solver] for name in plan.CUTEST if solver in runs.get(name, {})}

    def solved(solver: str) -> dict[str, Row]:
        return {name: row for name, row in of(solver).items() if row["solved"] == "1"}

    rows, ours = [], solved("jaxcg")
    for solver in filter(of, LABELS):
        both = [(ours[name], row) for name, row in solved(solver).items() if name in ours]
        calls = _mean([int(a["calls"]) / int(b["calls"]) for a, b in both])
        gaps = [(float(a["f"]) - float(b["f"])) / max(1, abs(float(b["f"]))) for a, b in both]
        minima = [sum(sign * gap > SAME_MINIMUM for gap in gaps) for sign in (1, -1)]
        against = [calls, "{} / {}".format(*minima)] if both and solver != "jaxcg" else ["-", "-"]
        rows.append([LABELS[solver], f"{len(solved(solver))} of {len(of(solver))}", *against])
    header = ["CUTEst with bounds", "Solved", "Calls, jaxcg's / peer's"]
    return table([*header, "jaxcg's minimum is worse / better"], rows)


def lead(timed: dict[str, Row]) -> tuple[float, Row] | None:
    """The faster peer's time over jaxcg's, and that peer's run. A capped time is a lower bound."""
    peers = [row for name, row in timed.items() if name in plan.PEERS and row["status"] != "failed"]
    if not peers or timed.get("jaxcg", {}).get("status") != "ok":
        return None
    rival = min(peers, key=lambda row: float(row["seconds"]))
    return float(rival["seconds"]) / float(timed["jaxcg"]["seconds"]), rival


def _cutest_cell(runs: Runs) -> str:
    leads = [found[0] for name in plan.CUTEST if (found := lead(runs.get(name, {})))]
    ahead = sum(ratio > 1 for ratio in leads)
    return f"{_mean(leads)}; ahead on {ahead} of {len(leads)}" if leads else "-"


def _application_cell(timed: dict[str, Row]) -> str:
    if "jaxcg" not in timed or timed["jaxcg"]["status"] != "ok":
        return "failed" if "jaxcg" in timed else "-"
    ours = duration(float(timed["jaxcg"]["seconds"]))
    if (found := lead(timed)) is None:
        return f"{ours}; no peer solves it"
    ratio, rival = found
    bound = "over " if rival["status"] == "capped" else ""
    return f"{bound}{factor(ratio)} {LABELS[rival['solver']]} ({ours})"


def _loose_cell(timed: dict[str, Row]) -> str:
    rows = [timed.get(solver) for solver in ("jaxcg", "jaxcg/free")]
    if not all(rows):
        return "-"
    bounded, free = (float(row["seconds"]) / int(row["calls"]) for row in rows)
    return factor(bounded / free)


def times(versions: dict[str, Runs]) -> str:
    header = [f"JAX {version}" for version in versions]
    leads = [["CUTEst with bounds, geometric mean", *map(_cutest_cell, versions.values())]]
    for name, case in plan.APPLICATIONS.items():
        leads.append([case.label, *(_application_cell(r.get(name, {})) for r in versions.values())])
    loose = [
        [case.label, *(_loose_cell(runs.get(name, {})) for runs in versions.values())]
        for name, case in plan.LOOSE.items()
    ]
    first = table(["Speed over the faster peer (jaxcg's time)", *header], leads)
    second = table(["Time per evaluation in a box that never binds, over none", *header], loose)
    return f"{first}\n\n{second}"


def summary(folder: Path) -> str:
    counted, timed = by_version(plan.counts(folder).read()), plan.times(folder).read()
    if not counted:
        return "Not measured."
    version = most_complete(counted)
    parts, caption = [counts(counted[version])], f"Counts are from JAX {version}."
    if timed:
        parts.append(times(by_version(timed)))
        caption += " " + markdown.timed_on((row["jax"], row["machine"]) for row in timed)
    return "\n\n".join([*parts, caption])


def unsolved(folder: Path, version: str) -> str:
    """What jaxcg leaves unsolved, for the terminal."""
    columns = ["problem", "n", "status", "calls", "grad_norm"]
    ours = [r for r in plan.counts(folder).read() if (r["solver"], r["jax"]) == ("jaxcg", version)]
    rows = [[row[column] for column in columns] for row in ours if row["solved"] != "1"]
    return table(["Unsolved by jaxcg", *columns[1:]], rows) if rows else ""
