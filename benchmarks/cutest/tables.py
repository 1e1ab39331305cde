"""The tables of the CUTEst report, keyed by their markers in the docs."""

import math

from benchmarks.cutest import plan
from benchmarks.cutest.results import Results, geometric_mean
from benchmarks.markdown import table
from benchmarks.solvers import PEERS, label

SAME_MINIMUM = 1e-4  # values of f closer than this times max(1, |f|) count as one minimum


def _times(ratio: float) -> str:
    return "-" if math.isnan(ratio) else f"{ratio:.2f}x"


def _solved(results: Results, name: str) -> str:
    rows = results.of(name)
    return f"{rows.solved.sum()} of {len(rows)}" if len(rows) else "-"


def _false_successes(results: Results, name: str) -> str:
    rows = results.of(name)
    wrong = rows.index[(rows.claimed == 1) & (rows.solved == 0)]
    return f"{len(wrong)} ({', '.join(wrong)})" if len(wrong) else "0"


def solved(results: Results) -> str:
    rows = []
    for name in results.having([*plan.OURS, *PEERS]):
        runs = results.of(name)
        share = (runs.value_calls / runs.calls)[runs.solved == 1].mean()
        capped = (runs.status == "capped").sum()
        false = _false_successes(results, name)
        rows.append([label(name), _solved(results, name), false, capped, f"{share:.0%}"])
    return table(["Solver", "Solved", "False successes", "Capped", "Value-only calls"], rows)


def against_peers(results: Results, ours: str) -> str:
    values, calls = results["f"].where(results["solved"] == 1), results.cost("calls")
    gradients = calls - results["value_calls"]
    rows = []
    for peer in results.having(PEERS) if results.having([ours]) else []:
        gap = ((values[ours] - values[peer]) / values[peer].abs().clip(lower=1)).dropna()
        rows.append(
            [
                label(peer),
                len(gap),
                _times(results.ratio("calls", ours, peer)),
                _times(geometric_mean(gradients[ours] / gradients[peer])),
                _times(results.ratio("nit", ours, peer)),
                (gap > SAME_MINIMUM).sum(),
                (gap < -SAME_MINIMUM).sum(),
            ]
        )
    ratios = [f"{cost}, ours / peer's" for cost in ("Calls", "Gradients", "Iterations")]
    return table(["Peer", "Both solve", *ratios, "Worse minimum", "Better minimum"], rows)


def times(versions: list[Results]) -> str:
    rows = []
    for results in versions:
        peers = results.having(PEERS, "seconds")
        if not peers or not results.having(["jaxcg"], "seconds"):
            continue
        seconds = results.cost("seconds").reindex(columns=[*plan.OURS, *peers])
        spread = ((results["high"] - results["low"]) / results["seconds"]).where(
            results["repeats"] > 1
        )
        for name in [*results.having(plan.OURS, "seconds"), *peers]:
            rows.append(
                [
                    results.version,
                    label(name),
                    *(_times(results.ratio("seconds", name, ours)) for ours in plan.OURS),
                    f"{spread[name].median():.0%}",
                ]
            )
        best = seconds[peers].min(axis=1)
        ratios = [_times(geometric_mean(best / seconds[ours])) for ours in plan.OURS]
        rows.append([results.version, "the fastest peer on each problem", *ratios, "-"])
    header = ["JAX", "Solver", "Time / jaxcg's", "Time / memory 0's", "Median spread"]
    return table(header, rows)


def replication(results: Results) -> str:
    rows = []
    for rule in results.having(plan.RULES):
        row = [label(rule)]
        for suffix in ("", "-scaled"):
            ratios = (results.ratio(c, rule + suffix, "M4" + suffix) for c in ("nit", "calls"))
            row += [_solved(results, rule + suffix), *map(_times, ratios)]
        rows.append(row)
    costs = ["Iterations / M4's", "Calls / M4's"]
    return table(["Rule", "First step 1: solved", *costs, "Scaled: solved", *costs], rows)


def ablation(results: Results) -> str:
    rows = []
    for base in results.having(plan.OURS):
        rows.append([label(base), "none", _solved(results, base), "1.00x", "1.00x"])
        for name in results.having(plan.ABLATIONS):
            change, parent = plan.ABLATIONS[name]
            if parent == base:
                ratios = (_times(results.ratio(cost, name, base)) for cost in ("nit", "calls"))
                rows.append([label(base), change, _solved(results, name), *ratios])
    return table(["From", "Change", "Solved", "Iterations", "Calls"], rows)


def variants(results: Results) -> str:
    rows = []
    for name in results.having([*plan.GROUPS["float32"], *plan.GROUPS["perturbed"]]):
        base, variant = name.split("/")
        rows.append([variant, label(base), _solved(results, name), _false_successes(results, name)])
    return table(["Variant", "Solver", "Solved", "False successes"], rows)


def failures(results: Results) -> str:
    runs, solved = results.of("jaxcg"), results["solved"] == 1
    peers = results.having(PEERS)
    rows = [
        [
            problem,
            run.n,
            run.status,
            f"{run.grad_norm:.1e}",
            "; ".join(label(peer) for peer in peers if solved.at[problem, peer]) or "none",
        ]
        for problem, run in runs[runs.solved == 0].iterrows()
    ]
    if len(runs) and not rows:
        return "None."
    return table(["Problem", "n", "Status", "Gradient norm", "Peers that solve it"], rows)


def setting(versions: list[Results]) -> str:
    first = versions[0]
    text = f"{first.rows.problem.nunique()} problems; counts from JAX {first.version}."
    machines = sorted({name for results in versions for name in results.rows.machine if name})
    return f"{text} Timed on: {'; '.join(machines)}." if machines else text


def blocks(versions: list[Results]) -> dict[str, str]:
    results = versions[0]
    return {
        "cutest-setting": setting(versions),
        "cutest-solved": solved(results),
        "cutest-default": against_peers(results, "jaxcg"),
        "cutest-memory-0": against_peers(results, "jaxcg-0"),
        "cutest-time": times(versions),
        "cutest-failures": failures(results),
        "cutest-replication": replication(results),
        "cutest-ablation": ablation(results),
        "cutest-variants": variants(results),
    }
