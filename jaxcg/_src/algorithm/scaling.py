"""Diagonal scaling: measure the scale of each unknown, and what it could gain alone.

Move `x` a little at random, by `s`, and let `y` be the change in the gradient. Where f is convex,
Cauchy and Schwarz give `H_ii >= y_i^2 / s.y`, however badly `s` is scaled. So unknown `i` alone can
gain at most `(g_i / y_i)^2 s.y / 2`. The bound is tightest when each unknown has an equal share of
the *energy* `s.y`, and the scales are chosen to bring that about.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.algorithm.box import without
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

PROBES = 3
# One round of probes changes a length by at most this factor.
LARGEST_CHANGE = 1e4
# Chance seldom makes the logarithm of that change this large.
OUTLIER = 1.5
# Probes that change a gradient entry by less than this share of it were too short to tell much.
RESOLVED = 0.1
# An unknown is idle if a move of this share of its size costs no more than is tolerable.
IDLE_MOVE = 0.1
# Past this many unknowns, scales and responses have 16 bits, which adds least to the peak memory.
FULL_UP_TO = 2**16


class Scaling(NamedTuple):
    """What a round of probes found."""

    gain: Array
    """An estimate from above of what the unknowns can gain, each alone."""
    energy: Array
    """About `s.y`."""
    rounding: Array
    """What an error of epsilon in each unknown adds to f at a minimum."""
    imbalance: Array
    """The mean square of the logarithms of the changes to the scales."""
    outliers: Array
    """How many scales changed by far more than chance explains. The mean may hide them."""
    idle_slope: Array
    """A bound on the sum of the idle unknowns' slopes, here and at the probes."""


def compact(vector: Vector) -> Vector:
    """`vector` in the dtypes of what only probes need."""
    is_large = vectors.size(vector) > FULL_UP_TO
    return jax.tree.map(
        lambda v: v.astype(jnp.bfloat16) if is_large and not jnp.iscomplexobj(v) else v,
        vectors.widen(vector),
    )


def lengths_of(scales: Vector, length: Array, x: Vector) -> Vector:
    """How far a probe moves each unknown: `length` times its scale, or enough to change it."""

    def leaf(scale: Array, x: Array) -> Array:
        epsilon, size = float(jnp.finfo(x.dtype).eps), jnp.abs(vectors.widen(x))
        least = max(epsilon**0.75, 16 * epsilon) * size
        return jnp.maximum(length.astype(size.dtype) * scale.astype(size.dtype), least)

    return jax.tree.map(leaf, scales, x)


def respond(response: Vector, change: Vector) -> Vector:
    """The largest change in each gradient entry so far."""
    return jax.tree.map(
        lambda r, y: jnp.maximum(r.real, jnp.abs(y).astype(r.real.dtype)).astype(r.dtype),
        response,
        change,
    )


def read(
    old_scales: Vector,
    lengths: Vector,
    response: Vector,
    sizes: Vector,
    x: Vector,
    grad: Vector,
    is_held: Vector,
    count: Array | int,
    tolerable: Array,
) -> tuple[Scaling, Vector, Vector]:
    """What probes of these `lengths` found, scales of unit curvature, and which unknowns are idle.

    Args:
        sizes: The larger of `|x|` and `|x0|`. A start of zero tells nothing, and counts as 1.
        grad: Zero where a bound leaves nothing to gain.
        is_held: The variables that did not move. `count` is the number of the others.
        tolerable: The decrease that does not matter.
    """
    like, share = tolerable, tolerable / count
    response = jax.tree.map(lambda r, s: r.real.astype(s.dtype), response, lengths)
    slopes = jax.tree.map(jnp.abs, vectors.widen(grad))

    def test_inert(r: Array, g: Array, size: Array) -> Array:
        """Its gradient is rounding, or dies away. A larger scale would only make it drift."""
        least = jnp.maximum(share, noise).astype(r.dtype)
        return (RESOLVED * g <= r) & (r * jnp.maximum(size, 1) <= least)

    def gain(r: Array, g: Array, size: Array) -> Array:
        bound = jnp.where(g == 0, 0, g / r) ** 2 * (energy / count / 2).astype(r.dtype)
        # A gradient that is all rounding changes by its own size, however long the probe.
        linear = g * jnp.maximum(size, 1)
        linear = jnp.where(RESOLVED * linear <= share.astype(r.dtype), 0, linear)
        return jnp.where(RESOLVED * g <= r, jnp.minimum(bound, linear), bound)

    def test_idle(s: Array, r: Array, size: Array, is_held: Any) -> Array:
        move, small = IDLE_MOVE * size, share.astype(r.dtype)
        # An unknown that is zero but for rounding responds to a probe that is far longer than it.
        is_merely_tiny = (s > LARGEST_CHANGE * size) & (r * s > IDLE_MOVE**2 * small)
        return (r / s * move * move <= small) & ~(is_merely_tiny | is_held)

    def change(s: Array, r: Array, is_fixed: Any) -> Array:
        factor = jnp.sqrt((energy / count).astype(s.dtype) / (s * r))
        most = jnp.where(is_fixed, 1, LARGEST_CHANGE).astype(s.dtype)
        return jnp.where(factor > 0, jnp.clip(factor, 1 / LARGEST_CHANGE, most), 1)

    def rounding(energy: Array, s: Array, x: Array) -> Array:
        return energy * ((jnp.finfo(x.dtype).eps * jnp.abs(x)).astype(s.dtype) / s) ** 2

    energies = without(is_held, jax.tree.map(jnp.multiply, lengths, response))
    energy = vectors.sum_of(jnp.asarray, energies, like=like)
    roundings = vectors.sum_of(jnp.asarray, jax.tree.map(rounding, energies, lengths, x), like=like)
    # The terms of f may cancel. Their rounding shows in the curvature, if the precision has room.
    epsilon = vectors.epsilon(x)
    noise = 16 * roundings / (epsilon * count) if epsilon < 1e-10 else 0
    is_inert = jax.tree.map(test_inert, response, slopes, sizes)
    gains = jax.tree.map(gain, response, slopes, sizes)
    is_fixed = jax.tree.map(jnp.logical_or, is_inert, is_held)
    changes = jax.tree.map(change, lengths, response, is_fixed)
    misfits = without(is_held, jax.tree.map(jnp.log, changes))
    # Where a length has been clipped, a balanced probe does not vouch for the scale.
    clips = jax.tree.map(lambda s, old: jnp.log(s / old.astype(s.dtype)), lengths, old_scales)
    clips = without(is_held, clips)
    mean, square = (vectors.sum_of(f, clips, like=like) / count for f in (jnp.asarray, jnp.square))
    is_idle = jax.tree.map(test_idle, lengths, response, sizes, is_held)
    found = Scaling(
        gain=vectors.sum_of(jnp.asarray, gains, like=like),
        energy=energy,
        rounding=roundings,
        imbalance=vectors.sum_of(jnp.square, misfits, like=like) / count + square - mean**2,
        outliers=vectors.sum_of(lambda misfit: misfit > OUTLIER, misfits, like=like),
        idle_slope=vectors.sum_of(
            lambda idle, g, r: jnp.where(idle, g + r, 0), is_idle, slopes, response, like=like
        ),
    )
    scales = vectors.scale(jnp.sqrt(count / energy), jax.tree.map(jnp.multiply, lengths, changes))
    return found, scales, is_idle


def places(model: Vector) -> Vector:
    """For each entry, its position among all the entries."""
    offset = 0

    def leaf(v: Array) -> Array:
        nonlocal offset
        place = jnp.uint32(offset)
        for axis in range(v.ndim):
            stride = jnp.uint32(math.prod(v.shape[axis + 1 :]) % 2**32)
            place += stride * lax.broadcasted_iota(jnp.uint32, v.shape, axis)
        offset = (offset + v.size) % 2**31
        return place

    return jax.tree.map(leaf, model)


def pattern(model: Vector, seed: Array | int) -> Vector:
    """For each entry, a number of either sign and of size 1/4 to 1, by a hash of its place."""

    def real(place: Array, dtype: jnp.dtype) -> Array:
        bits = (place + jnp.uint32(seed) * jnp.uint32(0x7F4A7C15)) * jnp.uint32(0x9E3779B1)
        bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA6B)
        uniform = (bits >> 16).astype(dtype) / 2**15 - 1
        return 0.75 * uniform + jnp.where(uniform < 0, -0.25, 0.25).astype(dtype)

    def leaf(v: Array, place: Array) -> Array:
        first = real(place + 1, v.real.dtype)
        return lax.complex(first, real(~place, v.real.dtype)) if jnp.iscomplexobj(v) else first

    return jax.tree.map(leaf, vectors.widen(model), places(model))
