"""Problems of any size whose terms link neighbours, small blocks or one shared variable."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register


def _chebyshev_path(n: int, weight: float) -> Problem:
    """Nesterov's oscillating path x[i + 1] = 2 x[i]**2 - 1, its misfit weighted by `weight`."""

    def fun(x: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 2 / 4 + weight * jnp.sum((x[1:] - (2 * x[:-1] ** 2 - 1)) ** 2)

    return Problem(fun, np.concatenate([[-1.0], np.ones(n - 1)]))


@register
def liarwhd(n: int) -> Problem:
    """Li's quartic with an arrowhead Hessian."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)

    return Problem(fun, np.full(n, 4.0))


@register
def modbeale(n: int) -> Problem:
    """Copies of Beale's function joined by linear terms; n is even."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x.reshape(-1, 2).T
        first, second, third = a * (1 - b) - 1.5, a * (1 - b**2) - 2.25, a * (1 - b**3) - 2.625
        return jnp.sum(first**2 + second**2 + third**2) + 50 * jnp.sum((6 * b[:-1] - a[1:]) ** 2)

    return Problem(fun, np.ones(n))


@register
def morebv(n: int) -> Problem:
    """Moré's discretised two-point boundary value problem."""
    h = 1 / (n + 1)
    t = h * np.arange(1, n + 1)

    def fun(x: jax.Array) -> jax.Array:
        padded = jnp.pad(x, 1)
        source = h**2 / 2 * (x + jnp.asarray(t + 1, x.dtype)) ** 3
        return jnp.sum((2 * x - padded[:-2] - padded[2:] + source) ** 2)

    return Problem(fun, t * (t - 1))


@register
def nondia(n: int) -> Problem:
    """Shanno's nondiagonal extension of Rosenbrock's function."""

    def fun(x: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 2 + 100 * jnp.sum((x[0] - x[:-1] ** 2) ** 2)

    return Problem(fun, np.full(n, -1.0))


@register
def nondquar(n: int) -> Problem:
    """A nondiagonal quartic, singular at its minimum."""

    def fun(x: jax.Array) -> jax.Array:
        ends = (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2
        return ends + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4)

    return Problem(fun, np.resize([1.0, -1.0], n))


@register
def oscipane(n: int) -> Problem:
    """The squared residuals of the oscillating path posed as equations."""
    return _chebyshev_path(n, 500.0**2)


@register
def oscipath(n: int) -> Problem:
    """Nesterov's oscillating path."""
    return _chebyshev_path(n, 500.0)


@register
def penalty1(n: int) -> Problem:
    """The first penalty function of Moré, Garbow and Hillstrom."""

    def fun(x: jax.Array) -> jax.Array:
        return 1e-5 * jnp.sum((x - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2

    return Problem(fun, np.arange(1.0, n + 1))


@register
def penalty2(n: int) -> Problem:
    """The second penalty function of Moré, Garbow and Hillstrom."""
    growth = np.exp(np.arange(1, n + 1) / 10)

    def fun(x: jax.Array) -> jax.Array:
        e = jnp.exp(x / 10)
        pairs = e[1:] + e[:-1] - jnp.asarray(growth[1:] + growth[:-1], x.dtype)
        singles = e[1:] - math.exp(-0.1)
        norm = jnp.sum(jnp.arange(n, 0, -1, dtype=x.dtype) * x**2)
        return (x[0] - 0.2) ** 2 + 1e-5 * jnp.sum(pairs**2 + singles**2) + (norm - 1) ** 2

    return Problem(fun, np.full(n, 0.5))


@register
def powellsg(n: int) -> Problem:
    """Copies of Powell's singular function; n is a multiple of 4."""

    def fun(x: jax.Array) -> jax.Array:
        a, b, c, d = x.reshape(-1, 4).T
        return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    return Problem(fun, np.tile([3.0, -1.0, 0.0, 1.0], n // 4))


@register
def quartc(n: int) -> Problem:
    """A separable quartic."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum((x - jnp.arange(1, n + 1, dtype=x.dtype)) ** 4)

    return Problem(fun, np.full(n, 2.0))


@register
def schmvett(n: int) -> Problem:
    """Schmidt and Vetters' function, with S2MPJ's seven digits of pi."""

    def fun(x: jax.Array) -> jax.Array:
        a, b, c = x[:-2], x[1:-1], x[2:]
        peak = 1 / (1 + (a - b) ** 2)
        wave = jnp.sin((3.141593 * b + c) / 2)
        bell = jnp.exp(-(((a + c) / b - 2) ** 2))
        return -jnp.sum(peak + wave + bell)

    return Problem(fun, np.full(n, 0.5))


@register
def srosenbr(n: int) -> Problem:
    """Independent copies of Rosenbrock's function; n is even."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x.reshape(-1, 2).T
        return jnp.sum(100 * (b - a**2) ** 2 + (a - 1) ** 2)

    return Problem(fun, np.tile([-1.2, 1.0], n // 2))


@register
def tquartic(n: int) -> Problem:
    """A quartic that ties every square to the first."""

    def fun(x: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 2 + jnp.sum((x[0] ** 2 - x[1:] ** 2) ** 2)

    return Problem(fun, np.full(n, 0.1))


@register
def tridia(n: int) -> Problem:
    """Shanno's tridiagonal quadratic."""

    def fun(x: jax.Array) -> jax.Array:
        weight = jnp.arange(2, n + 1, dtype=x.dtype)
        return (x[0] - 1) ** 2 + jnp.sum(weight * (2 * x[1:] - x[:-1]) ** 2)

    return Problem(fun, np.ones(n))


@register
def woods(n: int) -> Problem:
    """Independent copies of Wood's function; n is a multiple of 4."""

    def fun(x: jax.Array) -> jax.Array:
        a, b, c, d = x.reshape(-1, 4).T
        valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return jnp.sum(valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10)

    return Problem(fun, np.tile([-3.0, -1.0], n // 2))
