"""What keeps parameters from moving: a mask earlier in the chain, and bounds."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.adapters.optax.state import ConjugateGradientState
from jaxcg._src.algorithm.box import Box, without
from jaxcg._src.algorithm.status import Status
from jaxcg._src.backend import barriers
from jaxcg._src.core.objective import Objective, Problem
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

Altered = tuple[Array | None, ...]
"""The leaves of `updates`, with None for each that is the gradient's own."""


def altered_leaves(updates: Vector, grad: Vector) -> Altered | None:
    """None if nothing was altered, or if `updates` is not shaped like the gradient at all."""
    given, grads = jax.tree.leaves(updates), jax.tree.leaves(grad)
    if list(map(jnp.shape, given)) != list(map(jnp.shape, grads)):
        return None
    leaves = tuple(None if u is g else u for u, g in zip(given, grads, strict=True))
    return leaves if any(leaf is not None for leaf in leaves) else None


def frozen(altered: Altered, grad: Vector, stored: ConjugateGradientState, like: Array) -> Vector:
    """Which parameters have a gradient that an earlier transformation set to zero."""
    grads, structure = jax.tree.flatten(grad)
    is_meant = jnp.bool_(True)
    if all(leaf is not None for leaf in altered):
        # Nothing but zeros is a placeholder, unless the free parameters have just converged.
        is_meant = vectors.any_leaf(lambda u: u != 0, altered, like)
        had_gradient = vectors.any_leaf(lambda g: g != 0, stored.grad, like)
        is_meant |= had_gradient & (stored.status == Status.SUCCESS.value)
    return jax.tree.unflatten(
        structure,
        (
            jnp.zeros_like(g, bool) if u is None else is_meant & (u == 0) & (g != 0)
            for u, g in zip(altered, grads, strict=True)
        ),
    )


def masking(objective: Objective, is_frozen: Vector, x: Vector) -> Objective:
    """The objective with no gradient in frozen parameters. Its aux is the whole `jax.grad`."""

    def evaluate(x: Vector) -> tuple[tuple[Array, Vector], Vector]:
        value, grad, _ = objective(x)
        jac = vectors.conjugate(grad)
        return (value, jac), without(is_frozen, jac)

    return Problem(evaluate, jac=True, has_aux=True).trace(x, None, ())[0]


def signed_step(x: Vector, target: Vector, box: Box | None) -> Vector:
    """`target - x`, changed by a rounding where adding it back would land outside the box."""
    change = vectors.subtract(target, x)
    if box is None:
        return change

    def nudge(low: Array, high: Array, x: Array, step: Array) -> Array:
        if jnp.iscomplexobj(x):
            return step
        end = barriers.compute_once(x + step)
        inward = jnp.where(end < low, jnp.inf, -jnp.inf).astype(step.dtype)
        return jnp.where((end < low) | (end > high), jnp.nextafter(step, inward), step)

    return jax.tree.map(nudge, *box, x, change)
