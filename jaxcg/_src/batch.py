"""`minimize_batch`: many problems in one call."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._src import loop, members, variables
from jaxcg._src.compile_cache import call_compiled
from jaxcg._src.members import Batch
from jaxcg._src.objective import Problem
from jaxcg._src.result import Result
from jaxcg._src.solver import Setup
from jaxcg._src.stopping import pack_limits


def minimize_batch(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    in_axes: Any = None,
    method: Any = None,
    tol: float | None = None,
    rtol: float = 0.0,
    maxiter: int | None = 10_000,
    maxfev: int | None = None,
    jac: Any = None,
    has_aux: bool = False,
) -> Result:
    """Minimise `fun(x, *args)` for each start in `x0s`. `x0[None]` shares one start."""
    setup = Setup(Problem(fun, jac, has_aux), method, pack_limits(tol, rtol, maxiter, maxfev))
    args = args if type(args) is tuple else (args,)
    x, fixed = variables.split(x0s)
    axes = members.leaf_axes(in_axes, args)
    count = members.count((x, fixed), args, axes)
    x, fixed = jax.tree.map(lambda v: jnp.broadcast_to(v, (count, *v.shape[1:])), (x, fixed))
    result = call_compiled(_solve, setup, x, fixed, args, axes)
    return result._replace(x=variables.merge(result.x, fixed))


def _solve(setup: Setup, x: Any, fixed: Any, args: Any, axes: Any) -> Result:
    batch = Batch.trace(setup, x, fixed, args, axes)

    def solve(member: members.Member) -> Result:
        iteration, x = batch.problem(member)
        return iteration.result(loop.run(iteration, iteration.blank(x)))

    return jax.lax.map(solve, batch.members)
