"""The check of an answer: can any one unknown still gain? It measures, and needs no units.

Move `x` a little at random, by `s`, and let `y` be the change in the gradient. Where f is convex,
Cauchy and Schwarz give `H_ii >= y_i^2 / s.y`, however badly `s` is scaled. So unknown `i` alone can
gain at most `(g_i / y_i)^2 s.y / 2`. The same probes tell the unit that each unknown should have.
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
# A gradient entry above this share of its response is not small. Past a kink it is about a half.
STEEP = 0.25
# An entry that keeps this share of its response over a short probe has met a kink, unless the
# change is within so many roundings of the first gradient, which shows the size of its terms.
KINK, GRADIENT_ROUNDINGS = 0.1, 16
# An entry within this many times its own rounding is nothing else. To tell that, the short probe
# must be this many times shorter, which in float32 it is not: chance would mark sound entries.
OWN_ROUNDINGS, TELLING = 4, 100
# Chance leaves a few of many entries with little response.
STEEP_SHARE = 1e-3
# One round of probes changes a length by at most this factor.
LARGEST_CHANGE = 1e4
# Chance alone makes the mean square of the changes' logarithms about 0.15.
IMBALANCE = 0.6
# Past this many unknowns, responses are kept in 16 bits, which adds least to the peak memory.
FULL_UP_TO = 2**16


class Findings(NamedTuple):
    left: Array
    """An estimate from above of what the unknowns can gain, each alone."""
    steep: Array
    """The share of the gradient's entries that are not small beside their response."""
    energy: Array
    """About `s.y`."""
    rounding: Array
    """What an error of epsilon in each unknown adds to f at a minimum."""
    imbalance: Array
    """How far the lengths were from giving each unknown an equal share of the energy."""


def reach(epsilon: float) -> float:
    """A probe goes this many times as far as the step that is left."""
    return epsilon**-0.25


def no_response(grad: Vector) -> Vector:
    is_full = vectors.size(grad) <= FULL_UP_TO
    zeros = vectors.zeros_like(vectors.widen(grad))
    return jax.tree.map(lambda g: g.real if is_full else g.real.astype(jnp.bfloat16), zeros)


def respond(
    response: Vector, grad: Vector, change: Vector, count: Array, epsilon: float, start_norm: Array
) -> Vector:
    """The largest change in each gradient entry so far, after the probe with `count` to go.

    The last probe is short, and its change is scaled up to match. An entry that is only rounding,
    as that of a global phase is, changes as much as ever, and so is small beside its response.
    Such an entry says nothing of its unit, which a minus sign on the response records.
    """
    rounding, shortening = GRADIENT_ROUNDINGS * epsilon * start_norm, _shortening(epsilon)

    def largest(r: Array, g: Array, y: Array) -> Array:
        y, is_long = jnp.abs(y), count > 1
        is_tiny, is_rough = y <= rounding.astype(y.dtype), y > KINK * r
        is_idle = ~is_long & is_tiny & (is_rough | (y == 0)) & (shortening >= TELLING)
        is_idle &= jnp.abs(g) <= OWN_ROUNDINGS * jnp.maximum(r, y)
        y = jnp.where(is_long | (is_rough & ~is_tiny), y, shortening * y)
        r = jnp.maximum(r, y.astype(r.dtype))
        return jnp.where(is_idle, -r, r)

    return jax.tree.map(largest, response, vectors.widen(grad), change)


def first_probe(lengths: Vector, x: Vector) -> Vector:
    """A move of about these `lengths`, or of enough to change `x`."""

    def visible(length: Array, x: Array) -> Array:
        epsilon = float(jnp.finfo(x.dtype).eps)
        least = max(reach(epsilon), 16) * epsilon * jnp.abs(x).astype(length.dtype)
        return jnp.maximum(length, least)

    lengths = jax.tree.map(visible, lengths, x)
    return jax.tree.map(vectors.stretch, lengths, _pattern(x, PROBES))


def next_probe(probe: Vector, count: Array, epsilon: float) -> Vector:
    """From the probe with `count` to go. After the last comes a vector of the lengths alone."""
    old, new, far = _pattern(probe, count), _pattern(probe, count - 1), _shortening(epsilon)

    def leaf(d: Array, a: Array, b: Array) -> Array:
        return d / a * jnp.where(count > 2, b, jnp.where(count == 2, b / far, far))

    return jax.tree.map(leaf, probe, old, new)


def read(
    lengths: Vector,
    response: Vector,
    x: Vector,
    grad: Vector,
    is_held: Vector,
    size: Array | int,
    tolerable: Array,
) -> tuple[Findings, Vector]:
    """What a round of probes of these `lengths` found, and lengths that are better balanced.

    `grad` is zero where a bound leaves nothing to gain. A variable that is held did not move,
    and `size` counts the others.
    """
    like = tolerable
    signed = vectors.cast_like(response, lengths)
    response = jax.tree.map(jnp.abs, signed)

    def ratio(s: Array, r: Array, x: Array, g: Array) -> Array:
        # One that heads for infinity is never small beside its response, but has nothing to gain.
        g, x = jnp.abs(g), jnp.abs(x).astype(s.dtype)
        is_over = (g > STEEP * r) & (g * s < r * x) & (g * x < (tolerable / size).astype(s.dtype))
        return jnp.where((g == 0) | is_over, 0, g / r)

    def rounding(energy: Array, s: Array, x: Array) -> Array:
        return energy * ((jnp.finfo(x.dtype).eps * jnp.abs(x)).astype(s.dtype) / s) ** 2

    def change(s: Array, r: Array, ratio: Array, is_held: Any) -> Array:
        factor = jnp.sqrt((energy / size).astype(s.dtype) / (s * jnp.abs(r)))
        # A long unit would turn an entry that is only rounding into long steps.
        is_idle = (r < 0) | ((ratio == 0) & (r == 0))
        most = jnp.where(is_held | is_idle, 1, LARGEST_CHANGE).astype(s.dtype)
        return jnp.where(factor > 0, jnp.clip(factor, 1 / LARGEST_CHANGE, most), 1)

    energies = without(is_held, jax.tree.map(jnp.multiply, lengths, response))
    energy = vectors.sum_of(jnp.asarray, energies, like=like)
    ratios = jax.tree.map(ratio, lengths, response, x, grad)
    changes = jax.tree.map(change, lengths, signed, ratios, is_held)
    misfits = without(is_held, jax.tree.map(jnp.log, changes))
    findings = Findings(
        left=vectors.sum_of(jnp.square, ratios, like=like) / size * energy / 2,
        steep=vectors.sum_of(lambda ratio: ratio > STEEP, ratios, like=like) / size,
        energy=energy,
        rounding=vectors.sum_of(
            jnp.asarray, jax.tree.map(rounding, energies, lengths, x), like=like
        ),
        imbalance=vectors.sum_of(jnp.square, misfits, like=like) / size,
    )
    return findings, jax.tree.map(jnp.multiply, lengths, changes)


def _shortening(epsilon: float) -> float:
    """The short probe still goes a few times as far as the step that is left, and changes `x`."""
    return max(reach(epsilon) / 4, 1)


def _pattern(model: Vector, count: Array | int) -> Vector:
    """For each entry, a number of either sign and of size 1/4 to 1, by a hash of its place."""
    offset = 0

    def real(shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
        nonlocal offset
        place = jnp.uint32(offset + 1) + jnp.uint32(count) * jnp.uint32(0x7F4A7C15)
        for axis in range(len(shape)):
            stride = jnp.uint32(math.prod(shape[axis + 1 :]) % 2**32)
            place += stride * lax.broadcasted_iota(jnp.uint32, shape, axis)
        offset = (offset + math.prod(shape)) % 2**31
        bits = place * jnp.uint32(0x9E3779B1)
        bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA6B)
        uniform = (bits >> 16).astype(dtype) / 2**15 - 1
        return 0.75 * uniform + jnp.where(uniform < 0, -0.25, 0.25).astype(dtype)

    def leaf(v: Array) -> Array:
        parts = [real(v.shape, v.real.dtype) for _ in range(1 + jnp.iscomplexobj(v))]
        return lax.complex(*parts) if jnp.iscomplexobj(v) else parts[0]

    return jax.tree.map(leaf, vectors.widen(model))
