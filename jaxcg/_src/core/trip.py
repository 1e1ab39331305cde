"""One trip of the loop, which evaluates the objective once. Every entry point runs this.

The first trip evaluates the start, as a step of length zero, so a solve has a single call site of
the objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import direction, first_trial, line_search, stopping
from jaxcg._src.algorithm.direction import Gradients
from jaxcg._src.algorithm.interpolation import Trial
from jaxcg._src.algorithm.line_search import Outcome, Verdict
from jaxcg._src.backend import barriers
from jaxcg._src.backend.control_flow import BRANCHING, ControlFlow
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.objective import Evaluation
from jaxcg._src.core.state import State, is_running
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


def trip(iteration: Iteration, state: State, flow: ControlFlow = BRANCHING) -> State:
    """Evaluate a trial and judge it. Then commit to it, or propose another."""
    point = evaluate(iteration, state)
    judged, candidate = judge(iteration, state, point)
    new = flow.branch(
        candidate.ends_search,
        lambda judged: commit(iteration, judged, candidate),
        lambda judged: propose(iteration, judged),
        judged,
    )
    return flow.unless_finished(is_running(state), new, state)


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
    ends_search: Array


def evaluate(iteration: Iteration, state: State) -> Point:
    """Call the objective at the next round of trial steps."""

    def at(step: Array) -> Point:
        x = vectors.move(state.variables, step, state.direction.vector)
        x = barriers.compute_once(x)
        return Point(step, x, iteration.objective(x))

    width = iteration.method.line_search.width
    if width == 1:
        return at(state.search.step)
    return jax.vmap(at)(line_search.trial_steps(state.search, width))


def judge(iteration: Iteration, state: State, points: Point) -> tuple[State, Candidate]:
    """Tell the search what `evaluate` found."""
    options, like, heading = iteration.method.line_search, state.step, state.direction.vector
    goal = stopping.threshold(iteration.limits, state.convergence)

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
    rounds_left = (iteration.limits.maxfev - nfev) // options.width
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
    ends_search = outcome.verdict != Verdict.OPEN.value
    search, outcome, ends_search = barriers.compute_once((search, outcome, ends_search))
    return state._replace(nfev=nfev, search=search), Candidate(outcome, sample, ends_search)


def propose(iteration: Iteration, state: State) -> State:
    """Go on with a search."""
    search = line_search.propose(iteration.method.line_search, state.line, state.search)
    return state._replace(search=search)


def commit(iteration: Iteration, state: State, candidate: Candidate) -> State:
    """End a search: take its step, if any, test for the end and choose the next direction."""
    options, (verdict, moves, _, taken) = iteration.method.line_search, candidate.outcome
    is_start = state.nfev == options.width
    steps = moves & ~is_start
    sample = candidate.sample
    x = vectors.select(steps, sample.point.x, state.variables)
    here = Evaluation(state.fun, state.grad, state.aux)
    fun, grad, aux = vectors.select(moves, sample.point.evaluation, here)
    norm_squared = jnp.where(moves, sample.norm_squared, state.convergence.norm**2)
    value, norm = fun.astype(norm_squared.dtype), jnp.sqrt(norm_squared)
    nit = state.nit + steps.astype(jnp.int32)

    convergence = vectors.select(
        is_start,
        stopping.start(value + state.convergence.start_value, norm),
        stopping.record(state.convergence, value, norm, state.nfev, verdict, iteration.epsilon),
    )
    obstacle = stopping.obstacle(
        convergence,
        state.nfev,
        verdict,
        iteration.epsilon,
        retry=iteration.method.restart,
        impatient=options.approximate,
    )
    status = stopping.judge(iteration.limits, convergence, nit, state.nfev, options.width, obstacle)

    forget = ~steps | (verdict != Verdict.FOUND.value)
    is_parabola = first_trial.is_parabola(state.line, taken, state.direction.memory is not None)
    gradients = Gradients(grad, state.grad, norm_squared, sample.overlap)
    turned = direction.turn(
        iteration.method, state.direction, gradients, taken, is_parabola, forget
    )
    if turned.memory is not None:
        found = sample.point.evaluation.grad
        grad = barriers.select_after(turned.vector, moves, found, state.grad, norm)
    new = state._replace(
        variables=x,
        fun=fun,
        grad=grad,
        aux=aux,
        nit=nit,
        status=status,
        step=jnp.where(steps, taken.step, state.step),
        direction=turned,
        convergence=convergence,
    )
    step = first_trial.first_step(
        options,
        turned,
        state.direction.slope,
        new.step,
        value=value,
        norm=norm,
        start_size=state.start_size,
        is_fresh=forget,
    )
    noise = first_trial.noise(iteration.epsilon, value, convergence, state.line, state.search)
    return iteration.begin_search(new, step, noise)
