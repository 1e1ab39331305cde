"""Tests run in float64 unless marked `float32`, which gives JAX's default precision."""

import jax
import pytest


def pytest_configure(config):
    config.addinivalue_line("markers", "float32: run with x64 off, as JAX does by default")


@pytest.fixture(autouse=True)
def precision(request):
    with jax.enable_x64(request.node.get_closest_marker("float32") is None):
        yield
