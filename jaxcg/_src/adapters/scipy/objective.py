"""A SciPy user's objective: traced if it can be, and otherwise called with NumPy arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxcg._src.core.objective import Objective, Problem
from jaxcg._src.core.retrace import retrace


@dataclasses.dataclass
class ScipyObjective:
    """`jac` is None, a function, or True if `fun` returns the gradient too."""

    fun: Callable[..., Any]
    jac: Any
    args: tuple[Any, ...]
    differences: dict[str, Any]
    """Options for SciPy's finite differences."""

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
            value, grad = self._with_gradient(x, args)
            return jnp.asarray(value).reshape(()), jnp.asarray(grad).reshape(x.shape)

        try:
            objective = retrace(Problem(traced, self.jac is not None), jnp.asarray(x), self.args)
        except Exception:  # NumPy code fails in many ways; a true error comes again in `evaluate`
            return None
        # A function that catches the tracer's error and returns a penalty would look constant.
        return objective if _depends_on_x(objective) else None

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the gradient, in float64."""
        if self.jac is not None:
            value, grad = self._with_gradient(x, self.args)
            value = _as_scalar(value)
        else:
            from scipy.optimize._numdiff import approx_derivative

            value = _as_scalar(self.fun(x.copy(), *self.args))
            grad = np.full_like(x, np.nan)
            if np.isfinite(value):
                grad = approx_derivative(
                    self.fun, x, "2-point", f0=value, args=self.args, **self.differences
                )
        grad = np.array(grad, np.float64)
        if grad.size != x.size:
            raise ValueError(f"jac must return shape {x.shape}, like x0, got {grad.shape}.")
        return value, grad.reshape(x.shape)

    def calls(self, value: np.ndarray, size: int) -> int:
        """How often `evaluate` called `fun` when it returned `value`."""
        return 1 + size if self.jac is None and np.isfinite(value) else 1

    def _with_gradient(self, x: Any, args: tuple[Any, ...]) -> tuple[Any, Any]:
        # Copies, since a function may write into its argument.
        if self.jac is True:
            return self.fun(x.copy(), *args)
        return self.fun(x.copy(), *args), self.jac(x.copy(), *args)


def _as_scalar(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.size != 1 or np.iscomplexobj(array) or value is None:
        raise ValueError(f"fun must return a real scalar, got {value!r}.")
    return array.astype(np.float64).reshape(())


def _depends_on_x(objective: Objective) -> bool:
    jaxpr = objective.jaxpr
    reached = {jaxpr.invars[-1]}

    def is_reached(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in reached

    for equation in jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    return is_reached(jaxpr.outvars[0])
