"""The speed benchmark's tables and its plot, from the stored results."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import markdown
from benchmarks.markdown import duration, table
from benchmarks.solvers import JAX_PEERS, PEERS, label
from benchmarks.speed import records
from benchmarks.speed.records import Record
from benchmarks.speed.verdicts import LEADS, Measured, Verdict, fastest, inline, load, verdicts

MARKS = {"ok": "", "capped": ">", "sampled": "~"}
KEY = (
    "Medians, with half their range. A peer's column is its time over jaxcg's. "
    "`>`: stopped at its cap, unsolved. `~`: scaled up from part of the batch."
)


def _name(solver: str) -> str:
    base, _, arrangement = solver.partition("/")
    return label(base) + {"": "", "map": ", lax.map", "vmap": ", vmap"}[arrangement]


def _show(record: Record | None) -> str:
    if record is None or record.status == "failed":
        return "failed" if record else "-"
    if record.unit == "x":
        return f"{record.value:.2f}"
    if record.unit != "s":
        return f"{record.value:.1f} {record.unit}"
    text = MARKS[record.status] + duration(record.value)
    if record.repeats > 1:
        text += f" ±{(record.high - record.low) / 2 / record.value:.0%}"
    if record.solved is not None and record.solved < 1:
        text += f" ({record.solved:.2%} solved)"
    return text


def _summary_row(verdict: Verdict) -> list[str]:
    form = {"lead": "{:.3g}x the speed", "cost": "{:.2g}x the time", "excess": "{:+.1f} vectors"}
    bound = "at least" if verdict.kind == "lead" else "at most"
    return [
        verdict.work,
        _show(verdict.entries["jaxcg"]),
        f"{_name(verdict.rival.solver)}: {_show(verdict.rival)}"
        if verdict.rival
        else "none solved",
        "-" if math.isnan(verdict.figure) else form[verdict.kind].format(verdict.figure),
        f"{bound} {verdict.target:g}: {'met' if verdict.met else 'missed'}",
    ]


def _peer_cells(verdict: Verdict) -> list[str]:
    def cell(record: Record | None) -> str:
        if record is None or record.status == "failed":
            return _show(record)
        ratio = record.value / verdict.entries["jaxcg"].value
        return f"{MARKS[record.status]}{ratio:.{int(ratio < 100)}f}"

    return [cell(fastest(verdict.entries, peer)) for peer in PEERS]


SUMMARY = ["Work", "jaxcg", "Against", "Result", "Target"]


def headline(measured: Measured) -> str:
    """The one table for the terminal: the summary, with every peer beside it."""
    rows = [_summary_row(verdict) + _peer_cells(verdict) for verdict in verdicts(measured)]
    return f"{table([*SUMMARY, *PEERS], rows)}\n{KEY}" if rows else ""


def summary(measured: Measured) -> str:
    return table(SUMMARY, [_summary_row(verdict) for verdict in verdicts(measured)])


def on_calling_thread(measured: Measured) -> str:
    return table(SUMMARY[:-1], [_summary_row(verdict)[:-1] for verdict in inline(measured)])


def every_solver(measured: Measured) -> str:
    shown = [v for v in verdicts(measured) if v.kind == "lead" and len(v.entries) > 1]
    return table(["Work", *map(label, PEERS)], [[v.work, *_peer_cells(v)] for v in shown])


def _grid(works: Mapping[str, dict[str, Record]], corner: str, cell: Callable = _show) -> str:
    columns = list(dict.fromkeys(name for entries in works.values() for name in entries))
    rows = [[work, *(cell(entries.get(c)) for c in columns)] for work, entries in works.items()]
    return table([corner, *map(_name, columns)], rows)


def batches(measured: Measured) -> str:
    works = measured.get("batches", {})
    names = sorted({n for entries in works.values() for n in entries})
    rows = [[_name(n), *(_show(entries.get(n)) for entries in works.values())] for n in names]
    return table(["Solver", *works], rows)


def compile_times(measured: Measured) -> str:
    def cell(record: Record | None) -> str:
        return duration(record.compile_seconds) if record and record.compile_seconds else "-"

    works = {
        work: {name: entries[name] for name in ("jaxcg", *JAX_PEERS) if name in entries}
        for group in LEADS.keys() - {"cutest", "batches"}
        for work, entries in measured.get(group, {}).items()
    }
    return _grid(dict(sorted(works.items())), "Work", cell)


def memory(measured: Measured) -> str:
    return _grid(measured.get("memory", {}), "Beyond the inputs")


def scaling(measured: Measured) -> str:
    return _grid(measured.get("scaling", {}), "Starts of Rosenbrock, n = 2")


def width(measured: Measured) -> str:
    def cell(record: Record) -> str:
        return f"{record.value:.0f} / {record.calls:.0f}" if record.status == "ok" else "failed"

    return _grid(measured.get("width", {}), "Trips / evaluations", cell)


TABLES = {
    "summary": summary,
    "inline": on_calling_thread,
    "solvers": every_solver,
    "batches": batches,
    "scaling": scaling,
    "compile": compile_times,
    "memory": memory,
    "width": width,
}


def plot(versions: Mapping[str, Measured], path: Path) -> None:
    leads = {
        version: {v.work: v.figure for v in verdicts(m) if v.kind == "lead" and len(v.entries) > 1}
        for version, m in versions.items()
    }
    works = list(dict.fromkeys(work for found in leads.values() for work in found))
    if not works:
        return
    figure = Figure((8, 1.2 + 0.17 * len(works) * (0.6 + len(leads) * 0.7)), layout="constrained")
    axes, height = figure.subplots(), 0.8 / len(leads)
    for index, (version, found) in enumerate(leads.items()):
        shown = {work: lead for work, lead in found.items() if not math.isnan(lead)}
        rows = [works.index(work) - 0.4 + (index + 0.5) * height for work in shown]
        # Bars start at 1, so a loss points left.
        lengths = [lead - 1 for lead in shown.values()]
        bars = axes.barh(rows, lengths, height, left=1, label=f"JAX {version}")
        axes.bar_label(bars, [f"{lead:.1f}" for lead in shown.values()], padding=2, fontsize=8)
    figures = [1, *(f for found in leads.values() for f in found.values() if not math.isnan(f))]
    axes.set_xscale("log", base=2)
    axes.set(xlim=(min(figures) / 1.25, max(figures) * 1.3), ylim=(len(works) - 0.5, -0.5))
    axes.set_yticks(range(len(works)), works, fontsize=9)
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.set_xlabel("The fastest peer's time over jaxcg's")
    axes.axvline(1, color="black", lw=1)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=len(leads), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def publish(folder: Path, docs: Path) -> None:
    """Fill the docs from the results of every JAX version in `folder`."""
    names = [
        path.stem.removeprefix("speed-jax-") for path in sorted(folder.glob("speed-jax-*.csv"))
    ]
    versions = {version: load(folder, version) for version in names}

    def caption(version: str) -> str:
        machines = sorted({row["machine"] for row in records.store(folder, version).read()})
        return f"JAX {version} on {'; '.join(machines)}:"

    blocks = {
        f"speed-{name}": "\n\n".join(f"{caption(v)}\n\n{make(m)}" for v, m in versions.items())
        for name, make in TABLES.items()
    }
    if versions:
        blocks["speed-solvers"] += f"\n\n{KEY}"
        markdown.fill(docs, blocks)
        plot(versions, docs / "figures" / "speed.png")
