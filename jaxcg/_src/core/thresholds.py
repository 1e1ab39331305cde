"""The sizes, in units of f, against which a decision and its probes are measured."""

import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm.progress import Progress
from jaxcg._src.core.iteration import MOST_NOISE, Iteration
from jaxcg._src.core.state import State
from jaxcg._src.support import vectors

# A change in f is beyond doubt at this many times what is tolerable.
VISIBLE = 30
# The estimates of gains and of rounding are rough, so they are given this much room.
AGREEMENT = 100
# An inner solver leaves errors of about this share of x, below which no search gets.
INNER_ERROR = 1e-5


def contrast(iteration: Iteration) -> float:
    """How many times one energy must be another, for the smaller not to count."""
    return iteration.epsilon ** (-1 / 3)


def is_all_rounding(state: State, seen: Progress) -> Array:
    """Whether f is no more than rounding x makes it."""
    return jnp.abs(seen.value) < AGREEMENT * state.plan.rounding


def excused_by_rounding(state: State, seen: Progress) -> Array:
    """The decrease that rounding x leaves: more of it, if that is about all there is to f."""
    return jnp.where(is_all_rounding(state, seen), AGREEMENT, 2) * state.plan.rounding


def excused_by_noise(state: State, seen: Progress) -> Array:
    """The decrease that may be predicted at a right answer, though no search can gain it."""
    size, rounding = jnp.abs(seen.value), state.plan.rounding
    epsilon = vectors.epsilon(state.variables)
    inner_error = (INNER_ERROR / epsilon) ** 2 * rounding
    noise = max(MOST_NOISE, AGREEMENT * epsilon) * size + jnp.minimum(inner_error, 0.1 * size)
    # At a zero of f, estimates of the gain come from probes that rounding keeps from being short.
    is_floor = seen.has_reached_zero & is_all_rounding(state, seen)
    return jnp.where(is_floor, jnp.inf, seen.tolerable + AGREEMENT * rounding + noise)


def probe_energy(iteration: Iteration, state: State, seen: Progress, gain: Array) -> Array:
    """The `s.y` of a probe that stands out from rounding, and from a `gain` that may be noise."""
    rounding = state.plan.rounding * vectors.epsilon(state.variables) ** -0.5
    gain = jnp.where(gain <= excused_by_noise(state, seen), gain, 0)
    return jnp.maximum(jnp.maximum(seen.tolerable, rounding), 10 * contrast(iteration) * gain)


def has_gained(state: State, seen: Progress) -> Array:
    """Since the last retry, if there was one."""
    return seen.value < state.plan.stuck_value - seen.tolerable
