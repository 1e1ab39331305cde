"""The outer loop's work, a handful of times in a solve: go on, measure, start again, or stop.

converged, stalled or failed   check the answer with a few probes
the check agrees               succeed
it does not                    the remedy: start again in the units that the probes measured
the last remedy gained nothing succeed if little is left, and else fail
curvature is due               sweep a dense matrix, or measure units for the pairs
"""

import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import check, progress
from jaxcg._src.algorithm.limits import UNLIMITED
from jaxcg._src.algorithm.status import Status
from jaxcg._src.backend import control_flow
from jaxcg._src.core.actions import Action, act
from jaxcg._src.core.descent import STEADY_STEPS
from jaxcg._src.core.iteration import MOST_NOISE, Iteration
from jaxcg._src.core.situation import Situation, observe
from jaxcg._src.core.state import State, promised, typed_alike
from jaxcg._src.support import vectors

# A check makes up to this many rounds of probes, each better scaled than the last.
MOST_ROUNDS = 4
# It overestimates, so it agrees with the descent if it finds this many times a negligible decrease.
AGREEMENT = 100
# An inner solver leaves errors of about this share of x, below which no search gets.
INNER_ERROR = 1e-5
# Pairs first have their units measured after so many evaluations, then at this many times as many.
FIRST_ROUTINE, ROUTINE_GROWTH = 40, 3
# The steps between decisions, when nothing calls for one sooner.
STRETCH = 100
# Noise that was measured at a value this many times further up is out of date.
NOISE_LIFE = 100


def decide(iteration: Iteration, state: State) -> State:
    situation, state = observe(iteration, state)
    (is_start, was_check, now, seen, found, _), plan, search = situation, state.plan, state.search
    limits, method, memory = iteration.limits, iteration.method, state.direction.memory
    has_units = memory.units(state.grad) is not None

    # Has the descent come to an end?
    is_lost = ~((now.promised > 0) & (now.promised < jnp.inf)) & ~is_start
    has_failed = ~is_start & (search.failure != Status.RUNNING.code) | (is_lost & (state.step == 0))
    never_moved = limits.is_default & (state.nit == 0)
    has_settled = seen.has_converged | (never_moved & seen.is_rounding)
    has_settled |= seen.has_stalled & method.line_search.approximate
    has_stopped = has_failed | (has_settled & ~is_lost & ~is_start) | (now.norm == 0)
    has_gained = now.value < plan.remedy_value - seen.tolerable
    has_gained |= ~limits.is_default & (now.least_norm < 0.5 * plan.remedy_norm)
    has_remedy = has_gained & (method.restart | ~has_failed)

    # What does a check say?
    allowed = _allowed(iteration, situation, never_moved, has_remedy)
    is_near = found.energy <= 100 * check.reach(iteration.epsilon) ** 2 * jnp.maximum(
        allowed, seen.tolerable + found.rounding
    )
    is_little = found.left <= allowed
    was_final = was_check & ~plan.is_routine
    passes = (
        was_final & limits.is_default & is_near & is_little & (found.steep <= check.STEEP_SHARE)
    )
    is_unbalanced = ~(found.imbalance < check.IMBALANCE) | ~(found.energy > 0)
    is_unsure = is_unbalanced | (was_final & limits.is_default & (is_little | ~is_near))
    repeats = was_check & ~passes & is_unsure & (plan.checks < MOST_ROUNDS)
    checks = has_stopped & ~was_check & (limits.is_default | (has_remedy & has_units))
    is_stuck = jnp.where(was_check, was_final & ~passes & ~repeats, has_stopped & ~checks)
    remedies = is_stuck & has_remedy

    # Is curvature worth measuring?
    is_going = ~(has_stopped | was_check | is_start | is_lost) & (search.rounds == 0)
    measures, measure_due = _schedule(iteration, state, situation, is_going, remedies)
    adopts = was_check & plan.is_routine & ~repeats & (plan.checks > 1)
    age, run = state.direction.age, state.direction.quadratic_run
    is_stale = is_going & (age >= memory.LIFETIME) & (run != age) & method.restart

    status, moves_in = _status(iteration, state, situation, passes, is_stuck & ~has_remedy)
    goes_on, no = status == Status.RUNNING.code, jnp.zeros_like(passes)
    routine, sweeps = (no, measures & goes_on) if memory.rows else (measures, no)
    probes = (checks | repeats | routine) & goes_on
    restarts = remedies | adopts | ((is_lost | is_stale) & ~has_stopped & ~was_check & ~probes)
    level = jnp.where(
        repeats & was_final,
        jnp.fmin(found.left, jnp.maximum(allowed, seen.tolerable)),
        jnp.fmin(now.promised, seen.tolerable),
    )
    action = Action(probes, is_start | (restarts & goes_on), sweeps, moves_in, level)
    has_work = probes | action.restarts | sweeps | (was_check & goes_on)
    new = control_flow.branch(
        has_work, lambda state: act(iteration, state, situation, action), lambda s: s, state
    )

    record = seen.record._replace(nit=jnp.where(remedies | adopts, state.nit, seen.record.nit))
    due = jnp.clip(record.nit + seen.patience, state.nit + 1, state.nit + STRETCH)
    if not memory.rows:  # pairs need no steady steps, so they are not woken for them
        due = jnp.minimum(
            due, state.nit + jnp.maximum(1, (measure_due - state.nfev) // iteration.width)
        )
    return typed_alike(
        new._replace(
            status=status,
            least_norm=now.least_norm,
            # A check has taken the place of the direction, so going on after all needs a new one.
            direction=new.direction._replace(
                slope=jnp.where(was_check & ~goes_on, 0, new.direction.slope)
            ),
            search=new.search._replace(
                noise=jnp.where(
                    plan.record.value - now.value > NOISE_LIFE * search.noise, 0, search.noise
                )
            ),
            plan=new.plan._replace(
                record=record,
                due=due,
                measure_due=measure_due,
                goal=seen.goal,
                highest_goal=jnp.where(sweeps & ~remedies, now.promised, promised(new)) / 16,
                checks=jnp.where(probes, plan.checks + 1, 0),
                is_routine=jnp.where(was_check, plan.is_routine, routine),
                remedy_value=jnp.where(remedies, now.value, plan.remedy_value),
                remedy_norm=jnp.where(remedies, now.least_norm, plan.remedy_norm),
            ),
        )
    )


def _allowed(
    iteration: Iteration, situation: Situation, never_moved: Array, has_remedy: Array
) -> Array:
    """How much a check may find left.

    It sees each unknown alone, and a narrow valley can hide much more. So it must agree with the
    descent, unless the remedy, which looks along valleys, has just gained nothing.
    """
    _, _, now, seen, found, _ = situation
    size = jnp.abs(now.value)
    is_floor = never_moved | (size <= 100 * found.rounding)
    strict = AGREEMENT * seen.negligible + jnp.where(is_floor, 2 * found.rounding, 0)
    inner_error = (
        INNER_ERROR / vectors.epsilon(iteration.objective.types.grad)
    ) ** 2 * found.rounding
    lax = (
        seen.tolerable
        + 16 * found.rounding
        + MOST_NOISE * size
        + jnp.minimum(inner_error, 0.1 * size)
    )
    return jnp.where(has_remedy, strict, jnp.maximum(strict, lax))


def _schedule(
    iteration: Iteration, state: State, situation: Situation, is_going: Array, remedies: Array
) -> tuple[Array, Array]:
    """Whether to measure curvature now, and after how many evaluations to think of it again."""
    (is_start, was_check, now, seen, _, _), nfev, due = (
        situation,
        state.nfev,
        state.plan.measure_due,
    )
    rows, is_due = state.direction.memory.rows, is_going & (nfev >= due)
    if not rows:
        if state.plan.set_aside is None or not iteration.method.restart:
            return jnp.zeros_like(is_due), due
        due = jnp.where(
            is_due, ROUTINE_GROWTH * jnp.minimum(nfev, UNLIMITED // ROUTINE_GROWTH), due
        )
        return is_due & ~seen.is_rounding, jnp.where(is_start, FIRST_ROUTINE, due)

    # The end may be nearer than a sweep is long. That hope gets as many evaluations as one.
    limits, start_norm = iteration.limits, seen.record.start_norm
    by_value = 0.5 * jnp.log(
        now.promised / jnp.maximum(seen.goal, iteration.epsilon * jnp.abs(now.value))
    )
    to_go = jnp.where(limits.is_default, by_value, jnp.log(now.norm / limits.threshold(start_norm)))
    is_close = (nfev <= rows) & (
        nfev.astype(to_go.dtype) * to_go < rows * jnp.log(start_norm / now.norm)
    )
    is_due &= state.direction.quadratic_run >= STEADY_STEPS
    waits, soon = is_start | ((is_close | seen.is_rounding) & ~remedies), (rows + 3) // 4 + 2
    sweeps = (remedies | (is_due & ~waits)) & (iteration.rounds_left(nfev) > rows + 1)
    later = nfev + jnp.where(waits, jnp.int32(soon), jnp.int32(7 * rows + 20))
    return sweeps, jnp.where(is_start | is_due | remedies, later, due)


def _status(
    iteration: Iteration, state: State, situation: Situation, passes: Array, gives_up: Array
) -> tuple[Array, Array]:
    """The status, and whether to try the start again a little inside the bounds."""
    (is_start, _, now, seen, _, is_zero), search, limits = situation, state.search, iteration.limits
    is_solved = iteration.is_solved(
        state._replace(plan=state.plan._replace(record=seen.record)), now.norm
    )
    is_finite = jnp.isfinite(now.value) & jnp.isfinite(now.norm) & jnp.isfinite(now.leverage)
    moves_in = jnp.zeros_like(is_start)
    if iteration.box is not None:
        moves_in = is_start & ~is_finite & (state.nfev == iteration.width)
        moves_in &= iteration.rounds_left(state.nfev) > 0
        moves_in &= vectors.any_of(iteration.box.touches(state.variables), now.norm)
    status = progress.stall(now.least_norm, seen.record.start_norm, iteration.epsilon)
    status = jnp.where(gives_up, status, Status.RUNNING.code)
    for applies, outcome in (  # the last that applies wins
        (gives_up & ~search.other.is_finite, Status.NONFINITE),
        (gives_up & (search.failure == Status.NONFINITE.code), Status.NONFINITE),
        (is_solved & ~limits.is_default, Status.PRECISION_LIMIT),  # the norm has underflowed
        (passes | (is_solved & is_zero), Status.SUCCESS),
        (~is_finite, Status.NONFINITE),
        (search.failure == Status.UNBOUNDED.code, Status.UNBOUNDED),
        (~is_finite & is_start, Status.NONFINITE_START),
        (moves_in, Status.RUNNING),
    ):
        status = jnp.where(applies, outcome.code, status)
    return status, moves_in
