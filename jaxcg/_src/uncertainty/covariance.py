"""The covariance of one fit, from the survey of the Hessian that derivatives use.

The survey gives directions that are either flat or firm. The firm ones, made conjugate, are the
columns of a root `R` of the inverse Hessian. An unknown that a flat one moves is undetermined.

Under constraints the Hessian is the augmented Lagrangian's, which is positive definite, and equals
the Lagrangian's along the active constraints. `R` then keeps only what lies along them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm.status import Status
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.objective import Objective
from jaxcg._src.derivatives import differentials, rules
from jaxcg._src.derivatives.active_bounds import Active
from jaxcg._src.derivatives.expansion import Expansion
from jaxcg._src.derivatives.hessian import dense
from jaxcg._src.derivatives.hessian.matrices import diagonal, dot, eigh, inverse_factor, norm
from jaxcg._src.derivatives.hessian.surface import Surface
from jaxcg._src.derivatives.hessian.survey import survey
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector
from jaxcg._src.uncertainty.fits import Outcome
from jaxcg._src.uncertainty.result import Flag

# A Newton step divides the curvature at the minimum of x^4 by 2.25. Its error is infinite.
COLLAPSE = 2
# `x` is no minimum if the Newton step is longer than this many standard errors.
FURTHEST = 0.5


class Spread(NamedTuple):
    """Vectors are in the order of `ravel_pytree`."""

    errors: Array
    correlation: Array
    flags: Array
    value: Array
    variance: Array
    """The covariance is this times the inverse Hessian. So f rises by half of it at one error."""
    freedom: Array
    """The degrees of freedom of that variance. Infinite if it is known."""
    distance: Array
    """To the minimum, in standard errors."""


class _Inverse(NamedTuple):
    units: Array
    root: Array
    """In those units."""
    rank: Array
    is_undetermined: Array
    is_imprecise: Array
    is_indefinite: Array


def measure(iteration: Iteration, x: Vector, outcome: Outcome, kind: str) -> Spread:
    dtype, success = vectors.scalar_dtype(x), outcome.status == Status.SUCCESS.code
    value = iteration.objective(x).value.astype(dtype)
    if vectors.is_split(x, value):
        raise ValueError("Errors need a whole fit on each device, but x is sharded. Replicate it.")
    on_lower, on_upper = _on_bounds(iteration, x)
    is_fixed, is_held = (
        vectors.flatten(jax.tree.map(join, on_lower, on_upper), bool)
        for join in (jnp.logical_and, jnp.logical_or)
    )
    # With every unknown held, a failed fit keeps no other waiting.
    active = Active(jax.tree.map(lambda is_on: is_on | ~success, on_lower), on_upper)
    objective, normals = _lagrangian(iteration, x, outcome.penalties, value)
    near = Expansion(objective, [], x, value, success, 0 * value, iteration.box, active)
    if not near.has_hessian:
        raise TypeError("Errors need the second derivatives of fun, which JAX cannot take.")
    surface = near.surface()
    surface = surface._replace(epsilon=max(surface.epsilon, iteration.epsilon))
    inverse = _invert(surface)
    units, gradient = inverse.units, vectors.flatten(surface.expand(surface.x)[0], dtype)
    decrement = norm(dot(units * gradient, inverse.root))
    root, rank = inverse.root, inverse.rank
    if normals is not None:
        root, lost = _along(jnp.where(is_held, 0, normals(near.x) * units), root, surface.epsilon)
        rank -= lost

    freedom, variance = jnp.full_like(value, jnp.inf), jnp.full_like(value, 1 + (kind == "chi2"))
    rounding = 10 * surface.epsilon
    if kind == "squares":
        freedom = outcome.observations.astype(dtype) - rank.astype(dtype)
        variance = 2 * value / freedom
        rounding = 10 * surface.epsilon**0.5  # the residuals of exact data are all the solve's own
    size = norm(jnp.where(is_held, 0, vectors.flatten(x, dtype) / units))
    is_off = (decrement > FURTHEST * jnp.sqrt(variance) + rounding * size) | (variance < 0)
    is_imprecise = inverse.is_imprecise | ~jnp.isfinite(variance)
    if near.is_gradient_doubtful:
        is_imprecise |= near.has_wrong_hessian()

    lengths = norm(root, axis=1)
    is_pinned = lengths <= 100 * surface.epsilon * norm(inverse.root, axis=1)
    flags = jnp.zeros_like(lengths, jnp.int32)
    for applies, flag in (  # each overrides those before it
        (is_pinned, Flag.FIXED),
        (inverse.is_undetermined, Flag.UNDETERMINED),
        (is_imprecise, Flag.IMPRECISE),
        (is_held, Flag.ON_BOUND),
        (is_fixed, Flag.FIXED),
        (is_off | inverse.is_indefinite, Flag.NOT_A_MINIMUM),
        (~(freedom > 0), Flag.TOO_FEW_OBSERVATIONS),
        (~success, Flag.SOLVE_FAILED),
    ):
        flags = jnp.where(applies, flag.value, flags)
    is_ok = flags == Flag.OK.value
    errors = jnp.where(is_ok, jnp.sqrt(variance) * units * lengths, jnp.nan)
    errors = jnp.where(flags == Flag.UNDETERMINED.value, jnp.inf, errors)
    errors = jnp.where(flags == Flag.FIXED.value, 0, errors)
    rows = root / lengths[:, None]
    correlation = jnp.where(jnp.eye(len(rows), dtype=bool), 1, jnp.clip(dot(rows, rows.T), -1, 1))
    correlation = jnp.where(is_ok[:, None] & is_ok, correlation, jnp.nan)
    distance = decrement / jnp.sqrt(variance)
    return Spread(errors, correlation, flags, value, variance, freedom, distance)


def _on_bounds(iteration: Iteration, x: Vector) -> tuple[Vector, Vector]:
    if iteration.box is None:
        nowhere = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, bool), x)
        return nowhere, nowhere
    lower, upper = iteration.box
    return jax.tree.map(jnp.less_equal, x, lower), jax.tree.map(jnp.greater_equal, x, upper)


def _lagrangian(
    iteration: Iteration, x: Vector, penalties: Any, like: Array
) -> tuple[Objective, Callable[[Vector], Array] | None]:
    """The function that `x` minimises, and the Jacobian of the active constraints at a point."""
    objective, constraints = iteration.objective, iteration.constraints
    if constraints is None:
        return objective, None
    y = constraints.gather(constraints.multipliers, like)
    is_active = constraints.are_active(y, like)

    def values(x: Vector) -> Any:
        return constraints.gather(jax.tree.leaves(constraints.function(x)), like)

    reached, penalties = values(x), vectors.cast_like(penalties, y)

    def weigh(now: Any) -> Any:
        def weight(is_on: Array, y: Array, penalty: Array, r: Array) -> Array:
            return jnp.where(is_on, y + penalty * r, 0)

        return jax.tree.map(weight, is_active, y, penalties, vectors.subtract(now, reached))

    def merit(x: Vector) -> tuple[Any, Vector]:
        own, (_, pull) = objective(x), constraints.pull(x, weigh, like)
        return (own.value, None), jax.tree.map(jnp.add, own.grad, pull)  # no one reads the value

    def normals(x: Vector) -> Array:
        def flat_values(flat: Array) -> Array:
            return vectors.flatten(values(vectors.unflatten(flat, x)), like.dtype)

        flat = vectors.flatten(x, like.dtype)
        is_forward = differentials.has_forward_mode(flat_values, flat)
        jacobian = (jax.jacfwd if is_forward else jax.jacrev)(flat_values)(flat)
        return jnp.where(vectors.flatten(is_active, bool)[:, None], jacobian, 0)

    return rules.combined(merit, x, objective, constraints.function), normals


def _invert(surface: Surface) -> _Inverse:
    found = survey(surface)
    (units, basis, *_), samples, is_idle = found.frame, found.samples, found.is_idle
    is_flat, is_firm = dense.sort_directions(found, COLLAPSE)
    identity = jnp.eye(len(units), dtype=units.dtype)
    # All but the first are from the point that is nearest to the minimum.
    hessian = jnp.mean(samples[1:], axis=0)
    factor = inverse_factor(jnp.where(is_firm[:, None] & is_firm, hessian, identity))
    firm = jnp.where(is_firm & ~is_idle[:, None], basis, 0)
    root = dot(firm, factor.T)
    variances = jnp.sum(root * root, axis=1)

    # Rounding, and the way from `x` to that point, turn a flat direction towards the firm ones.
    turns = jnp.max(norm(jnp.where(is_firm[:, None], samples, 0), axis=1), axis=0)
    shares = jnp.maximum(jnp.abs(basis) - 3 * jnp.sqrt(variances)[:, None] * turns, 0)
    shares = jnp.where(is_flat, shares / norm(basis, axis=0), 0)
    is_undetermined = is_idle | (norm(shares, axis=1) > 10 * surface.epsilon**0.5)

    noise = jax.vmap(lambda sample: diagonal(dot(dot(firm, sample - hessian), firm.T)))(samples[1:])
    is_precise = norm(noise, axis=0) / 2 <= 2 * surface.tolerance * variances
    is_finite = jnp.all(jnp.isfinite(samples))
    return _Inverse(
        units=units,
        root=root,
        rank=jnp.sum(is_firm) - jnp.sum(is_idle),
        is_undetermined=is_undetermined,
        is_imprecise=~(is_precise | is_undetermined) | ~is_finite,
        is_indefinite=jnp.any(~is_flat & ~is_firm) & is_finite,
    )


def _along(normals: Array, root: Array, epsilon: float) -> tuple[Array, Array]:
    """`root` without the directions that change a constraint, and how many those are."""
    largest = jnp.max(jnp.abs(normals), axis=1, keepdims=True, initial=0)
    rows = dot(normals / jnp.where(largest == 0, 1, largest), root)
    lengths = norm(rows, axis=1)[:, None]
    rows /= jnp.where(lengths == 0, 1, lengths)
    gram = dot(rows.T, rows)
    values, turns = eigh(jnp.where(jnp.isfinite(gram), gram, 0))
    is_across = values > 100 * epsilon * jnp.max(values)
    along = dot(root, jnp.where(is_across, 0, turns))
    return jnp.where(jnp.all(jnp.isfinite(gram)), along, jnp.nan), jnp.sum(is_across)
