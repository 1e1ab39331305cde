"""Run the core until the gradient passes SciPy's test, which may be in any norm."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._src.adapters.scipy.objective import ScipyObjective
from jaxcg._src.algorithm.method import Method
from jaxcg._src.algorithm.status import Status
from jaxcg._src.algorithm.stopping import UNLIMITED
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.objective import Objective, Problem
from jaxcg._src.core.state import State, has_overflowed, is_running
from jaxcg._src.core.trials import evaluate
from jaxcg._src.core.trip import trip
from jaxcg._src.core.variables import Constant
from jaxcg._src.support.compile_cache import call_compiled


class Settings(NamedTuple):
    method: Method
    limits: np.ndarray
    gtol: float
    norm: Constant


class Report(NamedTuple):
    """Where a solve stands."""

    x: np.ndarray
    fun: np.ndarray
    jac: np.ndarray
    nit: int
    nfev: int
    njev: int
    status: Status


def run_compiled(
    objective: Objective, settings: Settings, x: np.ndarray, pauses: bool
) -> Iterator[Report]:
    """Report the end, and if `pauses`, every accepted step."""
    state = call_compiled(_blank, objective, settings, x)
    while int(state.status) == Status.RUNNING:
        until = np.int32(int(state.nit) + 1 if pauses else UNLIMITED)
        state = call_compiled(_advance, objective, settings, state, until)
        yield _report(state, int(state.nfev))


def run_on_host(objective: ScipyObjective, settings: Settings, x: np.ndarray) -> Iterator[Report]:
    """Report every accepted step, and the end.

    Python calls the function between compiled trips. In a callback, its exceptions would be
    wrapped and its thread would not see the float64 setting.
    """
    state, nfev, nit = call_compiled(_blank_for_host, settings, x), 0, 0
    while True:
        value, grad = objective.evaluate(x)
        nfev += objective.calls(value, x.size)
        state, trial = call_compiled(_tell, settings, state, value, grad)
        x, has_ended = np.array(trial), int(state.status) != Status.RUNNING
        if has_ended or int(state.nit) > nit:
            nit = int(state.nit)
            yield _report(state, nfev)
        if has_ended:
            return


def _report(state: State, nfev: int) -> Report:
    x, fun, jac = (np.array(part, np.float64) for part in (state.x, state.fun, state.jac))
    return Report(x, fun, jac, int(state.nit), nfev, int(state.nfev), Status(int(state.status)))


def _blank(objective: Objective, settings: Settings, x: Array) -> State:
    return Iteration.create(objective, settings.method, jnp.asarray(settings.limits)).blank(x)


def _advance(objective: Objective, settings: Settings, state: State, until: Array) -> State:
    iteration = Iteration.create(objective, settings.method, jnp.asarray(settings.limits))
    return lax.while_loop(
        lambda state: is_running(state) & (state.nit < until),
        lambda state: _trip(iteration, settings, state),
        state,
    )


def _trip(iteration: Iteration, settings: Settings, state: State) -> State:
    """One evaluation, after which SciPy's test decides on success."""
    state = trip(iteration, state)
    passes = jnp.linalg.norm(state.grad, settings.norm.value) <= settings.gtol
    # The core's own test is in the 2-norm, which can underflow.
    is_claimed = state.status == Status.SUCCESS.value
    status = jnp.where(is_claimed, Status.PRECISION_LIMIT.value, state.status)
    status = jnp.where(passes, Status.SUCCESS.value, status)
    status = jnp.where(state.status == Status.NONFINITE_START.value, state.status, status)
    return state._replace(status=jnp.where(has_overflowed(state), Status.NONFINITE.value, status))


def _stand_in(settings: Settings, value: Array, grad: Array) -> Iteration:
    """An iteration whose objective gives these answers, wherever it is asked."""
    problem = Problem(lambda x: (value, grad), jac=True)
    objective, _ = problem.trace(grad, None, ())
    return Iteration.create(objective, settings.method, jnp.asarray(settings.limits))


def _blank_for_host(settings: Settings, x: Array) -> State:
    return _stand_in(settings, x[0], x).blank(x)


def _tell(settings: Settings, state: State, value: Array, grad: Array) -> tuple[State, Array]:
    """Take in the evaluation of one trial point, and name the next."""
    iteration = _stand_in(settings, value, grad)
    state = _trip(iteration, settings, state)
    return state, evaluate(iteration, state).x
