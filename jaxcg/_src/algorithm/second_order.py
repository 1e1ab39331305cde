"""The second-order test of an answer: look for a narrow valley, or for negative curvature.

It runs linear conjugate gradients on the diagonally scaled Hessian, with gradient differences for
the products. The right-hand side is the gradient plus a random vector, so a saddle shows even where
the gradient is zero. `x` does not move, so its rounding blocks nothing. The test stops at the first
direction that promises a decrease. It only proposes that direction, and f decides.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import scaling
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# A gradient of exactly zero mostly comes of a symmetry, so a saddle is then worth a longer look.
MOST_PROBES, MOST_IF_STATIONARY = 16, 256
# The residual's entries start near 1. A flat or concave direction keeps its part of the residual,
# so once the whole norm is below this, there is probably none.
SMALL_RESIDUAL = 3e-3
# A step of this size against a direction's image lowers its curvature, for eigenvalues up to 10.
SHARPENING = 0.1


class Test(NamedTuple):
    """The scalars of the test. Norms are in scaled variables."""

    energy: Array
    """The square of a probe's norm, which is its `s.y` where the curvature is 1."""
    noise: Array
    """The error that rounding leaves in `s.y`."""
    faint: Array
    """The `s.y` of either sign that the bend of a flat valley may cause."""
    tolerable: Array
    """The decrease that is not worth proposing."""
    refuted: Array
    """The same for a slope alone. It is zero until a search has failed to deliver."""
    residual_squared: Array
    direction_squared: Array
    slope: Array
    """g.s, of the latest probe."""
    curvature: Array
    """Its s.y."""
    reach: Array
    most_reach: Array
    """How many times as long as at first the probes now are, and may become."""

    @property
    def length(self) -> Array:
        """The multiple of the direction that makes a probe."""
        return self.reach * jnp.sqrt(self.energy / self.direction_squared)

    @property
    def newton_step(self) -> Array:
        """As a multiple of the latest probe. If its curvature is lost in noise, it is too short."""
        return -self.slope / jnp.maximum(jnp.abs(self.curvature), self.noise)

    @property
    def gain(self) -> Array:
        """The decrease predicted for that step."""
        return -0.5 * self.slope * self.newton_step

    @property
    def is_clearly_concave(self) -> Array:
        return self.curvature < -self.faint * self.reach**2

    @property
    def is_flat(self) -> Array:
        return jnp.abs(self.curvature) <= self.noise

    @property
    def proposes(self) -> Array:
        """Where the curvature is lost in noise, a slope that is not may hide any decrease."""
        is_sloping = (self.curvature <= self.noise) & (jnp.abs(self.slope) > self.noise)
        is_sloping &= ~self.is_clearly_concave
        return (self.gain > self.tolerable) | (is_sloping & (self.gain > self.refuted))

    @property
    def is_concave(self) -> Array:
        return (self.curvature < -self.noise) & ~self.proposes


def budget(size: int, is_stationary: Array) -> Array:
    """The most probes. In floating point, conjugate gradients may need more than `size` steps."""
    most, usual = min(2 * size, MOST_IF_STATIONARY), min(size, MOST_PROBES)
    return jnp.where(is_stationary, jnp.int32(most), jnp.int32(usual))


def random_part(x: Vector) -> Vector:
    """With too few probes for every direction, it favours smooth ones, which are often flattest."""
    pattern = scaling.pattern(x, 0)
    if vectors.size(x) <= MOST_PROBES:
        return pattern
    return jax.tree.map(lambda v: jnp.where(v.real < 0, -v, v), pattern)


def begin(grad: Vector, scales: Vector, signs: Vector, like: Array) -> tuple[Vector, Array]:
    """The first residual and its squared norm. `signs` is the random part."""
    downhill = vectors.multiply(scales, jax.tree.map(jnp.negative, grad))
    weight = jnp.sqrt(vectors.size(grad) / vectors.dot(downhill, downhill, like))
    residual = vectors.move(signs, jnp.where(weight < jnp.inf, weight, 0), downhill)
    return residual, vectors.dot(residual, residual, like)


def advance(
    test: Test,
    residual: Vector,
    direction: Vector,
    scales: Vector,
    grad: Vector,
    move: Vector,
    change: Vector,
    to_go: Array,
) -> tuple[Test, Vector, Vector, Array]:
    """Learn from a probe. Returns the residual, the direction and the probes left to go too.

    If the test has ended, the direction is still that of this probe, and `test` describes it.
    """
    like = test.energy
    slope, curvature = (vectors.dot(v, move, like) for v in (grad, change))
    test, image = test._replace(slope=slope, curvature=curvature), vectors.multiply(scales, change)
    has_ended = ~(curvature > test.noise) | test.proposes

    # The first direction that is not convex has little curvature. If the Hessian is indefinite,
    # a step against the direction's image adds more.
    sharper = test._replace(curvature=curvature - SHARPENING * vectors.dot(image, image, like))
    is_concave = has_ended & ~test.proposes & sharper.is_concave
    # The first curvature that is lost in rounding is measured again, by a much longer probe.
    repeats = test.is_flat & (test.reach < test.most_reach) & ~test.proposes & ~is_concave
    reach = jnp.where(repeats, test.most_reach, 1)
    last = test._replace(
        curvature=jnp.where(is_concave, sharper.curvature, curvature),
        reach=reach * test.reach,
        noise=reach * test.noise,
    )
    against = jnp.where(is_concave, -SHARPENING / test.length, 0)
    sharpened = vectors.move(direction, against, vectors.multiply(scales, image))

    step = jnp.where(has_ended, 0, test.residual_squared * test.length / curvature)
    residual = vectors.move(vectors.cast_like(residual, change), -step, image)
    squared = vectors.dot(residual, residual, like)
    beta = squared / test.residual_squared
    turned = vectors.move(vectors.multiply(scales, residual), beta, direction)
    goes_on = test._replace(
        residual_squared=squared, direction_squared=squared + beta**2 * test.direction_squared
    )
    has_ended |= ~(squared > SMALL_RESIDUAL**2)
    test, direction = vectors.select(has_ended, (last, sharpened), (goes_on, turned))
    to_go = jnp.where(repeats, to_go + 1, jnp.where(has_ended, 0, to_go))
    return test, scaling.compact(residual), direction, to_go
