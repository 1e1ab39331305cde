"""Solve by forming the Hessian, in a basis that makes it the identity.

Along a free scale, phase or rotation the curvature is zero at the minimum, but at the solve's
answer it is as large as the gradient, and a true curvature may be far smaller than that. What tells
them apart is a Newton step, under which only the first vanishes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_factor, cho_solve

from jaxcg._src.derivatives import reals
from jaxcg._src.derivatives.hessian import blocks
from jaxcg._src.derivatives.hessian.surface import Surface
from jaxcg._src.derivatives.reals import Reals
from jaxcg._src.support import vectors

# Each product that runs beside another needs its own copy of the objective's intermediate arrays.
PRODUCTS_AT_ONCE = 8
# A direction is flat if a Newton step divides its curvature by more than this. At the minimum of
# x^4, or of any higher power, the divisor is less than e.
COLLAPSE = 5
# It is also flat if rounding alone changes its curvature by this share, in one of so many samples.
NOISE = 0.3
SAMPLES = 4


class _Frame(NamedTuple):
    """Directions in which the Hessian at `point` is diagonal."""

    point: Array
    units: Array
    """The move in each variable along which the curvature is 1."""
    basis: Array
    """The directions as columns, in those units."""
    curvatures: Array
    """1 or -1, unless rounding hides the curvature."""


def solve(surface: Surface, b: Reals) -> Reals:
    """The least `v` that solves for the part of `b` that is not flat, if that is nearly all."""
    x = ravel_pytree(surface.x)[0]
    frame = _find_frame(surface, x)

    def sample(seed: Array) -> Array:
        """At `x`, and then at the frame's point, with other rounding errors each time."""
        jitter = 2 * surface.epsilon * reals.noise([x], seed)[0]
        point = jnp.where(seed == 0, x, frame.point + jitter * frame.point)
        length = 1 + 0.37 * seed.astype(x.dtype)
        return _hessian(surface, point, length * frame.units[:, None] * frame.basis) / length**2

    samples = lax.map(sample, jnp.arange(1 + SAMPLES, dtype=jnp.int32))
    hessian, diagonals = samples[0], jax.vmap(jnp.diagonal)(samples)
    is_flat = (jnp.abs(frame.curvatures) < 0.999) | (jnp.abs(diagonals[0]) > COLLAPSE)
    is_flat |= jnp.any(jnp.abs(diagonals[1:] - frame.curvatures) > NOISE, axis=0)
    is_firm = ~is_flat & (frame.curvatures > 0) & (diagonals[0] > 0)
    firm = jnp.where(is_firm, frame.basis, 0)

    right, unravel = ravel_pytree(b)
    right *= frame.units
    size = jnp.max(jnp.abs(right))
    right /= jnp.where(size == 0, 1, size)  # so that no square overflows or vanishes
    parts = _dot(right, frame.basis)
    weights = _solve_within(is_firm, hessian, parts)
    v = _dot(firm, weights)

    # The flat directions turn a little on the way from `x` to the frame's point.
    turn = _norm(jnp.where(is_firm, hessian, 0), axis=1) * _norm(weights)
    allowed = surface.tolerance * _norm(right) * _norm(frame.basis, axis=0) + 3 * turn
    is_good = jnp.all(is_firm | (jnp.abs(parts) <= allowed))
    error = _dot(firm, _dot(samples[1] - samples[2], weights)) / 2
    is_good &= _norm(error) <= surface.tolerance * _norm(v)
    # Reverse mode solves for the cotangent, and loses as much in its product with `v`. So this is
    # measured against `b`, however large `v` is.
    amplified = surface.epsilon * _dot(firm, _dot(jnp.abs(right), jnp.abs(firm)))
    is_good &= _norm(amplified) <= surface.tolerance / 2 * _norm(right)
    is_good &= jnp.all(jnp.isfinite(samples))
    return unravel(jnp.where(is_good, size * frame.units * _shorten(frame, is_flat, v), jnp.nan))


def _find_frame(surface: Surface, x: Array) -> _Frame:
    """Diagonalise the Hessian at `x`, take a Newton step, and diagonalise it again.

    The second time, the products are taken along the first directions. For a sum of squares that
    resolves curvatures far below the rounding error of the Hessian's entries.
    """

    def improve(index: Array, frame: _Frame) -> _Frame:
        is_first = index == 0
        hessian = _hessian(surface, frame.point, frame.units[:, None] * frame.basis)
        diagonal = jnp.abs(jnp.diagonal(hessian))
        scales = jnp.where(is_first & (diagonal > 0), lax.rsqrt(diagonal), 1)
        hessian = scales[:, None] * hessian * scales
        values, directions = _factorise(_eigh, jnp.where(jnp.isfinite(hessian), hessian, 0))
        floor = 4 * surface.epsilon * jnp.maximum(jnp.max(jnp.abs(values)), 1)
        sizes = jnp.maximum(jnp.abs(values), floor)
        basis = _dot(frame.basis, directions * lax.rsqrt(sizes))
        frame = _Frame(frame.point, frame.units * scales, basis, values / sizes)

        def prepare_second() -> _Frame:
            # Stretched only half way, or the flat directions would mix with all the others.
            return frame._replace(point=_polish(surface, frame, values), basis=basis * sizes**0.25)

        return lax.cond(is_first, prepare_second, lambda: frame)

    ones = 1 + vectors.zeros_like(x)
    return lax.fori_loop(0, 2, improve, _Frame(x, ones, jnp.diag(ones), ones))


def _polish(surface: Surface, frame: _Frame, values: Array) -> Array:
    """Of the Newton steps that leave out the least curvatures, take the one that does best."""
    x, units, basis, _ = frame
    unravel = ravel_pytree(surface.x)[1]

    def slopes(point: Array) -> Array:
        return units * ravel_pytree(surface.expand(unravel(point))[0])[0]

    def attempt(best: Any, least: Array) -> tuple[Any, None]:
        point, steepness, parts = best
        # A long step corrects nothing, and may reach a point where the objective raises.
        is_short = jnp.abs(parts) * _norm(basis, axis=0) <= 0.1 * _norm(x / units)
        trial = x - units * _dot(basis, jnp.where((values > least) & is_short, parts, 0))
        gradient = slopes(trial)
        new = jnp.sum(jnp.abs(gradient))
        parts = jnp.where(least == jnp.inf, _dot(gradient, basis), parts)
        return (jnp.where(new < steepness, trial, point), jnp.fmin(new, steepness), parts), None

    # The first attempt stays at `x`, and finds its gradient.
    cutoffs = [
        c for c in (jnp.inf, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9) if c > 100 * surface.epsilon
    ]
    zeros = vectors.zeros_like(x)
    return lax.scan(attempt, (x, zeros[0] + jnp.inf, zeros), jnp.array(cutoffs, x.dtype))[0][0]


def _hessian(surface: Surface, point: Array, basis: Array) -> Array:
    """The Hessian at `point` between the columns of `basis`."""
    unravel = ravel_pytree(surface.x)[1]
    product = surface.expand(unravel(point))[1]
    n = len(point)
    count = -(-n // PRODUCTS_AT_ONCE)
    # Padded, since a last block of another size would compile the product again.
    rows = jnp.pad(basis.T, ((0, -n % count), (0, 0))).reshape(count, -1, n)
    images = lax.map(jax.vmap(lambda v: ravel_pytree(product(unravel(v)))[0]), rows)
    hessian = _dot(images.reshape(-1, n)[:n], basis)
    return (hessian + hessian.T) / 2


def _shorten(frame: _Frame, is_flat: Array, v: Array) -> Array:
    """Add flat directions until `v` is least in the user's units, where rounding allows that."""
    units = frame.units / jnp.max(frame.units)
    flat = frame.basis / _norm(units[:, None] * frame.basis, axis=0)
    plain = units[:, None] * flat
    shift = _dot(flat, _solve_within(is_flat, _dot(plain.T, plain), _dot(units * v, plain)))
    return jnp.where(_norm(shift) <= 10 * _norm(v), v - shift, v)


def _solve_within(is_kept: Array, matrix: Array, right: Array) -> Array:
    """Solve with some rows and columns of a matrix, which must be positive definite there."""
    kept = jnp.where(is_kept[:, None] & is_kept, matrix, jnp.eye(len(right), dtype=right.dtype))
    return _dot(_factorise(_invert, kept), jnp.where(is_kept, right, 0))


def _eigh(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.eigh(matrix))


def _invert(matrix: Array) -> Array:
    return cho_solve(cho_factor(matrix), jnp.diag(jnp.ones_like(matrix[0])))


def _factorise(function: Callable[[Array], Any], matrix: Array) -> Any:
    """On a CPU, a batch of factorisations waits for threads, so two batches can wait for ever."""
    return lax.platform_dependent(matrix, cpu=blocks.at_most(1, function), default=function)


def _dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _norm(array: Array, axis: int | None = None) -> Array:
    return jnp.sqrt(jnp.sum(array * array, axis))
