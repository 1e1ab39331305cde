"""The inner loop, which only descends. Each trip evaluates the objective once.

    evaluate f and g at x + step d
    if that meets the strong Wolfe conditions:  take it, learn the pair, and set d = -P g + beta d
    else:                                       zoom to another step

The start is a trial too, and so is a probe, which teaches without moving. So a solve has one call
site of the objective. Whatever is rare is left to `decision.py`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import box, check, direction, line_search, progress
from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.interpolation import Trial, final_curvature
from jaxcg._src.algorithm.line_search import Finding
from jaxcg._src.algorithm.memory import Pair
from jaxcg._src.algorithm.status import Status
from jaxcg._src.backend import barriers, control_flow
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.objective import Evaluation
from jaxcg._src.core.paths import Caution, Leg, Point, Sums
from jaxcg._src.core.schedule import STEADY_STEPS
from jaxcg._src.core.state import Check, State, is_checking, is_starting, promised, typed_alike
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


class Sample(NamedTuple):
    """A trial point with its evaluation."""

    x: Vector
    evaluation: Evaluation
    sums: Sums
    finding: Finding


def trip(iteration: Iteration, state: State) -> State:
    sample, findings, is_accepted = _try(iteration, state)
    state = state._replace(nfev=state.nfev + iteration.width)
    take = functools.partial(_take, iteration, sample)
    zoom = functools.partial(_zoom, iteration, sample, findings)
    new = control_flow.branch(is_accepted, take, zoom, state)
    if state.check is None:
        return new
    note = functools.partial(_note_response, iteration, sample, state)
    return control_flow.when(is_checking(state), note, new)


def _take(iteration: Iteration, sample: Sample, old: State) -> State:
    """Learn from the trial, move to it unless it is a probe, and turn."""
    method, memory, trial = iteration.method, old.direction.memory, sample.finding.trial
    is_probe, line = memory.is_sweeping, iteration.line(old)
    here, there = Point(old.variables, old.grad), Point(sample.x, sample.evaluation.grad)
    base = vectors.select(is_probe, here, there)
    norm_squared = vectors.select(is_probe, old.norm**2, sample.sums.norm_squared)

    origin = Trial(jnp.zeros_like(trial.step), line.value, line.slope)
    noise = line.rounding + old.search.noise
    change = vectors.subtract(*vectors.widen((there.grad, here.grad)))
    rise = trial.slope - line.slope
    if memory.rows:  # a probe's rise is too small a share of its slope to be their difference
        rise = vectors.dot(change, old.direction.vector, rise)
    pair = Pair(
        direction=old.direction.vector,
        length=vectors.select(
            is_probe, trial.step, trial.step / final_curvature(origin, trial, noise)
        ),
        change=change,
        grad=vectors.widen(base.grad),
        old_slope=line.slope,
        slope=trial.slope,
        rise=rise,
        norm_squared=norm_squared,
        change_dot_grad=norm_squared - sample.sums.overlap,
        is_first=old.step == 0,
        is_bent=sample.sums.is_bent,
    )
    is_quadratic = direction.is_quadratic(memory, origin, trial, noise) & jnp.logical_not(is_probe)

    def turn(heading: Direction, pair: Pair, is_steady: Any) -> Direction:
        return direction.turn(method, heading, pair, is_quadratic & is_steady)

    leg = Leg(here, there, old.direction, trial.step, old.caution)
    new = iteration.path.turn(turn, leg, sample.sums, pair, base)

    fun, aux = vectors.select(is_probe, (old.fun, old.aux), sample.evaluation[::2])
    step = direction.first_trial(method, new, line.slope, trial.step)
    search = old.search.begin(
        fun.astype(step.dtype), new.slope, step, direction.first_flatness(method, new)
    )
    norm = vectors.select(is_probe, old.norm, jnp.sqrt(sample.sums.norm_squared))
    x, grad = iteration.path.overwrite(here, base, new)
    return typed_alike(
        old._replace(
            variables=x,
            fun=fun,
            grad=grad,
            aux=aux,
            nit=jnp.where(is_probe | is_starting(old), old.nit, old.nit + 1),
            norm=norm,
            least_norm=jnp.fmin(old.least_norm, norm),
            step=vectors.select(is_probe, old.step, trial.step),
            direction=new,
            search=search,
            caution=old.caution and old.caution._replace(margin=jnp.zeros_like(norm)),
        )
    )


def _zoom(iteration: Iteration, sample: Sample, findings: list[Finding], old: State) -> State:
    options, line = iteration.method.line_search, iteration.line(old)
    search = line_search.zoom(options, line, old.search, findings, iteration.rounds_left(old.nfev))
    if old.caution is None:
        return typed_alike(old._replace(search=search))
    # Where a bound gives a value but no slope, look a rounding inside it. Else keep a margin.
    trial, sums, (margin, is_open, is_singular) = sample.finding.trial, sample.sums, old.caution
    is_bad = sums.is_bent & ~trial.is_finite & (margin == 0)
    is_nan = is_bad & jnp.isfinite(trial.value) & jnp.isnan(sums.norm_squared)
    opens = (is_nan | sums.is_misleading) & ~is_open
    margin = jnp.where(is_bad & ~opens, box.MARGIN, margin)
    caution = Caution(margin, is_open | opens, is_singular | is_nan)
    repeats = opens | sums.is_misleading
    return typed_alike(
        old._replace(search=vectors.select(repeats, old.search, search), caution=caution)
    )


def _note_response(iteration: Iteration, sample: Sample, old: State, state: State) -> State:
    """A check's probe is no part of the search, so that is put back as it was."""
    assert state.check is not None
    to_go, response = state.check
    change = vectors.subtract(*vectors.widen((sample.evaluation.grad, state.grad)))
    epsilon, start_norm = iteration.epsilon, state.plan.record.start_norm
    response = check.respond(response, state.grad, change, to_go, epsilon, start_norm)
    probe = check.next_probe(state.direction.vector, to_go, epsilon)
    probe = iteration.path.orient(Point(state.variables, state.grad), probe)
    return typed_alike(
        state._replace(
            direction=state.direction._replace(vector=probe),
            search=old.search,
            caution=old.caution,
            check=Check(to_go - 1, response),
        )
    )


def needs_decision(iteration: Iteration, state: State) -> Array:
    """Whether something has happened that the inner loop cannot deal with."""
    plan, search = state.plan, state.search
    size = jnp.abs(state.fun).astype(plan.goal.dtype)
    negligible = progress.negligible_share(iteration.epsilon) * size
    goal = jnp.minimum(jnp.maximum(plan.goal, negligible), plan.highest_goal)
    is_steady = state.direction.quadratic_run >= STEADY_STEPS
    is_due = (state.nit >= plan.due) | (is_steady & (state.nfev >= plan.measure_due))
    is_event = ~(promised(state) > goal) | (is_due & (search.rounds == 0)) | (plan.checks > 0)
    is_event |= (search.failure != Status.RUNNING.code) | iteration.is_solved(state, state.norm)
    return is_event & ~(
        search.is_last_resort | state.direction.memory.is_sweeping | is_checking(state)
    )


def trial_point(iteration: Iteration, state: State, step: Array) -> Vector:
    return iteration.path.move(state.variables, step, state.direction.vector, state.caution)


def _try(iteration: Iteration, state: State) -> tuple[Sample, list[Finding], Array]:
    """Evaluate a round of trials. Returns the best, what each found, and whether to take it."""
    path, options, line = iteration.path, iteration.method.line_search, iteration.line(state)
    rounds_left = iteration.rounds_left(state.nfev + options.width)

    def at(step: Array) -> tuple[Sample, Array]:
        x = barriers.compute_once(trial_point(iteration, state, step))
        evaluation = iteration.objective(path.evaluated_at(x, state.caution))
        here, there = Point(state.variables, state.grad), Point(x, evaluation.grad)
        sums = path.measure(Leg(here, there, state.direction, step, state.caution))
        # A gradient whose square overflows is of no use either.
        is_useful = jnp.isfinite(sums.norm_squared) & jnp.logical_not(sums.is_misleading)
        trial = Trial(
            step, evaluation.value.astype(step.dtype), jnp.where(is_useful, sums.slope, jnp.nan)
        )
        is_solved = iteration.is_solved(state, jnp.sqrt(sums.norm_squared))
        finding = Finding(trial, sums.forecast, is_solved, sums.is_bent)
        is_accepted = line_search.accepts(options, line, state.search, finding, rounds_left)
        return Sample(x, evaluation, sums, finding), is_accepted

    is_probe, is_check = state.direction.memory.is_sweeping, is_checking(state)
    if options.width == 1:
        sample, is_accepted = at(state.search.step)
        findings = [sample.finding]
    else:
        steps = line_search.trial_steps(state.search, options.width)
        samples, are_accepted = jax.vmap(at)(steps)
        slopes = jnp.where(are_accepted, jnp.abs(samples.finding.trial.slope), jnp.inf)
        flattest = jnp.where(is_probe | is_check, 0, jnp.argmin(slopes))
        sample, is_accepted = jax.tree.map(lambda stack: stack[flattest], (samples, are_accepted))
        findings = [
            jax.tree.map(lambda v, i=i: v[i], samples.finding) for i in range(options.width)
        ]
    is_accepted = (is_accepted | is_starting(state) | is_probe) & jnp.logical_not(is_check)
    return sample, findings, is_accepted
