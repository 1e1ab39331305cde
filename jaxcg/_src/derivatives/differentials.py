"""Differentiate a part of the objective, even if a `custom_vjp` allows only reverse mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcg._src.derivatives import reals, tangents
from jaxcg._src.derivatives.reals import Reals
from jaxcg._src.support import vectors

RELATIVE_STEPS = (3e-2, 3e-3, 3e-4, 1e-5, 1e-7)


def has_forward_mode(function: Callable[[Any], Any], point: Any) -> bool:
    """JAX traces the tangent of a `custom_vjp`, and refuses only to batch or run it."""

    def push_one(z: Any) -> Any:
        dots = jax.tree.map(lambda leaf: leaf[None], z)
        return jax.vmap(lambda dot: jax.jvp(function, (z,), (dot,))[1])(dots)

    try:
        jax.eval_shape(push_one, point)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def symmetric_product(
    gradient: Callable[[Reals], Reals], point: Reals, is_forward: bool
) -> tuple[Reals, Callable[[Reals], Reals]]:
    """The gradient at `point`, and the product with its Jacobian."""
    if is_forward:
        return jax.linearize(gradient, point)
    value, pull = jax.vjp(gradient, point)
    return value, lambda v: pull(v)[0]


def push(function: Callable[[Any], Any], point: Any, dot: Any, alarm: Array) -> Any:
    """What `jax.jvp` would give, from reverse mode alone."""
    structure: Any
    leaves, structure = jax.tree.flatten(function(point))
    outputs = {i: leaf for i, leaf in enumerate(leaves) if tangents.is_inexact(leaf)}
    zeros = [np.zeros(leaf.shape, jax.dtypes.float0) for leaf in leaves]
    if not outputs:
        return structure.unflatten(zeros)
    z, unravel_point = ravel_pytree(reals.split(point))
    flat, unravel_outputs = ravel_pytree(reals.split(outputs))

    def flat_function(z: Array) -> Array:
        leaves = jax.tree.leaves(function(reals.join(unravel_point(z), point)))
        return ravel_pytree(reals.split({i: leaves[i] for i in outputs}))[0]

    def forward(v: Array) -> Array:
        jacobian = jax.jacrev(flat_function)(z)
        return jnp.matmul(jacobian, v, precision=lax.Precision.HIGHEST).astype(flat.dtype)

    # A linear solve is JAX's one way to give an operation a transpose that is not derived from it.
    _, pushed = lax.custom_linear_solve(
        lambda pair: (pair[0], pair[1] - forward(pair[0])),
        tangents.tie((ravel_pytree(reals.split(dot))[0], jnp.zeros_like(flat)), alarm),
        lambda _, pair: (pair[0], pair[1] + forward(pair[0])),
        lambda _, pair: (pair[0] + jax.vjp(flat_function, z)[1](pair[1])[0], pair[1]),
    )
    dots = reals.join(unravel_outputs(pushed), outputs)
    return structure.unflatten([dots.get(i, zero) for i, zero in enumerate(zeros)])


def matches_differences(function: Callable[[Any], Any], point: Any, like: Array) -> Array:
    """Whether finite differences of some length confirm the derivative in one direction."""
    point = lax.stop_gradient(point)
    tolerance = 1e-3 if vectors.epsilon((point, like)) < 1e-15 else 1e-2
    z = reals.split(point)
    direction = [n * jnp.where(v == 0, 1, v) for v, n in zip(z, reals.noise(z, 1), strict=True)]

    def along(t: Array) -> Array:
        values = reals.split(function(reals.join(vectors.move(z, t, direction), point)))
        return vectors.dot(values, reals.noise(values, 2), like)

    zero = jnp.zeros_like(like)
    value, slope = jax.value_and_grad(along)(zero)
    steps = zero + jnp.array(RELATIVE_STEPS, like.dtype)
    ahead, behind = jnp.split(lax.map(along, jnp.concatenate([steps, -steps])), 2)
    gap = jnp.abs((ahead - behind) / 2 - steps * slope)
    size = jnp.abs(steps * slope) + jnp.abs(ahead + behind - 2 * value)
    # A step that changes nothing confirms a slope of zero only if it is the longest.
    return lax.stop_gradient(jnp.any(gap < tolerance * size) | (gap[0] + size[0] == 0))
