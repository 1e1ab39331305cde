"""The first half of a trip: evaluate the next trial, and reduce it to scalars for the search."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import box as boxes
from jaxcg._src.algorithm import line_search, stopping, verdict
from jaxcg._src.algorithm.box import Box
from jaxcg._src.algorithm.interpolation import Trial
from jaxcg._src.algorithm.line_search import Finding, Outcome, Verdict
from jaxcg._src.backend import barriers, control_flow
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.objective import Evaluation
from jaxcg._src.core.state import State, Task, is_doing
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


class Point(NamedTuple):
    """A trial point with its evaluation. In a wide search, a stack of them."""

    step: Array
    x: Vector
    evaluation: Evaluation


class Sample(NamedTuple):
    """A point with the inner products of its gradient."""

    point: Point
    norm_squared: Array
    """g.g, of the part that no bound holds."""
    overlap: Any
    """g.g0. Taken here, it shares an all-reduce and lets `commit` overwrite g0 in place."""
    is_bent: Any
    is_inside: Any
    """Under bounds, whether it is clear of them all. Only then is `overlap` known."""


class _Sums(NamedTuple):
    slope: Array
    norm_squared: Array
    overlap: Array
    is_bent: Any
    forecast: Any


class Candidate(NamedTuple):
    """The trial that a round of the search chose."""

    outcome: Outcome
    sample: Sample
    ends_search: Array


def evaluate(iteration: Iteration, state: State) -> Point:
    """Call the objective at the next round of trial steps."""

    def at(step: Array) -> Point:
        x = vectors.move(state.variables, step, state.direction.vector)
        if iteration.box is not None:
            x = iteration.box.shrunk(state.variables, state.margin).confine(x, state.variables)
        x = barriers.compute_once(x)
        return Point(step, x, iteration.objective(x))

    width = iteration.method.line_search.width
    if width == 1:
        return at(state.search.step)
    return jax.vmap(at)(line_search.trial_steps(state.search, width))


def judge(iteration: Iteration, state: State, points: Point) -> tuple[State, Candidate]:
    """Tell the search what `evaluate` found."""
    options = iteration.method.line_search
    measure = functools.partial(_measure, iteration, state)
    if options.width == 1:
        finding, sample = measure(points)
        findings = [finding]
    else:
        stack, sample = jax.vmap(measure)(points)
        findings = [jax.tree.map(lambda v, i=i: v[i], stack) for i in range(options.width)]

    nfev = state.nfev + options.width
    rounds_left = (iteration.limits.maxfev - nfev) // options.width
    search, outcome = line_search.advance(options, state.line, state.search, findings, rounds_left)
    audited = verdict.audit(state.line, state.search, outcome, iteration.epsilon, rounds_left)
    search, outcome = vectors.select(is_doing(state, Task.AUDIT), audited, (search, outcome))
    if options.width > 1:
        sample = jax.tree.map(lambda stack: stack[outcome.choice], sample)
    is_start, is_probe = is_doing(state, Task.START), is_doing(state, Task.PROBE)
    outcome = outcome._replace(
        verdict=jnp.where(is_start | is_probe, Verdict.FOUND.value, outcome.verdict),
        moves=(is_start | outcome.moves) & ~is_probe,
    )
    judged = state._replace(nfev=nfev, search=search)
    if iteration.box is not None:
        judged, outcome = _back_off(iteration, judged, outcome, findings[0], rounds_left)
    ends_search = outcome.verdict != Verdict.OPEN.value
    search, outcome, ends_search = barriers.compute_once((judged.search, outcome, ends_search))
    return judged._replace(search=search), Candidate(outcome, sample, ends_search)


def _measure(iteration: Iteration, state: State, point: Point) -> tuple[Finding, Sample]:
    box, like, heading = iteration.box, state.step, state.direction.vector
    value, grad, _ = point.evaluation

    def along_line(blank: _Sums) -> _Sums:
        slope, square, overlap = (vectors.dot(grad, v, like) for v in (heading, grad, state.grad))
        return blank._replace(slope=slope, norm_squared=square, overlap=overlap)

    if box is None:
        sums, is_inside = along_line(_Sums(like, like, like, None, None)), None
    else:
        is_inside = (state.margin == 0) & ~vectors.any_of(box.touches(point.x), like)
        blank = _Sums(like, like, like, jnp.zeros_like(like, bool), like)
        sums = control_flow.shortcut(
            is_inside, along_line, lambda _: _along_path(box, state, point), blank
        )
    slope, norm_squared, overlap, is_bent, forecast = sums
    sample = Sample(point, norm_squared, overlap, is_bent, is_inside)
    # A gradient whose square overflows is of no use either.
    slope = jnp.where(jnp.isfinite(sample.norm_squared), slope, jnp.nan)
    is_solved = stopping.is_solved(
        iteration.limits, state.convergence, jnp.sqrt(sample.norm_squared)
    )
    trial = Trial(point.step, value.astype(like.dtype), slope)
    return Finding(trial, is_solved, is_bent, forecast), sample


def _along_path(box: Box, state: State, point: Point) -> _Sums:
    like, heading, grad = state.step, state.direction.vector, point.evaluation.grad
    is_clipped = box.shrunk(state.variables, state.margin).is_blocked(point.x, heading)
    tangent, free = boxes.without(is_clipped, heading), box.free(point.x, grad)
    move = vectors.subtract(vectors.widen(point.x), vectors.widen(state.variables))
    return _Sums(
        slope=vectors.dot(boxes.where_moving(tangent, grad), tangent, like),
        norm_squared=vectors.dot(free, free, like),
        overlap=like,
        is_bent=vectors.any_of(is_clipped, like),
        forecast=vectors.dot(boxes.where_moving(heading, state.grad), move, like),
    )


def _back_off(
    iteration: Iteration, state: State, outcome: Outcome, finding: Finding, rounds_left: Array
) -> tuple[State, Outcome]:
    """Where f is not finite on a bound, keep later trials away from it, and move a start off it."""
    is_finite = line_search.is_finite(finding.trial)
    margin = jnp.where(finding.is_bent & ~is_finite, boxes.MARGIN, state.margin)
    inward = state.line.first_step
    is_first = state.nfev == iteration.method.line_search.width
    retries = is_first & is_doing(state, Task.START) & ~is_finite & (inward > 0) & (rounds_left > 0)
    search = state.search._replace(
        step=jnp.where(retries, inward, state.search.step),
        verdict=jnp.where(retries, Verdict.FOUND.value, state.search.verdict),
    )
    outcome = outcome._replace(verdict=jnp.where(retries, Verdict.OPEN.value, outcome.verdict))
    return state._replace(search=search, margin=margin), outcome
