"""How a line search begins: its first trial, how exact it must be, and the noise in f."""

import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm.curvature import Factor
from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.interpolation import Trial
from jaxcg._src.algorithm.line_search import CAREFUL, Line, Search, StrongWolfe
from jaxcg._src.algorithm.stopping import Convergence

# With no history, the first trial changes f by this share of |f|, or x by that of |x0| if less.
FIRST_SHARE = 1e-3
# Otherwise it stays within these multiples of the last step.
STEP_RANGE = (0.1, 20.0)
# The slope that a probe may keep when conjugacy matters.
EXACT = 1e-3
# A failed search may have had another cause, so the noise that it measured fades.
NOISE_DECAY = 0.98


def blind(x_size: Array, value: Array, norm: Array, slope: Array) -> Array:
    """A trial so short that it only measures curvature, which then sets the step.

    So the origin of x and the zero of f hardly matter, though they give this one its scale.
    """
    by_x, by_value = x_size * norm, jnp.abs(value)
    fall = jnp.minimum(*(jnp.where(scale > 0, scale, jnp.inf) for scale in (by_x, by_value)))
    fall = FIRST_SHARE * jnp.where(fall < jnp.inf, fall, norm)
    visible = 100 * jnp.finfo(fall.dtype).eps * by_x
    return jnp.where(visible < jnp.inf, jnp.maximum(fall, visible), fall) / -slope


def predicted(new: Direction, old_slope: Array, old_step: Array) -> Array:
    """The first trial along `new`, judging by the last step."""
    if new.memory is not None:
        return jnp.ones_like(new.slope)
    return old_step * jnp.clip(old_slope / new.slope, *STEP_RANGE)


def probe(options: StrongWolfe, new: Direction) -> Array:
    """The share of its slope that the first trial may keep."""
    share: float | Array = EXACT if options.probe is None else options.probe
    if options.probe is None and new.memory is not None:
        # While f is a quadratic, exact steps make this linear CG, which no method beats.
        # A matrix that will soon be measured need not begin with a careful step.
        first = 1 if isinstance(new.memory, Factor) else CAREFUL
        share = jnp.where(new.age == 0, first, jnp.where(new.quadratic_run == new.age, EXACT, 1))
    return jnp.minimum(jnp.full_like(new.slope, options.c2), share)


def is_parabola(line: Line, taken: Trial, has_memory: bool) -> Array:
    """Whether the trapezoid rule on the two slopes explains the step's decrease."""
    trapezoid = -0.5 * taken.step * (line.slope + taken.slope)
    error = jnp.abs(line.value - taken.value - trapezoid)
    # Memory pays for exact steps only on a true quadratic; a restart pays on a near one.
    return error <= (1e-6 * trapezoid + 2 * line.noise if has_memory else 1e-3 * trapezoid)


def noise(
    epsilon: float, value: Array, convergence: Convergence, line: Line, search: Search
) -> Array:
    """The error to expect in f, after `search` along `line` has ended at `value`."""
    # Cancellation can make it far larger than |f| suggests. A search that fails for this reason
    # closes in on two neighbouring steps whose values differ by about that error, or not at all.
    size = jnp.maximum(jnp.abs(value), jnp.abs(convergence.start_value))
    jump = 4 * jnp.abs(search.other.value - search.low.value)
    measured = jnp.where(jump < epsilon**0.5 * size, jump, 0)
    # Unlike a kink, noise makes a step look too long while its slope is still downhill.
    measured = jnp.maximum(measured, jnp.where(search.other.slope < 0, 64 * epsilon * size, 0))
    was_raised = line.noise > 2 * rounding(epsilon, line.value)
    raised = jnp.where(convergence.failures > 0, measured, 0)
    raised = jnp.maximum(raised, jnp.where(was_raised, NOISE_DECAY * line.noise, 0))
    return jnp.maximum(rounding(epsilon, value), raised)


def rounding(epsilon: float, value: Array) -> Array:
    """A generous allowance for rounding in a long sum: 4e-11 |f| in float64, 2e-5 in float32."""
    return epsilon ** (2 / 3) * jnp.abs(value)
