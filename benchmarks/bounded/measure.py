"""Run solvers on one bounded problem, and turn what happened into rows."""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import jaxcg
from benchmarks import timing
from benchmarks.bounded import plan, solvers
from benchmarks.bounded.problems import Problem
from benchmarks.store import Row

LONGEST = 10.0  # seconds for one solve
LONGEST_RETIMED = 1.5  # for a peer in the timing pass; the time it had taken by then stands
MAX_CALLS = 200_000
MEMBER_CALLS = 2000
SAMPLE = 256  # the members of a batch that a peer solves; its time is scaled up
ENOUGH = 0.99  # share of a batch


def count(name: str, names: Sequence[str], folder: Path) -> None:
    """Solve once with each solver."""
    problem = load(name)
    for solver in names:
        plan.counts(folder).add([solve(name, problem, solver, LONGEST)[0]])


def time(name: str, names: Sequence[str], folder: Path) -> None:
    """Solve and verify again, then time the solvers in turn. jaxcg's counts are renewed too."""
    problem, rows, tried = load(name), {}, {}
    for solver in names:
        longest = LONGEST_RETIMED if solver in plan.PEERS else LONGEST
        rows[solver], tried[solver] = solve(name, problem, solver, longest)
    plan.counts(folder).add([row for solver, row in rows.items() if solver not in plan.PEERS])

    first = {solver: attempt.seconds for solver, attempt in tried.items()}
    solved = {solver for solver, row in rows.items() if row["solved"]}
    # A row of its own deserves more repeats.
    brief, few, many = (0.2, 3, 7) if name in plan.CUTEST else (1.0, 11, 51)
    repeats = {s: many if t < 0.02 else few if t < brief else 0 for s, t in first.items()}
    repeats = {solver: number * (solver in solved) for solver, number in repeats.items()}
    timings = timing.interleave({s: attempt.run for s, attempt in tried.items()}, first, repeats)

    def timed(solver: str) -> Row:
        scale = len(problem.x0) / len(_share(problem, solver).x0)
        median, low, high, number = timings[solver]
        return {
            **{column: rows[solver][column] for column in ("problem", "solver", "jax", "calls")},
            "status": "ok" if solver in solved else "capped" if tried[solver].capped else "failed",
            **{"seconds": median * scale, "low": low * scale, "high": high * scale},
            **{"repeats": number, "machine": timing.machine()},
        }

    # Times from different runs must never meet in one ratio.
    plan.times(folder).tidy(lambda row: (row["problem"], row["jax"]) == (name, jax.__version__))
    plan.times(folder).add([timed(solver) for solver in names])


def load(name: str) -> Problem:
    jax.clear_caches()  # live programs pile up in the process's memory maps
    return plan.CASES[name].load()


def _share(problem: Problem, solver: str) -> Problem:
    if not problem.batched or solver not in plan.PEERS:
        return problem
    return problem._replace(x0=problem.x0[:SAMPLE], args=tuple(a[:SAMPLE] for a in problem.args))


def solve(name: str, problem: Problem, solver: str, seconds: float) -> tuple[Row, timing.Attempt]:
    problem, stop = _share(problem, solver), plan.CASES[name].stop
    prepared = solvers.prepare(solver, problem, stop)
    if problem.batched:
        tried = timing.attempt(prepared, seconds, MEMBER_CALLS, MEMBER_CALLS)._replace(capped=False)
    else:
        # A call of a peer can take a second at the largest sizes, so probe those with few.
        probe = 1000 if problem.x0.size <= 100 or solver not in plan.PEERS else 3
        tried = timing.attempt(prepared, seconds, MAX_CALLS, probe)
    solved, value, norm = solvers.verify(problem, np.asarray(tried.outcome.x), stop)
    counts = tried.outcome.counts
    claimed = np.mean(counts.claimed) >= ENOUGH
    if claimed:
        status = "converged"
    elif problem.batched:
        status = f"{solved.mean():.1%} solved"
    elif solver not in plan.PEERS:
        status = jaxcg.Status(int(counts.code)).name.lower()
    else:
        status = (
            "maxiter" if counts.nit >= stop.maxiter else "capped" if tried.capped else "stalled"
        )
    return {
        **{"problem": name, "solver": solver, "jax": jax.__version__, "n": problem.x0.shape[-1]},
        **{"solved": int(solved.mean() >= ENOUGH), "claimed": int(claimed), "status": status},
        **{"nit": round(np.mean(counts.nit)), "calls": round(np.mean(counts.calls))},
        **{"f": f"{value.mean():.12g}", "grad_norm": float(np.median(norm))},
    }, tried
