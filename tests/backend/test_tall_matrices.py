"""A tall matrix is stored by columns only where that changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._src.backend import tall_matrices
from jaxcg._src.support import jaxprs
from jaxcg._src.support.jax_internals import IS_TESTED

MATRIX = np.random.default_rng(0).normal(size=(40, 3))
WEIGHTS = np.linspace(1, 2, 40)


def both_products(matrix, x):
    return (WEIGHTS * (matrix @ x)) @ matrix


def in_a_loop(matrix, x):
    return lax.while_loop(lambda x: x @ x < 1e6, lambda x: jax.jit(both_products)(matrix, x), x)


def in_a_condition(matrix, x):
    return lax.while_loop(lambda x: jnp.max(matrix @ x) < 1e3, lambda x: 2 * x, x)


@pytest.mark.parametrize(
    ("function", "is_turned"),
    [
        (both_products, True),
        (in_a_loop, True),
        (in_a_condition, False),
        (lambda matrix, x: matrix @ x + matrix[:, 0], False),
        (lambda matrix, x: matrix @ jnp.outer(x, x), False),
        (lambda matrix, x: jnp.tensordot(matrix, x, 0), False),
        (lambda matrix, x: jnp.einsum("ij,j->ij", matrix, x), False),
        (lambda matrix, x: jnp.tensordot(matrix, matrix, 2), False),
        (lambda matrix, x: matrix, False),
    ],
)
def test_a_matrix_is_turned_only_if_it_just_multiplies_vectors(function, is_turned):
    consts, jaxpr, _ = jaxprs.trace(function, MATRIX, np.ones(3))
    turned, inputs = tall_matrices.by_columns(jaxpr, [*consts, MATRIX, np.ones(3)])
    assert inputs[-2].shape == ((3, 40) if is_turned else (40, 3))
    count = len(turned.constvars)
    (got,) = jax.core.eval_jaxpr(turned, inputs[:count], *inputs[count:])
    assert_allclose(got, function(MATRIX, np.ones(3)), 1e-12)


def test_a_regression_is_solved_by_columns():
    def solve(matrix):
        return jaxcg.minimize(lambda x: jnp.sum((matrix @ x - WEIGHTS) ** 2), np.zeros(3)).x

    lowered = jax.jit(solve).lower(MATRIX)
    assert ("tensor<3x40x" in lowered.as_text()) == IS_TESTED
    assert_allclose(lowered.compile()(MATRIX), np.linalg.lstsq(MATRIX, WEIGHTS)[0], 1e-8)
