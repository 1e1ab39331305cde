"""A JAX that jaxcg has not met costs only speed."""

import os
import pathlib
import re
import subprocess
import sys

import jax
import pytest

ROOT = pathlib.Path(__file__).parents[2]
UNDOCUMENTED = re.compile(
    r"jax\.(_src|extend|interpreters|experimental\.xla_metadata|core\.(?!Tracer\b)|core import)"
)


@pytest.mark.parametrize("future", ["upgraded", "withdrawn"])
def test_everything_still_solves(future):
    effort = str(jax.config.values["jax_disable_most_optimizations"])
    done = subprocess.run(
        [sys.executable, "-m", "tests.breadth.future_jax", future],
        cwd=ROOT,
        env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": effort},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_one_module_holds_the_undocumented_names():
    users = [path for path in ROOT.glob("jaxcg/**/*.py") if UNDOCUMENTED.search(path.read_text())]
    assert [path.name for path in users] == ["jax_internals.py"]
