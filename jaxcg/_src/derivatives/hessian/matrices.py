"""Dense linear algebra at full precision, in a form that is safe under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.derivatives.hessian import blocks


def dot(left: Array, right: Array) -> Array:
    """With a vector it is a sum of products, which XLA fuses with what comes before and after."""
    if left.ndim == 1:
        return jnp.sum(left[:, None] * right, axis=0)
    if right.ndim == 1:
        return jnp.sum(left * right, axis=1)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def diagonal(matrices: Array) -> Array:
    """`jnp.diagonal` would compile a gather, and its indices."""
    return jnp.sum(jnp.where(jnp.eye(matrices.shape[-1], dtype=bool), matrices, 0), axis=-1)


def norm(array: Array, axis: int | None = None) -> Array:
    return jnp.sqrt(jnp.sum(array * array, axis))


def eigh(matrix: Array) -> tuple[Array, Array]:
    return _factorise(lambda a: tuple(jnp.linalg.eigh(a, symmetrize_input=False)), matrix)


def inverse_factor(matrix: Array) -> Array:
    """The lower triangular `W` for which `W'W` is the inverse of a positive definite matrix."""

    def invert(matrix: Array) -> Array:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        identity = jnp.diag(jnp.ones_like(matrix[0]))
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)

    return _factorise(invert, matrix)


def _factorise(function: Callable[[Array], Any], matrix: Array) -> Any:
    """On a CPU, a batch of factorisations waits for threads, so two batches can wait for ever."""
    return lax.platform_dependent(matrix, cpu=blocks.at_most(1, function), default=function)
