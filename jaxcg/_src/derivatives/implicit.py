"""Derivatives of a solution, by the implicit function theorem.

At a minimum the gradient `g(x, p)` is zero for every `p`, so `H dx = -(dg/dp) dp`. The value needs
no such solve: it is stationary in `x`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg._src.core.objective import Evaluation, Objective
from jaxcg._src.core.result import Result
from jaxcg._src.derivatives import hessian_solve
from jaxcg._src.derivatives.hessian_solve import Reals
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

Solution = tuple[Vector, Array, Vector, Any]
"""x, fun, jac and aux."""


def detach(tree: Any) -> Any:
    """Stop derivatives at the inputs of a solve, and leave constants as they are."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if _can_vary(leaf) else leaf, tree)


def attach(objective: Objective, result: Result, start: Vector = None) -> Result:
    """`result`, with the derivatives that it has in the objective's parameters.

    Args:
        result: The solve of one problem, made from detached inputs.
        start: Where that solve began. The derivative in it is zero either way if the solve
            converged; passing it makes that NaN if the solve did not.
    """
    solution = (result.x, result.fun, result.jac, result.aux)
    x, fun, jac, aux = _attach(objective, start, solution, result.success)
    return result._replace(x=x, fun=fun, jac=jac, aux=aux)


@jax.custom_jvp
def _identity(objective: Objective, start: Vector, solution: Solution, success: Array) -> Solution:
    # vmap needs an output to be batched if its tangent is, and that depends on every input.
    # XLA drops a choice between equals.
    inputs = [leaf for leaf in jax.tree.leaves((objective, start)) if _is_traced(leaf)]
    axes = vectors.varying_axes(success)
    inputs = [leaf for leaf in inputs if vectors.varying_axes(leaf) <= axes]
    either = functools.reduce(jnp.logical_or, [jnp.any(leaf == leaf) for leaf in inputs], success)
    return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), solution)


# When JAX differentiates a `scan`, it forgets the custom rules in its body, unless they are in a
# checkpoint. A second derivative would then be zero.
_attach = jax.checkpoint(_identity, prevent_cse=False)


@functools.partial(_identity.defjvp, symbolic_zeros=True)
def _differentiate(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Solution, Solution]:
    objective, start, _, success = primals
    solution = _attach(*primals)  # so that this rule has the right derivatives in its turn
    x, fun, jac, _ = solution
    moving = {i: dot for i, dot in enumerate(tangents[0].parameters) if _is_perturbed(dot)}
    alarm = _alarm(jax.tree.leaves(tangents[:2]), jax.tree.leaves((objective, start)), fun)

    def evaluate(changed: dict[int, Array], x: Vector) -> Evaluation:
        parameters = [changed.get(i, leaf) for i, leaf in enumerate(objective.parameters)]
        return dataclasses.replace(objective, parameters=parameters)(x)

    # A failed solve may hold NaN, which even a zero tangent would pick up. So it is cut off on
    # both sides, and `_poison` alone speaks for it.
    point = _shield(success, x)
    changed = _shield(success, {i: objective.parameters[i] for i in moving})
    _, direct = jax.jvp(lambda p: evaluate(p, point), (changed,), (_mask(success, moving),))

    def linearize(changed: dict[int, Array], x: Vector) -> Callable[[Reals], Reals]:
        def gradient(reals: Reals) -> Reals:
            return _to_reals(evaluate(changed, _from_reals(reals, x)).grad)

        return jax.linearize(gradient, _to_reals(x))[1]

    # The iterations are never differentiated, and unshielded, a batch still shares its parameters.
    product = linearize({}, x)
    # JAX can transpose the solve only if every leaf on its right depends on the tangents.
    zero = jnp.where(False, alarm, 0)
    right = [zero.astype(leaf.dtype) - leaf for leaf in _to_reals(direct.grad)]
    reals = lax.custom_linear_solve(
        linearize(changed, point),
        _mask(success, right),
        lambda _, b: hessian_solve.solve(product, b, vectors.epsilon(x), fun),
        symmetric=True,
    )
    # Along a variable with no curvature the equation reads 0 = 0, which the solve would accept.
    is_flat = [success & flat for flat in hessian_solve.flat_entries(product, _to_reals(x))]
    x_dot = _from_reals(_poison(_mask(success, reals), is_flat, alarm), x)

    _, through_x = jax.jvp(lambda x: evaluate(changed, x).aux, (point,), (x_dot,))
    aux_dot = jax.tree.map(lambda a, b: a + b if _is_inexact(a) else a, direct.aux, through_x)
    dots = (x_dot, direct.value, jax.tree.map(jnp.zeros_like, jac), aux_dot)
    return solution, _poison(_mask(success, dots), jax.tree.map(lambda _: ~success, dots), alarm)


def _alarm(tangents: list[Any], inputs: list[Any], like: Array) -> Array:
    """NaN unless all `tangents` are zero. Its transpose sends NaN to all of them, or zero."""
    # `one` depends on the inputs, so that the derivative of a NaN derivative is NaN too. Its
    # weights keep a tangent such as (1, -1) from cancelling.
    inputs = [leaf for leaf in inputs if _can_vary(leaf)]
    zeros = [jnp.where(jnp.isfinite(v), v - lax.stop_gradient(v), 0) for v in inputs]
    weights = map(jnp.sqrt, hessian_solve.positions(inputs))
    one = 1 + _total([z * w.astype(z.dtype) for z, w in zip(zeros, weights, strict=True)], like)
    tangents = [dot for dot in tangents if _is_perturbed(dot)]
    return _total([_nan_unless_zero(dot * one.astype(dot.dtype)) for dot in tangents], like)


def _poison(dots: Any, is_bad: Any, alarm: Array) -> Any:
    """Add `alarm` to the bad entries of `dots`."""

    def spoil(dot: Array, bad: Array) -> Array:
        if not _is_inexact(dot):
            return dot
        spread = _nan_unless_zero(jnp.zeros_like(dot) + alarm.astype(dot.dtype))
        return dot + jnp.where(bad, spread, 0)

    return jax.tree.map(spoil, dots, is_bad)


def _total(leaves: list[Array], like: Array) -> Array:
    return vectors.total([jnp.zeros_like(like), *map(jnp.sum, leaves)], like)


def _nan_unless_zero(dot: Array) -> Array:
    """Dressed as a symmetric linear solve, so that JAX takes it for its own transpose."""

    def spoil(_: Any, v: Array) -> Array:
        nan = complex(jnp.nan, jnp.nan) if jnp.iscomplexobj(v) else jnp.nan
        return jnp.where(v == 0, v, nan)

    return lax.custom_linear_solve(lambda v: v, dot, spoil, symmetric=True)


def _mask(keep: Array, dots: Any) -> Any:
    return _keep(keep, dots, jnp.zeros_like)


def _shield(keep: Array, tree: Any) -> Any:
    return _keep(keep, tree, lax.stop_gradient)


def _keep(keep: Array, tree: Any, otherwise: Callable[[Array], Array]) -> Any:
    def choose(leaf: Array) -> Array:
        # In shard_map, a parameter that the devices share must keep that type.
        if _is_inexact(leaf) and vectors.varying_axes(keep) <= vectors.varying_axes(leaf):
            return jnp.where(keep, leaf, otherwise(leaf))
        return leaf

    return jax.tree.map(choose, tree)


def _to_reals(vector: Vector) -> Reals:
    """The Hessian of a complex variable is linear, and symmetric, only in its two parts."""
    dtype = vectors.scalar_dtype(vector)
    return [
        part.astype(dtype)
        for leaf in jax.tree.leaves(vector)
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]


def _from_reals(reals: Reals, model: Vector) -> Vector:
    parts = iter(reals)

    def join(leaf: Array) -> Array:
        whole = lax.complex(next(parts), next(parts)) if jnp.iscomplexobj(leaf) else next(parts)
        return whole.astype(leaf.dtype)

    return jax.tree.map(join, model)


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer) and isinstance(leaf, jax.Array)


def _can_vary(leaf: Any) -> bool:
    return _is_traced(leaf) and _is_inexact(leaf)


def _is_perturbed(dot: Any) -> bool:
    return not isinstance(dot, SymbolicZero) and _is_inexact(dot)
