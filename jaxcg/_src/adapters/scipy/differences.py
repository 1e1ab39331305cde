"""SciPy's forward differences, inside the box, with a step that suits the function's precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcg._src.algorithm.box import Box

DOUBLE, SINGLE = 2.0**-52, 2.0**-23
# A slope that should move the value by this many roundings cannot give a difference of zero.
VISIBLE = 1e3

Function = Callable[[np.ndarray], np.ndarray]


class Differences:
    """The gradients of one solve."""

    def __init__(self, box: Box | None, size: int, eps: Any, rel_step: Any, workers: Any) -> None:
        self.box = box or Box(np.full(size, -np.inf), np.full(size, np.inf))
        self.workers = {} if workers is None else {"workers": workers}
        self.is_free = self.box.lower < self.box.upper
        self.was_examined = ~self.is_free
        self.precision = DOUBLE
        self.chosen_step = {}
        if rel_step is not None or eps is not None:
            name, step = ("abs_step", eps) if rel_step is None else ("rel_step", rel_step)
            self.chosen_step[name] = np.broadcast_to(step, size)[self.is_free]

    def gradient(self, fun: Function, x: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, int]:
        """With the number of calls it took. A variable that its bounds fix gets zero."""
        if jnp.issubdtype(value.dtype, jnp.floating):
            self.precision = max(self.precision, float(jnp.finfo(value.dtype).eps))
        step = self.chosen_step or self._usual_step(x[self.is_free], self.precision)
        grad, calls = self._differ(fun, x, value, self.is_free, "2-point", step)
        # A function may round to float32 inside and return float64. Its gradient would pass any
        # test, being zero, so ask once for each variable whether a longer step sees a slope.
        is_suspect = (grad == 0) & ~self.was_examined
        if self.chosen_step or self.precision > DOUBLE or not is_suspect.any():
            return grad, calls
        self.was_examined |= is_suspect
        sees_slope, more = self._look_further(fun, x, value, is_suspect)
        if sees_slope:
            self.precision = SINGLE
            grad, again = self.gradient(fun, x, value)
            more += again
        return grad, calls + more

    def _look_further(
        self, fun: Function, x: np.ndarray, value: np.ndarray, which: np.ndarray
    ) -> tuple[bool, int]:
        """Whether a step that suits float32 sees a slope, and the number of calls it took."""
        step = self._usual_step(x[which], SINGLE)["abs_step"]
        least = VISIBLE * DOUBLE**0.5 * max(abs(value), 1)
        full, calls = self._differ(fun, x, value, which, "3-point", {"abs_step": step})
        if not np.any(np.abs(full) > least):
            return False, calls
        # At a minimum it sees its own truncation error, which Richardson's rule takes out.
        half, more = self._differ(fun, x, value, which, "3-point", {"abs_step": step / 2})
        return bool(np.any(np.abs(4 * half - full) > 3 * least)), calls + more

    @staticmethod
    def _usual_step(x: np.ndarray, precision: float) -> dict[str, Any]:
        if precision == DOUBLE:
            return {"abs_step": precision**0.5}
        return {"abs_step": precision**0.5 * np.where(x < 0, -1, 1) * np.maximum(1, np.abs(x))}

    def _differ(
        self, fun: Function, x: np.ndarray, value: Any, which: np.ndarray, scheme: str, step: Any
    ) -> tuple[np.ndarray, int]:
        from scipy.optimize._numdiff import approx_derivative

        grad, limits = np.zeros_like(x), (self.box.lower[which], self.box.upper[which])
        if which.any():
            section = _Section(fun, x, which, limits)
            grad[which] = approx_derivative(
                section, x[which], scheme, f0=float(value), bounds=limits, **step, **self.workers
            )
        return grad, int(which.sum()) * (1 if scheme == "2-point" else 2)


class _Section(NamedTuple):
    """`fun` of some of its variables. No closure, so that it can be sent to other processes."""

    fun: Function
    x: np.ndarray
    which: np.ndarray
    limits: tuple[np.ndarray, np.ndarray]

    def __call__(self, part: np.ndarray) -> float:
        x = self.x.copy()
        x[self.which] = np.clip(part, *self.limits)  # SciPy's step can round to just outside
        return float(self.fun(x))
