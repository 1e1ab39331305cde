"""The speed suite's tables: for the docs, and beside the targets for the terminal."""

import math
from collections.abc import Sequence
from pathlib import Path

from benchmarks import markdown, records
from benchmarks.markdown import factor, table
from benchmarks.records import Record
from benchmarks.solvers import label
from benchmarks.speed import errors, first_calls, verdicts
from benchmarks.speed.verdicts import Measured, Verdict
from benchmarks.store import Row

_OWN_TABLES = ("cutest", "errors")


def amount(record: Record) -> str:
    if record.value is None or record.status not in ("ok", "capped"):
        return "failed"
    if record.unit == "s":
        return ">" * (record.status == "capped") + markdown.duration(record.value)
    return f"{record.value:.2f}" if record.unit == "x" else f"{record.value:.1f} {record.unit}"


def _lead(verdict: Verdict) -> str:
    ours, rival = verdict.ours, verdict.rival
    if not ours.is_solved or (rival and math.isnan(verdict.figure)):
        return "**failed**"
    if rival is None:
        return f"no peer solves it ({amount(ours)})"
    text = factor(verdict.figure)
    text = f"**{text}**" if text.startswith("0") else text
    if rival.solver != "fastest":
        text += f" {label(rival.solver)}"
    return f"{text} ({amount(ours)})" if ours.unit == "s" else text


def leads(measured: Measured) -> list[list[str]]:
    return [[v.work, _lead(v)] for v in verdicts.leads(measured) + verdicts.summaries(measured)]


def costs(measured: Measured) -> list[list[str]]:
    lines = []
    for verdict in verdicts.costs(measured):
        parts = measured.get("leaves", {}).get(verdict.work)
        rivals = (
            [parts[first_calls.OBJECTIVE], parts[first_calls.FLAT]] if parts else [verdict.rival]
        )
        title = f"{verdict.work} ({'; '.join(label(rival.solver) for rival in rivals)})"
        lines.append([title, f"{amount(verdict.ours)} ({'; '.join(map(amount, rivals))})"])
    for count, entries in measured.get("scaling", {}).items():
        used = f"{amount(entries['time'])}, {entries['memory'].value:.0f} MB"
        lines.append([f"{count} starts of Rosenbrock, n = 2: time and memory", used])
    return lines


def blocks(folder: Path) -> dict[str, str]:
    measured, rows = verdicts.load(folder), records.store(folder, "speed", "time").read()
    measured = {group: works for group, works in measured.items() if group not in _OWN_TABLES}
    summary = table(["Work", "Speed over the fastest peer"], leads(measured))
    return {
        "speed-summary": f"{summary}\n\n{markdown.caption(timed=rows)}",
        "speed-costs": table(["Cost (and what to compare it with)", "Measured"], costs(measured)),
        "speed-errors": errors.table(rows),
    }


def beside_targets(now: Sequence[Row], stored: Sequence[Row]) -> str:
    def judged(rows: Sequence[Row]) -> dict[str, Verdict]:
        measured = verdicts.by_group(rows)
        found = verdicts.leads(measured) + verdicts.summaries(measured) + verdicts.costs(measured)
        return {verdict.work: verdict for verdict in found}

    def result(verdict: Verdict | None) -> str:
        form = {
            "lead": "{:.3g}x the speed",
            "cost": "{:.2f}x the time",
            "excess": "{:+.1f} vectors",
        }
        is_known = verdict and not math.isnan(verdict.figure)
        return form[verdict.kind].format(verdict.figure) if is_known else "-"

    lines, ran = [], {row["row"] for row in now}
    before = judged([row for row in stored if row["row"] in ran])
    for work, verdict in judged(now).items():
        bound, rival = "at least" if verdict.kind == "lead" else "at most", verdict.rival
        target = f"{bound} {verdict.target:g}: {'met' if verdict.met else 'missed'}"
        against = f"{label(rival.solver)}: {amount(rival)}" if rival else "none solved"
        results = result(verdict), result(before.get(work))
        is_set = math.isfinite(verdict.target)
        lines.append([work, amount(verdict.ours), against, *results, target if is_set else "-"])
    return table(["Work", "jaxcg", "Against", "Result", "Stored", "Target"], lines)
