"""The speed benchmark's tables for the terminal: every target, and every raw figure."""

import math

from benchmarks.markdown import duration, table
from benchmarks.solvers import label
from benchmarks.speed import verdicts
from benchmarks.speed.records import Measured, Record

MARKS = {"ok": "", "capped": ">", "sampled": "~"}
KEY = (
    "Medians, with half their range. `>`: stopped at its cap. "
    "`~`: scaled up from part of the batch. In brackets: kept from an earlier run."
)


def name(solver: str) -> str:
    base, _, arrangement = solver.partition("/")
    return label(base) + {"": "", "map": ", lax.map"}.get(arrangement, f", {arrangement}")


def amount(record: Record) -> str:
    if record.status == "failed":
        return "failed"
    if record.unit == "s":
        return MARKS[record.status] + duration(record.value)
    return f"{record.value:.2f}" if record.unit == "x" else f"{record.value:.1f} {record.unit}"


def _show(record: Record) -> str:
    text = amount(record)
    if record.repeats > 1:
        text += f" ±{(record.high - record.low) / 2 / record.value:.0%}"
    if record.solved is not None and record.solved < 1:
        text += f", {record.solved:.2%} solved"
    return f"({text})" if record.earlier else text


def _row(verdict: verdicts.Verdict) -> list[str]:
    form = {"lead": "{:.3g}x the speed", "cost": "{:.2f}x the time", "excess": "{:+.1f} vectors"}
    bound, rival = "at least" if verdict.kind == "lead" else "at most", verdict.rival
    target = f"{bound} {verdict.target:g}: {'met' if verdict.met else 'missed'}"
    return [
        verdict.work,
        _show(verdict.entries["jaxcg"]),
        f"{name(rival.solver)}: {_show(rival)}" if rival else "none solved",
        "-" if math.isnan(verdict.figure) else form[verdict.kind].format(verdict.figure),
        target if math.isfinite(verdict.target) else "-",
    ]


def targets(measured: Measured) -> str:
    found = verdicts.leads(measured) + verdicts.summaries(measured) + verdicts.costs(measured)
    return table(["Work", "jaxcg", "Against", "Result", "Target"], [_row(v) for v in found])


def raw(measured: Measured) -> str:
    rows = [
        [
            group,
            work,
            name(record.solver),
            _show(record),
            f"{record.calls:.0f}" if record.calls else "-",
            duration(record.compile_seconds) if record.compile_seconds else "-",
        ]
        for group, works in measured.items()
        for work, entries in works.items()
        for record in entries.values()
    ]
    return table(["Group", "Work", "Solver", "Measured", "Calls", "Compiling"], rows)
