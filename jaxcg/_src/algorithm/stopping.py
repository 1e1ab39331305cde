"""When a solve ends: the user's limits, and the signs that progress is over."""

import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src.algorithm.line_search import Verdict
from jaxcg._src.algorithm.status import Status

UNLIMITED = 2**31 - 128  # the largest int32 that a float32 holds
# Evaluations without a better value or gradient before giving up, plus half of those so far.
PATIENCE = 60


class Limits(NamedTuple):
    """The stopping options. They are traced, so that changing one compiles nothing."""

    tol: Array
    rtol: Array
    maxiter: Array
    maxfev: Array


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
    return Limits(jnp.where(jnp.isnan(tol), default, tol), rtol, counts[0], counts[1])


def threshold(limits: Limits, convergence: Convergence) -> Array:
    """The gradient norm that counts as success."""
    return jnp.fmax(limits.tol, limits.rtol * convergence.start_norm)


def is_solved(limits: Limits, convergence: Convergence, norm: Array) -> Array:
    return norm <= threshold(limits, convergence)


def start(value: Array, norm: Array) -> Convergence:
    count = jnp.zeros_like(value, jnp.int32)
    return Convergence(value, norm, norm, value, norm, count, count)


def record(
    convergence: Convergence, value: Array, norm: Array, nfev: Array, verdict: Array, epsilon: float
) -> Convergence:
    """Note the end of a search."""
    is_lower = value < convergence.record_value - epsilon * jnp.abs(convergence.record_value)
    is_flatter = norm < 0.9 * convergence.record_norm
    return convergence._replace(
        norm=norm,
        record_value=jnp.where(is_lower, value, convergence.record_value),
        record_norm=jnp.where(is_flatter, norm, convergence.record_norm),
        record_nfev=jnp.where(is_lower | is_flatter, nfev, convergence.record_nfev),
        failures=jnp.where(verdict == Verdict.FOUND.value, 0, convergence.failures + 1),
    )


def obstacle(
    convergence: Convergence,
    nfev: Array,
    verdict: Array,
    epsilon: float,
    *,
    retry: bool,
    impatient: bool,
) -> Array:
    """The status if the solve cannot go on, else RUNNING."""
    is_stuck = convergence.failures >= (2 if retry else 1)
    # A wrong gradient or a kink stops a solve long before its gradient has shrunk this far.
    is_polished = convergence.record_norm <= epsilon ** (1 / 3) * convergence.start_norm
    is_idle = impatient & (nfev - convergence.record_nfev > PATIENCE + convergence.record_nfev // 2)
    return _first(
        (verdict == Verdict.UNBOUNDED.value, Status.UNBOUNDED),
        (is_stuck & (verdict == Verdict.NOT_FINITE.value), Status.NONFINITE),
        (
            (is_stuck | is_idle) & (is_polished | (convergence.failures == 0)),
            Status.PRECISION_LIMIT,
        ),
        (is_stuck | is_idle, Status.LINE_SEARCH_FAILED),
        otherwise=jnp.int32(Status.RUNNING.value),
    )


def judge(
    limits: Limits, convergence: Convergence, nit: Array, nfev: Array, width: int, obstacle: Array
) -> Array:
    """The status: success outranks an obstacle, and an obstacle outranks a limit."""
    is_free = obstacle == Status.RUNNING.value
    return _first(
        (~(jnp.isfinite(convergence.start_value) & jnp.isfinite(convergence.start_norm)),
         Status.NONFINITE_START),
        (convergence.norm <= threshold(limits, convergence), Status.SUCCESS),
        (is_free & (nit >= limits.maxiter), Status.MAXITER),
        (is_free & (nfev > limits.maxfev - width), Status.MAXFEV),
        otherwise=obstacle,
    )  # fmt: skip


def _first(*cases: tuple[Array, Status], otherwise: Array) -> Array:
    for condition, status in reversed(cases):
        otherwise = jnp.where(condition, status.value, otherwise)
    return otherwise
