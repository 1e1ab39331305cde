"""Closed-form problems in a fixed, small number of variables."""

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register


@register
def helix(n: int) -> Problem:
    """Fletcher and Powell's helical valley, with CUTEst's eight digits of 1 / (2 pi)."""

    def fun(x: jax.Array) -> jax.Array:
        turns = 0.15915494 * jnp.arctan2(x[1], x[0])
        radius = jnp.sqrt(x[0] ** 2 + x[1] ** 2)
        return 100 * ((x[2] - 10 * turns) ** 2 + (radius - 1) ** 2) + x[2] ** 2

    return Problem(fun, np.array([-1.0, 0.0, 0.0]))


@register
def himmelba(n: int) -> Problem:
    """The squared residuals of Himmelblau's two linear equations."""

    def fun(x: jax.Array) -> jax.Array:
        return (4 * (x[0] - 5)) ** 2 + (x[1] - 6) ** 2

    return Problem(fun, np.array([8.0, 9.0]))


@register
def himmelbc(n: int) -> Problem:
    """The squared residuals of Himmelblau's two quadratic equations."""

    def fun(x: jax.Array) -> jax.Array:
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    return Problem(fun, np.ones(2))


@register
def himmelbg(n: int) -> Problem:
    """Himmelblau's quadratic damped by an exponential."""

    def fun(x: jax.Array) -> jax.Array:
        return (2 * x[0] ** 2 + 3 * x[1] ** 2) * jnp.exp(-x[0] - x[1])

    return Problem(fun, np.full(2, 0.5))


@register
def himmelbh(n: int) -> Problem:
    """Himmelblau's cubic: unbounded below, with a local minimum of -1 at (1, 1)."""

    def fun(x: jax.Array) -> jax.Array:
        return x[0] ** 3 - 3 * x[0] + x[1] ** 2 - 2 * x[1] + 2

    return Problem(fun, np.array([0.0, 2.0]))


@register
def humps(n: int) -> Problem:
    """A shallow bowl covered in humps."""

    def fun(x: jax.Array) -> jax.Array:
        return (jnp.sin(20 * x[0]) * jnp.sin(20 * x[1])) ** 2 + 0.05 * jnp.sum(x**2)

    return Problem(fun, np.array([-506.0, -506.2]))


@register
def loghairy(n: int) -> Problem:
    """The logarithm of a rippled, sharp-edged bowl."""

    def fun(x: jax.Array) -> jax.Array:
        ripples = (jnp.sin(7 * x[0]) * jnp.cos(7 * x[1])) ** 2
        bowl = jnp.sqrt(0.01 + (x[0] - x[1]) ** 2) + jnp.sqrt(0.01 + x[0] ** 2)
        return jnp.log1p(0.3 * ripples + bowl)

    return Problem(fun, np.array([-500.0, -700.0]))


@register
def matrix2(n: int) -> Problem:
    """The squared Frobenius distance between two symmetric 2 by 2 matrices."""

    def fun(x: jax.Array) -> jax.Array:
        gap = x[:3] - x[3:]
        return gap[0] ** 2 + 2 * gap[1] ** 2 + gap[2] ** 2

    return Problem(fun, np.ones(6))


@register
def oslbqp(n: int) -> Problem:
    """A separable convex quadratic."""

    def fun(x: jax.Array) -> jax.Array:
        return x[0] + 2 * x[4] - x[7] + 0.5 * jnp.sum(x**2)

    return Problem(fun, np.full(8, 0.5))


@register
def rosenbr(n: int) -> Problem:
    """Rosenbrock's banana valley."""

    def fun(x: jax.Array) -> jax.Array:
        return 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2

    return Problem(fun, np.array([-1.2, 1.0]))


@register
def s308(n: int) -> Problem:
    """Schittkowski's problem 308."""

    def fun(x: jax.Array) -> jax.Array:
        quadratic = x[0] ** 2 + x[0] * x[1] + x[1] ** 2
        return quadratic**2 + jnp.sin(x[0]) ** 2 + jnp.cos(x[1]) ** 2

    return Problem(fun, np.array([3.0, 0.1]))


@register
def sineval(n: int) -> Problem:
    """A narrow valley along a sine curve."""

    def fun(x: jax.Array) -> jax.Array:
        return 1000 * (x[1] - jnp.sin(x[0])) ** 2 + x[0] ** 2 / 4

    return Problem(fun, np.array([4.712389, -1.0]))


@register
def sinvalne(n: int) -> Problem:
    """The squared residuals of the sine valley posed as two equations."""

    def fun(x: jax.Array) -> jax.Array:
        return (10 * (x[1] - jnp.sin(x[0]))) ** 2 + (x[0] / 2) ** 2

    return Problem(fun, np.array([4.712389, -1.0]))


@register
def sisser(n: int) -> Problem:
    """Sisser's quartic, singular at its minimum, with CUTEst's seven digits of 1 / 3."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(x**4) / 0.3333333 + 2 * (x[0] * x[1]) ** 2

    return Problem(fun, np.array([1.0, 0.1]))


@register
def snail(n: int) -> Problem:
    """A valley that spirals into the origin."""

    def fun(x: jax.Array) -> jax.Array:
        square = jnp.sum(x**2)
        radius = jnp.sqrt(square)
        wall = 1.5 - 0.5 * jnp.cos(radius - jnp.arctan2(x[1], x[0]))
        return square / (1 + square) * (1 + radius * wall)

    return Problem(fun, np.full(2, 10.0))


@register
def tame(n: int) -> Problem:
    """The squared difference of two variables."""

    def fun(x: jax.Array) -> jax.Array:
        return (x[0] - x[1]) ** 2

    return Problem(fun, np.zeros(2))


@register
def zangwil2(n: int) -> Problem:
    """Zangwill's quadratic."""

    def fun(x: jax.Array) -> jax.Array:
        return (16 * jnp.sum(x**2) - 8 * x[0] * x[1] - 56 * x[0] - 256 * x[1] + 991) / 15

    return Problem(fun, np.array([3.0, 8.0]))
