"""Problems of any size with long-range coupling: arrowheads, dense systems and surfaces."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register


def _surface_start(n: int) -> np.ndarray:
    """Heights on a square grid: a tilted plane on the edge, zero inside."""
    side = math.isqrt(n)
    if side**2 != n:
        raise ValueError(f"the surface problems need a square number of variables, not {n}")
    t = np.linspace(0, 1, side)
    heights = 1 + 4 * t[:, None] + 8 * t
    heights[1:-1, 1:-1] = 0
    return heights


def _surface_area(z: jax.Array) -> jax.Array:
    """The area of the surface with heights `z` over the unit square."""
    cells = (len(z) - 1) ** 2
    rise = (z[:-1, :-1] - z[1:, 1:]) ** 2 + (z[:-1, 1:] - z[1:, :-1]) ** 2
    return jnp.mean(jnp.sqrt(1 + 0.5 * cells * rise))


@register
def arglina(n: int) -> Problem:
    """Linear least squares of full rank, with 2n residuals."""

    def fun(x: jax.Array) -> jax.Array:
        shift = jnp.mean(x) + 1
        return jnp.sum((x - shift) ** 2) + n * shift**2

    return Problem(fun, np.ones(n))


@register
def arglinb(n: int) -> Problem:
    """Linear least squares of rank one, with 2n residuals."""
    counts = np.arange(1.0, 2 * n + 1)

    def fun(x: jax.Array) -> jax.Array:
        i = jnp.asarray(counts, x.dtype)
        return jnp.sum((i * jnp.sum(i[:n] * x) - 1) ** 2)

    return Problem(fun, np.ones(n))


@register
def arwhead(n: int) -> Problem:
    """A quartic with an arrowhead Hessian."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)

    return Problem(fun, np.ones(n))


@register
def bdqrtic(n: int) -> Problem:
    """A quartic with a banded Hessian and a full last row."""

    def fun(x: jax.Array) -> jax.Array:
        s = x**2
        band = s[:-4] + 2 * s[1:-3] + 3 * s[2:-2] + 4 * s[3:-1] + 5 * s[-1]
        return jnp.sum((3 - 4 * x[:-4]) ** 2 + band**2)

    return Problem(fun, np.ones(n))


@register
def eg2(n: int) -> Problem:
    """The sum of sines from the LANCELOT manual."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.sin(x[0] + x[:-1] ** 2 - 1)) + 0.5 * jnp.sin(x[-1] ** 2)

    return Problem(fun, np.zeros(n))


@register
def eg3(n: int) -> Problem:
    """The objective of the LANCELOT manual's constrained example; four variables appear in it."""
    return Problem(
        lambda x: 0.5 * (x[0] + (x[1] - x[-1]) * x[2]) ** 2, np.r_[0.0, np.full(n - 1, 0.5)]
    )


@register
def eigena(n: int) -> Problem:
    """The equations of an eigendecomposition of diag(1, ..., k), as a sum of squares."""
    k = math.isqrt(n)
    if k * (k + 1) != n:
        raise ValueError(f"EIGENA needs k(k + 1) variables, not {n}")
    target = np.diag(np.arange(1.0, k + 1))

    def fun(x: jax.Array) -> jax.Array:
        rows = x.reshape(k, k + 1)
        d, q = rows[:, 0], rows[:, 1:]
        misfit = jnp.matmul(q * d, q.T, precision="highest") - jnp.asarray(target, x.dtype)
        skew = jnp.matmul(q, q.T, precision="highest") - jnp.eye(k, dtype=x.dtype)
        return jnp.sum(jnp.triu(misfit**2 + skew**2))

    return Problem(fun, np.c_[np.ones(k), np.eye(k)].ravel())


@register
def fminsrf2(n: int) -> Problem:
    """A minimal surface with a free edge and a penalty on its central height."""
    start = _surface_start(n)
    middle = len(start) // 2 - 1

    def fun(x: jax.Array) -> jax.Array:
        z = x.reshape(start.shape)
        return _surface_area(z) + z[middle, middle] ** 2 / n

    return Problem(fun, start.ravel())


@register
def fminsurf(n: int) -> Problem:
    """A minimal surface with a free edge and a penalty on its mean height."""
    start = _surface_start(n)
    return Problem(
        lambda x: _surface_area(x.reshape(start.shape)) + jnp.mean(x) ** 2, start.ravel()
    )
