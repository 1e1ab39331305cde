"""Tests run in float64 unless marked `float32`, which gives JAX's default precision."""

import os
import re
import signal
import tempfile
import threading

import jax
import pytest
from jax._src import compiler
from jax._src.compiler import get_compile_options

from tests.slow import SLOW, SLOW_BUT_FIRST


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests too")
    parser.addoption("--as-users", action="store_true", help="all, with XLA's full effort")


def pytest_configure(config):
    config.addinivalue_line("markers", "float32: run with x64 off, as JAX does by default")
    # Many tests compile the same program. The workers inherit the folder, which lasts for one run.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def pytest_collection_modifyitems(config, items):
    if not (config.getoption("--slow") or config.getoption("--as-users")):
        begun = set()
        for item in items:
            test = item.nodeid.partition("[")[0]
            if re.search("|".join(SLOW + SLOW_BUT_FIRST * (test in begun)), item.nodeid):
                item.add_marker(pytest.mark.skip(reason="slow: pass --slow"))
            else:
                begun.add(test)
    # The longest files go first, so that no worker is left to finish one alone.
    items.sort(key=lambda item: item.path.parent.name not in ("devices", "docs"))


@pytest.fixture(autouse=True)
def precision(request):
    with jax.enable_x64(request.node.get_closest_marker("float32") is None):
        yield


def with_older_code_generator(*args, env_options_overrides=None, **options):
    """It compiles in about half the time. XLA_FLAGS would choose it for every test."""
    quick = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
    overrides = quick | (env_options_overrides or {})
    return get_compile_options(*args, env_options_overrides=overrides, **options)


@pytest.fixture(autouse=True)
def quick_compiles(request, monkeypatch):
    """These problems are tiny, so optimising their machine code would be most of the run.

    The hard cases, the examples and the notebooks compile as they do for users. With `--as-users`,
    everything does. The benchmarks' folder has a rule of its own.
    """
    is_quick = not request.config.getoption("--as-users")
    is_quick &= request.path.parent.name != "benchmarks"
    is_quick &= request.path.stem not in ("test_hard_cases", "test_examples", "test_verdict")
    is_quick &= request.path.stem != "test_large"  # its time is not in compiling
    if is_quick and request.path.parent.name != "backend" and jax.__version_info__[:2] == (0, 10):
        monkeypatch.setattr(compiler, "get_compile_options", with_older_code_generator)
    name = "jax_disable_most_optimizations"
    before = jax.config.values[name]
    jax.config.update(name, is_quick)
    yield
    jax.config.update(name, before)


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored, and some tests wait for one."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def compiles():
    """A list that grows by one whenever XLA compiles."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
