"""Rules for beta in `d_new = -g + beta * d`. Each maps a few inner products to a scalar."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Products(NamedTuple):
    """Inner products of the new gradient `g`, the old one `g0`, `y = g - g0` and the direction `d`.

    Under a preconditioner `P` each is taken in `P`'s metric: `g.y` becomes `g.Py`, and so on.
    """

    grad_squared: Array
    """g.g"""
    old_grad_squared: Array
    """g0.g0"""
    grad_dot_change: Array
    """g.y"""
    change_squared: Array
    """y.y"""
    slope: Array
    """g.d"""
    old_slope: Array
    """g0.d"""

    @property
    def curvature(self) -> Array:
        """d.y"""
        return self.slope - self.old_slope


Rule = Callable[[Products], Array]


def fletcher_reeves(p: Products) -> Array:
    """Fletcher and Reeves (1964): g.g / g0.g0."""
    return p.grad_squared / p.old_grad_squared


def hestenes_stiefel(p: Products) -> Array:
    """Hestenes and Stiefel (1952): g.y / d.y."""
    return p.grad_dot_change / p.curvature


def conjugate_descent(p: Products) -> Array:
    """Fletcher (1987): -g.g / g0.d."""
    return -p.grad_squared / p.old_slope


def polak_ribiere_polyak(p: Products) -> Array:
    """Polak and Ribiere (1969), Polyak (1969): g.y / g0.g0."""
    return p.grad_dot_change / p.old_grad_squared


def dai_yuan(p: Products) -> Array:
    """Dai and Yuan (1999): g.g / d.y."""
    return p.grad_squared / p.curvature


def liu_storey(p: Products) -> Array:
    """Liu and Storey (1991): -g.y / g0.d. The paper's b1."""
    return -p.grad_dot_change / p.old_slope


def hager_zhang(p: Products) -> Array:
    """Hager and Zhang (2005): g.y / d.y - 2 (y.y / d.y) (g.d / d.y)."""
    return hestenes_stiefel(p) - 2 * (p.change_squared / p.curvature) * (p.slope / p.curvature)


def dai_kou(p: Products) -> Array:
    """Dai and Kou (2013): g.y / d.y - (y.y / d.y) (g.d / d.y)."""
    return hestenes_stiefel(p) - (p.change_squared / p.curvature) * (p.slope / p.curvature)


def modified_descent(p: Products) -> Array:
    """Conjugate descent with y.y on top: -y.y / g0.d. The paper's b2."""
    return -p.change_squared / p.old_slope


def _correction(p: Products) -> Array:
    """t * b2 with t = 2 g.d / g0.d: zero after an exact search, and the source of the 7/8 bound."""
    return 2 * (p.slope / p.old_slope) * modified_descent(p)


def rahpeymaii_rostami(p: Products) -> Array:
    """Rahpeymaii and Rostami (2022), equation (16) as printed: t * b2 - b1."""
    return _correction(p) - liu_storey(p)


def rahpeymaii_rostami_floored(p: Products) -> Array:
    """Their M4: max(0, t * b2 - b1)."""
    return jnp.maximum(0, rahpeymaii_rostami(p))


def hybrid(p: Products) -> Array:
    """Their rule with the sign that keeps conjugacy, floored: max(0, t * b2 + b1)."""
    return jnp.maximum(0, _correction(p) + liu_storey(p))


def floored(rule: Rule) -> Rule:
    """max(0, rule), which restarts along the gradient where `rule` turns negative."""

    def floored_rule(p: Products) -> Array:
        return jnp.maximum(0, rule(p))

    return floored_rule


RULES: dict[str, Rule] = {
    "hybrid": hybrid,
    "fr": fletcher_reeves,
    "hs": hestenes_stiefel,
    "cd": conjugate_descent,
    "prp": polak_ribiere_polyak,
    "dy": dai_yuan,
    "ls": liu_storey,
    "hz": hager_zhang,
    "dk": dai_kou,
    "prp+": floored(polak_ribiere_polyak),
    "hs+": floored(hestenes_stiefel),
    "ls+": floored(liu_storey),
}

PUBLISHED_RULES: dict[str, Rule] = {
    "M1": liu_storey,
    "M2": modified_descent,
    "M3": rahpeymaii_rostami,
    "M4": rahpeymaii_rostami_floored,
    "DY": dai_yuan,
    "HZ": hager_zhang,
}
