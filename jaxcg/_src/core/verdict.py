"""The end of a solve: what follows the phases TEST and TRY, and which failure to report."""

import jax
import jax.numpy as jnp

from jaxcg._src.algorithm import plateau, progress
from jaxcg._src.algorithm.progress import Progress
from jaxcg._src.algorithm.status import Status
from jaxcg._src.core import thresholds
from jaxcg._src.core.actions import OFF_SADDLE, Order
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.state import Phase, Probes, State
from jaxcg._src.core.thresholds import AGREEMENT, VISIBLE
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


def after_test(iteration: Iteration, state: State, seen: Progress) -> Order:
    test = _probes(state).test
    order = Order.begin(Phase.TRY, OFF_SADDLE).if_(test.is_concave, _unless_plateau(state, seen))
    follow = Order.restart()._replace(is_retry=True, follows_test=True)
    order = follow.if_(test.proposes, order)
    # A small decrease that the search then failed to deliver is noise, and a large one a failure.
    was_large = state.plan.proposed > thresholds.excused_by_noise(state, seen)
    is_refuted = was_large & ~thresholds.has_gained(state, seen)
    return give_up(iteration, state, seen).if_(is_refuted, order)


def after_try(state: State, seen: Progress) -> Order:
    probes = _probes(state)
    trial, rise = probes.trial, probes.trial.value - seen.value
    differs = (jnp.abs(rise) > probes.margin + VISIBLE * probes.test.tolerable) & trial.is_finite
    # A gradient that was exactly level shows a change that is far too small for f to show.
    stirs = jax.tree.map(
        lambda is_idle, r: is_idle & (r.real > 0), probes.is_idle, probes.workspace
    )
    differs |= probes.is_level & vectors.any_of(stirs, state.norm)
    is_minimum = plateau.rises_as_from_a_minimum(seen.value, trial, probes.margin)
    # Where f is flat all round, a rise beyond the first, short trial is the plateau's edge.
    is_minimum &= (state.norm > 0) | (probes.round == 0)
    is_near = (AGREEMENT * rise < seen.span) | (state.norm == 0)
    # A later trial may yet lead off a plateau, so all are made.
    is_plateau = probes.is_plateau | (differs & ~is_minimum & (seen.value != 0))
    is_last = (is_minimum & is_near & ~is_plateau) | (probes.round + 1 == plateau.TRIALS)
    end = Order.stop(jnp.where(is_plateau, Status.PLATEAU.code, Status.SUCCESS.code))
    order = end.if_(
        is_last, Order.begin(Phase.TRY, probes.round + 1)._replace(is_plateau=is_plateau)
    )

    shorter = Order.begin(Phase.TRY, probes.round + 1)
    off_saddle = shorter.if_(probes.round + 1 < 0, _unless_plateau(state, seen))
    onward = Order.restart()._replace(is_retry=probes.margin < 0)
    return onward.if_(probes.is_taken, off_saddle.if_(probes.round < 0, order))


def give_up(iteration: Iteration, state: State, seen: Progress) -> Order:
    status = progress.stall(state.least_norm, seen.record.start_norm, iteration.epsilon)
    return Order.stop(jnp.where(state.search.is_blocked, Status.NONFINITE.code, status))


def note_level(state: State, seen: Progress, order: Order) -> State:
    """Keep what shows a runaway, and once one has ended the solve, which unknowns ran."""
    probes, x = _probes(state), state.variables
    now = vectors.cast_like(jax.tree.map(jnp.abs, x), probes.level_size), seen.value
    has_fallen = seen.value < probes.level_value - plateau.LEVEL * jnp.abs(seen.value)
    size, value = vectors.select(has_fallen, now, (probes.level_size, probes.level_value))
    has_ended = order.status == Status.PLATEAU.code
    named = jax.tree.map(lambda a, b: a | (b & has_ended), probes.is_idle, _runaways(state, seen))
    return state._replace(probes=probes._replace(is_idle=named, level_size=size, level_value=value))


def _unless_plateau(state: State, seen: Progress) -> Order:
    """Success, unless some unknowns are idle or have run away. At a zero of f none matter."""
    success = Order.stop(Status.SUCCESS.code)
    has_idle = vectors.any_of(_probes(state).is_idle, state.norm) & ~thresholds.is_all_rounding(
        state, seen
    )
    has_run = vectors.any_of(_runaways(state, seen), state.norm)
    order = Order.stop(Status.PLATEAU.code).if_(
        has_run, Order.begin(Phase.TRY).if_(has_idle, success)
    )
    return success.if_(seen.has_vanished & (seen.value < seen.record.start_value), order)


def _runaways(state: State, seen: Progress) -> Vector:
    """The unknowns that have gone off along a valley."""
    probes, x = _probes(state), state.variables
    may_have_run = (state.nit >= plateau.RUNAWAY_STEPS) & ~thresholds.is_all_rounding(state, seen)
    ran = plateau.has_run_away(x, probes.level_size, state.scales, seen.value)
    lost = plateau.is_lost(x, probes.start, state.scales, seen.span)
    return jax.tree.map(lambda ran, lost: (ran & may_have_run) | lost, ran, lost)


def _probes(state: State) -> Probes:
    assert state.probes is not None
    return state.probes
