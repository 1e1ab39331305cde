"""Write the README's table of headline figures from the stored results. It measures nothing."""

import math
import statistics

from benchmarks import fits, markdown
from benchmarks.bounded import plan as bounded_plan
from benchmarks.bounded import report as bounded
from benchmarks.cutest import plan as cutest_plan
from benchmarks.cutest import results as cutest
from benchmarks.speed import report as speed
from benchmarks.speed import verdicts as leads
from benchmarks.speed.records import Measured
from benchmarks.store import RESULTS
from benchmarks.verdicts import report as verdicts

SPEEDS = {
    "small": "One small problem, over the fastest peer",
    "batches": "Batches of 4,096, over the fastest peer",
    "large": "Large problems, over the fastest peer",
    "training": "As an optax optimizer, over `optax.lbfgs`",
    "grad": "`grad` through a solve, over Optimistix",
}


def speeds(version: str, measured: Measured) -> dict[str, float]:
    """How many times as fast jaxcg is, in geometric mean."""
    found = {}
    if held_out := fits.headline(version).get("held out"):
        note = f", without {held_out.unsolved} unsolved" if held_out.unsolved else ""
        found[f"Real fits held out of development, over the fastest peer{note}"] = held_out.mean
    for timed in cutest.load(cutest_plan.CSV):
        if timed.version == version and timed.having(["jaxcg"], "seconds"):
            found["CUTEst test functions, over the fastest peer"] = timed.lead(cutest_plan.PEERS)
    for group, title in SPEEDS.items():
        found |= {mean.work: mean.figure for mean in leads.mean(measured, group, title)}
    if first := measured.get("compile"):
        (entries,) = first.values()
        ratio = entries["optax-lbfgs"].value / entries["jaxcg"].value
        found["Compiling, over `optax.lbfgs`"] = ratio
    return found


def reliability() -> list[list[str]]:
    """A line is left out if jaxcg has no stored rows for it."""
    lines = []
    counted = cutest.load(cutest_plan.CSV)[0]
    ours, theirs = (counted.of(name).solved for name in ("jaxcg", "scipy-lbfgsb"))
    if len(ours):
        text = f"{ours.sum()} of {len(ours)}; L-BFGS-B {theirs.sum()}"
        lines.append(["CUTEst problems solved", text])

    versions = bounded.by_version(bounded_plan.counts(RESULTS).read())
    runs = [versions[bounded.most_complete(versions)][name] for name in bounded_plan.CUTEST]
    if runs := [run for run in runs if "jaxcg" in run]:
        solved = [sum(int(run[name]["solved"]) for run in runs) for name in ("jaxcg", "scipy")]
        lines.append(["With bounds", f"{solved[0]} of {len(runs)}; L-BFGS-B {solved[1]}"])

    if drawn := [row for row in verdicts.OURS.read() if row["solver"] == "jaxcg"]:
        share = statistics.fmean(verdicts.is_solved(row) for row in drawn if row["start"] != "poor")
        false = sum(map(verdicts.is_false_success, drawn))
        lines.append(["Drawn problems in any units: solved from a fair start", f"{share:.1%}"])
        lines.append(["False successes on those, from any start", f"{false} of {len(drawn):,}"])
    return lines


def table() -> str:
    """For the newest JAX that has been timed."""
    version = speed.versions_in(RESULTS)[-1]
    rows = [
        [f"Speed: {title}", "failed" if math.isnan(ratio) else markdown.factor(ratio)]
        for title, ratio in speeds(version, leads.load(RESULTS, version)).items()
    ]
    return markdown.table([f"Times on JAX {version}, on a CPU", "jaxcg"], rows + reliability())


if __name__ == "__main__":
    print(block := table())
    markdown.fill(markdown.ROOT, {"headline": block})
