"""The outer loop's work, a handful of times in a solve: go on, measure, start again, or stop.

| What has happened                  | What follows                                         |
|------------------------------------|------------------------------------------------------|
| The descent has ended              | Check the answer with a few probes                   |
| The check agrees                   | Success                                              |
| It does not                        | The remedy: start again in the units that it found   |
| The last remedy gained nothing     | Success if little is left, and else a failure        |
| Curvature is due to be measured    | Sweep a dense matrix, or measure units for the pairs |
| Their units have grown stale       | Start again without                                  |
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import check, progress
from jaxcg._src.algorithm.status import Status
from jaxcg._src.backend import control_flow
from jaxcg._src.core import schedule
from jaxcg._src.core.actions import Action, act
from jaxcg._src.core.iteration import MOST_NOISE, Iteration
from jaxcg._src.core.situation import Situation, observe
from jaxcg._src.core.state import Plan, State, promised, typed_alike
from jaxcg._src.support import vectors

# A check makes up to this many rounds of probes, each better scaled than the last.
MOST_ROUNDS = 4
# It overestimates, so it agrees with the descent if it finds this many times a negligible decrease.
AGREEMENT = 100
# An inner solver leaves errors of about this share of x, below which no search gets.
INNER_ERROR = 1e-5
# Noise that was measured at a value this many times further up is out of date.
NOISE_LIFE = 100
# The decrease promised must fall by this factor before it calls for another decision.
LEAST_FALL = 16


class Descent(NamedTuple):
    """How the descent stands."""

    is_lost: Array
    """It has no direction."""
    has_ended: Array
    has_remedy: Array
    """Starting again has not yet been tried, or it gained something last time."""


class Verdict(NamedTuple):
    """What follows from the end of the descent, or from a round of probes."""

    passes: Array
    probes: Array
    """Whether another round comes next, or the first."""
    is_stuck: Array
    level: Array
    """The decrease that probes are to be sized for."""


def decide(iteration: Iteration, state: State) -> State:
    situation, state = observe(iteration, state)
    plan, was_check = state.plan, situation.was_check
    descent = _review(iteration, state, situation)
    verdict = _judge(iteration, state, situation, descent)
    remedies = verdict.is_stuck & descent.has_remedy
    gives_up = verdict.is_stuck & ~descent.has_remedy
    status, moves_in = _status(iteration, state, situation, verdict.passes, gives_up)

    is_busy = descent.has_ended | was_check | situation.is_start
    is_steady = ~is_busy & ~descent.is_lost & (state.search.rounds == 0)
    measuring = schedule.measurement(iteration, state, situation, is_steady, remedies)
    has_new_units = was_check & plan.is_routine & ~verdict.probes & (plan.checks > 1)
    is_spoilt = (descent.is_lost & ~is_busy) | (is_steady & schedule.is_stale(iteration, state))
    probes = verdict.probes | measuring.probes
    may_restart = is_steady & ~probes & ~situation.progress.is_rounding
    drops_units = schedule.drops_units(iteration, state, may_restart)
    restarts = situation.is_start | remedies | has_new_units | drops_units | (is_spoilt & ~probes)

    action = Action(probes, restarts, drops_units, measuring.sweeps, moves_in, verdict.level)
    has_work = (status == Status.RUNNING.code) & (probes | restarts | action.sweeps | was_check)
    new = control_flow.when(has_work, lambda state: act(iteration, state, situation, action), state)

    now, seen = situation.now, situation.progress
    record = seen.record._replace(nit=jnp.where(remedies | has_new_units, now.nit, seen.record.nit))
    is_sweep_only = action.sweeps & ~remedies
    next_plan = Plan(
        record=record,
        due=schedule.next_decision(iteration, state, record.nit + seen.patience, measuring.due),
        measure_due=measuring.due,
        goal=seen.goal,
        highest_goal=jnp.where(is_sweep_only, now.promised, promised(new)) / LEAST_FALL,
        resolution=vectors.epsilon(state.variables) * now.leverage,
        checks=jnp.where(probes & has_work, plan.checks + 1, 0),
        is_routine=jnp.where(was_check, plan.is_routine, measuring.probes),
        remedy_value=jnp.where(remedies, now.value, plan.remedy_value),
        remedy_norm=jnp.where(remedies, now.least_norm, plan.remedy_norm),
        set_aside=new.plan.set_aside,
    )
    noise = state.search.noise
    noise = jnp.where(plan.record.value - now.value > NOISE_LIFE * noise, 0, noise)
    # Probes have taken the place of the direction, so a solve that is resumed needs a new one.
    slope = jnp.where(was_check & ~has_work, 0, new.direction.slope)
    return typed_alike(
        new._replace(
            status=status,
            least_norm=now.least_norm,
            direction=new.direction._replace(slope=slope),
            search=new.search._replace(noise=noise),
            plan=next_plan,
        )
    )


def _review(iteration: Iteration, state: State, situation: Situation) -> Descent:
    now, seen, plan = situation.now, situation.progress, state.plan
    method, is_default = iteration.method, iteration.limits.is_default
    is_lost = ~((now.promised > 0) & (now.promised < jnp.inf)) & ~situation.is_start
    has_failed = ~situation.is_start & (state.search.failure != Status.RUNNING.code)
    has_failed |= is_lost & (state.step == 0)
    has_settled = seen.has_converged | (situation.is_unmoved & seen.is_rounding)
    has_settled |= seen.has_stalled & method.line_search.approximate
    has_ended = has_failed | (has_settled & ~is_lost & ~situation.is_start) | (now.norm == 0)
    has_gained = now.value < plan.remedy_value - seen.tolerable
    has_gained |= ~is_default & (now.least_norm < 0.5 * plan.remedy_norm)
    return Descent(is_lost, has_ended, has_gained & (method.restart | ~has_failed))


def _judge(iteration: Iteration, state: State, situation: Situation, descent: Descent) -> Verdict:
    """With a tolerance of the user's, probes only find the units for a remedy."""
    found, tolerable, was_check = situation.found, situation.progress.tolerable, situation.was_check
    was_final, is_default = was_check & ~state.plan.is_routine, iteration.limits.is_default
    allowed = _allowed(iteration, situation, descent.has_remedy)
    # Probes that went much too far have measured some other place.
    nearby = 100 * check.reach(iteration.epsilon) ** 2
    is_near = found.energy <= nearby * jnp.maximum(allowed, tolerable + found.rounding)
    is_little, is_small = found.left <= allowed, found.steep <= check.STEEP_SHARE
    # Around a zero like that of x^4 or exp(-x), no probe is both near and longer than a step.
    is_sound = (is_near & is_small) | situation.progress.has_reached_zero
    passes = was_final & is_default & is_little & is_sound

    is_unbalanced = ~(found.imbalance < check.IMBALANCE) | ~(found.energy > 0)
    is_unsure = is_unbalanced | (was_final & is_default & (is_little | ~is_near))
    repeats = was_check & ~passes & is_unsure & (state.plan.checks < MOST_ROUNDS)
    has_units = state.direction.memory.units(state.grad) is not None
    begins = descent.has_ended & ~was_check & (is_default | (descent.has_remedy & has_units))
    is_stuck = jnp.where(was_check, was_final & ~passes & ~repeats, descent.has_ended & ~begins)
    level = jnp.where(
        repeats & was_final,
        jnp.fmin(found.left, jnp.maximum(allowed, tolerable)),
        jnp.fmin(situation.now.promised, tolerable),
    )
    return Verdict(passes, begins | repeats, is_stuck, level)


def _allowed(iteration: Iteration, situation: Situation, has_remedy: Array) -> Array:
    """How much a check may find left.

    It sees each unknown alone, and a narrow valley can hide much more. So it must agree with the
    descent, unless the remedy, which looks along valleys, has just gained nothing.
    """
    seen, rounding = situation.progress, situation.found.rounding
    size = jnp.abs(situation.now.value)
    # Rounding x excuses what is left only where no valley can hide much: f is hardly more than it.
    is_low = situation.is_unmoved | (size <= 100 * rounding)
    roundings = jnp.where(size <= 16 * rounding, AGREEMENT, jnp.where(is_low, 2, 0))
    strict = AGREEMENT * seen.negligible + roundings * rounding
    inner_error = (INNER_ERROR / vectors.epsilon(iteration.objective.types.grad)) ** 2 * rounding
    noise = MOST_NOISE * size + jnp.minimum(inner_error, 0.1 * size)
    lax = seen.tolerable + AGREEMENT * rounding + noise
    return strict + jnp.where(has_remedy, 0, lax)


def _status(
    iteration: Iteration, state: State, situation: Situation, passes: Array, gives_up: Array
) -> tuple[Array, Array]:
    """The status, and whether to try the start again a little inside the bounds."""
    now, is_start, search = situation.now, situation.is_start, state.search
    start_norm = situation.progress.record.start_norm
    is_solved = iteration.limits.is_met(now.norm, start_norm)
    is_finite = jnp.isfinite(now.value) & jnp.isfinite(now.norm) & jnp.isfinite(now.leverage)
    moves_in = jnp.zeros_like(is_start)
    if iteration.box is not None:
        moves_in = is_start & ~is_finite & (state.nfev == iteration.width)
        moves_in &= iteration.rounds_left(state.nfev) > 0
        moves_in &= vectors.any_of(iteration.box.touches(state.variables), now.norm)
    status = progress.stall(now.least_norm, start_norm, iteration.epsilon)
    status = jnp.where(gives_up, status, Status.RUNNING.code)
    for applies, outcome in (  # the last that applies wins
        (gives_up & search.is_blocked, Status.NONFINITE),
        (is_solved & ~iteration.limits.is_default, Status.PRECISION_LIMIT),  # the norm underflowed
        (passes | (is_solved & situation.is_zero), Status.SUCCESS),
        (~is_finite, Status.NONFINITE),
        (search.failure == Status.UNBOUNDED.code, Status.UNBOUNDED),
        (~is_finite & is_start, Status.NONFINITE_START),
        (moves_in, Status.RUNNING),
    ):
        status = jnp.where(applies, outcome.code, status)
    return status, moves_in
