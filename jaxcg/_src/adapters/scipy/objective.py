"""A SciPy user's objective: as a trace if it can be, and as a function of NumPy arrays."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxcg._src.adapters.scipy.differences import Differences
from jaxcg._src.core.objective import Objective, Problem
from jaxcg._src.core.retrace import retrace


@dataclasses.dataclass
class ScipyObjective:
    """`jac` is None, a function, or True if `fun` returns the gradient too."""

    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    differences: Differences
    as_argument: Callable[[np.ndarray], Any] = np.array
    """It copies, since a function may write into its argument."""

    def __post_init__(self) -> None:
        # For jac=True, SciPy wraps fun in a cache that cannot be traced.
        if type(self.fun).__name__ == "MemoizeJac":
            self.fun, self.jac = self.fun.fun, True  # type: ignore[attr-defined]
        if self.jac is not True and not callable(self.jac):
            self.jac = None

    def trace(self, x: np.ndarray) -> Objective | None:
        """The traced objective, or None if it needs real numbers."""

        def traced(x: Array, *args: Any) -> Any:
            if self.jac is None:
                return jnp.asarray(self.fun(x, *args)).reshape(())
            value, grad = self._with_gradient(x.copy, args)
            return jnp.asarray(value).reshape(()), jnp.asarray(grad).reshape(x.shape)

        try:
            objective = retrace(Problem(traced, self.jac is not None), x, self.args)
        except Exception:  # NumPy code fails in many ways; a true error comes again in `call`
            return None
        # A function that catches the tracer's error and returns a penalty would look constant.
        return objective if _depends_on_x(objective) else None

    def call(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The value, in its own dtype, and the gradient if the user gave one."""
        if self.jac is None:
            return _value(self.fun, self.args, self.as_argument, x), None
        value, grad = self._with_gradient(lambda: self.as_argument(x), self.args)
        grad = np.array(grad, np.float64)
        if grad.size != x.size:
            raise ValueError(f"jac must return shape {x.shape}, like x0, got {grad.shape}.")
        return _as_scalar(value), grad.reshape(x.shape)

    def evaluate(self, x: np.ndarray) -> tuple[np.float64, np.ndarray, int]:
        """The value and the gradient in float64, and how many calls of `fun` they took."""
        (value, grad), calls = self.call(x), 0
        if grad is None and np.isfinite(np.float64(value)):
            fun = functools.partial(_value, self.fun, self.args, self.as_argument)
            grad, calls = self.differences.gradient(fun, x, value)
        return np.float64(value), np.full_like(x, np.nan) if grad is None else grad, 1 + calls

    def _with_gradient(self, fresh_x: Callable[[], Any], args: tuple[Any, ...]) -> tuple[Any, Any]:
        if self.jac is True:
            return self.fun(fresh_x(), *args)
        return self.fun(fresh_x(), *args), self.jac(fresh_x(), *args)


def _value(fun: Any, args: tuple[Any, ...], as_argument: Any, x: np.ndarray) -> np.ndarray:
    return _as_scalar(fun(as_argument(x), *args))


def _as_scalar(value: Any) -> np.ndarray:
    array = np.array(value)  # a copy, since a function may refill the array that it returns
    if array.size != 1 or np.iscomplexobj(array) or value is None:
        raise ValueError(f"fun must return a real scalar, got {value!r}.")
    return array.reshape(())


def _depends_on_x(objective: Objective) -> bool:
    jaxpr = objective.jaxpr
    reached = {jaxpr.invars[-1]}

    def is_reached(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in reached

    for equation in jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    return is_reached(jaxpr.outvars[0])
