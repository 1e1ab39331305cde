"""The Dixon-Maany family: one formula in 3m variables, twelve choices of weights."""

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register


def _dixmaan(n: int, beta: float, gamma: float, power: int) -> Problem:
    """Weigh neighbours by `beta`, distant pairs by `gamma`, and term i by (i/n)^`power`."""
    if n % 3:
        raise ValueError(f"the DIXMAAN problems need a multiple of 3 variables, not {n}")
    m = n // 3
    ramp = (np.arange(1, n + 1) / n) ** power

    def fun(x: jax.Array) -> jax.Array:
        w = jnp.asarray(ramp, x.dtype)
        distant = jnp.sum(x[: 2 * m] ** 2 * x[m:] ** 4) + jnp.sum(w[:m] * x[:m] * x[2 * m :])
        value = 1 + jnp.sum(w * x**2) + gamma * distant
        if beta:
            value += beta * jnp.sum((x[:-1] * (x[1:] + x[1:] ** 2)) ** 2)
        return value

    return Problem(fun, np.full(n, 2.0))


@register
def dixmaana1(n: int) -> Problem:
    """Version A: equal weights, no coupling of neighbours."""
    return _dixmaan(n, beta=0.0, gamma=0.125, power=0)


@register
def dixmaanb(n: int) -> Problem:
    """Version B: equal weights, weak coupling of neighbours."""
    return _dixmaan(n, beta=0.0625, gamma=0.0625, power=0)


@register
def dixmaanc(n: int) -> Problem:
    """Version C: equal weights, medium coupling of neighbours."""
    return _dixmaan(n, beta=0.125, gamma=0.125, power=0)


@register
def dixmaand(n: int) -> Problem:
    """Version D: equal weights, strong coupling of neighbours."""
    return _dixmaan(n, beta=0.26, gamma=0.26, power=0)


@register
def dixmaane1(n: int) -> Problem:
    """Version E: linearly growing weights, no coupling of neighbours."""
    return _dixmaan(n, beta=0.0, gamma=0.125, power=1)


@register
def dixmaanf(n: int) -> Problem:
    """Version F: linearly growing weights, weak coupling of neighbours."""
    return _dixmaan(n, beta=0.0625, gamma=0.0625, power=1)


@register
def dixmaang(n: int) -> Problem:
    """Version G: linearly growing weights, medium coupling of neighbours."""
    return _dixmaan(n, beta=0.125, gamma=0.125, power=1)


@register
def dixmaanh(n: int) -> Problem:
    """Version H: linearly growing weights, strong coupling of neighbours."""
    return _dixmaan(n, beta=0.26, gamma=0.26, power=1)


@register
def dixmaani1(n: int) -> Problem:
    """Version I: quadratically growing weights, no coupling of neighbours."""
    return _dixmaan(n, beta=0.0, gamma=0.125, power=2)


@register
def dixmaanj(n: int) -> Problem:
    """Version J: quadratically growing weights, weak coupling of neighbours."""
    return _dixmaan(n, beta=0.0625, gamma=0.0625, power=2)


@register
def dixmaank(n: int) -> Problem:
    """Version K: quadratically growing weights, medium coupling of neighbours."""
    return _dixmaan(n, beta=0.125, gamma=0.125, power=2)


@register
def dixmaanl(n: int) -> Problem:
    """Version L: quadratically growing weights, strong coupling of neighbours."""
    return _dixmaan(n, beta=0.26, gamma=0.26, power=2)
