"""A solve compiled as one kernel computes what XLA computes operation by operation.

The operations under test go in `aux`, so that each is checked by itself and none is dropped.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params

import jaxcg
from jaxcg._src.backend.single_kernel import (
    LARGEST_ARRAY,
    SAFE_PRIMITIVES,
    as_one_kernel,
    can_be_one_kernel,
)
from jaxcg._src.support import jax_internals, jaxprs
from jaxcg._src.support.jax_internals import IS_TESTED

DTYPES = ["float64", "float32", "bfloat16", "float16"]
TARGET = np.array([0.75, 0.25, 1.25, 0.5, 1.5, 1.0])
SIDE = math.isqrt(LARGEST_ARRAY)


def widened(x):
    """Half-precision products are kept out of kernels."""
    return x.astype(jnp.promote_types(x.dtype, "float32"))


def everything(x):
    """Each safe primitive, on six positive numbers."""
    y, grid = x[::-1] + 0.125, x.reshape(2, 3)
    high, low, index = x > 0.625, y < 1, jnp.argmax(x)
    picks = np.array([4, 0, 4])
    unary = """abs ceil cos exp expm1 floor is_finite log log1p logistic neg rsqrt sign sin sqrt
        square stop_gradient tan tanh asinh atan cbrt cosh digamma erf erfc exp2 lgamma
        round sinh sinpi cospi log2"""
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    reductions = (jnp.max, jnp.min, jnp.prod, jnp.sum, jnp.argmin)
    return {
        **{name: getattr(lax, name)(x) for name in unary.split() if hasattr(lax, name)},
        **{name: getattr(lax, name)(x, y) for name in binary.split()},
        "logic": (high & low, high | low, high ^ low, ~high, high.all(), high.any()),
        "reductions": [reduce(grid, axis=axis) for reduce in reductions for axis in (0, 1)],
        "arcs": (lax.asin(x / 2), lax.acos(x / 2), lax.atanh(x / 2), lax.acosh(x + 1)),
        "indexed": (x[picks], x.at[picks].add(y[:3]), x.at[picks[:2]].set(y[:2])),
        "powers": (x**3, x**-2),
        "integers": (lax.rem(index, index - 1), index // 2, (4 * x).astype(jnp.int32)),
        "shifts": ((index - 9) >> 1, (index + 9).astype(jnp.uint32) >> 1),
        "bits": (lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}") < 0, index << 1),
        "running sums": (jnp.cumsum(grid, 1), lax.cumsum(x, reverse=True)),
        "choices": (lax.clamp(y / 2, x, y), jnp.where(high, x, y)),
        "shapes": (grid.T, jnp.pad(x, 2), jnp.concatenate([x, y]), jnp.split(x, 2), jnp.copy(x)),
        "stacks": (jnp.stack([x, y]), jnp.unstack(grid), jnp.squeeze(grid[:1])),
        "ramp": lax.iota(x.dtype, 6) * lax.broadcast(x[0], (6,)),
        "windows": (
            lax.dynamic_slice(x, (index,), (2,)),
            lax.dynamic_update_slice(x, y[:2], (index,)),
        ),
        "dot": widened(grid) @ widened(x[:3]),
        "cond": lax.cond(high[0], jnp.sin, jnp.cos, x),
        "scan": lax.scan(lambda total, v: (total + v, total * v), x[0], y),
        "while": lax.while_loop(lambda v: v.sum() < 20, lambda v: 2 * v + 1, jnp.abs(x)),
        "custom": jax.nn.relu(x - 1),
        "total order": (lax.lt_to_p.bind(x, y), lax.le_to_p.bind(x, y), jnp.searchsorted(x, y)),
        "polynomials": (jnp.polyval(y[:3], x), jax.grad(lambda v: jnp.tanh(v).sum())(x)),
        "root": lax.custom_root(lambda v: v**3 - x, x, lambda *_: lax.cbrt(x), lambda _, b: b),
        "barrier": lax.optimization_barrier(x),
        "cotangents": jax.grad(lambda v: jnp.sum(v * v))(x),
    }


def filled(x, *shape):
    ramp = np.random.default_rng(len(shape)).uniform(0, 0.5, shape)
    return jnp.asarray(ramp, x.dtype) * x[0] + x[1] / 4


def largest(x):
    """Reductions, and products with a vector, at the size limit."""
    square, long = filled(x, SIDE, SIDE), filled(x, LARGEST_ARRAY)
    matrix, vector = widened(square), widened(long)
    return {
        "vectors": (vector @ vector, matrix @ matrix[0], matrix[0] @ matrix),
        "running sums": (jnp.cumsum(vector[:4095]), jnp.cumsum(matrix[:63, :65], 0)),
        "thin": vector.reshape(-1, 4) @ vector[:4],
        "reductions": (long.sum(), long.max(), square.sum(0), square.min(1), (long > 0).all()),
    }


def both(x):
    return everything(x), largest(x)


def solve(operations, x0, tol=None):
    def fun(x):
        gap = x.astype(float) - TARGET
        value = jnp.sum(gap**2 + gap**4)
        return value, operations(lax.stop_gradient(x))

    return jaxcg.minimize(fun, x0, has_aux=True, method="hybrid", tol=tol)


def run(function, *operands):
    """The output, and whether one kernel was asked for."""
    lowered = jax.jit(function).lower(*operands)
    return lowered.compile()(*operands), "xla_cpu_small_call" in lowered.as_text()


def assert_solved(result, operations):
    assert np.all(result.success)
    tolerance = max(8 * float(jnp.finfo(result.x.dtype).eps), 1e-5)
    np.testing.assert_allclose(np.asarray(result.x, float) - TARGET, 0, atol=max(tolerance, 1e-3))
    got, _ = jax.tree.flatten_with_path(result.aux)
    wanted = jax.tree.leaves(jax.jit(operations)(result.x))
    for (path, ours), theirs in zip(got, wanted, strict=True):
        assert ours.dtype == theirs.dtype
        ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
        np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=str(path))


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)


def test_every_safe_primitive_is_tested():
    tested = set(primitives(jax_internals.lowered(jaxprs.trace(everything, TARGET)[1])))
    # Not every version of JAX has these.
    newer = ("one_minus_square", "polynomial", "stack", "unstack", "sinpi", "cospi", "log2")
    absent = {name for name in newer if not hasattr(lax, f"{name}_p")}
    absent |= {"eval_jaxpr"} if jax.__version_info__ < (0, 12) else set()
    # This one needs a mesh, and every batch with `mesh=` in tests/devices has it.
    assert SAFE_PRIMITIVES - absent - tested == {"reshard"}


@pytest.mark.parametrize("dtype", DTYPES)
def test_safe_primitives_run_in_one_kernel(dtype):
    result, is_one_kernel = run(functools.partial(solve, both), np.ones(6, dtype))
    is_allowed = IS_TESTED and jax.device_count() == 1
    assert is_one_kernel == is_allowed
    assert_solved(result, both)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((2, 3), (3, 2)),
        ((8, 8), (8, 8)),
        ((63, 63), (63, 63)),
        ((63, 63), (63, 1)),
        ((63, 1), (1, 63)),
        ((2, 2047), (2047, 2)),
        ((4, 20, 30), (4, 30, 10)),
        ((4, 20, 30), (4, 30, 1)),
    ],
    ids=str,
)
def test_dots_of_every_shape(left, right, dtype):
    # A bare loop for each, since one product that is refused would hide the rest.
    def repeat(a, b):
        return lax.fori_loop(0, 2, lambda _, total: total + (a * total.max()) @ b, a @ b)

    rng = np.random.default_rng(0)
    a, b = (
        (rng.uniform(0.5, 1, shape) / shape[-1] ** 0.5).astype(dtype) for shape in (left, right)
    )
    a = a / np.asarray(8, dtype)
    got = jax.jit(functools.partial(as_one_kernel, repeat))(a, b)
    wanted = np.asarray(a, float) @ np.asarray(b, float)
    for _ in range(2):
        wanted = wanted + (np.asarray(a, float) * wanted.max()) @ np.asarray(b, float)
    np.testing.assert_allclose(np.asarray(got, float), wanted, 32 * float(jnp.finfo(dtype).eps))


def test_vmap_may_outgrow_the_size_limit():
    starts = np.random.default_rng(0).uniform(1, 2, (3, 6)).astype("float32")
    result, _ = run(jax.vmap(functools.partial(solve, both)), starts)
    assert_solved(result, jax.vmap(both))


def test_vmap_reads_a_large_shared_matrix_once_for_all():
    rows = np.random.default_rng(0).normal(size=(LARGEST_ARRAY // 4, 5))

    def fit(level):
        return jaxcg.minimize(lambda x: jnp.mean((rows @ (x - level)) ** 2), np.zeros(5)).x

    levels = np.arange(1.0, 4)
    x, is_one_kernel = run(jax.vmap(fit), levels)
    assert not is_one_kernel
    np.testing.assert_allclose(x - levels[:, None], 0, atol=1e-6)


def doubled_on_the_host(x):
    single = x.astype("float32")
    return jax.pure_callback(lambda v: 2 * v, jax.ShapeDtypeStruct((6,), "float32"), single)


UNSAFE = {
    "callback": doubled_on_the_host,
    "fft": lambda x: jnp.abs(jnp.fft.fft(x)),
    "batched scatter": lambda x: jax.vmap(lambda row, i: row.at[i].add(1))(
        x.reshape(2, 3), np.array([0, 2])
    ),
    "applying scatter": lambda x: x.at[np.array([0, 3])].apply(jnp.sin),
    "sort": jnp.sort,
    "widening": lambda x: jnp.dot(*[x.astype("float32")] * 2, preferred_element_type=float),
    "half product": lambda x: jnp.dot(*[x.astype("bfloat16")] * 2),
    "matrix product": lambda x: filled(x, 48, 48) @ filled(x, 48, 48),
    "linear algebra": lambda x: jnp.linalg.solve(jnp.eye(6) + jnp.outer(x, x), x),
    "too large": lambda x: jnp.sum(x[0] * np.linspace(0, 1, LARGEST_ARRAY + 1)),
}


@pytest.mark.parametrize("name", UNSAFE)
def test_other_operations_still_solve(name):
    # Nested, as library code would be.
    operations = jax.jit(UNSAFE[name])
    result, is_one_kernel = run(functools.partial(solve, operations, tol=1e-6), np.ones(6))
    assert not is_one_kernel
    assert_solved(result, operations)


def test_forward_derivative_passes_through_a_large_kernel():
    solver = jaxcg.Solver(lambda x, centre: jnp.sum((x - centre) ** 2), method="hybrid")

    def solution(centre):
        return solver.run(solver.init(jnp.zeros(5000), centre), centre).x

    np.testing.assert_allclose(jax.jvp(solution, (3.0,), (1.0,))[1], 1, 1e-9)


def test_grid_on_an_explicit_mesh_of_one_device():
    mesh = jax.make_mesh((1,), ("d",), axis_types=(jax.sharding.AxisType.Explicit,))
    x0 = jax.device_put(np.zeros((40, 40)), jax.NamedSharding(mesh, jax.P("d")))
    with jax.set_mesh(mesh):
        result = jaxcg.minimize(lambda x: jnp.sum((x.ravel() - 2) ** 2), x0)
    np.testing.assert_allclose(result.x, 2)


@pytest.mark.parametrize("idle", [lambda: jax.random.key(3), lambda: jnp.array(1j)])
def test_an_input_that_a_kernel_cannot_read_may_pass_through(idle):
    doubled, same = jax.jit(functools.partial(as_one_kernel, lambda x, v: (2 * x, v)))(1.0, idle())
    assert doubled == 2 and same == idle()


def test_inputs_that_xla_can_drop_do_not_abort_the_process():
    def double(x, unread, constant):
        return lax.while_loop(lambda x: x[0] < constant[0], lambda x: 2 * x + 0 * unread, x)

    def call(x, unread):
        return as_one_kernel(double, x, unread, np.full(3, 100))

    np.testing.assert_array_equal(jax.jit(call)(jnp.ones(3, int), jnp.ones(3, int)), 128)


@pytest.mark.parametrize(
    ("size", "options"), [(300, {"lower": 0}), (30, {"method": "hz", "history": 5})]
)
def test_the_solver_itself_needs_no_operation_that_a_kernel_lacks(size, options):
    def solve(x0):
        return jaxcg.minimize(lambda x: jnp.sum((x - 1) ** 4), x0, **options)

    assert "xla_cpu_small_call" in jax.jit(solve).lower(jnp.zeros(size)).as_text()


@pytest.mark.parametrize("length", [100, 4000])
def test_a_long_unrolled_objective_is_left_to_xla(length):
    def unrolled(x):
        return sum((x - value) ** 2 for value in np.linspace(0, 1, length))

    jaxpr = jaxprs.trace(unrolled, 1.0)[1]
    assert can_be_one_kernel(jaxpr) == (length == 100 and IS_TESTED and jax.device_count() == 1)
