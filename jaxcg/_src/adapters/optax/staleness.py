"""Notice that the loss has changed under a loop that has come to rest.

`optax.value_and_grad_from_state` hands back the stored value and gradient. An update that moves
evaluates the present loss, but one that rests would never see it, so it looks once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.adapters.optax.state import ConjugateGradientState
from jaxcg._src.algorithm import progress
from jaxcg._src.algorithm.box import without
from jaxcg._src.backend import control_flow
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# A gradient at rest is mostly rounding, so another compilation of it can differ by a few times it.
GRADIENT_NOISE = 4


class Refreshed(NamedTuple):
    value: Array
    grad: Vector
    nfev: Array
    has_new_slopes: Array
    """Whether an entry of the gradient that was zero no longer is."""


def refresh(
    iteration: Iteration,
    stored: ConjugateGradientState,
    x: Vector,
    given: tuple[Array, Vector],
    is_frozen: Vector | None,
    may_evaluate: Array,
) -> Refreshed:
    """The given value and gradient, or the objective's own if a rest has left those stale."""
    like, structure = vectors.zeros_of(iteration.objective.types.value), jax.tree.structure(x)
    zero = like.astype(iteration.limits.tol.dtype)
    is_doubtful = (stored.search["step"] == 0) & jnp.isfinite(stored.value) & may_evaluate

    def free(whole: Vector) -> Vector:
        return iteration.path.free(x, whole if is_frozen is None else without(is_frozen, whole))

    def norm(vector: Vector) -> Array:
        return jnp.sqrt(vectors.dot(vector, vector, zero))

    def evaluate(point: Vector, old: Refreshed) -> Refreshed:
        value, grad, jac = iteration.objective(point)
        grad = grad if is_frozen is None else vectors.conjugate(jac)
        # On a bound where the slope is NaN, the stored one was taken a rounding inside.
        grad = jax.tree.map(lambda g, kept: jnp.where(g == g, g, kept), grad, old.grad)

        # To wake for the caller's rounding would be to search for ever.
        is_near = jnp.abs(value - old.value) <= progress.rounding(iteration.epsilon, old.value)
        change = norm(vectors.subtract(free(grad), free(old.grad)))
        is_near &= change <= GRADIENT_NOISE * norm(free(old.grad))
        last = vectors.conjugate(jax.tree.unflatten(structure, jax.tree.leaves(stored.grad)))
        has_changed = vectors.any_of(jax.tree.map(jnp.not_equal, grad, last), like)
        has_changed |= value.astype(stored.value.dtype) != stored.value
        value, grad = vectors.select(has_changed & is_near, (old.value, old.grad), (value, grad))

        is_new = jax.tree.map(lambda g, a, b: (g != 0) & (a == 0) & (b == 0), grad, old.grad, last)
        return Refreshed(value, grad, old.nfev + 1, vectors.any_of(is_new, like))

    unchecked = Refreshed(given[0].astype(like.dtype), given[1], jnp.int32(0), jnp.bool_(False))
    carry = vectors.vary((is_doubtful, unchecked), vectors.varying_axes(like))
    is_doubtful, unchecked = vectors.on_mesh_of(x, carry)
    return control_flow.rarely(is_doubtful, evaluate, x, unchecked)
