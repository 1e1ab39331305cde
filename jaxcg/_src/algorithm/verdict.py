"""The default test of success, which has no units: how much can f still fall?"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm.interpolation import Trial
from jaxcg._src.algorithm.line_search import Line, Outcome, Search, Verdict
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# A decrease is negligible below this share of |f|, or epsilon if that is less,
NEGLIGIBLE = 1e-9
# and, where f falls to zero, below this share of its fall, or epsilon ** 1.25 if that is less.
VANISHED = 1e-12
# An audit looks as far as this many roundings of f, in leaps of this factor,
AUDIT_REACH = 1e3
AUDIT_GROWTH = 100.0
# for a slope this many times the one that it set out with.
AUDIT_RISE = 20.0


def decrease(line: Line, taken: Trial, moves: Array) -> Array:
    """What a search promised, or what it gained if that is more. Slopes see below f's rounding."""
    promised = -0.5 * line.first_step * line.slope
    by_slopes = -0.5 * taken.step * (line.slope + taken.slope)
    gained = jnp.maximum(by_slopes, line.value - taken.value - line.noise)
    return jnp.maximum(promised, jnp.where(moves, gained, 0))


def negligible(epsilon: float, value: Array, start_value: Array) -> Array:
    """The decrease that is not worth having. A minimum of zero has only the fall to go by."""
    vanished = _vanished(epsilon) * (start_value - value)
    by_fall = jnp.where(jnp.abs(value) <= vanished, vanished, 0)
    return jnp.maximum(min(epsilon, NEGLIGIBLE) * jnp.abs(value), by_fall)


def has_vanished(
    epsilon: float, value: Array, start_value: Array, norm: Array, start_norm: Array
) -> Array:
    """Whether f and its gradient have both fallen to nothing, which needs no second look."""
    share = 10 * _vanished(epsilon)
    return (jnp.abs(value) <= share * (start_value - value)) & (norm <= share**0.5 * start_norm)


def _vanished(epsilon: float) -> float:
    return min(epsilon**1.25, VANISHED)


def tolerable(epsilon: float, value: Array, start_value: Array) -> Array:
    """The decrease that may be left once no search can get it, as in an ODE solver's noise."""
    return jnp.maximum(max(epsilon, NEGLIGIBLE) * jnp.abs(value), VANISHED * (start_value - value))


def grain(x: Vector, grad: Vector, like: Array) -> Array:
    """How much f can change when x is rounded."""
    sizes: Any = jax.tree.map(jnp.abs, (x, grad))
    return vectors.epsilon(x) * vectors.dot(sizes[0], sizes[1], like)


def first_audit_step(line: Line, epsilon: float) -> Array:
    return AUDIT_REACH * jnp.maximum(line.grain, epsilon**2 * jnp.abs(line.value)) / -line.slope


def audit(
    line: Line, search: Search, outcome: Outcome, epsilon: float, rounds_left: Array
) -> tuple[Search, Outcome]:
    """Judge a trial of an audit, which asks whether the gradient is no more than rounding.

    If it is, the slope along it is soon many times as steep, uphill. Past a kink it is only about
    as steep, and with a wrong gradient or real room to fall it does not turn in time.
    """
    trial = outcome.trial
    last = AUDIT_REACH * (line.grain + epsilon * jnp.abs(line.value)) / -line.slope
    passes = trial.slope > -AUDIT_RISE * line.slope
    goes_on = (trial.step < 0.99 * last) & (trial.step > 0) & (rounds_left > 0)
    verdict = jnp.where(goes_on, Verdict.OPEN.value, Verdict.FAILED.value)
    verdict = jnp.where(passes, Verdict.FOUND.value, verdict).astype(jnp.int32)
    search = search._replace(
        step=jnp.minimum(AUDIT_GROWTH * trial.step, last),
        verdict=jnp.full_like(search.verdict, Verdict.FOUND.value),
    )
    return search, outcome._replace(verdict=verdict, moves=jnp.zeros_like(outcome.moves))
