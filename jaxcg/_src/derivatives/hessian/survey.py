"""Measure the Hessian near a minimum, until it is known which of its curvatures are real.

Along a free scale, phase or rotation the curvature is zero at the minimum, but at the solve's
answer it is as large as the gradient, and a true curvature may be far smaller than that. What tells
them apart is a Newton step, under which only the first vanishes.

    1. Diagonalise the Hessian at `x`.
    2. Take the Newton step. If a few random products are the same there, stop. Most surveys do.
    3. Try Newton steps that leave out more and more of the least curvatures.
    4. Diagonalise again where the gradient was least. The products are now taken along the first
       directions, which for a sum of squares resolves curvatures far below the Hessian's rounding.
    5. Measure along the new directions: at `x`, and at that point with other rounding errors.

These are the stages of one loop, so that the objective is compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcg._src.backend.control_flow import only_if
from jaxcg._src.derivatives.hessian.matrices import diagonal, dot, eigh, norm
from jaxcg._src.derivatives.hessian.surface import Surface
from jaxcg._src.support import vectors

# Each product that runs beside another needs its own copy of the objective's intermediate arrays.
PRODUCTS_AT_ONCE = 8
# The least curvature that each Newton step includes, where the Hessian's diagonal is 1.
CUTOFFS = (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
SAMPLES = 4


class Frame(NamedTuple):
    """Directions in which a Hessian is diagonal, each as long as makes its curvature 1 or -1."""

    units: Array
    """The move in each variable along which the curvature is 1."""
    basis: Array
    """The directions as columns, in those units."""
    values: Array
    """The eigenvalues, from before the directions were stretched."""
    sizes: Array
    """Their absolute values, but no less than their rounding error."""
    newton: Array
    """The Newton step along each direction. NaN if that is too long to be a correction."""


class Survey(NamedTuple):
    frame: Frame
    samples: Array
    """The Hessians of step 5, in the frame. If the survey stopped early, identities."""
    is_idle: Array
    """The variables whose row of the Hessian is zero. They are given a curvature of 1."""
    best: Array
    """The point with the least gradient."""
    steepness: Array
    stage: Array


def survey(surface: Surface) -> Survey:
    x = ravel_pytree(surface.x)[0]
    cutoffs = [np.inf, *(c for c in CUTOFFS if c > 100 * surface.epsilon)]
    second = len(cutoffs)  # the stage of step 4
    end = second + 2 + SAMPLES
    cutoffs += [np.inf] * (end - second)
    # Moving the point by a rounding, and changing the directions' length, changes every error.
    random = np.random.default_rng(0)
    jitters = 2 * surface.epsilon * random.uniform(-1.3, 1.3, (end, len(x)))
    jitters[[0, second, second + 1]] = 0
    identity = jnp.diag(1 + vectors.zeros_like(x))
    count = max(-(-len(x) // PRODUCTS_AT_ONCE), min(len(x), 2))  # blocks; step 2 needs only one
    draws = random.uniform(-0.6, 0.6, (-(-len(x) // count), len(x)))
    mixes = jnp.array(draws + np.copysign(0.7, draws), x.dtype)  # each holds every direction

    def visit(old: Survey) -> Survey:
        frame, stage = old.frame, old.stage
        is_first = stage == 0
        # No indexing by the stage, which JAX refuses for an explicitly sharded batch.
        is_now = jnp.arange(end, dtype=stage.dtype) == stage
        cutoff = jnp.sum(jnp.where(is_now, jnp.array(cutoffs, x.dtype), 0))
        jitter = dot(is_now.astype(x.dtype), jnp.array(jitters, x.dtype))
        is_taken = (frame.values > cutoff) & ~jnp.isnan(frame.newton)
        trial = x + frame.units * dot(frame.basis, jnp.where(is_taken, frame.newton, 0))
        point = jnp.where((stage < second) | (stage == second + 1), trial, old.best)
        point = jnp.where(old.is_idle, x, point + jitter * point)

        length = 1 + 0.37 * stage.astype(x.dtype)
        directions = frame.units * frame.basis.T
        mixed = jnp.concatenate([dot(mixes, directions), directions[len(mixes) :]])
        rows = jnp.where(stage == 1, mixed, directions)
        is_measured = is_first | (stage >= second) | ((stage == 1) & (np.arange(count) == 0))
        gradient, images = _evaluate(surface, point, length * rows, is_measured)
        is_idle = jnp.where(is_first, jnp.all(images == 0, axis=0), old.is_idle)
        hessian = dot(jnp.where(is_idle, rows, images / length), directions.T)
        change = norm(hessian[: len(mixes)] - mixes) / len(mixes) ** 0.5
        hessian = (hessian + hessian.T) / 2

        frame = only_if(
            is_first | (stage == second),
            lambda f: _turn(f, hessian, gradient, jnp.where(is_idle, 0, x), is_first, surface),
            frame,
        )
        steepness = jnp.sum(jnp.abs(frame.units * gradient))
        is_best = is_first | ((stage < second) & (steepness < old.steepness))
        is_same = (stage == 1) & jnp.all(is_taken) & (change <= surface.tolerance / 4)
        return Survey(
            frame=frame,
            samples=jnp.where(is_now[second + 1 :, None, None], hessian, old.samples),
            is_idle=is_idle,
            best=jnp.where(is_best, point, old.best),
            steepness=jnp.where(is_best, steepness, old.steepness),
            stage=jnp.where(is_same, end, stage + 1),
        )

    zeros = vectors.zeros_like(x)
    frame = Frame(zeros + 1, identity, zeros, zeros, zeros)
    samples = jnp.broadcast_to(identity, (1 + SAMPLES, *identity.shape))
    start = Survey(frame, samples, zeros != 0, x, zeros[0], zeros[0].astype(jnp.int32))
    return lax.while_loop(lambda now: now.stage < end, visit, start)


def _evaluate(
    surface: Surface, point: Array, directions: Array, is_measured: Array
) -> tuple[Array, Array]:
    """The gradient at `point`, and the Hessian's products in each block that `is_measured`."""
    unravel = ravel_pytree(surface.x)[1]
    gradient, product = surface.expand(unravel(point))
    n, count = len(point), len(is_measured)
    # Padded, since a last block of another size would compile the product again.
    blocks = jnp.pad(directions, ((0, -n % count), (0, 0))).reshape(count, -1, n)
    multiply = jax.vmap(lambda v: ravel_pytree(product(unravel(v)))[0])
    images = lax.map(lambda z: only_if(z[0], multiply, z[1]), (is_measured, blocks))
    return ravel_pytree(gradient)[0], images.reshape(-1, n)[:n]


def _turn(
    frame: Frame, hessian: Array, gradient: Array, x: Array, is_first: Array, surface: Surface
) -> Frame:
    """The frame in which `hessian`, which was measured in `frame`, is diagonal."""
    curvatures = jnp.abs(diagonal(hessian))
    scales = lax.rsqrt(jnp.where(curvatures > 0, curvatures, 1))
    units = jnp.where(is_first, scales, frame.units)
    # Half of the first stretch is undone, or the flat directions would mix with all the others.
    shrink = jnp.where(is_first, 1, jnp.sqrt(jnp.sqrt(frame.sizes)))
    scales = jnp.where(is_first, scales, shrink)
    hessian = scales[:, None] * hessian * scales
    values, turns = eigh(jnp.where(jnp.isfinite(hessian), hessian, 0))
    floor = 4 * surface.epsilon * jnp.maximum(jnp.max(jnp.abs(values)), 1)
    sizes = jnp.maximum(jnp.abs(values), floor)
    basis = dot(frame.basis, shrink[:, None] * turns * lax.rsqrt(sizes))
    newton = -dot(units * gradient, basis)
    # A long step corrects nothing, and may reach a point where the objective raises.
    is_short = jnp.abs(newton) * lax.rsqrt(sizes) <= 0.1 * norm(x / units)
    return Frame(units, basis, values, sizes, jnp.where(is_short, newton, jnp.nan))
