"""What is traced and compiled, how often, and what is kept alive."""

import dataclasses
import gc
import math
import threading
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


def test_changing_numbers_traces_and_compiles_once(compiles):
    fun, traces = traced_bowl()
    for k in range(50):
        args = (np.full(2, k / 7), 1.0 + k)
        limits = {"tol": 1e-7 / (k + 1), "rtol": k * 1e-14, "maxiter": 50 + k, "maxfev": 99 + k}
        result = jaxcg.minimize(fun, [k, -1], args, method=jaxcg.Method(memory=0), **limits)
        np.testing.assert_allclose(result.x, k / 7, atol=1e-6)
    assert (len(traces), len(compiles)) == (1, 1)


def test_solver_traces_the_objective_once(compiles):
    fun, traces = traced_bowl()
    for centre in (1.0, 2.0):
        solver = jaxcg.Solver(fun, method="hybrid", tol=centre * 1e-8)
        state = solver.step(solver.step(solver.init([0, 0], centre), centre), centre)
        np.testing.assert_allclose(solver.run(state, centre).x, centre)
    assert (len(traces), len(compiles)) == (1, 3)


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

    monkeypatch.setattr(compile_cache, "_cache", {})
    data, diagonal = solve()
    compile_cache._cache.clear()
    gc.collect()
    assert data() is None, "the objective's data"
    assert diagonal() is None, "the preconditioner's data"


def apply(fun, *args):
    return fun(*args)


def test_function_in_use_outlives_fresh_ones(monkeypatch):
    monkeypatch.setattr(compile_cache, "_cache", {})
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


class Plain:
    def __init__(self, c):
        self.c = c

    def read(self):
        return self.c


class Functor(Plain):
    __call__ = Plain.read


class Slotted:
    __slots__ = ("c",)
    __init__ = Plain.__init__


@dataclasses.dataclass
class Unhashable:
    c: object


@dataclasses.dataclass(frozen=True)
class Frozen:
    inner: object


WRAPPINGS = {
    "plain": (Plain, lambda box: box, lambda box: box.c),
    "slots": (Slotted, lambda box: box, lambda box: box.c),
    "unhashable": (Unhashable, lambda box: box, lambda box: box.c),
    "callable": (Functor, lambda box: box, lambda box: box()),
    "bound method": (Plain, lambda box: box.read, lambda read: read()),
    "inside a frozen one": (Plain, Frozen, lambda frozen: frozen.inner.c),
}


@pytest.mark.parametrize("name", WRAPPINGS)
def test_object_is_compiled_in_until_it_changes(name, compiles):
    kind, wrap, read = WRAPPINGS[name]
    box = kind(np.ones(1))

    def value():
        return np.asarray(call_compiled(apply, read, wrap(box))).item()

    assert (value(), value(), len(compiles)) == (1, 1, 1)
    box.c[0] = 2
    assert value() == 2
    for number in (3, 4):
        box.c = jnp.array(number)
        assert value() == number


def test_object_that_cannot_be_read_is_never_trusted():
    box = types.SimpleNamespace(lock=threading.Lock())
    read = WRAPPINGS["plain"][2]
    for box.c in (1, 2):
        assert call_compiled(apply, read, box) == box.c


def test_minimize_sees_a_changed_argument():
    def fun(x, box):
        return (x - box.c) ** 2

    box = Unhashable(0.0)
    for box.c in (1.0, 2.0):
        assert jaxcg.minimize(fun, 0.0, (box,), method="hybrid").x == pytest.approx(box.c)


def test_equal_arguments_of_different_types_are_told_apart():
    def is_bool(value):
        return isinstance(value, bool)

    assert [bool(call_compiled(is_bool, value)) for value in (1, True)] == [False, True]


def test_array_of_strings_is_static():
    def count(names):
        return len(set(names))

    assert [call_compiled(count, np.array(list(text))) for text in ("aa", "ab")] == [1, 2]


@pytest.mark.parametrize("kind", [float, np.float32, np.int64])
def test_number_that_python_reads_is_passed_by_value(kind):
    traces = []

    def root(number):
        traces.append(None)
        return math.sqrt(number)

    assert [call_compiled(root, kind(number)) for number in (4, 9)] == [2, 3]
    traces.clear()
    assert call_compiled(root, kind(4)) == 2 and not traces
