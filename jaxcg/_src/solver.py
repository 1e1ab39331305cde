"""`Solver`: init, step and run, for those who own the loop."""

from collections.abc import Callable
from typing import Any

from jaxcg._src import loop, variables
from jaxcg._src.compile_cache import call_compiled
from jaxcg._src.iteration import Iteration, State
from jaxcg._src.method import Method, as_method
from jaxcg._src.objective import Jac, Objective, Problem
from jaxcg._src.setup import Setup
from jaxcg._src.vectors import Vector


class Solver:
    """A minimiser to advance yourself. The options are those of `minimize`.

    Pass the same `args` to every call: the state holds the value and gradient under them.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> solver = jaxcg.Solver(lambda x, c: jnp.sum((x - c) ** 4))
        >>> state = solver.init(jnp.zeros(3), 2.0)
        >>> state = solver.step(state, 2.0)
        >>> int(state.nit)
        1
        >>> jaxcg.Status(int(solver.run(state, 2.0).status))
        <Status.SUCCESS: 0>
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        *,
        method: Method | str | None = None,
        tol: float | None = None,
        rtol: float = 0.0,
        maxiter: int | None = 10_000,
        maxfev: int | None = None,
        jac: Jac = None,
        has_aux: bool = False,
    ) -> None:
        problem = Problem(fun, jac, has_aux)
        problem.check()
        self._setup = Setup.of(problem, as_method(method), tol, rtol, maxiter, maxfev)

    def init(self, x0: Any, *args: Any) -> State:
        """Evaluate the start."""
        return call_compiled(_init, self._setup, *variables.split(x0), args)

    def step(self, state: State, *args: Any) -> State:
        """Take one accepted iteration. A finished state comes back as it is."""
        return call_compiled(_advance, loop.step, self._setup, state, args)

    def run(self, state: State, *args: Any) -> State:
        """Iterate until the solve ends."""
        return call_compiled(_advance, loop.run, self._setup, state, args)


def _prepare_once(
    setup: Setup, x: Vector, fixed: Any, args: tuple[Any, ...]
) -> tuple[Iteration, Vector]:
    """Through the cache, so that init, step and run share one trace of the objective."""
    objective, x = call_compiled(_trace, setup, variables.as_arrays(x), fixed, args)
    return Iteration.create(objective, as_method(setup.method), setup.limits), x


def _trace(setup: Setup, x: Vector, fixed: Any, args: tuple[Any, ...]) -> tuple[Objective, Vector]:
    # Not the whole iteration: JAX keeps the structure of an output, and so would keep the method.
    return setup.problem.trace(x, fixed, args)


def _init(setup: Setup, x: Vector, fixed: Any, args: tuple[Any, ...]) -> State:
    iteration, x = _prepare_once(setup, x, fixed, args)
    blank = iteration.blank(x, fixed)
    return iteration.commit(*iteration.assess(blank, iteration.evaluate(blank)))


def _advance(
    advance: Callable[[Iteration, State], State], setup: Setup, state: State, args: tuple[Any, ...]
) -> State:
    if not isinstance(state, State):
        raise TypeError(f"state must come from solver.init(x0, *args), got {type(state).__name__}.")
    iteration, _ = _prepare_once(setup, state.variables, state.fixed, args)
    return advance(iteration, iteration.resume(state))
