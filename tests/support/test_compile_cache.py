"""What is traced and compiled, how often, and what is kept alive."""

import collections
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._src.support import compile_cache
from jaxcg._src.support.compile_cache import call_compiled


def traced_bowl():
    traces = []

    def fun(x, centre, weight=1.0):
        traces.append(None)
        return weight * jnp.sum((x - centre) ** 2)

    return fun, traces


def test_jitted_function_is_traced_and_compiled_once_for_any_numbers(compiles):
    fun, traces = traced_bowl()
    fun = jax.jit(fun)
    for k in range(50):
        args = (np.full(2, k / 7), 1.0 + k)
        limits = {"tol": 1e-7 / (k + 1), "rtol": k * 1e-14, "maxiter": 50 + k, "maxfev": 99 + k}
        result = jaxcg.minimize(fun, [k, -1], args, method=jaxcg.Method(memory=0), **limits)
        np.testing.assert_allclose(result.x, k / 7, atol=1e-6)
    assert (len(traces), len(compiles)) == (1, 1)


def test_each_solver_traces_the_objective_once(compiles):
    fun, traces = traced_bowl()
    for centre in (1.0, 2.0):
        solver = jaxcg.Solver(fun, method="hybrid", tol=centre * 1e-8)
        state = solver.step(solver.step(solver.init([0, 0], centre), centre), centre)
        np.testing.assert_allclose(solver.run(state, centre).x, centre)
    assert (len(traces), len(compiles)) == (2, 3)


def test_fresh_lambdas_do_not_pile_up():
    alive = weakref.WeakSet()
    for _ in range(200):
        fun = lambda x: x  # noqa: E731
        alive.add(fun)
        jax.eval_shape(lambda x: call_compiled(apply, fun, x), 1.0)  # noqa: B023
    gc.collect()
    assert 0 < len(alive) <= compile_cache.CAPACITY + 1


def test_evicted_solver_lets_go_of_what_it_closed_over(monkeypatch):
    def solve():
        data, diagonal = np.ones(3), np.ones(3)
        method = jaxcg.Method(memory=0, preconditioner=lambda g: g / diagonal)
        jaxcg.minimize(lambda x: jnp.sum((x - data) ** 2), np.zeros(3), method=method)
        return weakref.ref(data), weakref.ref(diagonal)

    monkeypatch.setattr(compile_cache, "_cache", collections.OrderedDict())
    data, diagonal = solve()
    compile_cache._cache.clear()
    gc.collect()
    assert data() is None, "the objective's data"
    assert diagonal() is None, "the preconditioner's data"


def apply(fun, *args):
    return fun(*args)


def test_function_in_use_outlives_fresh_ones(monkeypatch):
    monkeypatch.setattr(compile_cache, "_cache", collections.OrderedDict())
    monkeypatch.setattr(compile_cache, "CAPACITY", 2)
    fun, traces = traced_bowl()
    for _ in range(4):
        call_compiled(apply, fun, 1.0, 2.0)
        call_compiled(apply, lambda: 0)
    assert len(traces) == 1


def close_over_in_objective(c):
    return jaxcg.minimize(lambda x: (x - c) ** 2, 0.0, method="hybrid").x


def close_over_in_method(c):
    method = jaxcg.Method(memory=0, preconditioner=lambda g: g / c)
    return jaxcg.minimize(jnp.square, 1.0, method=method).x


def close_over_in_solver(c):
    solver = jaxcg.Solver(lambda x: (x - c) ** 2, method="hybrid")
    return solver.run(solver.init(0.0)).x


def hide_in_argument(c):
    box = types.SimpleNamespace(c=c)
    return jaxcg.minimize(lambda x, box: (x - box.c) ** 2, 0.0, (box,), method="hybrid").x


@pytest.mark.parametrize(
    "solve", [close_over_in_objective, close_over_in_method, close_over_in_solver, hide_in_argument]
)
def test_no_tracer_leaks(solve):
    with jax.checking_leaks():
        jax.eval_shape(jax.vmap(solve), np.ones(2))


def test_cache_works_under_a_transformation():
    fun, traces = traced_bowl()
    for _ in range(2):
        jax.vmap(lambda c: call_compiled(apply, fun, 1.0, c))(np.ones(2))
    assert len(traces) == 1


def test_equal_arguments_of_different_types_are_told_apart():
    def is_bool(value):
        return isinstance(value, bool)

    assert [bool(call_compiled(is_bool, value)) for value in (1, True)] == [False, True]


def test_new_function_of_the_same_formula_compiles_nothing(compiles):
    counts = []
    for penalty in (1.0, 3.0, 4.0, 9.0, 1.0):
        compiles.clear()
        target = np.full(7, penalty)
        fun = lambda w: jnp.sum((w - target) ** 2) + penalty * w @ w  # noqa: B023, E731
        result = jaxcg.minimize(fun, np.zeros(7), method="fr")
        counts.append(len(compiles))
        np.testing.assert_allclose(result.x, penalty / (1 + penalty), rtol=1e-6)
    assert counts[2:] == [0, 0, 0]  # the second call finds out which number varies


def test_callback_that_is_made_in_each_trace_compiles_once(compiles):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return (x - 2) ** 2

    for start in (5.0, 7.0):
        compiles.clear()
        assert jaxcg.minimize(fun, start, method="fr").success
        jax.effects_barrier()
        assert start in seen
    assert not compiles
