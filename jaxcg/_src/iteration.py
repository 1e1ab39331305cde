"""The solver core: its state, and one trip of the loop, which evaluates the objective once.

A trip is `attempt`, then `commit` if that ended the line search. The start is evaluated by the
first trip, as a step of length zero, so a whole solve has a single call site of the objective.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src import direction, line_search, stopping, vectors
from jaxcg._src.direction import Direction
from jaxcg._src.interpolation import Trial
from jaxcg._src.line_search import Line, Outcome, Search, Verdict
from jaxcg._src.method import Method
from jaxcg._src.objective import Evaluation, Objective
from jaxcg._src.result import Result
from jaxcg._src.status import Status
from jaxcg._src.stopping import Limits, Progress
from jaxcg._src.variables import merge
from jaxcg._src.vectors import Vector

# How flat the first trial must be: pure conjugate gradients need near-exact steps.
PROBE = 1e-3
PROBE_WITH_MEMORY = 0.9
PROBE_FRESH = 0.1
# The rounding error assumed in f, in units of epsilon |f|.
NOISE = 100.0
FIRST_MOVE = 0.1
STEP_LOW = 0.2
STEP_HIGH = 20.0


class State(NamedTuple):
    """A solve in progress. Read `x`, `fun`, `jac`, `aux`, `nit`, `nfev` and `status`."""

    variables: Vector
    fixed: Any
    fun: Array
    grad: Vector
    aux: Any
    nit: Array
    nfev: Array
    status: Array
    step: Array
    """The last accepted step."""
    reach: Array
    """The length of the first trial after a restart from nothing."""
    direction: Direction
    line: Line
    search: Search
    progress: Progress

    @property
    def x(self) -> Any:
        return merge(self.variables, self.fixed)

    @property
    def jac(self) -> Vector:
        return vectors.conjugate(self.grad)


class Candidate(NamedTuple):
    """The trial that a round of the search chose."""

    outcome: Outcome
    evaluation: Evaluation
    norm_squared: Array

    @property
    def ends_search(self) -> Array:
        return self.outcome.verdict != Verdict.OPEN.value


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Iteration:
    """An objective, a method and limits: everything that stays fixed during a solve."""

    objective: Objective
    limits: Limits
    method: Method = dataclasses.field(metadata={"static": True})

    @classmethod
    def create(cls, objective: Objective, method: Method, packed_limits: Array) -> "Iteration":
        numbers = objective.types[:2]
        limits = stopping.unpack_limits(
            packed_limits, vectors.epsilon(numbers), vectors.scalar_dtype(numbers)
        )
        return cls(objective, limits, method)

    @property
    def epsilon(self) -> float:
        """The relative rounding error of values: a half-precision x is rounded before f sees it."""
        value, grad, _ = self.objective.types
        return max(vectors.epsilon(value), min(vectors.epsilon(grad), 2.0**-23))

    def blank(self, x: Vector, fixed: Any = None) -> State:
        """The state before the first evaluation."""
        types = self.objective.types
        axes = types.value.manual_axis_type.varying
        fun, aux = jax.tree.map(vectors.zeros_of, (types.value, types.aux))
        zero, count = fun.astype(self.limits.tol.dtype), jnp.int32(0)
        grad = vectors.zeros_like(x)
        # Not finite exactly when x is not, even where its square overflows.
        poison = jnp.where(vectors.all_finite(x, zero), zero, jnp.nan)
        state = State(
            variables=x,
            fixed=fixed,
            fun=fun,
            grad=grad,
            aux=None,
            nit=count,
            nfev=count,
            status=jnp.int32(Status.RUNNING.value),
            step=zero,
            reach=FIRST_MOVE * jnp.sqrt(vectors.dot(x, x, zero)),
            direction=direction.blank(self.method, grad, zero),
            line=Line(zero, zero, zero, zero, zero, zero),
            search=line_search.begin(zero, zero, zero),
            progress=stopping.start(poison, zero),
        )
        return vectors.vary(state, axes)._replace(aux=aux)

    def attempt(self, state: State) -> tuple[State, Candidate]:
        """Evaluate the next round of trial steps, and tell the search."""
        options, like = self.method.line_search, state.step
        goal = stopping.threshold(self.limits, state.progress)

        def evaluate(step: Array) -> tuple[Trial, Evaluation, Array]:
            at = self.objective(vectors.move(state.variables, step, state.direction.vector))
            slope = vectors.dot(at.grad, state.direction.vector, like)
            norm_squared = vectors.dot(at.grad, at.grad, like)
            # A gradient whose square overflows is of no use either.
            slope = jnp.where(jnp.isfinite(norm_squared), slope, jnp.nan)
            return Trial(step, at.value.astype(like.dtype), slope), at, norm_squared

        if options.width == 1:
            trial, evaluation, norm_squared = evaluate(state.search.step)
            trials, squares = [trial], [norm_squared]
        else:
            steps = line_search.trial_steps(state.search, options.width)
            stacked, evaluation, norm_squared = jax.vmap(evaluate)(steps)
            trials, squares = list(map(Trial, *stacked)), list(norm_squared)

        nfev = state.nfev + options.width
        solved = [jnp.sqrt(square) <= goal for square in squares]
        rounds_left = (self.limits.maxfev - nfev) // options.width
        search, outcome = line_search.advance(
            options, state.line, state.search, trials, solved, rounds_left
        )
        if options.width > 1:
            evaluation, norm_squared = jax.tree.map(
                lambda stack: stack[outcome.choice], (evaluation, norm_squared)
            )
        is_start = state.nfev == 0
        outcome = outcome._replace(
            verdict=jnp.where(is_start, Verdict.FOUND.value, outcome.verdict),
            moves=is_start | outcome.moves,
        )
        return state._replace(nfev=nfev, search=search), Candidate(
            outcome, evaluation, norm_squared
        )

    def commit(self, state: State, candidate: Candidate) -> State:
        """End a search: take its step, if any, choose the next direction and test for the end."""
        options, (verdict, moves, _, taken) = self.method.line_search, candidate.outcome
        is_start = state.nfev == options.width
        steps = moves & ~is_start
        moved = vectors.move(state.variables, taken.step, state.direction.vector)
        x = vectors.select(steps, moved, state.variables)
        (fun, grad, aux), norm_squared, norm = vectors.select(
            moves,
            (candidate.evaluation, candidate.norm_squared, jnp.sqrt(candidate.norm_squared)),
            (
                Evaluation(state.fun, state.grad, state.aux),
                state.progress.norm**2,
                state.progress.norm,
            ),
        )
        value, nit = fun.astype(norm.dtype), state.nit + steps.astype(jnp.int32)

        progress = vectors.select(
            is_start,
            vectors.vary(
                stopping.start(value + state.progress.start_value, norm), vectors.varying_axes(norm)
            ),
            stopping.record(state.progress, value, norm, nit, verdict, self.epsilon),
        )
        obstacle = stopping.obstacle(
            progress,
            nit,
            verdict,
            self.epsilon,
            retry=self.method.restart,
            impatient=options.approximate,
        )
        status = stopping.judge(self.limits, progress, nit, state.nfev, options.width, obstacle)

        forget = ~steps | (verdict != Verdict.FOUND.value)
        decrease = state.line.value - value
        turned = direction.turn(
            self.method, state.direction, state.grad, grad, norm_squared, taken, decrease, forget
        )
        new = state._replace(
            variables=x,
            fun=fun,
            grad=grad,
            aux=aux,
            nit=nit,
            status=status,
            step=jnp.where(steps, taken.step, state.step),
            direction=turned,
            progress=progress,
        )
        return self.aim(new, state.direction.slope, forget)

    def aim(self, state: State, old_slope: Array, is_fresh: Array) -> State:
        """Begin the search along the state's direction."""
        options, progress = self.method.line_search, state.progress
        value, slope = state.fun.astype(state.step.dtype), state.direction.slope
        has_memory = state.direction.memory is not None

        if options.first_step == "unit":
            step = jnp.ones_like(slope)
        else:
            # With no history, take the scale from x, else from f, else assume 1.
            by_x = state.reach * progress.norm / -slope
            by_value = jnp.where(value != 0, jnp.abs(value), progress.norm) / -slope
            fresh = jnp.where((by_x > 0) & (by_x < jnp.inf), by_x, by_value)
            if has_memory:
                step = jnp.where(state.direction.age == 0, fresh, 1)
            else:
                scaled = state.step * jnp.clip(old_slope / slope, STEP_LOW, STEP_HIGH)
                step = jnp.where(is_fresh, fresh, scaled)

        probe = options.probe
        if probe is None:
            probe = jnp.where(is_fresh, PROBE_FRESH, PROBE_WITH_MEMORY) if has_memory else PROBE
        rounding = NOISE * self.epsilon if options.approximate else 0.0
        noise = rounding * jnp.abs(value)
        if options.approximate:
            measured = 4 * jnp.abs(state.search.other.value - state.search.low.value)
            cap = self.epsilon**0.5 * jnp.maximum(jnp.abs(value), jnp.abs(progress.start_value))
            measured = jnp.where((progress.failures > 0) & (measured < cap), measured, 0)
            noise = jnp.maximum(noise, measured)
        line = Line(
            value=value,
            slope=slope,
            first_step=step,
            probe=jnp.minimum(jnp.zeros_like(slope) + probe, options.c2),
            noise=noise,
            ceiling=progress.start_value + rounding * jnp.abs(progress.start_value),
        )
        search = vectors.vary(line_search.begin(value, slope, step), vectors.varying_axes(step))
        return state._replace(line=line, search=search)

    def resume(self, state: State) -> State:
        """Judge a state afresh by these limits, so that a solve can go on past earlier ones."""
        was_limited = (state.status <= Status.MAXFEV.value) | (state.status == Status.STOPPED.value)
        status = stopping.judge(
            self.limits,
            state.progress,
            state.nit,
            state.nfev,
            self.method.line_search.width,
            obstacle=jnp.where(was_limited, Status.RUNNING.value, state.status),
        )
        return state._replace(status=status)

    def finish(self, state: State) -> State:
        """A step can overflow x and leave f finite. That is no success."""
        is_lost = (state.nit > 0) & ~vectors.all_finite(state.variables, state.step)
        return state._replace(status=jnp.where(is_lost, Status.NONFINITE.value, state.status))

    def result(self, state: State) -> Result:
        """The `Result`, whose `x` still lacks the fixed leaves."""
        tol = stopping.threshold(self.limits, state.progress)
        return Result(
            state.variables,
            state.fun,
            state.jac,
            state.aux,
            state.nit,
            state.nfev,
            state.status,
            tol,
        )


def is_running(state: State) -> Array:
    return state.status == Status.RUNNING.value
