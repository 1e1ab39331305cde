"""Follow a function's trace for as long as the function agrees with it, then call the function.

NumPy code can trace to something else: it may catch the tracer's error, write through a view,
index past the end, skip masked values or draw random numbers. And JAX code can mean something else
in float64 than it does under the caller's own setting.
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
    last: Report | None = None
    for trace in objective.traces(x):
        remaining, start, before = _remaining(settings, last), last.x if last else x, last
        check = _Check(objective, trace, remaining)
        if not check.holds_at_start(start):
            continue
        for report in run_compiled(trace, remaining, start, pauses):
            if (confirmed := check.confirm(report)) is None:
                break
            last = _counted_from(before, confirmed)
            if _wants_another_gradient(report):
                yield (last := last._replace(status=Status.RUNNING))
                break
            yield last
        else:
            return
        if _wants_another_gradient(report):  # another precision would give the same
            break
    for report in run_on_host(objective, _remaining(settings, last), last.x if last else x):
        yield _counted_from(last, report)


def _remaining(settings: Settings, last: Report | None) -> Settings:
    if last is None:
        return settings
    return settings._replace(
        maxiter=settings.maxiter - last.nit, maxfev=max(1, settings.maxfev - last.nfev)
    )


def _counted_from(last: Report | None, report: Report) -> Report:
    if last is None:
        return report
    return report._replace(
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
        self.epsilon = _epsilon(kinds)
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

    def confirm(self, report: Report) -> Report | None:
        """`report` with the function's own value, or None if the two disagree."""
        if self.is_proven or (self.is_costly and report.status == Status.RUNNING):
            return report
        try:
            value, grad = self.objective.call(report.x)
            if not (self._is_near(report, value, grad) and self._has_same_slope(report)):
                return None
        except Exception:  # a false trace may lead anywhere; a true error comes again on the host
            return None
        if self.is_costly:
            _proven.add(self.trace.jaxpr)
        return report._replace(fun=np.float64(value))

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
        return self._is_near(traced, *self.objective.call(traced.x))

    def _is_near(self, traced: Report, value: np.ndarray, grad: np.ndarray | None) -> bool:
        """Whether these are the trace's value, and gradient if given, up to rounding."""
        self.epsilon = max(self.epsilon, _epsilon([value, grad]))
        real = np.append(value, [] if grad is None else grad).astype(np.float64)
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


def _epsilon(arrays: list[Any]) -> float:
    """That of the coarsest among these and float64."""
    dtypes = {getattr(array, "dtype", bool) for array in arrays} | {np.float64}
    return max(
        float(jnp.finfo(dtype).eps) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)
    )


def _pattern(x: np.ndarray, seed: int) -> np.ndarray:
    """Fixed numbers with no symmetry, of either sign and a size between 1/2 and 1."""
    uniform = np.random.default_rng(seed).uniform(-0.5, 0.5, x.shape)
    return uniform + np.copysign(0.5, uniform)


def _finite_size(numbers: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(numbers), np.abs(numbers), 0)
