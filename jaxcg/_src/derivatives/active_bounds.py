"""The variables that lie on a bound: they move with it, and are no part of the linear solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm.box import Box
from jaxcg._src.derivatives import tangents
from jaxcg._src.support.vectors import Vector


class Active(NamedTuple):
    """Masks like `x`."""

    on_lower: Vector
    on_upper: Vector

    @classmethod
    def at(cls, box: Box, x: Vector, grad: Vector) -> "Active":
        """Between equal bounds, a variable belongs to the one that its gradient presses it to."""
        down, up = (
            box.is_blocked(x, jax.tree.map(lambda _, sign=sign: sign, x)) for sign in (-1, 1)
        )
        on_lower = jax.tree.map(lambda d, u, g: d & ~(u & (g.real < 0)), down, up, grad)
        return cls(on_lower, jax.tree.map(lambda u, low: u & ~low, up, on_lower))

    @property
    def is_held(self) -> Vector:
        return jax.tree.map(jnp.logical_or, *self)

    def follow(self, dots: Box, x: Vector) -> Vector:
        """The tangent of the held variables, and zero for the others."""

        def pick(x: Array, on_lower: Array, on_upper: Array, lower: Any, upper: Any) -> Array:
            dot = jnp.zeros_like(x)
            for is_on, side in ((on_lower, lower), (on_upper, upper)):
                if tangents.is_perturbed(side):
                    dot = jnp.where(is_on, side.astype(x.dtype), dot)
            return dot

        return jax.tree.map(pick, x, *self, *dots)

    def step_inside(self, x: Vector, is_needed: Array) -> Vector:
        """`x`, a hair off its bounds, where even the third derivative of `sqrt` is finite."""

        def move(x: Array, on_lower: Array, on_upper: Array) -> Array:
            limits = jnp.finfo(x.dtype)
            hair = jnp.maximum(float(limits.tiny) ** 0.375, float(limits.eps) * jnp.abs(x))
            inward = jnp.where(on_lower, hair, jnp.where(on_upper, -hair, 0))
            return x + jax.lax.stop_gradient(jnp.where(is_needed, inward, 0).astype(x.dtype))

        return jax.tree.map(move, x, *self)
