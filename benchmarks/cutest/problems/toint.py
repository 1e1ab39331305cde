"""Toint's three costs on one network of 50 arcs and 33 nodes, and his Gaussian problem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register

Cost = Callable[[jax.Array], jax.Array]

# fmt: off
_ARC_WEIGHT = np.array([
    1.25, 1.4, 2.4, 1.4, 1.75, 1.2, 2.25, 1.2, 1.0, 1.1, 1.5, 1.6, 1.25, 1.25, 1.2, 1.2, 1.4, 0.5,
    0.5, 1.25, 1.8, 0.75, 1.25, 1.4, 1.6, 2.0, 1.0, 1.6, 1.25, 2.75, 1.25, 1.25, 1.25, 3.0, 1.5,
    2.0, 1.25, 1.4, 1.8, 1.5, 2.2, 1.4, 1.5, 1.25, 2.0, 1.5, 1.25, 1.4, 0.6, 1.5,
])
_NODE_WEIGHT = np.array([
    1.0, 1.5, 1.0, 0.1, 1.5, 2.0, 1.0, 1.5, 3.0, 2.0, 1.0, 3.0, 0.1, 1.5, 0.15, 2.0, 1.0, 0.1,
    3.0, 0.1, 1.2, 1.0, 0.1, 2.0, 1.2, 3.0, 1.5, 3.0, 2.0, 1.0, 1.2, 2.0, 1.0,
])
_DEMAND = np.array([
    -5.0, -5.0, -5.0, -2.5, -6.0, -6.0, -5.0, -6.0, -10.0, -6.0, -5.0, -9.0, -2.0, -7.0, -2.5,
    -6.0, -5.0, -2.0, -9.0, -2.0, -5.0, -5.0, -2.5, -5.0, -6.0, -10.0, -7.0, -10.0, -6.0, -5.0,
    -4.0, -4.0, -4.0,
])
# The arcs at each node, numbered from 1 and signed as they enter the node's balance.
_NODE_ARCS = (
    (-31, 1), (-1, 2, 3), (-2, 4, 5), (-4, 6, 7), (-6, 8, 9), (-8, 10, 11), (-10, 12, 13),
    (-12, 14, 15), (-11, -13, -14, 16, 17), (-16, 18, 19), (-9, -18, 20), (-5, -20, -21),
    (-19, 22, 23, 24), (-23, 25, 26), (-7, -25, 27, 28), (-28, 29, 30), (-29, 31, 32),
    (-32, 33, 34), (-3, -33, 35), (-35, 21, 36), (-36, 37, 38), (-30, -37, 39), (-38, -39, 40),
    (-40, 41, 42), (-41, 43, 44, 50), (-44, 45, 46, 47), (-46, 48), (-42, -45, -48, -50, 49),
    (-26, -34, -43), (-15, -17, -24, -47), (-49,), (-22,), (-27,),
)
# fmt: on


def _network(arc_cost: Cost, node_cost: Cost) -> Problem:
    """The weighted costs of the flow on each arc and of the imbalance at each node."""
    incidence = np.zeros((_NODE_WEIGHT.size, _ARC_WEIGHT.size))
    for row, arcs in zip(incidence, _NODE_ARCS, strict=True):
        row[np.abs(arcs) - 1] = np.sign(arcs)

    def fun(x: jax.Array) -> jax.Array:
        imbalance = jnp.asarray(incidence, x.dtype) @ x - jnp.asarray(_DEMAND, x.dtype)
        on_arcs = jnp.asarray(_ARC_WEIGHT, x.dtype) @ arc_cost(x)
        return on_arcs + jnp.asarray(_NODE_WEIGHT, x.dtype) @ node_cost(imbalance)

    return Problem(fun, np.zeros(_ARC_WEIGHT.size))


@register
def tointgor(n: int) -> Problem:
    """The network with logarithmic costs."""
    return _network(
        lambda t: jnp.abs(t) * jnp.log1p(jnp.abs(t)),
        lambda t: t**2 * jnp.where(t > 0, jnp.log1p(jnp.abs(t)), 1),
    )


@register
def tointpsp(n: int) -> Problem:
    """The network with a reciprocal barrier at the nodes, continued linearly below 0.1."""

    def barrier(t: jax.Array) -> jax.Array:
        inside = t >= 0.1
        return jnp.where(inside, 1 / jnp.where(inside, t, 1), 20 - 100 * t)

    return _network(lambda t: (t - 5) ** 2, barrier)


@register
def tointqor(n: int) -> Problem:
    """The network with quadratic costs."""
    return _network(jnp.square, jnp.square)


@register
def tointgss(n: int) -> Problem:
    """A chain of Gaussian wells of varying width."""

    def fun(x: jax.Array) -> jax.Array:
        gap, square = x[:-2] - x[1:-1], x[2:] ** 2
        return jnp.sum((10 / (n - 2) + square) * (2 - jnp.exp(-(gap**2) / (0.1 + square))))

    return Problem(fun, np.full(n, 3.0))
