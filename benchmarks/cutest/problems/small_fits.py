"""Least-squares fits of a few parameters to a short table."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .registry import Problem, register

_HATFIELD_LEVELS = (0.032, 0.056, 0.099)


def _fit(residuals: Callable[..., jax.Array], x0: Sequence[float], *columns: ArrayLike) -> Problem:
    """The sum of squares of `residuals(x, *columns)`, with the columns in the dtype of x."""
    table = [np.asarray(column, float) for column in columns]

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(residuals(x, *(jnp.asarray(column, x.dtype) for column in table)) ** 2)

    return Problem(fun, np.array(x0, float))


@register
def bard(n: int) -> Problem:
    """Bard's rational model."""
    u = np.arange(1, 16)
    y = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.1, 4.39]

    def residuals(x: jax.Array, u: jax.Array, w: jax.Array, y: jax.Array) -> jax.Array:
        return x[0] + u / ((16 - u) * x[1] + w * x[2]) - y

    return _fit(residuals, [1, 1, 1], u, np.minimum(u, 16 - u), y)


@register
def biggs6(n: int) -> Problem:
    """Biggs's sum of three exponentials."""
    t = -0.1 * np.arange(1, 14)
    y = np.exp(t) - 5 * np.exp(10 * t) + 3 * np.exp(4 * t)

    def residuals(x: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        return x[2] * jnp.exp(t * x[0]) - x[3] * jnp.exp(t * x[1]) + x[5] * jnp.exp(t * x[4]) - y

    return _fit(residuals, [1, 2, 1, 1, 1, 1], t, y)


@register
def box3(n: int) -> Problem:
    """Box's difference of two exponentials."""
    t = -0.1 * np.arange(1, 11)
    y = np.exp(t) - np.exp(10 * t)
    return _fit(lambda x, t, y: jnp.exp(t * x[0]) - jnp.exp(t * x[1]) - x[2] * y, [0, 10, 1], t, y)


@register
def box2(n: int) -> Problem:
    """With its fixed third variable set free this is BOX3."""
    return box3(n)


@register
def brownden(n: int) -> Problem:
    """The Brown-Dennis function, whose residuals stay large."""
    t = np.arange(1, 21) / 5

    def residuals(
        x: jax.Array, t: jax.Array, exp: jax.Array, sin: jax.Array, cos: jax.Array
    ) -> jax.Array:
        return (x[0] + t * x[1] - exp) ** 2 + (x[2] + sin * x[3] - cos) ** 2

    return _fit(residuals, [25, 5, -5, -1], t, np.exp(t), np.sin(t), np.cos(t))


@register
def deconvu(n: int) -> Problem:
    """Blind deconvolution: 12 unused variables, a signal of 40 and a kernel of 11."""
    # fmt: off
    trace = [
        0, 0, 0.0016, 0.0054, 0.0702, 0.1876, 0.332, 0.764, 0.932, 0.812,
        0.3464, 0.2064, 0.083, 0.034, 0.06179999, 1.2, 1.8, 2.4, 9, 2.4,
        1.801, 1.325, 0.0762, 0.2104, 0.268, 0.552, 0.996, 0.36, 0.24, 0.151,
        0.0248, 0.2432, 0.3602, 0.48, 1.8, 0.48, 0.36, 0.264, 0.006, 0.006,
    ]
    # fmt: on
    kernel = [0.01, 0.02, 0.4, 0.6, 0.8, 3, 0.8, 0.6, 0.44, 0.01, 0.01]

    def residuals(x: jax.Array, trace: jax.Array) -> jax.Array:
        return jnp.convolve(x[12:52], x[52:], precision="highest")[:40] - trace

    return _fit(residuals, [0] * 52 + kernel, trace)


@register
def expfit(n: int) -> Problem:
    """An exponential fitted to a straight line."""
    return _fit(lambda x, t: x[0] * jnp.exp(x[1] * t) - t, [0, 0], np.arange(1, 11) / 4)


@register
def growthls(n: int) -> Problem:
    """A model of the growth factor in Gaussian elimination with complete pivoting."""
    log_order = np.log([8, 9, 10, 11, 12, 13, 14, 15, 16, 18, 20, 25])
    y = [8, 8.4305, 9.5294, 10.4627, 12, 13.0205, 14.5949, 16.1078, 18.0596, 20.4569, 24.25]
    y += [32.9863]
    return _fit(
        lambda x, t, y: x[0] * jnp.exp(t * (x[1] + t * x[2])) - y, [100, 0, 0], log_order, y
    )


@register
def gulf(n: int) -> Problem:
    """The Gulf research and development function."""
    t = np.arange(1, 100) / 100
    y = 25 + (-50 * np.log(t)) ** (2 / 3)
    return _fit(
        lambda x, t, y: jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t, [5, 2.5, 0.15], t, y
    )


@register
def hatfldd(n: int) -> Problem:
    """The Hatfield difference of two exponentials."""
    t = [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9]
    y = [1.751, 1.561, 1.391, 1.239, 1.103, 0.981, 0.925, 0.8721, 0.8221, 0.7748]
    return _fit(lambda x, t, y: jnp.exp(t * x[2]) - x[0] * jnp.exp(t * x[1]) + y, [1, -1, 0], t, y)


@register
def hatfldf(n: int) -> Problem:
    """The Hatfield equations for an exponential through three points, as a sum of squares."""

    def residuals(x: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
        return x[0] + x[1] * jnp.exp(t * x[2]) - y

    return _fit(residuals, [0.1, 0.1, 0.1], [1, 2, 3], _HATFIELD_LEVELS)


@register
def hatfldfl(n: int) -> Problem:
    """Fletcher's variant of HATFLDF, with powers in place of exponentials."""

    def residuals(x: jax.Array, y: jax.Array) -> jax.Array:
        return x[0] + x[1] * jnp.stack([x[2], x[2] ** 2, x[2] ** 3]) - y

    return _fit(residuals, [1.2, -1.2, 0.98], _HATFIELD_LEVELS)
