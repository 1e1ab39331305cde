"""The speed benchmark runs and reports fairly. Nothing here asserts a time."""

import shutil
from pathlib import Path

import jax
import pytest

for _package in ("pandas", "matplotlib", "threadpoolctl", "tqdm"):
    pytest.importorskip(_package)

from benchmarks import markdown  # noqa: E402
from benchmarks.speed import __main__ as speed  # noqa: E402
from benchmarks.speed import report, verdicts  # noqa: E402
from benchmarks.speed.records import Record  # noqa: E402


def test_quick_run_prints_stores_and_publishes(
    tmp_path: Path, capsys: pytest.CaptureFixture
) -> None:
    shutil.copy(markdown.DOCS / "speed.md", tmp_path)
    groups = ["small", "batches"]
    speed.main(["--quick", "--rows", *groups, "--output", str(tmp_path)])

    measured = verdicts.load(tmp_path, jax.__version__)
    for group in groups:
        assert {r.status for work in measured[group].values() for r in work.values()} == {"ok"}
    assert "32 x Rosenbrock" in capsys.readouterr().out
    assert "32 x Rosenbrock" in (tmp_path / "speed.md").read_text()
    assert (tmp_path / "figures" / "speed.png").exists()


def test_a_failed_run_wins_nothing() -> None:
    entries = {
        "jaxcg": Record("work", "jaxcg", 1.0),
        "scipy-cg": Record("work", "scipy-cg", 0.1, status="failed"),
        "optax-lbfgs": Record("work", "optax-lbfgs", 4.0),
    }
    measured = {"small": {"work": entries}}
    (verdict,) = verdicts.verdicts(measured)
    assert (verdict.rival.solver, verdict.figure, verdict.met) == ("optax-lbfgs", 4.0, True)
    assert "failed" in report.headline(measured)

    entries["jaxcg"] = entries["jaxcg"]._replace(status="failed")
    assert not verdicts.verdicts(measured)[0].met
