"""Tables of the rows that `measure.py` records."""

import statistics
from collections.abc import Callable, Iterator, Sequence

from benchmarks import markdown
from benchmarks.store import Row
from benchmarks.verdicts import constrained
from benchmarks.verdicts.families import EVERY, FAMILIES, FIELDS, KINDS_OF_TRAP
from benchmarks.verdicts.measure import SAMPLE

Rows = Sequence[Row]


def claims(row: Row) -> bool:
    return bool(int(row["success"]))


def is_false_success(row: Row) -> bool:
    return claims(row) and row["kind"] == "short"


def is_solved(row: Row) -> bool:
    return claims(row) and row["kind"] == "minimum"


def is_fair(row: Row) -> bool:
    """Whether the start is one from which a solver can be expected to arrive."""
    return row["start"] not in ("poor", "ones")


def fault(row: Row) -> str:
    """What counts against the run, if anything does."""
    if is_solved(row):
        if not int(row["again_success"]):
            return "fails again"
        return "gains again" if float(row["again_gain"]) > 1 else ""
    if claims(row):
        return "FALSE SUCCESS" if is_false_success(row) else row["kind"]
    if row["kind"] == "minimum":
        return "false failure"
    return "unsolved" if is_fair(row) else ""


def line(row: Row) -> str:
    return (
        f"{fault(row):13} {row['family']} {row['seed']} {row['precision']} {row['start']}"
        f" [{row['units']}] {row['status']} nfev={row['nfev']} f={float(row['f']):.6g}"
        f" gap/allowed={float(row['excess']):.3g}"
    ) + ("" if row["solver"] == "jaxcg" else f" ({row['solver']})")


def share(rows: Rows, test: Callable[[Row], object]) -> str:
    return f"{sum(bool(test(row)) for row in rows) / len(rows):.1%}" if rows else ""


def _median(rows: Rows, column: str) -> str:
    return f"{statistics.median(int(row[column]) for row in rows):g}" if rows else ""


HEADER = ["Runs", "False successes", "Saddles, plateaus", "Fails at a minimum", "Solved"]
HEADER += ["Evaluations: median, mean", "Again: succeeds, gains, evaluations"]


def tally(rows: Rows) -> list[object]:
    claimed = [row["kind"] for row in rows if claims(row)]
    solved = [row for row in rows if is_solved(row)]
    gains = sum(float(row["again_gain"]) > 1 for row in solved)
    again = share(solved, lambda row: int(row["again_success"]))
    return [
        len(rows),
        claimed.count("short"),
        f"{claimed.count('saddle')}, {claimed.count('plateau')}",
        share(rows, lambda row: not claims(row) and row["kind"] == "minimum"),
        share([row for row in rows if is_fair(row)], is_solved),
        f"{_median(rows, 'nfev')}, {statistics.fmean(int(row['nfev']) for row in rows):.0f}",
        f"{again}, {gains}, {_median(solved, 'again_nfev')}" if solved else "",
    ]


def _split(rows: Rows, label: Callable[[Row], str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(label(row), []).append(row)
    return groups


def _part(row: Row) -> str:
    return "set aside" if EVERY[row["family"]].held_out else "development"


def _tallies(title: str, rows: Rows, label: Callable[[Row], str]) -> str:
    lines = [[name, *tally(group)] for name, group in sorted(_split(rows, label).items())]
    return markdown.table([title, *HEADER], lines)


def summary(ours: Rows) -> str:
    def label(row: Row) -> str:
        is_default = row["solver"] == "jaxcg"
        return f"Default, {_part(row)}, {row['precision']}" if is_default else row["solver"]

    usual = [row for row in ours if row["family"] in FAMILIES]
    return _tallies("jaxcg", usual, label)


def traps(ours: Rows) -> str:
    """A success that is short, on a saddle or on a plateau is wrong."""
    kinds = {family.name: kind for kind, some in KINDS_OF_TRAP.items() for family in some}
    rows = [row for row in ours if row["family"] in kinds]
    if not rows:
        return "Not measured."
    wrong = sum(claims(row) and not is_solved(row) for row in rows)
    return (
        f"{_tallies('Traps', rows, lambda row: kinds[row['family']].capitalize())}\n\n"
        f"Wrong successes: {wrong} of {len(rows):,}, or {wrong / len(rows):.1%}."
    )


def with_constraints(ours: Rows) -> str:
    rows = [row for row in ours if row["family"] in constrained.FAMILIES]
    return _tallies("Constraints", rows, lambda row: f"{row['family']}, {row['precision']}")


def beside_peers(ours: Rows, peers: Rows) -> str:
    """On the runs that every solver had, of those that can take the family."""

    def label(row: Row) -> str:
        return f"{'Bounds' if FAMILIES[row['family']].bounded else 'Free'}: {row['solver']}"

    default = [row for row in ours if row["solver"] == "jaxcg" and row["family"] in FAMILIES]
    ran = [{_run(row) for row in rows} for rows in (default, peers) if rows]
    shared = [row for row in (*default, *peers) if all(_run(row) in runs for runs in ran)]
    return _tallies("Solver", [row for row in shared if int(row["seed"]) < SAMPLE], label)


def _run(row: Row) -> tuple[str, int]:
    return row["family"], int(row["seed"])


def bounded_calls(ours: Rows, peers: Rows) -> str:
    theirs = {_run(row): int(row["calls_to_tol"]) for row in peers if row["calls_to_tol"] != ""}
    raced = [row for row in ours if row["calls_to_tol"] != "" and _run(row) in theirs]

    def ratio(rows: Rows) -> str:
        pairs = [(int(row["calls_to_tol"]), theirs[_run(row)]) for row in rows]
        ratios = [mine / other for mine, other in pairs if mine and other]
        return f"{statistics.geometric_mean(ratios):.2f}x" if ratios else ""

    def lines() -> Iterator[list[object]]:
        for name, rows in _split(raced, _part).items():
            passed = sum(int(row["calls_to_tol"]) > 0 for row in rows)
            plain = [row for row in rows if not row["units"].startswith("x")]
            counts = len(rows), passed, sum(theirs[_run(row)] > 0 for row in rows)
            yield [name, *counts, ratio(rows), ratio(plain)]

    header = [
        "Families",
        "Runs",
        "jaxcg passes",
        "L-BFGS-B passes",
        "Calls over L-BFGS-B's",
    ]
    return markdown.table([*header, "With `x` in natural units"], list(lines()))


def families() -> str:
    def names(field: str, held_out: bool) -> str:
        chosen = [family for family in FIELDS[field] if family.held_out == held_out]
        return ", ".join(family.name + " (b)" * family.bounded for family in chosen)

    lines = [[field, names(field, False), names(field, True)] for field in FIELDS]
    return markdown.table(["Field", "Development", "Set aside"], lines)


def blocks(ours: Rows, peers: Rows) -> dict[str, str]:
    return {
        "verdicts-jaxcg": summary(ours),
        "verdicts-traps": traps(ours),
        "verdicts-constrained": with_constraints(ours),
        "verdicts-peers": beside_peers(ours, peers),
        "verdicts-bounded": bounded_calls(ours, peers),
        "verdicts-families": families(),
    }
