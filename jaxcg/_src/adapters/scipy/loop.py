"""Run the core until SciPy's tests end the solve: compiled whole, or between calls from Python."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._src.adapters.scipy.interpreter import call_interpreted
from jaxcg._src.adapters.scipy.objective import ScipyObjective
from jaxcg._src.algorithm.box import Box
from jaxcg._src.algorithm.limits import UNLIMITED, pack_limits
from jaxcg._src.algorithm.method import Method
from jaxcg._src.algorithm.status import Status
from jaxcg._src.backend.single_kernel import as_one_kernel
from jaxcg._src.core import loop
from jaxcg._src.core.decision import decide
from jaxcg._src.core.descent import needs_decision, trial_point, trip
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.objective import Evaluation, Objective, Problem
from jaxcg._src.core.state import State, is_running, is_starting
from jaxcg._src.support.compile_cache import CAPACITY, call_compiled
from jaxcg._src.support.vectors import Vector

# With more numbers than this in the state, NumPy's passes over them cost more than compiling.
INTERPRET_UP_TO = 2**19


class Settings(NamedTuple):
    method: Method
    box: Box | None
    gtol: float
    ftol: float
    norm: float
    maxiter: float
    maxfev: float
    hess_inv0: np.ndarray | None
    """A matrix to use as the method's preconditioner."""


class Report(NamedTuple):
    """Where a solve stands."""

    x: np.ndarray
    fun: np.float64
    jac: np.ndarray
    nit: int
    nfev: int
    njev: int
    status: Status
    has_levelled: bool
    """Whether it was `ftol` that made this a success."""
    lacks_gradient: bool
    """Whether one of the last searches met a finite value whose gradient was not."""
    memory: Any


def run_compiled(
    objective: Objective, settings: Settings, x: np.ndarray, pauses: bool
) -> Iterator[Report]:
    """Report the end, and if `pauses`, every accepted step."""
    plan = _Plan.of(objective, settings)
    progress = _blank(plan, x)
    while int(progress.state.status) == Status.RUNNING:
        until = np.array(int(progress.state.nit) + 1 if pauses else UNLIMITED, np.int32)
        progress = call_compiled(_advance, plan, progress, until)
        yield _report(progress, int(progress.state.nfev))


def run_on_host(objective: ScipyObjective, settings: Settings, x: np.ndarray) -> Iterator[Report]:
    """Report every accepted step, and the end.

    Python calls the function between trips. In a callback, its exceptions would be wrapped and its
    thread would not see the float64 setting.
    """
    is_differenced, is_free = objective.jac is None, objective.differences.is_free
    if is_differenced:
        settings = settings._replace(maxfev=max(1, np.floor(settings.maxfev / (1 + is_free.sum()))))
    plan = _Plan.of(_foreign(x.size), settings)
    progress, nfev, nit = _blank(plan, x), 0, 0
    is_small = sum(leaf.size for leaf in jax.tree.leaves(progress)) <= INTERPRET_UP_TO
    call = call_interpreted if is_small else call_compiled
    while True:
        value, grad, calls = objective.evaluate(x)
        nfev += calls
        progress, trial = call(_tell, plan, progress, value, grad)
        x, has_ended = np.array(trial), int(progress.state.status) != Status.RUNNING
        if has_ended or int(progress.state.nit) > nit:
            report = _report(progress, nfev)
            if is_differenced:
                report.jac[~is_free] = np.nan  # unknown, as in SciPy
            nit = report.nit
            yield report
        if has_ended:
            return


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Plan:
    """The settings as a program takes them, so that new numbers compile nothing."""

    objective: Objective
    box: Box | None
    limits: np.ndarray
    tolerances: np.ndarray
    hess_inv0: np.ndarray | None
    method: Method = dataclasses.field(metadata={"static": True})
    norm: float = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, objective: Objective, settings: Settings) -> "_Plan":
        # The core's 2-norm bounds the higher norms only.
        tol = settings.gtol if settings.norm >= 2 else 0.0
        limits = pack_limits(tol, 0.0, settings.maxiter, settings.maxfev)
        tolerances = np.array([settings.gtol, settings.ftol])
        arrays = settings.box, limits, tolerances, settings.hess_inv0
        return cls(objective, *arrays, settings.method, settings.norm)

    def iteration(self, answer: Evaluation | None = None) -> Iteration:
        objective = self.objective
        if answer is not None:
            objective = _Answered(
                objective.parameters, objective.jaxpr, objective.structure, answer
            )
        method, matrix = self.method, self.hess_inv0
        if matrix is not None:
            method = dataclasses.replace(method, preconditioner=lambda g: jnp.dot(matrix, g))
        return Iteration.create(objective, method, jnp.asarray(self.limits), self.box)


@dataclasses.dataclass(frozen=True)
class _Answered(Objective):
    """An objective whose next evaluation is already known."""

    answer: Evaluation

    def __call__(self, x: Vector) -> Evaluation:
        return self.answer


@functools.lru_cache(maxsize=CAPACITY)
def _foreign(size: int) -> Objective:
    """A callback, which the core counts as infinitely costly. It never runs."""
    x = np.zeros(size)
    problem = Problem(lambda y: jax.pure_callback(print, (x[0], x), y), jac=True)
    return problem.trace(x, None, ())[0]


class _Progress(NamedTuple):
    state: State
    has_levelled: Array
    gradient_alert: Array
    """The last `nit` at which a gradient that was not finite counts as recent."""


def _report(progress: _Progress, nfev: int) -> Report:
    state = progress.state
    return Report(
        x=np.array(state.x, np.float64),
        fun=np.float64(state.fun),
        jac=np.array(state.jac, np.float64),
        nit=int(state.nit),
        nfev=nfev,
        njev=int(state.nfev),
        status=Status(int(state.status)),
        has_levelled=bool(progress.has_levelled),
        lacks_gradient=int(state.nit) <= int(progress.gradient_alert),
        memory=state.direction.memory,
    )


def _blank(plan: _Plan, x: np.ndarray) -> _Progress:
    return jax.tree.map(np.asarray, call_interpreted(_begin, plan, x))


def _begin(plan: _Plan, x: Array) -> _Progress:
    return _Progress(plan.iteration().blank(x), jnp.bool(False), jnp.int32(-1))


def _advance(plan: _Plan, progress: _Progress, until: Array) -> _Progress:
    def run(plan: _Plan, progress: _Progress, until: Array) -> _Progress:
        iteration = plan.iteration()
        return lax.while_loop(
            lambda now: is_running(now.state) & (now.state.nit < until),
            lambda now: _trip(plan, now, iteration.objective(_trial(iteration, now.state))),
            progress,
        )

    if jax.default_backend() == "cpu":  # quicker to compile too
        return as_one_kernel(run, plan, progress, until)
    return run(plan, progress, until)


def _tell(plan: _Plan, progress: _Progress, value: Array, grad: Array) -> tuple[_Progress, Array]:
    """Take in the evaluation of one trial point, and name the next."""
    progress = _trip(plan, progress, Evaluation(value, grad, None))
    return progress, _trial(plan.iteration(), progress.state)


def _trial(iteration: Iteration, state: State) -> Array:
    x = trial_point(iteration, state, state.search.step)
    return iteration.path.evaluated_at(x, state.caution)


def _trip(plan: _Plan, progress: _Progress, answer: Evaluation) -> _Progress:
    """One trip and the decisions that it calls for, after which SciPy's tests decide on success."""
    iteration, old, (gtol, ftol) = plan.iteration(answer), progress.state, plan.tolerances
    tried = trip(iteration, old)
    new = lax.while_loop(
        lambda now: is_running(now) & needs_decision(iteration, now),
        functools.partial(decide, iteration),
        tried,
    )
    new = loop.finish(iteration, new)
    is_flat = jnp.linalg.norm(iteration.path.free(new.variables, new.grad), plan.norm) <= gtol
    size = jnp.maximum(jnp.maximum(jnp.abs(old.fun), jnp.abs(new.fun)), 1)
    has_levelled = (ftol > 0) & (old.fun - new.fun <= ftol * size) & ~is_flat
    has_levelled &= (new.nit > old.nit) & (tried.search.failure == Status.RUNNING.code)
    # The core's own test is in the 2-norm, which can underflow.
    status = jnp.where(new.status == Status.SUCCESS.code, Status.PRECISION_LIMIT.code, new.status)
    # A start that is not finite may be tried again.
    is_finite = jnp.all(jnp.isfinite(new.variables)) & ~is_starting(new)
    is_finite &= new.status != Status.NONFINITE_START.code
    status = jnp.where((is_flat | has_levelled) & is_finite, Status.SUCCESS.code, status)
    lacks_gradient = jnp.isfinite(answer.value) & ~jnp.all(jnp.isfinite(answer.grad))
    alert = jnp.where(lacks_gradient, new.nit + 2, progress.gradient_alert)
    return _Progress(new._replace(status=status), has_levelled, alert)
