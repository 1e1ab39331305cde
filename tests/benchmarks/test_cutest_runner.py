"""The CUTEst runner counts honestly, resumes, and feeds the report."""

import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

for _package in ("pycgdescent", "pandas", "matplotlib", "threadpoolctl", "tqdm"):
    pytest.importorskip(_package)

from benchmarks import markdown, solvers, timing  # noqa: E402
from benchmarks.cutest import figures, plan, report, results, run, tables  # noqa: E402


def rosenbrock(x: jax.Array) -> jax.Array:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def runner(*argv: object) -> None:
    # The runner configures its whole process, so it gets one of its own.
    command = [sys.executable, "-m", "benchmarks.cutest.run", "--no-cache", *map(str, argv)]
    subprocess.run(command, cwd=markdown.ROOT, check=True)


def test_quick_run_resumes_and_reports(tmp_path: Path) -> None:
    store = plan.store(tmp_path / "cutest.csv")
    # As after an interruption: one finished row, marked so that a rerun would show, and half a row.
    kept = {"problem": "BEALE", "solver": "M4", "jax": jax.__version__, "status": "kept"}
    store.add([kept | {"solved": 0, "claimed": 0, "nit": 1, "calls": 1}])
    with store.path.open("a") as file:
        file.write("ROSENBR,2,jaxcg,0.")

    runner("--quick", "--csv", store.path)
    runner("--quick", "--time", "--problems", "ROSENBR", "--csv", store.path)

    rows = {(row["problem"], row["solver"]): row for row in store.read()}
    assert len(rows) == len(plan.QUICK_PROBLEMS) * len(plan.QUICK_SOLVERS)
    assert rows["BEALE", "M4"]["status"] == "kept"
    assert all(rows[problem, "jaxcg"]["solved"] == "1" for problem in plan.QUICK_PROBLEMS)
    assert all(row["solved"] == row["claimed"] for row in rows.values())
    assert float(rows["ROSENBR", "jaxcg"]["seconds"]) > 0
    assert not run.pending(store.read(), run.parse(["--quick"]))

    shutil.copy(markdown.DOCS / "cutest.md", tmp_path)
    report.main(["--csv", str(store.path), "--docs", str(tmp_path)])
    assert "| 3 of 3 |" in (tmp_path / "cutest.md").read_text()
    assert (tmp_path / "figures" / "profile-peers.png").exists()


@pytest.mark.parametrize("name", ["jaxcg", *solvers.PEERS])
def test_reported_calls_are_the_real_ones(name: str) -> None:
    if name.startswith(("optimistix", "jaxopt")):
        pytest.importorskip(name.split("-")[0])
    calls = []

    def watched(x: jax.Array) -> jax.Array:
        jax.debug.callback(lambda: calls.append(None))
        return rosenbrock(x)

    with jax.enable_x64(True):
        stop = solvers.Stop(maxiter=10)
        solve = solvers.build(name).prepare(watched, jnp.array([-1.2, 1.0]), (), stop)(1000)
        jax.effects_barrier()
        calls.clear()
        counts = solve().counts
        jax.effects_barrier()
    assert (counts.nit, counts.calls, counts.claimed) == (10, len(calls), 0)


@pytest.mark.parametrize("rule", ["M1", "M4"])
def test_shared_program_follows_the_published_method(rule: str) -> None:
    with jax.enable_x64(True):
        start, stop = jnp.array([-1.2, 1.0]), solvers.Stop(maxiter=10)
        shared = solvers.build(rule).prepare(rosenbrock, start, (), stop)(1000)()
        alone = jaxcg.minimize(rosenbrock, start, method=jaxcg.published(rule), maxiter=10)
    np.testing.assert_allclose(shared.x, alone.x, rtol=1e-8)
    assert shared.counts.calls == alone.nfev


def test_a_solve_is_capped() -> None:
    with jax.enable_x64(True):
        start, stop = jnp.array([-1.2, 1.0]), solvers.Stop()
        prepared = solvers.build("scipy-cg").prepare(rosenbrock, start, (), stop)
        assert timing.attempt(prepared, seconds=1e-9, max_calls=1000, probe=5).capped
        assert timing.attempt(prepared, seconds=60, max_calls=20, probe=5).capped
        assert not timing.attempt(prepared, seconds=60, max_calls=1000, probe=5).capped


def test_failures_count_in_profiles_but_not_in_ratios(tmp_path: Path) -> None:
    runs = [("P", "a", 1, 10), ("P", "b", 1, 20), ("Q", "a", 1, 5), ("Q", "b", 1, 40)]
    runs += [("R", "a", 0, 1), ("R", "b", 1, 7)]
    columns = ("problem", "solver", "solved", "calls")
    plan.store(tmp_path / "r.csv").add([dict(zip(columns, r, strict=True), jax="0") for r in runs])
    (found,) = results.load(tmp_path / "r.csv")
    assert found.ratio("calls", "b", "a") == pytest.approx(4)
    assert figures.ratios(found, "calls", ["a", "b"]).tolist() == [[1, 2], [1, 8], [jnp.inf, 1]]


def test_jaxcg_is_retimed_beside_the_fastest_peers(tmp_path: Path) -> None:
    store = plan.store(tmp_path / "r.csv")
    common = {"problem": "BEALE", "jax": jax.__version__, "solved": 1, "timed_at": "first"}
    times = {"jaxcg": "", "scipy-cg": 8, "optax-lbfgs": 2, "jaxopt-lbfgs": 3}
    store.add([common | {"solver": name, "seconds": t} for name, t in times.items()])
    options = run.parse(["--time", "--fastest", "1", "--csv", str(store.path)])
    assert run.pending(store.read(), options) == {"BEALE": ["jaxcg", "optax-lbfgs"]}

    times = {"jaxcg": 1, "optax-lbfgs": 2}
    store.add([common | {"solver": n, "seconds": t, "timed_at": "later"} for n, t in times.items()])
    assert not run.pending(store.read(), options)
    cells = {cell.strip() for cell in tables.times(results.load(store.path)).split("|")}
    assert {"2.0x", "(3.0x)", "(8.0x)"} <= cells


def test_the_lead_is_over_the_fastest_peer_of_each_problem(tmp_path: Path) -> None:
    store = plan.store(tmp_path / "r.csv")
    solvers = ["jaxcg", "optax-lbfgs", "jaxopt-lbfgs"]
    for problem, times in {"BEALE": (2, 1, 16), "ROSENBR": (2, 16, 1)}.items():
        common = {"problem": problem, "jax": jax.__version__, "solved": 1}
        store.add([common | {"solver": solvers[i], "seconds": t} for i, t in enumerate(times)])
    (found,) = results.load(store.path)
    assert found.lead(["optax-lbfgs"]) == pytest.approx(2)
    assert found.lead(plan.PEERS) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "argv",
    [
        ["--solvers", "newton"],
        ["--problems", "NONE"],
        ["--time", "--jobs", "2"],
        ["--fastest", "2"],
    ],
)
def test_bad_options_are_refused(argv: list[str]) -> None:
    with pytest.raises(SystemExit):
        run.parse(argv)
