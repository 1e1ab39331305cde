"""When a solve ends: the user's limits, and the signs that progress is over."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src.algorithm.line_search import Verdict
from jaxcg._src.algorithm.method import Method
from jaxcg._src.algorithm.status import Status
from jaxcg._src.algorithm.verdict import has_vanished, negligible

UNLIMITED = 2**31 - 128  # the largest int32 that a float32 holds
# Evaluations without a better value or gradient before giving up, plus half of those so far.
PATIENCE = 60
# A learnt matrix can promise too little once, so this many searches in a row must agree.
CALM_SEARCHES = 2


class Limits(NamedTuple):
    """The stopping options. They are traced, so that changing one compiles nothing."""

    tol: Array
    rtol: Array
    maxiter: Array
    maxfev: Array
    is_default: Array
    """Whether the user set no tolerance, so that the decrease left is judged too."""


class Convergence(NamedTuple):
    """How far a solve has come."""

    start_value: Array
    start_norm: Array
    norm: Array
    """The norm of the current gradient."""
    record_value: Array
    record_norm: Array
    record_nfev: Array
    """When either record was last set."""
    failures: Array
    """Failed searches in a row."""
    left: Array
    """The decrease that the last search promised or made. Zero until one has found a step."""
    grain: Array
    """How much f changes when x is rounded."""
    calm: Array
    """Searches in a row whose decrease was negligible."""
    quiet: Array
    """Searches since the last record whose decrease was within the grain."""
    is_confirmed: Array
    """Whether the solve has stalled where rounding allows no better."""


def pack_limits(tol: Any, rtol: Any, maxiter: Any, maxfev: Any) -> Any:
    """Check the options and gather them in one array, which is quicker to pass than four."""
    options = {"tol": tol, "rtol": rtol, "maxiter": maxiter, "maxfev": maxfev}
    for name, value in options.items():
        if isinstance(value, jax.core.Tracer) or (value is None and name != "rtol"):
            continue
        least = 1 if name == "maxfev" else 0
        if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
            raise TypeError(f"{name} must be a number, got {value!r}.")
        if not value >= least:
            raise ValueError(f"{name} must be at least {least}, got {value}.")
    counts = [math.inf if count is None else count for count in (maxiter, maxfev)]
    values = [math.nan if tol is None else tol, rtol, *counts]
    if any(isinstance(value, jax.core.Tracer) for value in values):
        return jnp.stack([jnp.asarray(value, float) for value in values])
    return np.array(values, float)


def unpack_limits(packed: Array, epsilon: float, dtype: Any) -> Limits:
    tol, rtol = packed[:2].astype(dtype)
    default = 1e-6 if epsilon < 1e-15 else math.sqrt(epsilon)
    counts = jnp.minimum(packed[2:], UNLIMITED).astype(jnp.int32)
    is_unset = jnp.isnan(tol)
    tol = jnp.where(is_unset, default, tol)
    return Limits(tol, rtol, counts[0], counts[1], is_default=is_unset & (rtol == 0))


def threshold(limits: Limits, convergence: Convergence) -> Array:
    """The gradient norm that counts as success."""
    return jnp.fmax(limits.tol, limits.rtol * convergence.start_norm)


def is_solved(limits: Limits, convergence: Convergence, norm: Array) -> Array:
    is_settled = ~limits.is_default | (convergence.calm >= CALM_SEARCHES) | (norm == 0)
    return (norm <= threshold(limits, convergence)) & is_settled


def is_within(limits: Limits, convergence: Convergence, nfev: Array, more: int) -> Array:
    """Whether `more` evaluations would reach the tolerance, at the rate of the first `nfev`."""
    to_go = jnp.log(convergence.norm / threshold(limits, convergence))
    come = jnp.log(convergence.start_norm / convergence.norm)
    return (to_go > 0) & (nfev.astype(to_go.dtype) * to_go < more * come)


def heeds_grain(limits: Limits, convergence: Convergence) -> Array:
    """Whether to stop at the rounding of x. A tolerance that is nearly met is worth more tries."""
    return limits.is_default | (convergence.record_norm > 100 * threshold(limits, convergence))


def rounding_floor(convergence: Convergence, value: Array, epsilon: float) -> Array:
    """The decrease that rounding, of x or of f, could hide."""
    return 16 * (convergence.grain + epsilon * jnp.abs(value))


def is_smooth(convergence: Convergence, value: Array, epsilon: float) -> Array:
    """On the way down to a kink the gradient keeps its size, however small that is."""
    has_fallen = convergence.start_value - value > epsilon**0.5 * jnp.abs(value)
    return ~has_fallen | (convergence.norm <= 0.01 * convergence.start_norm)


def runs_away(convergence: Convergence, value: Array, start_size: Array, x_epsilon: float) -> Array:
    """Whether f has fallen so far down an endless valley that its own size hides the slope.

    Then x has outgrown its start, and doubling it again would gain about as much as the whole fall.
    """
    gain, fall = convergence.grain / x_epsilon, convergence.start_value - value
    has_outgrown = gain > 1e3 * convergence.start_norm * start_size
    return has_outgrown & (value < 0) & (fall > -0.5 * value) & (gain > 0.1 * fall)


def start(value: Array, norm: Array) -> Convergence:
    count, zero = jnp.zeros_like(value, jnp.int32), jnp.zeros_like(value)
    return Convergence(
        value, norm, norm, value, norm, count, count, zero, zero, count, count, count > 0
    )


def record(
    now: Convergence, value: Array, nfev: Array, is_found: Array, epsilon: float
) -> Convergence:
    """Count a search that has ended. `now` already has its `norm`, `left` and `grain`."""
    is_quiet = now.left <= 2 * now.grain
    is_calm = (now.left > 0) & is_smooth(now, value, epsilon)
    is_calm &= now.left <= negligible(epsilon, value, now.start_value)
    is_lower = ~is_quiet & (value < now.record_value - epsilon * jnp.abs(now.record_value))
    is_flatter = now.norm < 0.9 * now.record_norm
    is_zero = has_vanished(epsilon, value, now.start_value, now.norm, now.start_norm)
    is_record = is_lower | is_flatter
    return now._replace(
        record_value=jnp.where(is_lower, value, now.record_value),
        record_norm=jnp.where(is_flatter, now.norm, now.record_norm),
        record_nfev=jnp.where(is_record, nfev, now.record_nfev),
        failures=jnp.where(is_found, 0, now.failures + 1),
        calm=jnp.where(is_zero, CALM_SEARCHES, jnp.where(is_calm, now.calm + 1, 0)),
        quiet=jnp.where(is_quiet, now.quiet + 1, jnp.where(is_record, 0, now.quiet)),
    )


def refresh(convergence: Convergence, nfev: Array) -> Convergence:
    """Give the solve a new chance from `nfev` on, since its matrix will be new by then."""
    zero = jnp.zeros_like(convergence.failures)
    return convergence._replace(failures=zero, quiet=zero, calm=zero, record_nfev=nfev)


def obstacle(
    convergence: Convergence,
    nfev: Array,
    verdict: Array,
    epsilon: float,
    method: Method,
    is_quiet: Array,
) -> Array:
    """The status if the solve cannot go on, else RUNNING."""
    is_stuck = convergence.failures >= (2 if method.restart else 1)
    is_idle = is_quiet | (nfev - convergence.record_nfev > PATIENCE + convergence.record_nfev // 2)
    is_idle &= method.line_search.approximate
    return _first(
        (verdict == Verdict.UNBOUNDED.value, Status.UNBOUNDED),
        (is_stuck & (verdict == Verdict.NOT_FINITE.value), Status.NONFINITE),
        (is_idle & (convergence.failures == 0), Status.PRECISION_LIMIT),
        otherwise=jnp.where(is_stuck | is_idle, stall(convergence, epsilon), Status.RUNNING.value),
    )


def stall(convergence: Convergence, epsilon: float) -> Array:
    """A wrong gradient or a kink stops a solve long before its gradient has shrunk this far."""
    is_polished = convergence.record_norm <= epsilon ** (1 / 3) * convergence.start_norm
    failed = jnp.int32(Status.LINE_SEARCH_FAILED.value)
    return jnp.where(is_polished, Status.PRECISION_LIMIT.value, failed)


def is_stall(status: Array) -> Array:
    return (status == Status.PRECISION_LIMIT.value) | (status == Status.LINE_SEARCH_FAILED.value)


def judge(
    limits: Limits, convergence: Convergence, nit: Array, nfev: Array, width: int, obstacle: Array
) -> Array:
    """The status: success outranks an obstacle, and an obstacle outranks a limit."""
    is_free = obstacle == Status.RUNNING.value
    return _first(
        (~(jnp.isfinite(convergence.start_value) & jnp.isfinite(convergence.start_norm)),
         Status.NONFINITE_START),
        (is_solved(limits, convergence, convergence.norm), Status.SUCCESS),
        (limits.is_default & convergence.is_confirmed, Status.SUCCESS),
        (is_free & (nit >= limits.maxiter), Status.MAXITER),
        (is_free & (nfev > limits.maxfev - width), Status.MAXFEV),
        otherwise=obstacle,
    )  # fmt: skip


def _first(*cases: tuple[Array, Status], otherwise: Array) -> Array:
    for condition, status in reversed(cases):
        otherwise = jnp.where(condition, status.value, otherwise)
    return otherwise
