"""The bounded benchmark tests every solver alike, counts honestly and resumes."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest

for _package in ("jaxopt", "threadpoolctl", "tqdm"):
    pytest.importorskip(_package)

from benchmarks.bounded import __main__ as bounded  # noqa: E402
from benchmarks.bounded import plan, problems, report, solvers  # noqa: E402
from benchmarks.solvers import Stop  # noqa: E402

# Importing it to find out would be slow.
pytestmark = pytest.mark.skipif(not importlib.util.find_spec("sif2jax"), reason="needs sif2jax")


def test_every_problem_is_in_sif2jax():
    assert len({problems.definition(name) for name in problems.CUTEST}) == 62


@pytest.mark.parametrize(
    ("x", "solved"), [(1e12, True), (1e12 + 1, False), (1e12 - 1, False), (np.nan, False)]
)
def test_only_the_bound_solves_a_gentle_slope(x, solved):
    # The slope is too small to move so large an x, and outside the box nothing is a solution.
    problem = problems.boxed(lambda x: 1e-5 * x[0], [0.0], (), 1e12, np.inf)
    assert solvers.verify(problem, np.array([x]), Stop())[0] == solved


@pytest.mark.parametrize("name", ["jaxcg", "scipy", "jaxopt"])
def test_reported_calls_are_the_real_ones(name):
    calls = []

    def watched(x):
        jax.debug.callback(lambda: calls.append(None))
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    problem = problems.boxed(watched, jnp.array([-1.2, 1.0]), (), -2, [0.5, 2])
    solve = solvers.prepare(name, problem, Stop())(1000)
    jax.effects_barrier()
    calls.clear()
    outcome = solve()
    jax.effects_barrier()
    assert (outcome.counts.calls, outcome.counts.claimed) == (len(calls), 1)
    np.testing.assert_allclose(outcome.x, [0.5, 0.25], atol=1e-6)


def test_run_resumes_and_fills_the_page(tmp_path):
    (tmp_path / "speed.md").write_text("<!-- bounded-summary --><!-- /bounded-summary -->")
    argv = ["--problems", "hs5", "--solvers", "jaxcg", "scipy", "--output", str(tmp_path)]
    bounded.main(["count", *argv, "--solvers", "scipy"])
    assert bounded.pending("count", bounded.parse(argv)) == {"HS5": ["jaxcg"]}
    bounded.main(["time", *argv])
    assert not any(bounded.pending(kind, bounded.parse(argv)) for kind in ("count", "time"))
    assert [row["status"] for row in plan.times(tmp_path).read()] == ["ok", "ok"]
    page = (tmp_path / "speed.md").read_text()
    assert page.count("| 1 of 1 |") == 2 and "ahead on" in page


def test_a_failed_run_wins_nothing():
    def run(status, seconds):
        return {"status": status, "seconds": seconds}

    timed = {"jaxcg": run("ok", 1), "scipy": run("capped", 4), "jaxopt": run("failed", 2)}
    assert report.lead(timed) == (4, timed["scipy"])
    assert report.lead(timed | {"jaxcg": run("capped", 1)}) is None


def test_an_unknown_problem_is_refused():
    with pytest.raises(SystemExit):
        bounded.parse(["--problems", "NONE"])
