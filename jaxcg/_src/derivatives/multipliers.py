"""Derivatives under constraints, from those of a minimum without any.

With `r` the active constraints less their limits, the answer minimises
`f + y.r + penalty r^2 / 2`, whose Hessian `H` is positive definite at a strict minimum. That gives
`x` as a function of the parameters and `y`. And `y` must move so as to keep `r` at zero, which is a
solve with `J H^-1 J'`. Its inverse is near the penalties, so conjugate gradients need few steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.algorithm.box import Box
from jaxcg._src.core.objective import Objective
from jaxcg._src.core.traced_constraints import Constraints, Groups
from jaxcg._src.derivatives import rules, tangents
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

MOST_STEPS = 200


class Inputs(NamedTuple):
    """All that an answer depends on."""

    objective: Objective
    box: Box | None
    start: Vector
    constraints: Constraints | None = None


def differentiate(
    attach: Callable[[Inputs, Any], Any],
    inputs: Inputs,
    dots: Inputs,
    solution: tuple[Any, ...],
    penalties: Groups,
) -> tuple[Any, ...]:
    """The tangents of `solution`: x, fun, jac, aux, the multipliers and the violation.

    `attach` gives the first four the derivatives that they have without constraints.
    """
    assert inputs.constraints is not None
    x, fun, jac, aux, _, violation = lax.stop_gradient(solution)
    like, constraints = violation, inputs.constraints
    y = constraints.gather(jax.tree.leaves(solution[4]), like)
    is_upper = jax.tree.map(lambda y: y > 0, y)
    is_active = constraints.are_active(y, like)
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    moving = {i: dot for i, dot in enumerate(jax.tree.leaves(dots)) if tangents.is_perturbed(dot)}

    def on_active(rows: Groups) -> Groups:
        return jax.tree.map(lambda is_on, v: jnp.where(is_on, v, 0), is_active, rows)

    def excess(constraints: Constraints, values: Groups) -> Groups:
        limits = jax.tree.map(jnp.where, is_upper, *constraints.limits(like)[::-1])
        return on_active(vectors.subtract(values, limits))

    values, pull = lax.stop_gradient(constraints.pull(x, lambda _: y, like))
    left = lax.stop_gradient(excess(constraints, values))  # what the solve has left of r
    grad = jax.tree.map(jnp.add, jac, vectors.conjugate(pull))

    def answer(changed: dict[int, Array], y: Groups) -> tuple[Groups, tuple[Any, ...]]:
        """r and the solution, at the minimum for these inputs and this `y`."""
        objective, box, start, limited = structure.unflatten(
            changed.get(*pair) for pair in enumerate(leaves)
        )

        def residual(values: Groups) -> Groups:
            return vectors.subtract(excess(limited, values), left)

        def weigh(values: Groups) -> Groups:
            return jax.tree.map(lambda y, p, r: y + p * r, y, penalties, residual(values))

        def merit(x: Vector) -> tuple[Any, Vector]:
            own, (values, pull) = objective(x), limited.pull(x, weigh, like)
            r, slopes = residual(values), vectors.conjugate(own.grad)
            value = own.value + vectors.total([*map(_work, y, r)], like).astype(own.value.dtype)
            total = jax.tree.map(jnp.add, slopes, vectors.conjugate(pull))
            return (value, (r, slopes, own.aux, y, jnp.zeros_like(like))), total

        traced = rules.combined(merit, x, objective, limited.function)
        rest = (vectors.zeros_like(left), jac, aux, lax.stop_gradient(y), violation)
        new_x, value, _, (r, *rest) = attach(Inputs(traced, box, start), (x, fun, grad, rest))
        return r, (new_x, value, rest[0], rest[1], constraints.scatter(rest[2], like), rest[3])

    point = {i: leaves[i] for i in moving}
    _, drift = jax.jvp(lambda changed: answer(changed, y)[0], (point,), (moving,))
    _, respond = jax.vjp(lambda y: answer(point, y)[0], y)

    def product(v: Groups) -> Groups:
        return on_active(jax.tree.map(jnp.negative, respond(on_active(v))[0]))

    epsilon = max(vectors.epsilon((x, fun)), constraints.epsilon)
    y_dot = lax.custom_linear_solve(
        lambda v: tangents.tie_together(product(v), like),
        tangents.tie_together(drift, like),
        lambda product, b: _solve(product, on_active(b), penalties, epsilon, like),
        symmetric=True,
    )
    return jax.jvp(lambda *both: answer(*both)[1], (point, y), (moving, on_active(y_dot)))[1]


@jax.custom_jvp
def _work(y: Array, r: Array) -> Array:
    return jnp.sum(y * r)


@_work.defjvp
def _vary_work(primals: tuple[Array, Array], dots: tuple[Array, Array]) -> tuple[Array, Array]:
    """As r is zero, the value has a derivative even where the multipliers have none."""
    return _work(*primals), jnp.sum(primals[0] * dots[1])


def _solve(
    product: Callable[[Groups], Groups], b: Groups, penalties: Groups, epsilon: float, like: Array
) -> Groups:
    """Conjugate gradients. NaN if dependent constraints are asked to move apart."""
    roots = jax.tree.map(jnp.sqrt, penalties)
    b = vectors.multiply(roots, b)
    size = vectors.sum_of(jnp.abs, b, like=like)
    b = vectors.scale(jnp.where(size == 0, 0, 1 / size), b)
    first = vectors.dot(b, b, like)

    def advance(run: tuple[Any, ...]) -> tuple[Any, ...]:
        v, residual, direction, square, steps = run
        image = vectors.multiply(roots, product(vectors.multiply(roots, direction)))
        curvature = vectors.dot(direction, image, like)
        is_firm = curvature > epsilon**0.6 * vectors.dot(direction, direction, like)
        length = jnp.where(is_firm, square / curvature, 0)
        v, residual = vectors.move(v, length, direction), vectors.move(residual, -length, image)
        new = vectors.dot(residual, residual, like)
        direction = vectors.move(residual, new / square, direction)
        return v, residual, direction, new, jnp.where(is_firm, steps + 1, MOST_STEPS)

    start = (vectors.zeros_like(b), b, b, first, jnp.zeros_like(like, jnp.int32))
    v, _, _, square, _ = lax.while_loop(
        lambda run: (run[3] > epsilon**1.2 * first) & (run[4] < MOST_STEPS), advance, start
    )
    size = jnp.where(square <= epsilon**0.7 * first, size, jnp.nan)
    return vectors.scale(size, vectors.multiply(roots, v))
