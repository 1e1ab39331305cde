"""Every form of `x0`, `args` and `jac`, in every dtype."""

import collections

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Method, StrongWolfe
from jaxcg._src.core import variables

Point = collections.namedtuple("Point", "u v")


@pytest.fixture(autouse=True)
def strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def bowl(x):
    return jnp.sum((x - 4) ** 2)


def tree_bowl(tree, dtype):
    return sum(jnp.sum(jnp.abs(leaf - 4).astype(dtype) ** 2) for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda: [1, 2], (2,)),
        (lambda: [1.5, 2], (2,)),
        (lambda: np.array([1, 2]), (2,)),
        (lambda: jnp.array([1, 2]), (2,)),
        (lambda: [np.float64(1), np.int64(2)], (2,)),
        (lambda: [jnp.array(1.0), jnp.array(2)], (2,)),
        (lambda: [jnp.sqrt(2.0), 2], (2,)),
        (lambda: [[1, 2], [3, np.float64(5)]], (2, 2)),
        (lambda: 3, ()),
        (lambda: 3.0, ()),
        (lambda: np.int32(3), ()),
    ],
)
def test_plain_starts_become_floating_point_arrays(make, shape):
    result = jaxcg.minimize(bowl, make(), method="hybrid")
    assert result.success
    assert (result.x.shape, result.x.dtype) == (shape, np.float64)
    np.testing.assert_allclose(result.x, 4, atol=1e-6)


def test_list_is_a_vector_under_jit_too():
    assert jax.eval_shape(lambda x0: jaxcg.minimize(bowl, x0).x, [1.0, 2.0]).shape == (2,)


def test_list_of_float32_numbers_stays_float32():
    assert variables.split([np.float32(1), 2.0])[0].dtype == np.float32


@pytest.mark.parametrize(
    "x0", [[[1.0], [2.0, 3.0]], [np.ones(2), np.ones(2)], [Point(1.0, 2.0)], [1.0, None]]
)
def test_other_lists_are_pytrees(x0):
    assert jax.tree.structure(variables.split(x0)[0]) == jax.tree.structure(x0)


@pytest.mark.parametrize("method", [None, Method(memory=2)], ids=["default", "limited"])
def test_pytree_with_empty_and_none_leaves(method):
    x0 = {"empty": np.zeros((0, 3)), "none": None, "point": Point(1, np.ones((2, 1)))}
    result = jaxcg.minimize(tree_bowl, x0, (jnp.float64,), method=method)
    assert result.success
    wanted = x0 | {"point": Point(4.0, np.full((2, 1), 4.0))}
    chex.assert_trees_all_close(result.x, wanted, atol=1e-6)
    chex.assert_trees_all_equal_shapes_and_dtypes(result.x, result.jac)


@pytest.mark.parametrize(
    ("dtypes", "loss", "method"),
    [
        (["float32"], "float64", Method(memory=0, line_search=StrongWolfe(width=2))),
        (["float32", "float64"], "float64", None),
        (["float32", "float64", "complex64"], "float64", Method(memory=2)),
        (["bfloat16", "bfloat16"], "float32", None),
        (["bfloat16", "float16", "float32"], "float32", Method(memory=2)),
        (["float16"], "float16", "hz"),
    ],
)
def test_each_leaf_keeps_its_dtype(dtypes, loss, method):
    x0 = tuple(jnp.arange(3.0).astype(dtype) for dtype in dtypes)
    result = jaxcg.minimize(tree_bowl, x0, (loss,), method=method)
    assert result.success and result.fun.dtype == loss
    chex.assert_trees_all_equal_shapes_and_dtypes(x0, result.x, result.jac)
    for leaf in result.x:
        np.testing.assert_allclose(np.asarray(leaf).astype(complex), 4, atol=0.05)


WEIGHTS = np.array([1.0, 5.0, 30.0])


def complex_bowl(z):
    return jnp.sum(WEIGHTS * jnp.abs(z - (1 + 2j)) ** 2)


@pytest.mark.parametrize("jac", [None, "forward", jax.grad(complex_bowl)])
def test_complex(jac):
    result = jaxcg.minimize(complex_bowl, np.zeros(3, complex), jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, 1 + 2j, atol=1e-6)
    start = jaxcg.minimize(complex_bowl, np.zeros(3, complex), jac=jac, maxiter=0)
    np.testing.assert_allclose(start.jac, -2 * WEIGHTS * (1 - 2j))


def test_args_may_hold_strings_bools_and_arrays():
    def fun(x, kind, flip, data, count):
        assert kind == "square"
        return jnp.sum((x - (-data["c"] if flip else data["c"])[:count]) ** 2)

    result = jaxcg.minimize(fun, [0, 0], ("square", True, {"c": np.arange(1.0, 4)}, 2))
    np.testing.assert_allclose(result.x, [-1, -2], atol=1e-6)


def distance(x, centre):
    return jnp.sum((x - jnp.asarray(centre)) ** 2)


@pytest.mark.parametrize("centre", [np.array([1.0, 2.0]), Point(1.0, 2.0)])
def test_anything_but_a_tuple_is_one_argument(centre):
    result = jaxcg.minimize(distance, [0, 0], centre, method="hybrid")
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-6)


def with_aux(x, c):
    return jnp.sum(jnp.cosh(x - c)), {"twice": 2 * x, "sign": x > 0, "constant": 1.5, "count": 3}


def by_hand(x, c):
    return [jnp.sinh(x[0] - c), jnp.sinh(x[1] - c)]


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (with_aux, None),
        (with_aux, "forward"),
        (with_aux, by_hand),
        (jax.value_and_grad(with_aux, has_aux=True), True),
    ],
    ids=["reverse", "forward", "callable", "together"],
)
def test_each_form_of_jac_with_aux(fun, jac):
    result = jaxcg.minimize(fun, [-1, 5], (2.0,), method="hybrid", jac=jac, has_aux=True)
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-6)
    np.testing.assert_allclose(result.jac, np.sinh(np.asarray(result.x) - 2), atol=1e-14)
    chex.assert_trees_all_equal(result.aux, with_aux(result.x, 2.0)[1])


def test_forward_mode_goes_through_a_while_loop():
    def fun(x):
        root = jax.lax.while_loop(
            lambda r: jnp.abs(r * r - x) > 1e-13 * x, lambda r: (r + x / r) / 2, x
        )
        return (root - 3) ** 2

    assert jaxcg.minimize(fun, 4.0, jac="forward").x == pytest.approx(9, abs=1e-4)


@pytest.mark.float32
def test_equinox_model_keeps_its_other_leaves():
    inputs = jnp.linspace(-1, 1, 8)[:, None]

    def loss(model):
        return jnp.mean((jax.vmap(model)(inputs) - inputs**2) ** 2)

    model = eqx.nn.MLP(1, 1, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    result = jaxcg.minimize(loss, model)
    assert result.success
    assert isinstance(result.x, eqx.nn.MLP) and result.x.activation is jnp.tanh
    assert result.fun < 1e-2
    assert eqx.filter_jit(loss)(result.x) == pytest.approx(float(result.fun), rel=1e-2)
