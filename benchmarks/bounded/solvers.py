"""The solvers that take bounds, and the one test that they are all held to."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks.bounded.problems import Problem
from benchmarks.solvers import Outcome, Prepared, Stop, jax_peers, ours
from benchmarks.solvers.base import Args, Counts, Objective, bind, jitted_value_and_grad

LABELS = {"jaxcg": "jaxcg", "scipy": "SciPy L-BFGS-B", "jaxopt": "JAXopt LBFGSB"}
LABELS["jaxopt/vmap"] = "JAXopt LBFGSB, vmap"

Box = tuple[jax.Array, jax.Array]
Solve = Callable[[Objective, jax.Array, Args, Box, Stop, jax.Array], Outcome]


def projected(x: Any, grad: Any, lower: Any, upper: Any) -> Any:
    """`x - clip(x - grad)`, written so that a large `x` cannot round the gradient away.

    Outside the box it is at least the distance to it, so a small value also means feasible.
    """
    return grad.clip(x - upper, x - lower)


def verify(problem: Problem, x: Any, stop: Stop) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each member: whether it is solved, its value and its projected gradient's norm."""
    both = jitted_value_and_grad(problem.fun)
    value, grad = map(np.asarray, (jax.vmap(both) if problem.batched else both)(x, *problem.args))
    with np.errstate(all="ignore"):
        step = projected(np.asarray(x), grad, np.asarray(problem.lower), np.asarray(problem.upper))
        norm = np.linalg.norm(step, axis=-1)
    return np.isfinite(value) & (norm <= stop.tol), value, norm


def prepare(name: str, problem: Problem, stop: Stop) -> Prepared:
    """Do all tracing and compiling, so that the runs do none."""
    if name == "scipy":
        return _scipy(problem, stop)
    if name == "jaxcg" and problem.batched:
        return _minimize_batch(problem, stop)
    solve = {"jaxcg": _minimize, "jaxcg/free": _minimize_free}.get(name, _jaxopt)
    return _compiled(solve, problem, stop, vmap=name.endswith("/vmap"))


def _compiled(solve: Solve, problem: Problem, stop: Stop, vmap: bool) -> Prepared:
    def program(x0: jax.Array, args: Args, box: Box, max_calls: jax.Array) -> Outcome:
        def one(member: tuple[jax.Array, Args]) -> Outcome:
            return solve(problem.fun, *member, box, stop, max_calls)

        if not problem.batched:
            return one((x0, args))
        return jax.vmap(one)((x0, args)) if vmap else jax.lax.map(one, (x0, args))

    operands = problem.x0, problem.args, (problem.lower, problem.upper)
    return bind(jax.jit(program).lower(*operands, jnp.int32(0)).compile(), *operands)


def _options(box: Box | tuple[None, None], stop: Stop, max_calls: Any) -> dict[str, Any]:
    limits = {"tol": stop.tol, "maxiter": stop.maxiter, "maxfev": max_calls}
    return {"lower": box[0], "upper": box[1], **limits}


def _minimize(
    fun: Objective, x0: jax.Array, args: Args, box: Any, stop: Stop, max_calls: jax.Array
) -> Outcome:
    return ours.outcome(jaxcg.minimize(fun, x0, args, **_options(box, stop, max_calls)))


def _minimize_free(
    fun: Objective, x0: jax.Array, args: Args, box: Box, stop: Stop, max_calls: jax.Array
) -> Outcome:
    return _minimize(fun, x0, args, (None, None), stop, max_calls)


def _minimize_batch(problem: Problem, stop: Stop) -> Prepared:
    def run(max_calls: int) -> Outcome:
        options = _options((problem.lower, problem.upper), stop, max_calls)
        result = jaxcg.minimize_batch(problem.fun, problem.x0, problem.args, in_axes=0, **options)
        counts = result.nit, result.nfev, 0, result.success, result.status
        return Outcome(result.x, np.stack(np.broadcast_arrays(*counts), axis=-1))

    run(1)
    return lambda max_calls: functools.partial(run, max_calls)


def _jaxopt(
    fun: Objective, x0: jax.Array, args: Args, box: Box, stop: Stop, max_calls: jax.Array
) -> Outcome:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        import jaxopt

    def stepper(fun: Callable, x0: jax.Array) -> jax_peers.Stepper:
        # As for its LBFGS, trying the unit step first saves calls.
        solver = jaxopt.LBFGSB(fun, implicit_diff=False, linesearch_init="max")

        def read(x: jax.Array, state: Any) -> jax_peers.Iterate:
            norm = jnp.linalg.norm(projected(x, state.grad, *box))
            counts = state.iter_num, state.num_fun_eval
            return jax_peers.Iterate(x, state, state.value, norm, *counts)

        first = read(x0, solver.init_state(x0, box))
        return first, lambda now: read(*solver.update(now.x, now.state, box))

    return jax_peers.looped(stepper).solve(fun, x0, args, stop, max_calls)


def _scipy(problem: Problem, stop: Stop) -> Prepared:
    """Ten pairs, no test on `f`, and a batch one member after another."""
    both = jitted_value_and_grad(problem.fun)
    box = np.asarray(problem.lower), np.asarray(problem.upper)
    starts = np.atleast_2d(problem.x0)
    members = list(zip(*problem.args, strict=True)) if problem.batched else [problem.args]
    both(starts[0], *members[0])

    def solve(x0: np.ndarray, args: Args, max_calls: int) -> tuple[np.ndarray, Counts]:
        calls, last = 0, None

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal calls, last
            value, grad = both(x, *args)
            calls, last = calls + 1, np.asarray(grad)
            return float(np.asarray(value)), last

        def flat(x: np.ndarray, grad: np.ndarray) -> bool:
            step = projected(x, grad, *box)
            return math.sqrt(step @ step) <= stop.tol

        def callback(intermediate_result: Any) -> None:
            # The search ends on the point that it accepts.
            if flat(intermediate_result.x, last) or calls >= max_calls:
                raise StopIteration

        # A max-norm this small implies the shared test, so its own never stops it early.
        tests = {"gtol": stop.tol / math.sqrt(x0.size), "ftol": 0.0}
        result = scipy.optimize.minimize(
            objective,
            x0,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*box),
            callback=callback,
            options={"maxiter": stop.maxiter, "maxfun": 2**31 - 1, **tests},
        )
        return result.x, Counts(result.nit, calls, 0, flat(result.x, result.jac), result.status)

    def run(max_calls: int) -> Outcome:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            found = [solve(*member, max_calls) for member in zip(starts, members, strict=True)]
        return Outcome(*(zip(*found, strict=True) if problem.batched else found[0]))

    return lambda max_calls: functools.partial(run, max_calls)
