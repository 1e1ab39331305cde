"""Importing jaxcg leaves the process as it was."""

import pathlib
import subprocess
import sys

SCRIPT = """
import os, sys, warnings
import jax
from jax._src import xla_bridge

environment, settings = dict(os.environ), dict(jax.config.values)
warnings.simplefilter("error")
import jaxcg

jaxcg.Method(), jaxcg.published("M4")
assert dict(os.environ) == environment, "the environment changed"
assert settings.items() <= jax.config.values.items(), "a JAX setting changed"
assert not xla_bridge.backends_are_initialized(), "a backend started"
assert not {"optax", "scipy.optimize"} & set(sys.modules), "a slow import"
assert all(hasattr(jaxcg, name) for name in jaxcg.__all__)
"""


def test_import_changes_nothing_and_starts_no_backend():
    root = pathlib.Path(__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout == ""
