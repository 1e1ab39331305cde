"""The speed benchmark's tables for the docs, with a column for each version of JAX."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path

from benchmarks import markdown
from benchmarks.markdown import factor, table
from benchmarks.speed import figure, first_calls, records, verdicts
from benchmarks.speed.records import Measured
from benchmarks.speed.terminal import amount, name

Column = dict[str, str]  # a cell for each row's title


def _lead(verdict: verdicts.Verdict) -> str:
    ours, rival = verdict.entries["jaxcg"], verdict.rival
    if ours.status != "ok" or (rival and math.isnan(verdict.figure)):
        return "**failed**"
    if rival is None:
        return f"no peer solves it ({amount(ours)})"
    text = factor(verdict.figure)
    text = f"**{text}**" if text.startswith("0") else text
    if rival.solver != "fastest":
        text += f" {name(rival.solver)}"
    return f"{text} ({amount(ours)})" if ours.unit == "s" else text


def leads(measured: Measured) -> Column:
    return {v.work: _lead(v) for v in verdicts.leads(measured) + verdicts.summaries(measured)}


def costs(measured: Measured) -> Column:
    column = {}
    for verdict in verdicts.costs(measured):
        work, rival = verdict.work, verdict.rival
        parts = measured.get("leaves", {}).get(work)
        rivals = [parts[first_calls.OBJECTIVE], parts[first_calls.FLAT]] if parts else [rival]
        title = f"{work} ({'; '.join(name(r.solver) for r in rivals)})"
        column[title] = f"{amount(verdict.entries['jaxcg'])} ({'; '.join(map(amount, rivals))})"
    for count, entries in measured.get("scaling", {}).items():
        used = f"{amount(entries['time'])}, {entries['memory'].value:.0f} MB"
        column[f"{count} starts of Rosenbrock, n = 2: time and memory"] = used
    return column


def side_by_side(
    corner: str, make: Callable[[Measured], Column], versions: Mapping[str, Measured]
) -> str:
    columns = [make(measured) for measured in versions.values()]
    titles = dict.fromkeys(title for column in columns for title in column)
    rows = [[title, *(column.get(title, "-") for column in columns)] for title in titles]
    return table([corner, *(f"JAX {version}" for version in versions)], rows)


def versions_in(folder: Path) -> list[str]:
    """The versions of JAX that have been timed, the oldest first."""
    names = [path.stem.removeprefix("speed-jax-") for path in folder.glob("speed-jax-*.csv")]
    return sorted(names, key=markdown.version_key)


def publish(folder: Path, docs: Path) -> None:
    """Fill the docs from the results of every JAX version in `folder`."""
    versions = {name: verdicts.load(folder, name) for name in versions_in(folder)}
    if not versions:
        return
    rows = [(name, row) for name in versions for row in records.store(folder, name).read()]
    caption = markdown.timed_on((name, r["machine"]) for name, r in rows if r["earlier"] != "1")
    summary = side_by_side("Work", leads, versions)
    blocks = {
        "speed-summary": f"{summary}\n\n{caption}",
        "speed-costs": side_by_side("Cost (and what to compare it with)", costs, versions),
    }
    markdown.fill(docs, blocks)
    figure.plot(versions, docs / "figures" / "speed.png")
