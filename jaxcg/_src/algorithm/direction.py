"""The direction update `d_new = -P g + beta d`, with its restarts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import box as boxes
from jaxcg._src.algorithm.beta import Products
from jaxcg._src.algorithm.box import Box
from jaxcg._src.algorithm.interpolation import Trial
from jaxcg._src.algorithm.memory import Dense, Limited, Memory, Newest, Pair
from jaxcg._src.algorithm.method import Method, rule_of
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# What memory="auto" means, by the number of real unknowns.
DENSE_UP_TO = 32
PAIRS_UP_TO = 100_000
PAIRS = 10

# Dai and Kou (2013) restart every 6n iterations, and when f has been quadratic for 3 in a row.
RESTART_PERIOD = 6
QUADRATIC_RUN = 3
# Memory's scale and pairs can settle into a slow pattern, which a fresh start breaks.
LIMITED_PERIOD = 500
NEWEST_PERIOD = 100


class Direction(NamedTuple):
    """A search direction `d`, and what the next one needs to know about it."""

    vector: Vector
    slope: Array
    """g.d"""
    grad_squared: Array
    """g.Pg"""
    beta: Array
    age: Array
    """Iterations since the last restart."""
    quadratic_run: Array
    """For how many iterations in a row f has looked quadratic."""
    memory: Memory | None


class Gradients(NamedTuple):
    """The gradients after and before a step."""

    new: Vector
    old: Vector
    norm_squared: Array
    """g.g"""
    overlap: Array
    """g.g0"""


def blank(method: Method, grad: Vector, zero: Array) -> Direction:
    """The direction before the first gradient is known."""
    vector = vectors.zeros_like(vectors.widen(grad))
    count = jnp.int32(0)
    return Direction(vector, zero, zero, zero, count, count, _empty_memory(method, grad, zero))


def turn(
    method: Method,
    old: Direction,
    gradients: Gradients,
    taken: Trial,
    is_quadratic: Array,
    forget: Array,
    is_bent: Array | bool = False,
) -> Direction:
    """The direction that follows the step `taken` along `old`.

    Args:
        is_quadratic: Whether f looked like a parabola along the step.
        forget: Restart along the gradient, with no memory.
        is_bent: Whether a bound clipped the step, which ends conjugacy.
    """
    grad, old_grad, norm_squared, overlap = vectors.widen(gradients)

    def base(vector: Vector) -> Vector:
        return _precondition(method, vector)

    memory, age = old.memory, old.age + 1
    quadratic_run = jnp.where(is_quadratic, old.quadratic_run + 1, 0)
    if memory is None:
        shaped = base(grad)
        grad_squared = norm_squared
        if method.preconditioner is not None:
            grad_squared = vectors.dot(grad, shaped, norm_squared)
            overlap = vectors.dot(old_grad, shaped, norm_squared)
        grad_dot_change = grad_squared - overlap
        change_squared = jnp.maximum(0, grad_dot_change + (old.grad_squared - overlap))
        if method.restart:
            forget |= (quadratic_run == QUADRATIC_RUN) & (quadratic_run != age)
            forget |= age // RESTART_PERIOD >= min(vectors.size(grad), 2**31 - 1)
    else:
        # P y = s gives both products without a pass over the vectors.
        grad_dot_change = taken.step * taken.slope
        change_squared = taken.step * (taken.slope - old.slope)
        forget |= ~(change_squared > 0)
        if method.restart and not isinstance(memory, Dense):
            period = LIMITED_PERIOD if isinstance(memory, Limited) else NEWEST_PERIOD
            forget |= (age >= period) & (quadratic_run != age)
        pair = Pair(
            move=vectors.scale(taken.step, old.vector),
            change=vectors.subtract(grad, old_grad),
            grad=grad,
            curvature=change_squared,
            move_dot_grad=grad_dot_change,
            change_dot_grad=norm_squared - overlap,
            norm_squared=norm_squared,
            is_usable=~forget,
        )
        memory, (shaped, grad_squared) = memory.update(pair, base)

    products = Products(
        grad_squared, old.grad_squared, grad_dot_change, change_squared, taken.slope, old.slope
    )
    beta = jnp.asarray(rule_of(method)(products))
    if beta.shape != ():
        raise TypeError(f"beta must return a scalar, got shape {beta.shape}.")
    beta = beta.astype(norm_squared.dtype)
    slope = beta * taken.slope - grad_squared
    restarts = forget | is_bent | ~(jnp.isfinite(slope) & (slope < 0))
    beta = jnp.where(restarts, 0, beta)

    def combine(shaped: Array, previous: Array) -> Array:
        # Not 0 * d, which would carry an overflow in d past a restart.
        return jnp.where(restarts, 0, beta.astype(previous.dtype) * previous) - shaped

    starts_over = restarts if memory is None else forget
    return Direction(
        vector=jax.tree.map(combine, shaped, old.vector),
        slope=jnp.where(restarts, -grad_squared, slope),
        grad_squared=grad_squared,
        beta=beta,
        age=jnp.where(starts_over, 0, age),
        quadratic_run=jnp.where(starts_over, 0, quadratic_run),
        memory=memory,
    )


def turn_in_box(
    method: Method,
    old: Direction,
    box: Box,
    is_clipped: Vector,
    before: tuple[Vector, Vector],
    after: tuple[Vector, Vector],
    taken: Trial,
    is_quadratic: Array,
    forget: Array,
) -> Direction:
    """`turn`, for the variables that no bound holds. `before` and `after` are (x, gradient).

    The step is told as a straight one, along its chord, between gradients that differ by `y`.
    """
    (old_x, old_grad), (x, grad), like = before, after, taken.step
    is_held = box.is_held(x, grad)
    free = vectors.widen(boxes.without(is_held, grad))
    earlier = vectors.subtract(free, boxes.gradient_change(old.vector, old_grad, grad))
    chord = boxes.chord(is_clipped, old.vector, taken.step, old_x, x)
    norm_squared, overlap, slope, old_slope = (
        vectors.dot(left, right, like)
        for left, right in ((free, free), (free, earlier), (free, chord), (earlier, chord))
    )
    is_bent = vectors.any_leaf(lambda mask: mask, is_clipped, like)
    old = old._replace(vector=chord, slope=old_slope)
    if old.memory is None:
        old = old._replace(grad_squared=vectors.dot(earlier, _precondition(method, earlier), like))
    else:
        old = old._replace(memory=old.memory.rebase(earlier))
    gradients = Gradients(free, earlier, norm_squared, overlap)
    taken = taken._replace(slope=slope)
    new = turn(method, old, gradients, taken, is_quadratic & ~is_bent, forget, is_bent)
    # What would leave the box at once goes uphill, so dropping it only steepens the slope.
    is_out = jax.tree.map(jnp.logical_or, is_held, box.is_blocked(x, new.vector))
    vector = boxes.without(is_out, new.vector)
    return new._replace(vector=vector, slope=vectors.dot(free, vector, like))


def _empty_memory(method: Method, grad: Vector, zero: Array) -> Memory | None:
    length, size = method.memory, vectors.size(grad)
    if length == "auto":
        is_plain = method.preconditioner is None and not vectors.is_split(grad, zero)
        is_real = not any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(grad))
        if size <= DENSE_UP_TO and is_plain and is_real:
            return Dense.empty(grad, zero)
        # Beyond that, only what needs no storage.
        length = PAIRS if size <= PAIRS_UP_TO else int(method.preconditioner is None)
    if length == 1 and method.preconditioner is None:
        return Newest(zero)
    return Limited.empty(grad, int(length), zero) if length else None


def _precondition(method: Method, vector: Vector) -> Vector:
    if method.preconditioner is None:
        return vector
    shaped = method.preconditioner(vector)
    vectors.check_alike(shaped, vector, "preconditioner")
    return vectors.cast_like(shaped, vector)
