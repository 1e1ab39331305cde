"""Bounds: search along `clip(x + t d)`, and hold a variable that its gradient presses to a bound.

The search still sees only scalars: the slope is summed over the coordinates that are not clipped
(Ferry, Gill, Wong and Zhang, 2020).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# Where f is not finite on a bound, trials keep this share of their distance from it,
MARGIN = 0.1
# and a start on it moves in by this share of the box, or of its own size.
INWARD = 0.01


class Box(NamedTuple):
    """Pytrees like `x`, whose leaves broadcast against its own. Complex leaves are unbounded."""

    lower: Vector
    upper: Vector

    def is_empty(self, like: Array) -> Array:
        """Whether bounds are crossed or NaN, or shut a variable out to infinity."""
        has_room = jax.tree.map(lambda a, b: (a <= b) & (a < jnp.inf) & (b > -jnp.inf), *self)
        return vectors.any_leaf(jnp.logical_not, has_room, like)

    def clip(self, x: Vector) -> Vector:
        return self._map(lambda low, high, x: jnp.clip(x, low, high), x, otherwise=lambda x: x)

    def confine(self, trial: Vector, x: Vector) -> Vector:
        """`clip`, which leaves at `x` any variable that an overflowed step made NaN."""
        return self.clip(jax.tree.map(lambda new, old: jnp.where(new == new, new, old), trial, x))

    def is_held(self, x: Vector, grad: Vector) -> Vector:
        """Which variables lie on a bound with their gradient pressing them against it."""

        def test(low: Array, high: Array, x: Array, g: Array) -> Array:
            return ((x <= low) & ((g > 0) | (x >= high))) | ((x >= high) & (g < 0))

        return self._map(test, x, grad)

    def is_blocked(self, x: Vector, direction: Vector) -> Vector:
        """Which variables lie on a bound that `direction` would take them past."""
        return self._map(
            lambda low, high, x, d: ((x <= low) & (d < 0)) | ((x >= high) & (d > 0)), x, direction
        )

    def touches(self, x: Vector) -> Vector:
        return self._map(lambda low, high, x: (x <= low) | (x >= high), x)

    def free(self, x: Vector, grad: Vector) -> Vector:
        """The part of the gradient that no bound holds."""
        return without(self.is_held(x, grad), grad)

    def shrunk(self, x: Vector, margin: Array) -> "Box":
        """The box with each side moved the share `margin` of the way to `x`."""

        def side(bound: Array, x: Array) -> Array:
            if jnp.iscomplexobj(x):
                return bound
            moved = bound + margin.astype(x.dtype) * (x - bound)
            return jnp.where((margin > 0) & jnp.isfinite(moved), moved, bound)

        return Box(*(jax.tree.map(side, bounds, x) for bounds in self))

    def opened(self, x: Vector) -> Vector:
        """`x` with each variable on a bound moved inside by a rounding."""

        def move(low: Array, high: Array, x: Array) -> Array:
            limits = jnp.finfo(x.dtype)
            length = jnp.maximum(limits.eps * jnp.abs(x), float(limits.tiny) ** 0.5)
            inward = jnp.where(x <= low, length, jnp.where(x >= high, -length, 0))
            return jnp.clip(x + inward, low, high)

        return self._map(move, x, otherwise=lambda x: x)

    def room(self, x: Vector, grad: Vector) -> Vector:
        """How far each variable can go downhill."""
        return self._map(
            lambda low, high, x, g: jnp.where(g > 0, x - low, high - x),
            x,
            grad,
            otherwise=lambda x: jnp.full(x.shape, jnp.inf, x.real.dtype),
        )

    def inward(self, x: Vector) -> Vector:
        """A short move that takes `x` off every bound."""

        def move(low: Array, high: Array, x: Array) -> Array:
            length = INWARD * jnp.minimum(high - low, jnp.maximum(jnp.abs(x), 1))
            return jnp.where(x <= low, length, jnp.where(x >= high, -length, 0))

        return vectors.widen(self._map(move, x, otherwise=jnp.zeros_like))

    def _map(
        self,
        function: Callable[..., Array],
        x: Vector,
        *others: Vector,
        otherwise: Callable[[Array], Any] = lambda x: jnp.zeros_like(x, bool),
    ) -> Vector:
        def leaf(low: Array, high: Array, x: Array, *rest: Array) -> Array:
            return otherwise(x) if jnp.iscomplexobj(x) else function(low, high, x, *rest)

        return jax.tree.map(leaf, *self, x, *others)


def without(mask: Vector, vector: Vector) -> Vector:
    """`vector` with zeros where `mask` is true, even in place of an infinity."""
    return jax.tree.map(lambda is_out, v: jnp.where(is_out, 0, v), mask, vector)


def where_moving(direction: Vector, vector: Vector) -> Vector:
    return without(jax.tree.map(lambda d: d == 0, direction), vector)


def chord(is_clipped: Vector, direction: Vector, step: Array, old: Vector, new: Vector) -> Vector:
    """The direction in which `step` would lead straight from `old` to `new`."""
    straight = vectors.scale(1 / step, vectors.subtract(vectors.widen(new), vectors.widen(old)))
    return jax.tree.map(jnp.where, is_clipped, straight, direction)


def gradient_change(is_on_bound: Vector, old: Vector, new: Vector) -> Vector:
    """`y`, without the variables on a bound: memory is to learn the others' Hessian."""
    change = without(is_on_bound, vectors.subtract(vectors.widen(new), vectors.widen(old)))
    return jax.tree.map(lambda y: jnp.where(jnp.isinf(y), 0, y), change)
