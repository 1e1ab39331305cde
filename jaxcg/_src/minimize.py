"""`minimize`: one call, one compiled loop."""

from collections.abc import Callable
from typing import Any

from jaxcg._src import loop, variables
from jaxcg._src.compile_cache import call_compiled
from jaxcg._src.method import Method
from jaxcg._src.objective import Jac, Problem
from jaxcg._src.result import Result
from jaxcg._src.solver import Setup
from jaxcg._src.stopping import pack_limits
from jaxcg._src.vectors import Vector


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method | str | None = None,
    tol: float | None = None,
    rtol: float = 0.0,
    maxiter: int | None = 10_000,
    maxfev: int | None = None,
    jac: Jac = None,
    has_aux: bool = False,
) -> Result:
    """Minimise `fun(x, *args)` from `x0` by nonlinear conjugate gradients.

    It works inside `jit`, `vmap`, `scan` and `shard_map`. Outside them it compiles once for each
    function, so as under `jit`, pass data that changes in `args`.

    Args:
        fun: A function that JAX can trace, with a real scalar value.
        x0: The start: any pytree. A list of numbers is a vector.
        args: Further arguments for `fun`. Anything but a tuple is a single argument.
        method: None for `Method()`, a rule's name for that rule without memory, or a `Method`.
        tol: Succeed when the gradient's 2-norm is at most `max(tol, rtol * |g0|)`. None means
            1e-6 in float64, and otherwise the square root of epsilon: 3.5e-4 in float32.
        rtol: See `tol`.
        maxiter: The most steps to take.
        maxfev: The most evaluations to make.
        jac: None for reverse mode, "forward", True if `fun` returns `(value, grad)`, or a function
            `jac(x, *args)`.
        has_aux: Whether `fun` gives `(value, aux)` in place of its value.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.minimize(lambda x: jnp.sum((x - 3) ** 2), [0, 1])
        >>> bool(result.success), result.x.round(3).tolist()
        (True, [3.0, 3.0])
    """
    setup = Setup(Problem(fun, jac, has_aux), method, pack_limits(tol, rtol, maxiter, maxfev))
    x, fixed = variables.split(x0)
    result = call_compiled(_solve, setup, x, fixed, args if type(args) is tuple else (args,))
    return result if fixed is None else result._replace(x=variables.merge(result.x, fixed))


def _solve(setup: Setup, x: Vector, fixed: Any, args: tuple[Any, ...]) -> Result:
    iteration, x = setup.prepare(x, fixed, args)
    return iteration.result(loop.run(iteration, iteration.blank(x)))
