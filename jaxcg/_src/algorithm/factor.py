"""A dense inverse Hessian `P = B'B` that learns from steps, and can be measured outright.

The rows of `B` are directions that are conjugate, and of unit curvature, as far as is known. The
BFGS update of `P` is a rank-one change of `B` (Powell, 1987), so `P` stays positive definite and
rounding sees only the square root of its condition number.

A *sweep* makes that same update for a short probe along each row in turn, without moving `x`. That
is Gram-Schmidt in the Hessian's inner product: after n gradients `P` is the inverse Hessian, with
no second derivative taken and nothing factorised.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm.memory import LARGEST_BOOST, Base, Memory, Pair, Shaped, times
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# The first pair's scale fits the stiffest direction, so the others start this much larger.
SEED = 3.0
# A probe is repeated once if it finds this many times the curvature expected, or so few epsilons
# of it, or less than the share FAINT. What is still as faint at the second length is rounding.
SURPRISE, FAINT = 1e4, 1e-9
# The shorter probe goes the other way, in case of a NaN or a bound.
SHORTER, LONGER = -0.03, 1e3
# A sweep ends at a negative curvature of this share of the one expected: Newton's step is wild.
CONCAVE = 1e-3
# Past this epsilon, rounding leaves a measured matrix too small, so steps may still enlarge it.
COARSE, COARSE_BOOST = 1e-10, 4.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factor(Memory):
    basis: Array
    """B"""
    heading: Array
    """The coordinates `u` of the search direction `d = B'u`."""
    row: Array
    """The row that is being probed, or n between sweeps."""
    retrial: Array
    """For a repeated probe, its length over the usual one. Else 1."""
    reach: Array
    """The usual length of a probe, as a multiple of its row. Zero until the first sweep."""
    scales: Array
    """The diagonal from which B began. Along a flat direction, x stays put in this metric."""
    skipped: Array | None
    """The rows that this sweep leaves out, since their variables lie on a bound."""
    epsilon: float = dataclasses.field(metadata={"static": True})

    # A sweep waits for steps along which the curvature changed by less than about a tenth.
    QUADRATIC = 0.03
    IS_EXACT_ON_QUADRATICS = False  # a sweep is cheaper

    @classmethod
    def empty(cls, grad: Vector, like: Array, epsilon: float, has_bounds: bool) -> "Factor":
        size, zero = vectors.size(grad), jnp.zeros((), like.dtype)
        basis, line = jnp.eye(size, dtype=like.dtype), jnp.zeros(size, like.dtype)
        skipped = jnp.zeros(size, bool) if has_bounds else None
        return cls(basis, line, jnp.int32(size), zero + 1, zero, line + 1, skipped, epsilon)

    @property
    def rows(self) -> int:
        return self.heading.shape[-1]

    @property
    def is_sweeping(self) -> Array:
        return self.row < self.rows

    @property
    def factor(self) -> Array:
        return self.basis

    def scales_of(self, model: Vector) -> Vector:
        """The root of the diagonal of `P`, shaped like `model`."""
        lengths = jnp.sqrt(jnp.sum(self.basis**2, axis=0))
        return jax.tree.map(jnp.abs, vectors.unflatten(lengths, vectors.widen(model)))

    def cleared(self, scales: Vector, direction: Vector, norm_squared: Array) -> "Factor":
        dtype = self.basis.dtype
        both_parts = jax.tree.map(
            lambda u, d: jax.lax.complex(u, u) if jnp.iscomplexobj(d) else u, scales, direction
        )
        scales = vectors.flatten(both_parts, dtype)
        return dataclasses.replace(
            self,
            basis=jnp.eye(self.rows, dtype=dtype) * scales[None, :],
            heading=vectors.flatten(direction, dtype) / scales,
            reach=jnp.zeros_like(self.reach),
            scales=scales,
        )

    def sweep(self, reach: Array, is_pinned: Vector, grad: Vector) -> tuple["Factor", Vector]:
        """Begin a sweep, and give its first probe. With variables pinned, B must be diagonal."""
        skipped = None if is_pinned is None else vectors.flatten(is_pinned, reach.dtype) > 0
        begun = dataclasses.replace(self, reach=reach, skipped=skipped)
        row = begun._first_from(jnp.zeros_like(self.row))
        heading = jnp.where(self._indices == row, reach, 0)
        probe = vectors.unflatten(times(self.basis, heading, axis=0), grad)
        return dataclasses.replace(begun, row=row, heading=heading), probe

    def update(self, pair: Pair, base: Base, old_squared: Array) -> tuple["Factor", Shaped]:
        """Learn `pair`. Then shape its gradient, or in a sweep name the next probe."""
        new, learns = self._learn(pair)
        projection = times(new.basis, vectors.flatten(pair.grad, new.basis.dtype))
        probe = jnp.where(self._indices == new.row, new.reach * new.retrial, 0)
        coordinates = jnp.where(new.is_sweeping, -probe, projection)
        vector = vectors.unflatten(times(new.basis, coordinates, axis=0), pair.grad)
        squared = jnp.sum(projection * projection)
        shaped = Shaped.by_secant(
            vector, squared, pair, learns | (~pair.is_first & (pair.length > 0))
        )
        is_step = learns & ~self.is_sweeping
        return new, shaped._replace(coordinates=coordinates, has_products=is_step)

    def turned(self, shaped: Shaped, beta: Array) -> "Factor":
        assert shaped.coordinates is not None
        return dataclasses.replace(self, heading=beta * self.heading - shaped.coordinates)

    @property
    def _indices(self) -> Array:
        return jnp.arange(self.rows, dtype=jnp.int32)

    def _first_from(self, row: Array) -> Array:
        if self.skipped is None:
            return row
        return jnp.min(jnp.where((self._indices >= row) & ~self.skipped, self._indices, self.rows))

    def _learn(self, pair: Pair) -> tuple["Factor", Array]:
        """Make every row conjugate to the move `s = B'v`, and give `v` the curvature found."""
        is_probe, sy = self.is_sweeping, pair.curvature
        s, y = (vectors.flatten(vector, sy.dtype) for vector in (pair.move, pair.change))
        v = pair.length * self.heading
        vv = jnp.sum(v * v)
        found = jnp.abs(sy) / vv  # the curvature, over what P expected

        is_faint = found * jnp.abs(self.retrial) < max(SURPRISE * self.epsilon, FAINT)
        is_wild = ~(found < SURPRISE) | pair.is_bent
        repeats = is_probe & (is_faint | is_wild) & (self.retrial == 1)
        # Rows are made orthogonal to a flat one instead, so that no step drifts along it.
        is_flat = is_probe & is_faint
        w = times(self.basis, jnp.where(is_flat, s / self.scales / self.scales, y))
        vw, ww = jnp.sum(v * w), jnp.sum(w * w)
        is_convex = is_flat | (sy > 0)
        learns = (is_convex | is_probe) & ~repeats & jnp.isfinite(found + ww) & (ww > 0)

        # Enlarging a well measured matrix would spoil it in every other direction.
        measured = COARSE_BOOST if self.epsilon > COARSE else 1
        boost = jnp.clip(1 / found, 1, jnp.where(self.reach > 0, measured, LARGEST_BOOST))
        boost = vectors.select(pair.is_bent, jnp.ones_like(boost), boost)  # s is not B'v
        boost = jnp.where(pair.is_first, SEED * sy / ww, boost)
        boost = jnp.sqrt(jnp.where(learns & ~is_probe, boost, 1))
        length = jnp.maximum(jax.lax.rsqrt(found), 16 * self.epsilon * boost)
        length = jnp.where(learns & ~is_flat, length, 1)
        conjugate = boost * (vw / vv * v - w) / jnp.where(is_flat, vw, sy)
        weights = jnp.where(is_convex, conjugate, 0) + (length - boost) / vv * v
        basis = jnp.where(learns, boost * self.basis + weights[:, None] * s[None, :], self.basis)

        row = self._first_from(jnp.where(is_probe & ~repeats, self.row + 1, self.row))
        row = jnp.where(learns & ~is_convex & (found > CONCAVE), self.rows, row)
        retrial = jnp.where(repeats, jnp.where(is_wild, SHORTER, LONGER), 1).astype(sy.dtype)
        heading = self.heading / length
        new = dataclasses.replace(self, basis=basis, heading=heading, row=row, retrial=retrial)
        return new, learns
