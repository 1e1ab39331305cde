"""The plot of jaxcg's lead over the fastest peer."""

import math
from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.speed import verdicts
from benchmarks.speed.records import Measured


def plot(versions: Mapping[str, Measured], path: Path) -> None:
    leads = {name: {v.work: v.figure for v in verdicts.leads(m)} for name, m in versions.items()}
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
