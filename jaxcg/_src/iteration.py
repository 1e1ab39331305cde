"""The solver core: its state, and one trip of the loop, which evaluates the objective once.

A trip is `evaluate` and `assess`, then `commit` if that ended the line search, or else `propose`.
The first trip evaluates the start, as a step of length zero, so a solve has a single call site of
the objective.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src import aim, direction, line_search, stopping, vectors
from jaxcg._src.direction import Direction, Gradients
from jaxcg._src.interpolation import Trial
from jaxcg._src.line_search import Line, Outcome, Search, Verdict
from jaxcg._src.method import Method
from jaxcg._src.objective import Evaluation, Objective
from jaxcg._src.result import Result
from jaxcg._src.status import Status
from jaxcg._src.stopping import Limits, Progress
from jaxcg._src.variables import merge
from jaxcg._src.vectors import Vector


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
    start_size: Array
    """The norm of x0."""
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


class Point(NamedTuple):
    """A trial point with its evaluation. In a wide search, a stack of them."""

    step: Array
    x: Vector
    evaluation: Evaluation


class Sample(NamedTuple):
    """A point with the inner products of its gradient."""

    point: Point
    norm_squared: Array
    """g.g"""
    overlap: Array
    """g.g0. Taken here, it shares an all-reduce and lets `commit` overwrite g0 in place."""


class Candidate(NamedTuple):
    """The trial that a round of the search chose."""

    outcome: Outcome
    sample: Sample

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
            start_size=jnp.sqrt(vectors.dot(x, x, zero)),
            direction=direction.blank(self.method, grad, zero),
            line=Line(zero, zero, zero, zero, zero),
            search=line_search.begin(zero, zero, zero, zero),
            progress=stopping.start(poison, zero),
        )
        return vectors.on_mesh_of(x, vectors.vary(state, axes)._replace(aux=aux))

    def evaluate(self, state: State) -> Point:
        """Call the objective at the next round of trial steps."""

        def at(step: Array) -> Point:
            x = vectors.move(state.variables, step, state.direction.vector)
            # Without the barrier XLA computes x again for every use, and may round it differently.
            x = lax.optimization_barrier(x)
            return Point(step, x, self.objective(x))

        width = self.method.line_search.width
        if width == 1:
            return at(state.search.step)
        return jax.vmap(at)(line_search.trial_steps(state.search, width))

    def assess(self, state: State, points: Point) -> tuple[State, Candidate]:
        """Tell the search what `evaluate` found."""
        options, like, heading = self.method.line_search, state.step, state.direction.vector
        goal = stopping.threshold(self.limits, state.progress)

        def measure(point: Point) -> tuple[Trial, Sample]:
            value, grad, _ = point.evaluation
            slope, norm_squared, overlap = (
                vectors.dot(grad, other, like) for other in (heading, grad, state.grad)
            )
            # A gradient whose square overflows is of no use either.
            slope = jnp.where(jnp.isfinite(norm_squared), slope, jnp.nan)
            trial = Trial(point.step, value.astype(like.dtype), slope)
            return trial, Sample(point, norm_squared, overlap)

        if options.width == 1:
            trial, sample = measure(points)
            trials, squares = [trial], [sample.norm_squared]
        else:
            stacked, sample = jax.vmap(measure)(points)
            trials, squares = list(map(Trial, *stacked)), list(sample.norm_squared)

        nfev = state.nfev + options.width
        solved = [jnp.sqrt(square) <= goal for square in squares]
        rounds_left = (self.limits.maxfev - nfev) // options.width
        search, outcome = line_search.advance(
            options, state.line, state.search, trials, solved, rounds_left
        )
        if options.width > 1:
            sample = jax.tree.map(lambda stack: stack[outcome.choice], sample)
        is_start = state.nfev == 0
        outcome = outcome._replace(
            verdict=jnp.where(is_start, Verdict.FOUND.value, outcome.verdict),
            moves=is_start | outcome.moves,
        )
        return state._replace(nfev=nfev, search=search), Candidate(outcome, sample)

    def propose(self, state: State) -> State:
        """Go on with a search."""
        search = line_search.propose(self.method.line_search, state.line, state.search)
        return state._replace(search=search)

    def commit(self, state: State, candidate: Candidate) -> State:
        """End a search: take its step, if any, test for the end and choose the next direction."""
        options, (verdict, moves, _, taken) = self.method.line_search, candidate.outcome
        is_start = state.nfev == options.width
        steps = moves & ~is_start
        sample = candidate.sample
        x = vectors.select(steps, sample.point.x, state.variables)
        here = Evaluation(state.fun, state.grad, state.aux)
        fun, grad, aux = vectors.select(moves, sample.point.evaluation, here)
        norm_squared = jnp.where(moves, sample.norm_squared, state.progress.norm**2)
        value, norm = fun.astype(norm_squared.dtype), jnp.sqrt(norm_squared)
        nit = state.nit + steps.astype(jnp.int32)

        progress = vectors.select(
            is_start,
            stopping.start(value + state.progress.start_value, norm),
            stopping.record(state.progress, value, norm, state.nfev, verdict, self.epsilon),
        )
        obstacle = stopping.obstacle(
            progress,
            state.nfev,
            verdict,
            self.epsilon,
            retry=self.method.restart,
            impatient=options.approximate,
        )
        status = stopping.judge(self.limits, progress, nit, state.nfev, options.width, obstacle)

        forget = ~steps | (verdict != Verdict.FOUND.value)
        is_parabola = aim.is_parabola(state.line, taken, state.direction.memory is not None)
        gradients = Gradients(grad, state.grad, norm_squared, sample.overlap)
        turned = direction.turn(self.method, state.direction, gradients, taken, is_parabola, forget)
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
        step = aim.first_step(
            options,
            turned,
            state.direction.slope,
            new.step,
            value=value,
            norm=norm,
            start_size=state.start_size,
            is_fresh=forget,
        )
        noise = aim.noise(self.epsilon, value, progress, state.line, state.search)
        return self.begin_search(new, step, noise)

    def begin_search(self, state: State, step: Array, noise: Array) -> State:
        """Set out along the state's direction, with `step` as the first trial."""
        options, slope = self.method.line_search, state.direction.slope
        value, ceiling = state.fun.astype(step.dtype), state.progress.start_value
        if options.approximate:
            ceiling += aim.rounding(self.epsilon, ceiling)
        else:
            noise = jnp.zeros_like(noise)
        line = Line(value, slope, step, noise, ceiling)
        search = line_search.begin(value, slope, step, aim.probe(options, state.direction))
        return state._replace(line=line, search=vectors.vary(search, vectors.varying_axes(step)))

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
        """Rule out the successes that only overflow or underflow made."""
        like, goal = state.step, stopping.threshold(self.limits, state.progress)
        is_steep = vectors.any_leaf(
            lambda g: jnp.abs(g).astype(like.dtype) > 2 * goal, state.grad, like
        )
        is_false = (state.status == Status.SUCCESS.value) & is_steep
        status = jnp.where(is_false, Status.PRECISION_LIMIT.value, state.status)
        status = jnp.where(has_overflowed(state), Status.NONFINITE.value, status)
        return state._replace(status=status)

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


def has_overflowed(state: State) -> Array:
    """Whether a step has left `x` not finite, which its value and gradient may not show."""
    return (state.nit > 0) & ~vectors.all_finite(state.variables, state.step)
