"""A second call answers for today's data, however the first one got hold of it."""

import functools
import io
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

import jaxcg
from jaxcg._src.core import variables
from jaxcg._src.core.objective import Problem
from jaxcg._src.core.retrace import retrace
from jaxcg._src.support.compile_cache import call_compiled

pytestmark = pytest.mark.float32

SHARED = np.zeros(3)


def shared():
    """Puts the buffer out of sight of whoever inspects the caller."""
    return SHARED


READERS = {
    "directly": lambda x: jnp.max(x + shared()),
    "in a jit": lambda x: jax.jit(lambda x: jnp.max(x + shared()))(x),
    "in a scan": lambda x: lax.scan(lambda c, _: (jnp.max(c + shared()), None), x, length=1)[0],
    "in a branch": lambda x: lax.cond(x < 1, lambda x: jnp.max(x + shared()), jnp.sin, x),
    "in a checkpoint": lambda x: jax.checkpoint(lambda x: jnp.max(x + shared()))(x),
}


def evaluate(fun, x):
    return Problem(fun).trace(x, None, ())[0](x).value


@pytest.mark.parametrize("name", READERS)
def test_new_function_sees_a_refilled_buffer(name):
    for value in (1, 5):
        SHARED[:] = value
        fun = lambda x: READERS[name](x)  # noqa: E731
        assert call_compiled(evaluate, fun, jnp.zeros(())) == value
        assert retrace(Problem(fun), jnp.zeros(()), ())(jnp.zeros(())).value == value


@pytest.mark.parametrize("shape", [(), (3,)])
def test_copy_that_another_program_holds_is_not_used(shape):
    buffer = np.ones(shape)
    box = types.SimpleNamespace(buffer=buffer)
    theirs = jax.jit(lambda x: x + buffer)
    theirs(0.0)
    buffer[...] = 5
    assert call_compiled(lambda array: jnp.max(array), buffer) == 5
    assert call_compiled(evaluate, lambda x: x + jnp.max(box.buffer), 0.0) == 5
    buffer[...] = 7
    assert call_compiled(evaluate, lambda x: x + jnp.max(buffer), 0.0) == 7
    assert call_compiled(evaluate, lambda x: jnp.max(theirs(x)), 0.0) == 7
    # Their program is as it was, even where it is compiled again.
    np.testing.assert_array_equal(jax.vmap(theirs)(jnp.zeros(1))[0], theirs(0.0))


def test_a_call_has_its_own_copy_of_a_numpy_array():
    """On a CPU JAX shares a buffer that is aligned, and may read it after the call has returned."""
    memory = np.ones(1024 + 64, np.uint8)
    buffer = memory[-memory.ctypes.data % 64 :][:1024]

    @jax.jit
    def slow(seed):
        return lax.fori_loop(0, 3_000_000, lambda _, v: jnp.cos(v), seed)

    def read(gate, array):
        return jnp.where(gate < 2, array, 0)

    call_compiled(read, slow(0.0), buffer).block_until_ready()
    pending = call_compiled(read, slow(0.0), buffer)
    buffer[:] = 9
    assert np.all(pending == 1)


def test_sparse_matrix_is_known_by_its_arrays(compiles):
    box = types.SimpleNamespace(matrix=sparse.BCOO.fromdense(jnp.eye(2)))
    read = lambda box: box.matrix.todense().sum()  # noqa: E731
    for value in (1.0, 3.0):
        box.matrix.data = jnp.full(2, value)
        assert call_compiled(read, box) == 2 * value
    compiles.clear()
    call_compiled(read, box)
    assert not compiles


def test_a_high_primitive_does_not_make_each_trace_another_program():
    def loss(x):
        cube_root = lax.custom_root(
            lambda y: y**3 - x, x, lambda *_: jnp.cbrt(x), lambda line, b: b / line(1.0)
        )
        return jnp.interp(cube_root, jnp.arange(3.0), jnp.arange(3.0) ** 2)

    first, second = (retrace(Problem(lambda x: loss(x)), jnp.ones(()), ()) for _ in range(2))
    assert first.jaxpr is second.jaxpr
    np.testing.assert_allclose(second(jnp.asarray(1.5**3))[:2], (2.5, 1 / 1.5**2), rtol=1e-5)


class Model:
    """It cannot be pickled, so there is no knowing whether it has changed."""

    def __init__(self):
        self.log, self.lock = io.TextIOWrapper(io.BytesIO()), threading.Lock()
        self.target = np.zeros(2)

    def __call__(self, x, shift):
        return jnp.sum((x - self.target - shift) ** 2)


def by_minimize(model, shift):
    return jaxcg.minimize(model.__call__, np.zeros(2), shift, method="fr").x


def by_solver(model, shift):
    solver = jaxcg.Solver(lambda x, model, shift: model(x, shift), method="fr")
    return solver.run(solver.init(np.zeros(2), model, shift), model, shift).x


def by_batch(model, shift):
    shifts = np.array([9.0, shift])
    return jaxcg.minimize_batch(model, np.zeros((1, 2)), shifts, in_axes=0, method="fr").x[1]


@pytest.mark.parametrize("solve", [by_minimize, by_solver, by_batch])
def test_unreadable_object_is_traced_again_and_compiled_once(solve, compiles):
    model = Model()
    for value in (1.0, 2.0, 3.0):
        compiles.clear()
        model.target[:] = value
        np.testing.assert_allclose(solve(model, value / 2), 1.5 * value, rtol=1e-4)
        assert value == 1 or not compiles


def test_unreadable_object_under_a_transformation():
    model = Model()
    for value in (1.0, 2.0):
        model.target[:] = value
        slope = jax.grad(lambda x: call_compiled(lambda f, x: f(x, 0.0), model, x))(0.0)
        assert slope == -4 * value


class Secretive:
    def __getstate__(self):
        return {}


class Named:
    def __reduce__(self):
        return "a_singleton"


@pytest.mark.parametrize("kind", [Secretive, Named])
def test_attribute_that_is_left_out_of_pickles_still_counts(kind):
    box = kind()
    read = lambda box: box.c  # noqa: E731
    for box.c in (1, 2):
        assert call_compiled(read, box) == box.c


@pytest.mark.parametrize("partial", [None, functools.partial, jax.tree_util.Partial])
def test_method_of_a_builtin_is_known_by_its_owner(partial):
    table = {}
    box = types.SimpleNamespace(get=partial(table.get) if partial else table.get)
    read = lambda box: box.get("c")  # noqa: E731
    for table["c"] in (1, 2):
        assert call_compiled(read, box) == table["c"]


@pytest.mark.parametrize("extra", [None, threading.Lock()], ids=["readable", "unreadable"])
def test_object_in_the_start_is_known_by_its_contents(extra):
    box = types.SimpleNamespace(extra=extra)
    read = lambda x, fixed: variables.merge(x, fixed)["box"].c  # noqa: E731
    for box.c in (1, 2):
        assert call_compiled(read, *variables.split({"w": 0.0, "box": box})) == box.c
