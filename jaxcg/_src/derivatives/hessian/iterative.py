"""Solve by preconditioned conjugate gradients with iterative refinement, from products alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.algorithm.box import without
from jaxcg._src.derivatives.hessian import preconditioner
from jaxcg._src.derivatives.hessian.surface import Answer, Map, Surface
from jaxcg._src.derivatives.reals import Reals
from jaxcg._src.support import vectors

ROUNDS = 5
LARGEST_RESIDUAL = 0.1
# An answer whose curvature is this share of the largest, or less, may lie along a flat direction.
SUSPECT_CURVATURE = 1e-2
# Rounding can give a flat direction a curvature of this many epsilons.
ROUNDINGS = 64


class _Run(NamedTuple):
    """The state of conjugate gradients. Norms and curvatures are those of the preconditioner."""

    v: Reals
    residual: Reals
    direction: Reals
    residual_square: Array
    direction_square: Array
    stiffest: Array
    best: Reals
    best_square: Array
    is_blocked: Array
    """Whether it met a direction with no curvature that rounding could not explain."""
    steps: Array


class _Round(NamedTuple):
    v: Reals
    residual: Reals
    is_rough: Array
    is_suspect: Array
    """Whether `v` has so little curvature that a Newton step must yet confirm it."""
    is_flat: Array
    """Whether the Newton step did not."""
    stiffest: Array
    is_blocked: Array
    rounds: Array


def solve(surface: Surface, b: Reals, steps: int) -> tuple[Answer, Array]:
    """Take at most `steps` products in each of a few rounds.

    The residual alone cannot see an error along a direction of low curvature. The size of a
    further correction can.

    Also says whether the answer passed its tests without leaving out a part of `b` as flat.
    """
    like = surface.like
    gradient, product = surface.expand(surface.x)
    precondition, is_idle, units, has_factor = preconditioner.choose(product, surface)
    size, b = _normalize(without(is_idle, b), precondition, like)
    goal = 1e-8 if surface.epsilon < 1e-15 else 1e-6

    def improve(old: _Round) -> _Round:
        """Correct a rough `v`, or test a suspect one. They share a loop, to be compiled once."""
        is_test = ~old.is_rough
        right, aim = vectors.select(is_test, gradient, old.residual), jnp.where(is_test, 1e-2, goal)
        run = _run(surface, product, precondition, right, aim, steps, old.stiffest)
        v = vectors.select(is_test, old.v, jax.tree.map(jnp.add, old.v, run.v))
        point = vectors.select(is_test, vectors.subtract(surface.x, run.v), surface.x)
        image = surface.expand(point)[1](v)
        curvature = vectors.dot(v, b, like)
        # A flat direction is slightly curved away from the minimum, and a Newton step ends that.
        ratio = vectors.dot(v, image, like) / curvature
        is_faint = _is_faint(surface, units, v, curvature)
        is_same = jnp.where(
            is_faint, jnp.abs(ratio - 1) < surface.tolerance, (ratio > 1 / 4) & (ratio < 4)
        )
        is_rough = _total_size(run.v, like) > surface.tolerance / 2 * _total_size(v, like)
        # The solve's factor may have learnt that slight curvature, which then looks like any other.
        is_soft = has_factor | is_faint | (curvature * run.stiffest * SUSPECT_CURVATURE > 1)
        return _Round(
            v=v,
            residual=vectors.select(is_test, old.residual, vectors.subtract(b, image)),
            is_rough=old.is_rough & is_rough,
            is_suspect=~is_test & is_soft,
            is_flat=is_test & ~is_same,
            stiffest=run.stiffest,
            is_blocked=old.is_blocked | (~is_test & run.is_blocked),
            rounds=old.rounds + 1,
        )

    def goes_on(now: _Round) -> Array:
        return jnp.where(now.is_rough, now.rounds < ROUNDS, now.is_suspect)

    zero = jnp.zeros_like(like)
    no = zero != 0
    start = _Round(vectors.zeros_like(b), b, size != 0, no, no, zero, no, jnp.int32(0))
    end = lax.while_loop(goes_on, improve, vectors.on_mesh_of(b, start))
    left = jnp.sqrt(vectors.dot(end.residual, precondition(end.residual), like))
    is_good = ~end.is_rough & ~end.is_flat & vectors.all_finite((end.v, end.residual), like)
    is_good &= left <= jnp.where(end.is_blocked, surface.tolerance, LARGEST_RESIDUAL)
    if surface.factor is not None:
        # A factor lets the residual fall even where the rounding of `b` swamps the answer.
        length = _total_size(jax.tree.map(jnp.divide, end.v, units), like)
        push = _total_size(jax.tree.map(jnp.multiply, b, units), like)
        is_good &= ~has_factor | (surface.epsilon * length <= surface.tolerance / 2 * push)

    v = [jnp.where(is_good, leaf, jnp.nan) for leaf in vectors.scale(size, end.v)]
    return Answer(v, is_idle), is_good & (~end.is_blocked | (left <= 1e-7))


def _run(
    surface: Surface,
    product: Map,
    precondition: Map,
    b: Reals,
    goal: Array,
    steps: int,
    stiffest: Array,
) -> _Run:
    """Conjugate gradients from zero. Once blocked, they answer with their least residual."""
    like = surface.like
    size, b = _normalize(b, precondition, like)

    def is_open(run: _Run) -> Array:
        return (run.residual_square > goal**2) & ~run.is_blocked & (run.steps < steps)

    def advance(run: _Run) -> _Run:
        image = product(run.direction)
        bend = vectors.dot(run.direction, image, like)
        curvature = bend / run.direction_square
        is_blocked = ~(curvature > 4 * surface.epsilon * run.stiffest)
        length = jnp.where(is_blocked, 0, run.residual_square / bend)
        v = vectors.move(run.v, length, run.direction)
        residual = vectors.move(run.residual, -length, image)
        shaped = precondition(residual)
        square = vectors.dot(residual, shaped, like)
        beta = square / run.residual_square
        return _Run(
            v=v,
            residual=residual,
            direction=vectors.move(shaped, beta, run.direction),
            residual_square=square,
            direction_square=square + beta**2 * run.direction_square,
            stiffest=jnp.fmax(run.stiffest, curvature),
            best=vectors.select(square < run.best_square, v, run.best),
            best_square=jnp.fmin(square, run.best_square),
            is_blocked=is_blocked,
            steps=run.steps + 1,
        )

    zeros, shaped = vectors.zeros_like(b), precondition(b)
    one = vectors.dot(b, shaped, like)
    start = _Run(zeros, b, shaped, one, one, stiffest, zeros, one, one < 0, jnp.int32(0))
    end = lax.while_loop(is_open, advance, vectors.on_mesh_of(b, start))
    return end._replace(v=vectors.scale(size, vectors.select(end.is_blocked, end.best, end.v)))


def _is_faint(surface: Surface, units: Reals | None, v: Reals, curvature: Array) -> Array | bool:
    """Whether `v` is so long that the Hessian's rounding errors could matter in `v.Hv`."""
    if units is None:
        return False
    scaled = jax.tree.map(jnp.divide, v, units)
    noise = ROUNDINGS * surface.epsilon * vectors.dot(scaled, scaled, surface.like)
    return noise > surface.tolerance * curvature


def _normalize(v: Reals, precondition: Map, like: Array) -> tuple[Array, Reals]:
    """The norm of `v`, and `v` over it. In two steps, so that no square overflows or vanishes."""
    rough = _total_size(v, like)
    v = [leaf / jnp.where(rough == 0, 1, rough) for leaf in v]
    fine = jnp.sqrt(vectors.dot(v, precondition(v), like))
    return rough * fine, [leaf / jnp.where(rough == 0, 1, fine) for leaf in v]


def _total_size(v: Reals, like: Array) -> Array:
    return vectors.total([jnp.sum(jnp.abs(leaf)) for leaf in v], like)
