"""The body of the outer loop. One function answers the end of each phase with an `Order`.

| After                                    | Comes                                              |
|------------------------------------------|----------------------------------------------------|
| START                                    | SEARCH                                             |
| SEARCH, when curvature is to be measured | SWEEP for a dense factor, else a routine SCALE     |
| SEARCH, when the descent has ended       | SCALE                                              |
| SCALE, if no unknown can gain alone      | TEST                                               |
| SCALE, if one can                        | A retry: SEARCH again, with the new scales         |
| TEST, if it finds a valley               | SEARCH along it                                    |
| TEST, if it finds negative curvature     | TRY a point along it                               |
| TEST, if it finds neither                | TRY points off any plateau, and else success       |
| TRY                                      | SEARCH if f is lower there                         |

A solve fails when it is stuck, and its last retry has gained nothing.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import plateau, progress
from jaxcg._src.algorithm.progress import Progress
from jaxcg._src.algorithm.scaling import Scaling
from jaxcg._src.algorithm.status import Status
from jaxcg._src.backend import control_flow
from jaxcg._src.core import actions, probing, schedule, thresholds, verdict
from jaxcg._src.core.actions import Order
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.state import Phase, Plan, State, is_in, predicted_decrease, typed_alike
from jaxcg._src.support import vectors

# SCALE makes up to this many rounds of probes, each better scaled than the last.
MOST_ROUNDS = 6
# Chance alone gives a round an imbalance of about 0.15. The second-order test can do with more.
IMBALANCE, ROUGH_IMBALANCE = 0.6, 8
# Penalties add a cluster of large eigenvalues, which a new diagonal would spread out.
PENALISED_IMBALANCE = 4.0
# Noise that was measured at a value this many times further up is out of date.
NOISE_LIFE = 100
# The predicted decrease must fall by this factor before it calls for another decision.
LEAST_FALL = 16


def decide(iteration: Iteration, state: State) -> State:
    seen = _assess(iteration, state)
    found, state = _read_scales(iteration, state, seen)
    answers = {
        Phase.START: _after_start(iteration, state, seen),
        Phase.SCALE: _after_scale(iteration, state, seen, found),
    }
    if iteration.tests_answer:
        answers[Phase.TEST] = verdict.after_test(iteration, state, seen)
        answers[Phase.TRY] = verdict.after_try(state, seen)
    order = _after_search(iteration, state, seen)
    for phase, answer in answers.items():
        order = answer.if_(is_in(state, phase), order)
    order = _overrule(iteration, state, seen, order)
    order, measure_due = schedule.with_sweep(iteration, state, seen, order)

    is_searching = is_in(state, Phase.SEARCH) & (order.phase == Phase.SEARCH.code)
    has_work = (order.status == Status.RUNNING.code) & (order.restarts | ~is_searching)
    carry_out = functools.partial(actions.carry_out, iteration, seen, found, order)
    new = control_flow.when(has_work, carry_out, state)
    if iteration.tests_answer:
        new = verdict.note_level(new, seen, order)
    noise = state.search.noise
    noise = jnp.where(state.plan.record.value - seen.value > NOISE_LIFE * noise, 0, noise)
    return typed_alike(
        new._replace(
            status=order.status,
            search=new.search._replace(noise=noise),
            plan=_next_plan(iteration, state, new, seen, order, measure_due),
        )
    )


def _after_start(iteration: Iteration, state: State, seen: Progress) -> Order:
    failure = Order.stop(Status.NONFINITE_START.code)
    if iteration.box is not None:  # the objective may be finite a little inside the bounds
        is_first = (state.nfev == iteration.width) & (iteration.rounds_left(state.nfev) > 0)
        is_on_bound = vectors.any_of(iteration.box.touches(state.variables), state.norm)
        failure = Order.begin(Phase.START).if_(is_first & is_on_bound, failure)
    return Order.restart().if_(_is_finite(state, seen), failure)


def _after_search(iteration: Iteration, state: State, seen: Progress) -> Order:
    is_lost = ~((seen.predicted > 0) & (seen.predicted < jnp.inf))  # it has no direction
    has_settled = seen.has_converged | (_is_unmoved(iteration, state) & seen.is_rounding)
    has_settled |= seen.has_stalled & iteration.method.line_search.approximate
    has_ended = _has_failed(state) | (is_lost & state.is_cold) | (has_settled & ~is_lost)
    has_ended |= state.norm == 0
    # With a tolerance of the user's, probes only find the scales for a retry.
    can_use_scales = _may_retry(iteration, state, seen) & iteration.uses_scales(state)
    at_end = Order.begin(Phase.SCALE).if_(
        iteration.limits.is_default | can_use_scales, _when_stuck(iteration, state, seen)
    )
    on_the_way = Order.restart().if_(is_lost, schedule.on_the_way(iteration, state, seen))
    return at_end.if_(has_ended, on_the_way)


def _after_scale(iteration: Iteration, state: State, seen: Progress, found: Scaling) -> Order:
    probes = state.probes
    assert probes is not None
    may_repeat = probes.round + 1 < MOST_ROUNDS
    again = Order.begin(Phase.SCALE, probes.round + 1)._replace(is_routine=probes.is_routine)
    # A round only halves the logarithm of the error in a scale that is much too small.
    is_balanced = _is_balanced(state, found) & ((probes.round == 0) | (found.outliers == 0))
    onward = Order.restart().if_(probes.round > 0, Order.begin(Phase.SEARCH))
    order = onward.if_(probes.is_routine, _when_stuck(iteration, state, seen))
    order = again.if_(may_repeat & ~is_balanced, order)
    if not iteration.tests_answer:
        return order

    allowed = thresholds.AGREEMENT * seen.negligible + thresholds.excused_by_rounding(state, seen)
    allowed += jnp.where(
        _may_retry(iteration, state, seen), 0, thresholds.excused_by_noise(state, seen)
    )
    # Past a kink the gradient changes no more than it is large, however long the probe.
    is_smooth = thresholds.contrast(iteration) * found.gain <= found.energy
    is_ready = is_smooth & ((found.imbalance < ROUGH_IMBALANCE) | ~may_repeat)
    # Around a zero like that of x^4 or exp(-x), the curvature changes too fast to measure.
    is_ready |= seen.has_reached_zero
    onward = Order.begin(Phase.TEST).if_(is_ready, again.if_(may_repeat, order))
    is_final = iteration.limits.is_default & ~probes.is_routine
    return onward.if_(is_final & (found.gain <= allowed), order)


def _when_stuck(iteration: Iteration, state: State, seen: Progress) -> Order:
    retry = Order.restart()._replace(is_retry=True)
    return retry.if_(_may_retry(iteration, state, seen), verdict.give_up(iteration, state, seen))


def _overrule(iteration: Iteration, state: State, seen: Progress, order: Order) -> Order:
    """What ends a solve in any phase. The last that applies wins."""
    limits, start_norm, like = iteration.limits, seen.record.start_norm, state.norm
    is_solved = limits.is_met(state.norm, start_norm) & jnp.logical_not(limits.is_default)
    free, limit = iteration.path.free(state.variables, state.grad), 2 * limits.threshold(start_norm)
    has_underflowed = vectors.any_leaf(lambda g: jnp.abs(g).astype(like.dtype) > limit, free, like)
    solved = jnp.where(has_underflowed, Status.PRECISION_LIMIT.code, Status.SUCCESS.code)
    is_finite, is_start = _is_finite(state, seen), is_in(state, Phase.START)
    for applies, status in (
        (is_solved & is_finite, solved),
        (~is_finite & ~is_start, Status.NONFINITE.code),
        (state.search.failure == Status.UNBOUNDED.code, Status.UNBOUNDED.code),
    ):
        order = order._replace(status=jnp.where(applies, status, order.status))
    return order


def _assess(iteration: Iteration, state: State) -> Progress:
    like, x = state.norm, state.variables
    value, free = state.fun.astype(like.dtype), iteration.path.free(x, state.grad)
    record = state.plan.record
    first = record._replace(start_value=value, start_norm=like, value=value, norm=like)
    return progress.assess(
        iteration.limits,
        vectors.select(is_in(state, Phase.START), first, record),
        value=value,
        norm=state.norm,
        least_norm=state.least_norm,
        predicted=predicted_decrease(state),
        sensitivity=vectors.sum_of(lambda x, g: jnp.abs(x) * jnp.abs(g), x, free, like=like),
        noise=state.search.noise,
        nit=state.nit,
        epsilons=(iteration.epsilon, vectors.epsilon(x)),
        rows=state.direction.memory.rows,
    )


def _read_scales(iteration: Iteration, state: State, seen: Progress) -> tuple[Scaling, State]:
    """After SCALE, what it found, and the state with the new scales. Else nothing of meaning."""
    probes, like = state.probes, state.norm
    assert probes is not None

    def read(old: tuple) -> tuple:
        found, scales, is_idle = probing.read(iteration, state, seen.tolerable)
        # New scales cost a restart, so on the way, scales that will do are kept.
        will_do = probes.is_routine & (probes.round == 0) & _is_balanced(state, found)
        is_new = (found.energy > 0) & (found.energy < jnp.inf) & ~will_do
        return found, vectors.select(is_new, vectors.cast_like(scales, old[1]), old[1]), is_idle

    is_over = is_in(state, Phase.SCALE)
    old = (Scaling(*len(Scaling._fields) * [like]), state.scales, probes.is_idle)
    found, scales, is_idle = control_flow.when(is_over, read, old)
    rounding = jnp.where(is_over & (found.rounding < jnp.inf), found.rounding, state.plan.rounding)
    is_level = jnp.where(is_over, found.idle_slope == 0, probes.is_level)
    return found, state._replace(
        scales=scales,
        probes=probes._replace(is_idle=is_idle, is_level=is_level),
        plan=state.plan._replace(rounding=rounding),
    )


def _next_plan(
    iteration: Iteration, old: State, new: State, seen: Progress, order: Order, measure_due: Array
) -> Plan:
    assert old.probes is not None
    plan, is_rescaled = old.plan, order.restarts & ~is_in(old, Phase.SEARCH)
    nit = jnp.where(order.is_retry | is_rescaled, old.nit, seen.record.nit)
    is_sweep_only = (order.phase == Phase.SWEEP.code) & ~order.is_retry
    proposed = jnp.where(order.is_retry & thresholds.has_gained(old, seen), 0, plan.proposed)
    level = plateau.SLOW_FALL * jnp.abs(seen.value) if iteration.tests_answer else 0
    is_scaled = plan.is_scaled
    if is_scaled is not None:
        is_scaled = vectors.any_leaf(lambda scale: scale != 1, new.scales, old.norm)
    return Plan(
        record=seen.record._replace(nit=nit),
        due=schedule.next_decision(iteration, old, nit + seen.patience, measure_due),
        measure_due=measure_due,
        goal=jnp.maximum(seen.goal, jnp.where(predicted_decrease(new) > level, level, 0)),
        highest_goal=jnp.where(is_sweep_only, seen.predicted, predicted_decrease(new)) / LEAST_FALL,
        resolution=vectors.epsilon(old.variables) * seen.sensitivity,
        rounding=plan.rounding,
        stuck_value=jnp.where(order.is_retry, seen.value, plan.stuck_value),
        stuck_norm=jnp.where(order.is_retry, old.least_norm, plan.stuck_norm),
        proposed=jnp.where(order.follows_test, old.probes.test.gain, proposed),
        is_scaled=is_scaled,
    )


def _is_finite(state: State, seen: Progress) -> Array:
    return jnp.isfinite(seen.value) & jnp.isfinite(state.norm) & jnp.isfinite(seen.sensitivity)


def _is_unmoved(iteration: Iteration, state: State) -> Array:
    """Whether the start may be the answer."""
    return iteration.limits.is_default & (state.nit == 0)


def _is_balanced(state: State, found: Scaling) -> Array:
    most: Array | float = IMBALANCE
    if state.duals is not None and state.probes is not None:
        most = jnp.where(state.probes.is_routine, PENALISED_IMBALANCE, most)
    return (found.imbalance < most) & (found.energy > 0)


def _has_failed(state: State) -> Array:
    return state.search.failure != Status.RUNNING.code


def _may_retry(iteration: Iteration, state: State, seen: Progress) -> Array:
    is_flatter = state.least_norm < 0.5 * state.plan.stuck_norm
    is_better = thresholds.has_gained(state, seen) | (
        is_flatter & jnp.logical_not(iteration.limits.is_default)
    )
    return is_better & (iteration.method.restart | ~_has_failed(state))
