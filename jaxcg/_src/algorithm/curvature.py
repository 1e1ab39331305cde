"""A dense inverse Hessian `P = scale B'B` that learns from steps, and can be measured outright.

The rows of `B` are directions that are conjugate, and of equal curvature, as far as is known. The
BFGS update of `P` is a rank-one change of `B` (Powell, 1987), so `P` stays positive definite and
rounding sees only the square root of its condition number.

A *sweep* makes that same update for a short probe along each row in turn, without moving `x`. That
is Gram-Schmidt in the Hessian's inner product: after n gradients `P` is the inverse Hessian, with
no second derivative taken and nothing factorised.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm.memory import LARGEST_BOOST, Base, Pair, Shaped, times
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# A Hessian is soon out of date on a steep wall. So a sweep waits for this many steps along which
# the curvature changed by at most this share,
STEADY_STEPS, STEADY_CHANGE = 2, 0.1
# and ends at a negative curvature of this share of the one expected, where Newton's step is wild.
CONCAVE = 1e-3
# A probe aims for this share of a recent step's decrease, too little for the Hessian to change.
PROBE_SHARE = 1e-4
# It is repeated once if it finds this many times the curvature expected, or so few epsilons of it,
SURPRISE = 1e4
# at one of these multiples of its length. The shorter goes the other way, in case of a NaN.
SHORTER, LONGER = -0.03, 1e3
# Past this epsilon, rounding leaves a measured matrix too small, which hides the decrease left.
# So a probe may be this much longer, and later steps may still enlarge the matrix by this.
COARSE, COARSE_PROBE, COARSE_BOOST = 1e-10, 30.0, 4.0
# The first pair's scale fits the stiffest direction, so the others start this much larger.
SEED = 3.0
# Negative curvature counts by its size, but says too little to lengthen a row more than this.
LONGEST_CONCAVE_ROW = 10.0


class Survey(NamedTuple):
    """What the matrix needs to know of the solve, to be measured."""

    begins: Array
    """Whether a sweep begins now."""
    nfev: Array
    value: Array
    step: Array
    decrease: Array
    """Those of the last search."""
    noise: Array
    """The least `s.y` that rounding does not hide."""
    longest: Array
    """The longest probe, which matters where f is flat."""
    epsilon: float
    pinned: Any = None
    """Under bounds, which variables lie on one. A sweep leaves them out."""


def longest_probe(x_size: Array, x_epsilon: float, epsilon: float) -> Array:
    return (COARSE_PROBE if epsilon > COARSE else 1) * x_epsilon ** (1 / 3) * x_size


class Factor(NamedTuple):
    basis: Array
    """B"""
    scale: Array
    """Zero until the first pair."""
    heading: Array
    """The coordinates `u` of the search direction `d = -B'u`."""
    row: Array
    """The row that is being probed, or n between sweeps."""
    stretch: Array
    """For a repeated probe, its length over the usual one. Else 1."""
    pace: Array
    """The largest recent decrease."""
    swept_nfev: Array
    """When the last sweep ended, or zero."""
    swept_value: Array
    steady: Array
    """Steps in a row along which the curvature hardly changed."""

    @classmethod
    def empty(cls, grad: Vector, like: Array) -> "Factor":
        size, zero = vectors.size(grad), jnp.zeros((), like.dtype)
        basis, heading = jnp.eye(size, dtype=like.dtype), jnp.zeros(size, like.dtype)
        return cls(
            basis,
            zero,
            heading,
            jnp.int32(size),
            zero + 1,
            zero,
            jnp.int32(0),
            zero + jnp.inf,
            jnp.int32(0),
        )

    @property
    def size(self) -> int:
        return len(self.heading)

    @property
    def is_sweeping(self) -> Array:
        return self.row < self.size

    def is_due(self, nfev: Array) -> Array:
        """Whether enough was spent without a sweep to pay for one."""
        later = self.swept_nfev + 6 * self.size + 20
        is_paid = nfev >= jnp.where(self.swept_nfev > 0, later, (self.size + 3) // 4 + 3)
        return is_paid & (self.steady >= STEADY_STEPS)

    def update(self, pair: Pair, base: Base) -> tuple["Factor", Shaped]:
        """Learn `pair`. Then shape its gradient, or name the next probe. `base` is the identity."""
        survey = pair.survey
        is_steady = jnp.abs(pair.step - survey.step) <= STEADY_CHANGE * survey.step
        learnt = self._learn(pair)._replace(
            pace=jnp.where(self.is_sweeping, self.pace, jnp.fmax(survey.decrease, self.pace / 2)),
            steady=jnp.where(is_steady, self.steady + 1, 0),
            swept_nfev=jnp.where(survey.begins, survey.nfev + self.size, self.swept_nfev),
            swept_value=jnp.where(survey.begins, survey.value, self.swept_value),
        )
        factor = learnt._choose_row(survey, pair.is_usable)
        return factor, factor._shape(pair.grad, survey)

    def _learn(self, pair: Pair) -> "Factor":
        """Make every row conjugate to the move `s = B'v`, and give `v` the curvature found."""
        survey, is_probe, sy = pair.survey, self.is_sweeping, pair.curvature
        s, y = (vectors.flatten(vector, sy.dtype) for vector in (pair.move, pair.change))
        v, w = pair.step * self.heading, times(self.basis, y)
        vv, ww, vw = jnp.sum(v * v), jnp.sum(w * w), jnp.sum(v * w)

        learns = jnp.where(is_probe, sy != 0, sy > 0) & jnp.isfinite(sy * ww) & (vv > 0)
        scale = jnp.where((self.scale == 0) & learns, SEED * sy / ww, self.scale)
        found = jnp.abs(sy) * scale / vv  # the curvature, over what P expected
        is_long = ~(found < SURPRISE) | ~jnp.isfinite(ww)
        is_short = (found < SURPRISE * survey.epsilon) & (4 * jnp.sum(s * s) < survey.longest**2)
        repeats = is_probe & (is_long | is_short) & (self.stretch == 1)
        learns &= ~repeats
        row = jnp.where(is_probe & ~repeats, self.row + 1, self.row)
        is_concave = is_probe & learns & (sy < 0) & (found > CONCAVE)

        # BFGS is slow to enlarge a matrix that is too small, so scale it up (Oren and Luenberger).
        # Not a well measured one, which that would spoil in every other direction.
        measured = COARSE_BOOST if survey.epsilon > COARSE else 1
        most = jnp.where(self.swept_nfev > 0, measured, LARGEST_BOOST)
        is_boosted = learns & ~is_probe & (self.scale > 0)
        boost = jnp.where(is_boosted, jnp.sqrt(jnp.clip(1 / found, 1, most)), 1)
        length = jnp.maximum(1 / jnp.sqrt(found), 16 * survey.epsilon * boost)
        length = jnp.where(sy > 0, length, jnp.minimum(length, LONGEST_CONCAVE_ROW))
        conjugate = jnp.where(sy > 0, boost * (vw / vv * v - w) / sy, 0)
        weights = jnp.where(learns, conjugate + (length - boost) / vv * v, 0)
        return self._replace(
            basis=boost * self.basis + weights[:, None] * jnp.where(learns, s, 0)[None, :],
            scale=scale,
            heading=self.heading / jnp.where(learns, length, 1),
            row=jnp.where(is_concave, self.size, row),
            stretch=jnp.where(repeats, jnp.where(is_short, LONGER, SHORTER), 1).astype(sy.dtype),
        )

    def _choose_row(self, survey: Survey, is_usable: Array) -> "Factor":
        index = jnp.arange(self.size, dtype=jnp.int32)
        row = jnp.where(survey.begins, 0, self.row)
        diagonal, starts_over = jnp.ones_like(self.heading), ~is_usable
        if survey.pinned is not None:
            pinned = vectors.flatten(survey.pinned, self.basis.dtype) > 0
            row = jnp.min(jnp.where((index >= row) & ~pinned, index, self.size))
            # From the axes, no probe has a part along a pinned variable.
            unmixes = survey.begins & jnp.any(pinned)
            diagonal = jnp.where(unmixes, jnp.sqrt(jnp.sum(self.basis**2, axis=0)), 1)
            starts_over |= unmixes
        basis = jnp.where(
            starts_over,
            jnp.where(index[:, None] == index[None, :], diagonal[None, :], 0),
            self.basis,
        )
        return self._replace(basis=basis, scale=jnp.where(is_usable, self.scale, 0), row=row)

    def _shape(self, grad: Vector, survey: Survey) -> Shaped:
        """`P g`, or in a sweep the next probe, turned downhill."""
        projection = times(self.basis, vectors.flatten(grad, self.basis.dtype))
        reach = jnp.sqrt(jnp.maximum(PROBE_SHARE * self.pace, survey.noise) * self.scale)
        is_row = jnp.arange(self.size, dtype=jnp.int32) == self.row
        probe = jnp.where(is_row, jnp.where(projection < 0, -reach, reach) * self.stretch, 0)
        newton = jnp.where(self.scale == 0, 1, self.scale) * projection
        coordinates = jnp.where(self.is_sweeping, probe, newton)
        shaped = times(self.basis, coordinates, axis=0)
        shrink = jnp.minimum(1, survey.longest / jnp.sqrt(jnp.sum(shaped * shaped)))
        shrink = jnp.where(self.is_sweeping & (shrink > 0), shrink, 1)
        coordinates, shaped = shrink * coordinates, vectors.unflatten(shrink * shaped, grad)
        return Shaped(shaped, jnp.sum(coordinates * projection), coordinates)
