"""Problems whose terms gather variables at strides that wrap around."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register


def _strided_squares(n: int, element: Callable[[jax.Array], jax.Array]) -> Problem:
    """Half the sum over i of i times the squared sum of `element` at i, 2i, 3i, 5i, 7i, 11i."""
    index = (np.outer([2, 3, 5, 7, 11], np.arange(1, n + 1)) - 1) % n

    def fun(x: jax.Array) -> jax.Array:
        terms = element(x)
        sums = terms + jnp.sum(terms[index], axis=0)
        return jnp.sum(jnp.arange(1, n + 1, dtype=x.dtype) * sums**2) / 2

    return Problem(fun, np.full(n, 0.5))


@register
def noncvxu2(n: int) -> Problem:
    """A nonconvex sum of squares and cosines of triples of variables."""
    i = np.arange(1, n + 1)
    second, third = (3 * i - 2) % n, (7 * i - 3) % n

    def fun(x: jax.Array) -> jax.Array:
        sums = x + x[second] + x[third]
        return jnp.sum(sums**2 + 4 * jnp.cos(sums))

    return Problem(fun, i.astype(float))


@register
def sparsine(n: int) -> Problem:
    """A sparse sum of squared sums of sines."""
    return _strided_squares(n, jnp.sin)


@register
def sparsqur(n: int) -> Problem:
    """A sparse quartic, singular at its minimum."""
    return _strided_squares(n, lambda x: x**2 / 2)
