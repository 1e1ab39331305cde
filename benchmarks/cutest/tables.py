"""The tables of the CUTEst report: for the docs, keyed by their markers, and for the terminal."""

import math

from benchmarks.cutest import plan
from benchmarks.cutest.results import Results, geometric_mean
from benchmarks.markdown import factor, table, timed_on, version_key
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


def _against(results: Results, ours: str, peer: str) -> tuple[float, float, float, int, int]:
    """Our calls, gradients and iterations over the peer's; our worse minima, and our better."""
    values, calls = results["f"].where(results["solved"] == 1), results.cost("calls")
    gradients = calls - results["value_calls"]
    gap = (values[ours] - values[peer]) / values[peer].abs().clip(lower=1)
    return (
        results.ratio("calls", ours, peer),
        geometric_mean(gradients[ours] / gradients[peer]),
        results.ratio("nit", ours, peer),
        (gap > SAME_MINIMUM).sum(),
        (gap < -SAME_MINIMUM).sum(),
    )


def against_peers(results: Results, ours: str) -> str:
    rows = []
    for peer in results.having(PEERS) if results.having([ours]) else []:
        *ratios, worse, better = _against(results, ours, peer)
        rows.append([label(peer), *map(_times, ratios), worse, better])
    ratios = [f"{cost}, ours / peer's" for cost in ("Calls", "Gradients", "Iterations")]
    return table(["Peer", *ratios, "Worse minimum", "Better minimum"], rows)


def summary(results: Results) -> str:
    rows = []
    for name in results.having([*plan.OURS, *PEERS]):
        against = ["-"] * 3
        if name != "jaxcg" and results.having(["jaxcg"]):
            calls, gradients, _, worse, better = _against(results, "jaxcg", name)
            against = [_times(calls), _times(gradients), f"{worse} / {better}"]
        rows.append([label(name), _solved(results, name), *against])
    header = ["Calls, jaxcg's / peer's", "Gradients", "jaxcg's minimum is worse / better"]
    notes = []
    wrong = {name: _false_successes(results, name) for name in results.having(plan.OURS + PEERS)}
    claims = "; ".join(f"{label(name)} {count}" for name, count in wrong.items() if count != "0")
    notes.append(f"False successes: {claims or 'none'}.")
    if len(results.having(["jaxcg-0", "cg_descent-0"])) == 2:
        calls, gradients, *_ = _against(results, "jaxcg-0", "cg_descent-0")
        notes.append(
            f"With no memory on either side, jaxcg makes {_times(calls)} the calls of CG_DESCENT "
            f"and takes {_times(gradients)} the gradients."
        )
    return f"{table(['Solver', 'Solved', *header], rows)}\n\n{' '.join(notes)}"


def times(versions: list[Results]) -> str:
    """Each solver's time over jaxcg's, in brackets unless the two were timed together."""
    timed = [results for results in versions if results.having(["jaxcg"], "seconds")]
    if not timed:
        return "Not measured on the present code; see [Running it](#running-it)."
    timed.sort(key=lambda results: version_key(results.version))

    def one(results: Results, name: str) -> str:
        if math.isnan(ratio := results.ratio("seconds", name, "jaxcg")):
            return "-"
        return factor(ratio) if results.timed_with(name) else f"({factor(ratio)})"

    def best(results: Results) -> str:
        peers = results.having(PEERS, "seconds")
        if not peers:
            return "-"
        text = factor(results.lead(peers))
        return text if all(map(results.timed_with, peers)) else f"({text})"

    rows = [[label(name), *(one(r, name) for r in timed)] for name in ["jaxcg-0", *PEERS]]
    rows.append(["The fastest peer on each problem", *map(best, timed)])
    rows = [row for row in rows if set(row[1:]) - {"-"}]
    return table(["Time over jaxcg's", *(f"JAX {results.version}" for results in timed)], rows)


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
    timed = [(each.version, name) for each in versions for name in each.of("jaxcg").machine if name]
    return f"{text} {timed_on(timed)}".rstrip()


def blocks(versions: list[Results]) -> dict[str, str]:
    results = versions[0]
    return {
        "cutest-setting": setting(versions),
        "cutest-summary": summary(results),
        "cutest-time": times(versions),
        "cutest-failures": failures(results),
        "cutest-variants": variants(results),
        "cutest-replication": replication(results),
        "cutest-ablation": ablation(results),
    }


def details(results: Results) -> dict[str, str]:
    against = {
        f"{label(ours)} against each peer": against_peers(results, ours) for ours in plan.OURS
    }
    return {"every solver": solved(results), **against}
