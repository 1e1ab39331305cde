"""A solve that may be long returns to Python now and then, where Ctrl-C can end it."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._src.batch import threads
from jaxcg._src.monitoring import pace, stretches
from tests.common import START, rosenbrock

QUICK = {"method": "fr", "tol": 1e-6}  # to compile


def by_minimize(x0):
    return jaxcg.minimize(rosenbrock, x0, maxiter=40, **QUICK)


def by_solver(x0):
    solver = jaxcg.Solver(rosenbrock, maxiter=40, **QUICK)
    start = solver.init(x0)
    end = solver.run(start)
    np.testing.assert_array_equal(start.x, x0)
    return end


def by_batch(x0):
    return jaxcg.minimize_batch(rosenbrock, jnp.stack([x0, -x0]), maxiter=40, **QUICK)


@pytest.mark.parametrize("solve", [by_minimize, by_solver, by_batch])
def test_pauses_change_nothing_and_let_ctrl_c_through(solve, monkeypatch, compiles):
    x0 = jnp.asarray(START)
    whole = solve(x0)
    monkeypatch.setattr(pace, "LONGEST_RUN", 1)
    monkeypatch.setattr(threads, "count_cores", lambda _: 1)
    paused = solve(x0)
    np.testing.assert_allclose(paused.x, whole.x, rtol=1e-5)
    np.testing.assert_allclose(paused.jac, whole.jac, rtol=1e-3, atol=1e-4)
    np.testing.assert_array_equal((paused.status, paused.nit), (whole.status, whole.nit))
    np.testing.assert_array_equal(x0, START)

    compiles.clear()
    monkeypatch.setattr(stretches, "next_length", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        solve(x0)
    assert not compiles


def test_a_chunk_of_slow_members_is_cut_short_and_taken_up_again(monkeypatch):
    starts, counts, cut = START * np.linspace(0.5, 1, 23)[:, None], [], threads._first_rows
    monkeypatch.setattr(threads, "count_cores", lambda _: 1)
    whole = jaxcg.minimize_batch(rosenbrock, starts, maxiter=200, **QUICK)
    monkeypatch.setattr(pace, "steps_at_once", lambda *_: 300)
    monkeypatch.setattr(pace, "DEFAULT_MAXITER", 0)
    monkeypatch.setattr(threads, "_first_rows", lambda *a: (counts.append(a[1]), cut(*a))[1])
    parts = jaxcg.minimize_batch(rosenbrock, starts, maxiter=200, **QUICK)
    assert sum(counts) == 23 and len(counts) > threads.CHUNKS_PER_CORE
    jax.tree.map(np.testing.assert_array_equal, parts, whole)
