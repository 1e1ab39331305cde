"""Follow a function's trace for as long as the function agrees with it, then call the function.

NumPy code can trace to something else: it may catch the tracer's error, write through a view,
index past the end, skip masked values or draw random numbers.
"""

import weakref
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcg._src.adapters.scipy.bounds import clip
from jaxcg._src.adapters.scipy.loop import Report, Settings, run_compiled, run_on_host
from jaxcg._src.adapters.scipy.objective import ScipyObjective
from jaxcg._src.algorithm.status import Status
from jaxcg._src.core.objective import Objective
from jaxcg._src.support import jaxprs

# Rounding in the trace is measured by moving x by these powers of the precision.
JITTERS = (0.8, 0.7, 0.6, 0.5)
# The function may differ from the trace by this many times what that finds.
SLACK = 16

# Only code written for JAX traces to these, and outside `jit` it compiles them at every call.
_CONTROL_FLOW = frozenset({"cond", "scan", "while"})
# So such a program is checked in one solve only, and then noted here.
_proven: weakref.WeakSet[Any] = weakref.WeakSet()


def run_checked(
    objective: ScipyObjective, settings: Settings, x: np.ndarray, pauses: bool
) -> Iterator[Report]:
    """Report the end, and if `pauses`, every accepted step. No step is ever taken back."""
    trace, last = objective.trace(x), None
    if trace is not None and (check := _Check(objective, trace, settings)).holds_at_start(x):
        for report in run_compiled(trace, settings, x, pauses):
            if not check.holds(report):
                break
            if _wants_another_gradient(report):
                yield (last := report._replace(status=Status.RUNNING))
                break
            yield (last := report)
        else:
            return
    if last is None:
        yield from run_on_host(objective, settings, x)
        return
    maxiter, maxfev = settings.maxiter - last.nit, max(1, settings.maxfev - last.nfev)
    for report in run_on_host(objective, settings._replace(maxiter=maxiter, maxfev=maxfev), last.x):
        yield report._replace(
            nit=last.nit + report.nit, nfev=last.nfev + report.nfev, njev=last.njev + report.njev
        )


def _wants_another_gradient(report: Report) -> bool:
    """Whether a solve ended for want of a gradient, as that of `0 ** p` is NaN."""
    is_sound = report.status in (Status.RUNNING, Status.SUCCESS, Status.MAXITER, Status.MAXFEV)
    return report.lacks_gradient and (report.has_levelled or not is_sound)


class _Check:
    """Compares a trace with the function that it came from."""

    def __init__(self, objective: ScipyObjective, trace: Objective, settings: Settings) -> None:
        self.objective, self.trace, self.settings = objective, trace, settings
        equations = list(jaxprs.equations(trace.jaxpr))
        self.is_costly = any(equation.primitive.name in _CONTROL_FLOW for equation in equations)
        self.is_proven = trace.jaxpr in _proven
        kinds: list[Any] = [v.aval for equation in equations for v in equation.outvars]
        dtypes = {getattr(kind, "dtype", bool) for kind in kinds} | {np.float64}
        inexact = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
        self.epsilon = max(float(jnp.finfo(dtype).eps) for dtype in inexact)
        self.unit = 0.0
        """The size of the terms that may cancel in a value near zero."""

    def holds_at_start(self, x: np.ndarray) -> bool:
        if self.is_proven:
            return True
        traced = self._trace_at(x)
        self.unit = float(np.fmin(abs(traced.fun), 1))
        try:
            return self._matches(traced)
        except (LookupError, ArithmeticError, Warning):  # NumPy raises these where JAX is silent
            raise
        except Exception:  # code written for JAX alone, such as `x.at[0].set(1)`
            self.objective.as_argument = jnp.array
            return self._matches(traced)

    def holds(self, report: Report) -> bool:
        if self.is_proven or (self.is_costly and report.status == Status.RUNNING):
            return True
        try:
            agrees = self._matches(report) and self._has_same_slope(report)
        except Exception:  # a false trace may lead anywhere; a true error comes again on the host
            return False
        if agrees and self.is_costly:
            _proven.add(self.trace.jaxpr)
        return agrees

    def _has_same_slope(self, report: Report) -> bool:
        """Two functions can cross, and most of all at zero. So compare them close by too."""
        if self.objective.jac is not None or report.status != Status.SUCCESS:
            return True
        move = self.epsilon ** (1 / 3) * np.maximum(np.abs(report.x), 1) * _pattern(report.x, 0)
        near = report.x + move
        near = np.where(clip(self.settings.box, near) == near, near, report.x - move)
        traced = self._trace_at(near)
        return not np.isfinite(traced.fun) or self._matches(traced)  # only inside the domain

    def _matches(self, traced: Report) -> bool:
        """Whether the function gives the trace's value, and gradient if given, up to rounding."""
        value, grad = self.objective.call(traced.x)
        real = np.append(np.float64(value), [] if grad is None else grad)
        expected = np.append(traced.fun, traced.jac)[: real.size]
        with np.errstate(all="ignore"):
            is_same = (real == expected) | (np.isnan(real) & np.isnan(expected))
            gap = np.where(is_same, 0, np.abs(real - expected))
            allowed = self.epsilon ** (2 / 3) * np.maximum(_finite_size(expected), self.unit)
            allowed[1:] = np.maximum(allowed[1:], 1e-3 * self.settings.gtol)
            return bool(np.all(gap <= allowed)) or any(
                np.all(gap <= np.maximum(allowed, SLACK * noise[: real.size]))
                for noise in self._noise(traced)
            )

    def _noise(self, at: Report) -> Iterator[np.ndarray]:
        """Growing estimates of the rounding in value and gradient, which cancellation can raise."""
        noise, size = np.zeros(1 + at.x.size), np.where(at.x == 0, 1, np.abs(at.x))
        for seed, power in enumerate(JITTERS):
            near = self._trace_at(at.x + self.epsilon**power * size * _pattern(at.x, seed))
            surprise = near.fun - at.fun - np.nan_to_num(at.jac @ (near.x - at.x))
            noise = np.maximum(noise, _finite_size(np.append(surprise, near.jac - at.jac)))
            yield noise

    def _trace_at(self, x: np.ndarray) -> Report:
        """A solve of no steps, which shares its compiled program with the real one."""
        settings = self.settings._replace(maxiter=0)
        return next(run_compiled(self.trace, settings, clip(settings.box, x), pauses=False))


def _pattern(x: np.ndarray, seed: int) -> np.ndarray:
    """Fixed numbers with no symmetry, of either sign and a size between 1/2 and 1."""
    uniform = np.random.default_rng(seed).uniform(-0.5, 0.5, x.shape)
    return uniform + np.copysign(0.5, uniform)


def _finite_size(numbers: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(numbers), np.abs(numbers), 0)
