"""Whether a solve has converged or stalled, judged over whole stretches of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm.limits import Limits
from jaxcg._src.algorithm.status import Status

# A decrease is negligible below this share of |f|, or epsilon if that is less. Slopes see well
# below the rounding of f, so where steps are cheap or the gradient is large, this share of that.
NEGLIGIBLE, FINER = 1e-9, 1e-3
# What no search could gain is tolerable up to this share of |f|, or a few epsilons of it.
TOLERABLE = 1e-11
# f has vanished at this share of its fall. It is then enough that progress has slowed to a creep,
# or further down that steps are this small beside x.
VANISHED, TINY_STEP = 1e-13, 2e-5
# The steps without a lower value or a halved gradient that make a stall, once rounding hides the
# decrease, and before. Progress comes in bursts, so a share of all steps so far is added.
PATIENCE, LONG_PATIENCE = 8, 40


class Record(NamedTuple):
    """Where a solve began, and the best that it has done."""

    start_value: Array
    start_norm: Array
    start_size: Array
    """The norm of x0."""
    value: Array
    norm: Array
    nit: Array
    """When either was last bettered."""


class Progress(NamedTuple):
    """Where a solve stands at a decision."""

    value: Array
    predicted: Array
    """The decrease predicted for the next trial."""
    sensitivity: Array
    """`sum(abs(x g))`. Times epsilon, it bounds how much f changes when x is rounded."""
    record: Record
    has_converged: Array
    has_vanished: Array
    """Whether f is nothing beside its fall, and the gradient is small."""
    has_reached_zero: Array
    """Whether it has converged because f is as good as zero."""
    has_stalled: Array
    is_rounding: Array
    """Whether the predicted decrease is one that rounding could hide."""
    patience: Array
    goal: Array
    """The predicted decrease at which to look again."""
    negligible: Array
    """The decrease that the descent does not pursue."""
    tolerable: Array
    """The decrease that the values of f cannot be trusted to show."""

    @property
    def worth_seeking(self) -> Array:
        """The least decrease to look for, even if a long fall has made more than that tolerable."""
        is_above_zero = self.has_vanished & self.has_converged & ~self.has_reached_zero
        return jnp.where(is_above_zero, 0.01 * jnp.abs(self.value), self.tolerable)

    @property
    def span(self) -> Array:
        """The range of f: its fall so far, and its size."""
        return self.record.start_value - self.value + jnp.abs(self.value)


def rounding(epsilon: float, value: Array) -> Array:
    """A generous allowance for rounding in a long sum: 4e-11 |f| in float64, 2e-5 in float32."""
    return epsilon ** (2 / 3) * jnp.abs(value)


def underflow(like: Array, epsilon: float) -> float:
    """The least decrease whose own rounding error is still a number."""
    return float(jnp.finfo(like.dtype).tiny) / epsilon


def negligible_share(epsilon: float) -> float:
    return min(epsilon, NEGLIGIBLE)


def assess(
    limits: Limits,
    old: Record,
    *,
    value: Array,
    norm: Array,
    least_norm: Array,
    predicted: Array,
    sensitivity: Array,
    noise: Array,
    nit: Array,
    epsilons: tuple[float, float],
    rows: int,
) -> Progress:
    """`epsilons` are those of f and x. `rows` is the size of the dense factor, or else 0."""
    epsilon, size, fall = epsilons[0], jnp.abs(value), old.start_value - value
    resolution = epsilons[1] * sensitivity
    threshold = limits.threshold(old.start_norm)
    is_flat = norm <= threshold
    least = underflow(size, epsilon)

    # A long fall alone does not show that the minimum is zero.
    has_vanished = limits.is_default & is_flat & (size <= VANISHED * fall)
    zero = min(epsilon**1.25, VANISHED)
    is_tiny = predicted <= TINY_STEP * (sensitivity + old.start_size * norm)
    is_tiny |= norm == 0  # it has underflowed, so no step can be taken
    is_zero = has_vanished & (size <= jnp.where(is_tiny, zero * fall, zero * (zero * fall)))
    is_zero &= predicted >= 0.01 * size  # else the model itself sees a minimum above zero
    share = negligible_share(epsilon)
    finer = max(FINER * share, epsilon ** (1.4 if rows else 1.6))  # a matrix ends superlinearly
    negligible = jnp.where(
        is_zero, 4 * size, jnp.where(is_flat & (not rows), share * size, finer * size)
    )
    negligible += least

    margin = jnp.where(has_vanished, size, epsilon * size + 0.1 * resolution)
    is_lower = value < old.value - margin
    is_flatter = (least_norm < 0.5 * old.norm) & ~has_vanished
    record = old._replace(
        value=jnp.where(is_lower, value, old.value),
        norm=jnp.where(is_flatter, least_norm, old.norm),
        nit=jnp.where(is_lower | is_flatter, nit, old.nit),
    )
    is_rounding = predicted <= 2 * resolution + epsilon * size
    is_floor = is_rounding & (size <= 2 * resolution)  # so is all of f, as in a fit to exact data
    is_hopeless = is_rounding & (limits.is_default | (least_norm > 100 * threshold))
    short = PATIENCE + (record.nit >> 3)
    long = LONG_PATIENCE + jnp.where(limits.is_default, record.nit >> 3, record.nit >> 1)
    patience = jnp.where(is_hopeless, short, long)
    # An exact zero comes of terms that cancel, as in 1 - cos(r), and hides their rounding.
    remnant = jnp.where(size == 0, epsilon * fall, size)
    tolerable = jnp.where(has_vanished, 16 * remnant, max(8 * epsilon, TOLERABLE) * size)
    return Progress(
        value,
        predicted,
        sensitivity,
        record,
        has_converged=limits.is_default & ((predicted <= negligible) | is_zero | is_floor),
        has_vanished=has_vanished,
        has_reached_zero=is_zero,
        has_stalled=nit - record.nit >= patience,
        is_rounding=is_rounding,
        patience=patience,
        goal=jnp.maximum(resolution, zero * jnp.maximum(fall, size)) + least,
        negligible=negligible,
        tolerable=tolerable + noise + 1e3 * least,
    )


def stall(least_norm: Array, start_norm: Array, epsilon: float) -> Array:
    """A wrong gradient or a kink stops a solve long before its gradient has shrunk this far."""
    is_polished = least_norm <= epsilon ** (1 / 3) * start_norm
    return jnp.where(is_polished, Status.PRECISION_LIMIT.code, Status.LINE_SEARCH_FAILED.code)
