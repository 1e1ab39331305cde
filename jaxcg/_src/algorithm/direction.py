"""The direction update `d_new = -P g + beta d`, with its restarts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import box as boxes
from jaxcg._src.algorithm.beta import Products
from jaxcg._src.algorithm.box import Box
from jaxcg._src.algorithm.curvature import Factor, Survey
from jaxcg._src.algorithm.memory import Dense, Limited, Newest, Pair
from jaxcg._src.algorithm.method import Method, rule_of
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

Memory = Factor | Dense | Limited | Newest

# What memory="auto" means, by the number of real unknowns.
ALWAYS_DENSE = 32
DENSE_UP_TO = 2048
DENSE_COST = 8  # operations for each entry of the matrix, in a step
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
    change: Vector = None
    """y, if it is not the difference of the two."""


class Step(NamedTuple):
    """A step along the old direction."""

    length: Array
    """As memory is to learn it: longer than it was where the curvature fell on the way."""
    slope: Array
    """g.d at its end."""
    is_quadratic: Array
    """Whether f looked like a parabola along it."""
    forget: Array
    """Restart along the gradient, with no memory."""
    is_bent: Array | bool = False
    """Whether a bound clipped it, which ends conjugacy."""


class BentPath(NamedTuple):
    """The two ends of a step that bounds may have clipped."""

    old_x: Vector
    old_grad: Vector
    step: Array
    x: Vector
    grad: Vector
    is_clipped: Vector


def blank(method: Method, grad: Vector, zero: Array, cost: float | None = None) -> Direction:
    """The direction before the first gradient is known.

    `cost` is the operations in an evaluation. Without it, as in optax, no curvature is measured.
    """
    vector = vectors.zeros_like(vectors.widen(grad))
    count = jnp.int32(0)
    return Direction(
        vector, zero, zero, zero, count, count, _empty_memory(method, grad, zero, cost)
    )


def turn(
    method: Method,
    old: Direction,
    gradients: Gradients,
    taken: Step,
    survey: Survey | None = None,
) -> Direction:
    """The direction that follows the step `taken` along `old`."""
    _, _, is_quadratic, forget, is_bent = taken
    grad, old_grad, norm_squared, overlap, change = vectors.widen(gradients)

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
        grad_dot_change = taken.length * taken.slope
        change_squared = taken.length * (taken.slope - old.slope)
        if isinstance(memory, Factor):
            is_bent |= memory.is_sweeping | ~(change_squared > 0)
        else:
            forget |= ~(change_squared > 0)
        if method.restart and isinstance(memory, Limited | Newest):
            period = LIMITED_PERIOD if isinstance(memory, Limited) else NEWEST_PERIOD
            forget |= (age >= period) & (quadratic_run != age)
        pair = Pair(
            move=vectors.scale(taken.length, old.vector),
            change=vectors.subtract(grad, old_grad) if change is None else change,
            grad=grad,
            curvature=change_squared,
            move_dot_grad=grad_dot_change,
            change_dot_grad=norm_squared - overlap,
            norm_squared=norm_squared,
            is_usable=~forget,
            step=taken.length,
            survey=survey,
            is_difference=change is None,
        )
        memory, (shaped, grad_squared, coordinates) = memory.update(pair, base)
        if isinstance(memory, Factor):
            is_bent |= memory.is_sweeping
            forget |= memory.scale == 0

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

    if isinstance(memory, Factor):
        memory = memory._replace(heading=combine(coordinates, memory.heading))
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
    path: BentPath,
    x: Vector,
    grad: Vector,
    norm_squared: Array,
    taken: Step,
    survey: Survey | None,
) -> Direction:
    """`turn`, for the variables that no bound holds at `x`. Theirs is `norm_squared`.

    The step is told as a straight one, along its chord, between gradients that differ by `y`.
    """
    like, free = taken.length, vectors.widen(box.free(x, grad))
    is_on_bound = box.touches(x)
    change = boxes.gradient_change(is_on_bound, path.old_grad, path.grad)
    earlier = vectors.subtract(free, change)
    chord = boxes.chord(path.is_clipped, old.vector, path.step, path.old_x, path.x)
    change_dot_grad, slope, rise = (
        vectors.dot(left, right, like)
        for left, right in ((free, change), (free, chord), (change, chord))
    )
    old = old._replace(vector=chord, slope=slope - rise)
    if old.memory is None:
        old = old._replace(grad_squared=vectors.dot(earlier, _precondition(method, earlier), like))
    # The cubic says nothing about a bent path.
    length = jnp.where(taken.is_bent & (taken.length != 0), path.step, taken.length)
    is_quadratic = taken.is_quadratic & ~taken.is_bent
    if isinstance(old.memory, Limited | Newest):
        # Exact steps buy nothing once the free variables change.
        is_released = jax.tree.map(lambda is_on, g: is_on & (g != 0), is_on_bound, free)
        is_quadratic &= ~vectors.any_of(is_released, like)
    taken = taken._replace(length=length, slope=slope, is_quadratic=is_quadratic)
    gradients = Gradients(free, earlier, norm_squared, norm_squared - change_dot_grad, change)
    return confine(turn(method, old, gradients, taken, survey), box, x, grad)


def confine(heading: Direction, box: Box, x: Vector, grad: Vector) -> Direction:
    """What would leave the box at once goes uphill, so dropping it only steepens the slope."""
    is_out = jax.tree.map(jnp.logical_or, box.is_held(x, grad), box.is_blocked(x, heading.vector))
    vector = boxes.without(is_out, heading.vector)
    slope = vectors.dot(box.free(x, grad), vector, heading.slope)
    return heading._replace(vector=vector, slope=slope)


def _empty_memory(method: Method, grad: Vector, zero: Array, cost: float | None) -> Memory | None:
    length, size = method.memory, vectors.size(grad)
    is_split = vectors.is_split(grad, zero)
    if length == "auto":
        is_real = not any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(grad))
        repays = size <= ALWAYS_DENSE or (
            size <= DENSE_UP_TO and DENSE_COST * size**2 <= (cost or 0)
        )
        if repays and method.preconditioner is None and is_real and not is_split:
            length = "dense"
        else:  # at the largest sizes, only what needs no storage
            length = PAIRS if size <= PAIRS_UP_TO else int(method.preconditioner is None)
    if length == "dense":
        if is_split:
            raise ValueError(
                'memory="dense" needs x on one device. Give a number of pairs instead.'
            )
        return Dense.empty(grad, zero) if cost is None else Factor.empty(grad, zero)
    if length == 1 and method.preconditioner is None:
        return Newest(zero)
    return Limited.empty(grad, int(length), zero) if length else None


def _precondition(method: Method, vector: Vector) -> Vector:
    if method.preconditioner is None:
        return vector
    shaped = method.preconditioner(vector)
    vectors.check_alike(shaped, vector, "preconditioner")
    return vectors.cast_like(shaped, vector)
