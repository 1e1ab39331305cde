"""`Order`: what a decision asks for, and how each phase is set up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src.algorithm import direction, line_search, plateau, progress, scaling, second_order
from jaxcg._src.algorithm.box import without
from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.factor import Factor
from jaxcg._src.algorithm.memory import diagonal
from jaxcg._src.algorithm.progress import Progress
from jaxcg._src.algorithm.scaling import Scaling
from jaxcg._src.algorithm.second_order import Test
from jaxcg._src.algorithm.status import Status
from jaxcg._src.core import thresholds
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.paths import Point
from jaxcg._src.core.state import Phase, State, is_in, typed_alike
from jaxcg._src.core.thresholds import VISIBLE
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# A sweep's probe aims for this share of the predicted decrease, so that the Hessian stays as it is.
SWEEP_SHARE = 1e-4
# TRY has a long and a short round along negative curvature. Those off a plateau follow, from 0.
OFF_SADDLE = np.int32(-2)


class Order(NamedTuple):
    """What is to come next."""

    phase: Any
    round: Any = np.int32(0)
    status: Any = Status.RUNNING.code
    restarts: Any = False
    """Whether to empty the memory and choose a new direction."""
    is_retry: Any = False
    """Whether that is because the solve is stuck."""
    follows_test: Any = False
    """Whether that direction is the second-order test's."""
    drops_scales: Any = False
    is_routine: Any = False
    is_plateau: Any = False

    @classmethod
    def begin(cls, phase: Phase, round: Any = None) -> "Order":
        return cls(phase.code)._replace(round=round) if round is not None else cls(phase.code)

    @classmethod
    def restart(cls) -> "Order":
        return cls(Phase.SEARCH.code, restarts=True)

    @classmethod
    def stop(cls, status: Any) -> "Order":
        return cls(Phase.SEARCH.code, status=status)

    def if_(self, condition: Any, otherwise: "Order") -> "Order":
        pairs = zip(self, otherwise, strict=True)
        return Order(*(a if a is b else jnp.where(condition, a, b) for a, b in pairs))


def carry_out(
    iteration: Iteration, seen: Progress, found: Scaling, order: Order, state: State
) -> State:
    """Set up the phase that `order` names. Each set-up is computed, and one is chosen."""
    state = state._replace(scales=_believed_scales(state, order))
    setups = {Phase.SCALE: _begin_scale(iteration, state, seen, found, order)}
    if iteration.box is not None:
        inward = vectors.move(
            state.variables, jnp.float32(1), iteration.box.inward(state.variables)
        )
        setups[Phase.START] = state._replace(variables=inward, to_go=jnp.int32(1))
    if iteration.tests_answer:
        setups[Phase.TEST] = _begin_test(iteration, state, seen, found)
        setups[Phase.TRY] = _begin_try(iteration, state, seen, order)
    new = _begin_search(iteration, state, seen, order)
    for phase, setup in setups.items():
        new = vectors.select(order.phase == phase.code, typed_alike(setup), typed_alike(new))
    assert new.probes is not None
    probes = new.probes._replace(
        round=jnp.int32(order.round),
        is_routine=jnp.asarray(order.is_routine),
        is_plateau=jnp.asarray(order.is_plateau),
    )
    return typed_alike(new._replace(phase=jnp.int32(order.phase), probes=probes))


def downhill(iteration: Iteration, state: State) -> Vector:
    """`-P g`, with no memory."""
    free = vectors.widen(iteration.path.free(state.variables, state.grad))
    is_plain = iteration.method.preconditioner is None and state.scales is not None
    base = diagonal(state.scales) if is_plain else iteration.base(state)
    return jax.tree.map(jnp.negative, base(free))


def restarted(iteration: Iteration, state: State, vector: Vector) -> Direction:
    """The direction `vector`, with an empty memory."""
    at, old, like = Point(state.variables, state.grad), state.direction, state.norm
    free, zero = vectors.widen(iteration.path.free(*at)), jnp.zeros_like(old.age)
    slope, squared = (vectors.dot(free, v, like) for v in (vector, iteration.base(state)(free)))
    memory = old.memory.cleared(state.scales, vector, squared)
    fresh = Direction(vector, slope, squared, jnp.zeros_like(like), zero, zero, memory)
    return iteration.path.confine(fresh, at)


def cold_step(iteration: Iteration, state: State, new: Direction, sensitivity: Array) -> Array:
    if iteration.method.line_search.first_step == "unit":
        return jnp.ones_like(sensitivity)
    value, epsilon = state.fun.astype(sensitivity.dtype), vectors.epsilon(state.variables)
    return line_search.cold_step(value, new.slope, sensitivity, epsilon)


def _believed_scales(state: State, order: Order) -> Vector:
    """During a descent, a dense factor knows the scales better than the last probes do."""
    scales, memory = state.scales, state.direction.memory
    if isinstance(memory, Factor):
        learnt = vectors.cast_like(memory.scales_of(state.grad), scales)
        return vectors.select(is_in(state, Phase.SEARCH), learnt, scales)
    return vectors.select(order.drops_scales, jax.tree.map(jnp.ones_like, scales), scales)


def _begin_search(iteration: Iteration, state: State, seen: Progress, order: Order) -> State:
    """Restart, or sweep, or both. After a routine SCALE, maybe neither."""
    assert state.probes is not None
    vector, test, old = downhill(iteration, state), state.probes.test, state.direction
    if iteration.tests_answer:
        newton = vectors.scale(test.newton_step * test.length, old.vector)
        vector = vectors.select(order.follows_test, newton, vector)
    fresh = restarted(iteration, state, vector)
    step = jnp.where(order.follows_test, 1, cold_step(iteration, state, fresh, seen.sensitivity))
    is_cold = begins = jnp.asarray(order.restarts)
    new = vectors.select(begins, fresh, old)

    if isinstance(old.memory, Factor):
        sweeps, is_pinned = order.phase == Phase.SWEEP.code, iteration.path.touches(state.variables)
        clears = begins
        if is_pinned is not None:  # from the axes, no probe moves a pinned variable
            clears |= vectors.any_of(is_pinned, state.norm)
        memory = vectors.select(clears, fresh.memory, old.memory)
        decrease = jnp.where(begins, -fresh.slope, seen.predicted)
        memory, probe = memory.sweep(
            _sweep_length(iteration, state, seen, decrease), is_pinned, vector
        )
        slope = jnp.where(clears, fresh.slope, old.slope)
        new = vectors.select(sweeps, fresh._replace(vector=probe, slope=slope, memory=memory), new)
        step, is_cold, begins = jnp.where(sweeps, 1, step), is_cold & ~sweeps, begins | sweeps

    flatness = direction.first_flatness(iteration.method, new)
    search = state.search.begin(seen.value, new.slope, step, flatness)
    search = search._replace(failure=jnp.full_like(search.failure, Status.RUNNING.code))
    search, is_cold = vectors.select(begins, (search, is_cold), (state.search, state.is_cold))
    return state._replace(direction=new, search=search, is_cold=is_cold)


def _sweep_length(iteration: Iteration, state: State, seen: Progress, decrease: Array) -> Array:
    noise = progress.rounding(iteration.epsilon, seen.value) + state.search.noise
    noise += vectors.epsilon(state.variables) * seen.sensitivity
    return jnp.sqrt(jnp.maximum(SWEEP_SHARE * decrease, noise))


def _begin_scale(
    iteration: Iteration, state: State, seen: Progress, found: Scaling, order: Order
) -> State:
    assert state.probes is not None
    x, like, is_first = state.variables, state.norm, order.round == 0
    gain = jnp.where(is_first | order.is_routine, 0, found.gain)
    share = thresholds.probe_energy(iteration, state, seen, gain) / vectors.size(x)

    # The first round takes its curvature from the step that the descent would make.
    scaled = vectors.multiply(state.scales, vectors.widen(iteration.path.free(x, state.grad)))
    decrease = -jnp.maximum(state.search.step, state.step) * state.direction.slope
    first = jnp.sqrt(share) * jnp.sqrt(decrease / vectors.dot(scaled, scaled, like))
    # Without one, it goes by the size of x.
    guesses = (
        is_first
        & jnp.logical_not(order.is_routine)
        & (state.is_cold | ~((first > 0) & (first < jnp.inf)))
    )
    sizes = jax.tree.map(lambda x: jnp.where(x == 0, 1, jnp.abs(x)), x)
    scales = vectors.select(guesses, vectors.cast_like(sizes, state.scales), state.scales)
    first = jnp.where(guesses, 1 / thresholds.contrast(iteration), first)

    # Later rounds have scales of unit curvature, unless the last found none, or met a NaN.
    most, last = scaling.LARGEST_CHANGE, jnp.sqrt(found.energy / vectors.size(x))
    later = jnp.clip(jnp.sqrt(share), last / most, last * most)
    blind = state.probes.length * jnp.where(found.energy == 0, most, 1 / most)
    later = jnp.where((last > 0) & (last < jnp.inf), later, blind)
    probes = state.probes._replace(
        length=jnp.where(is_first, first, later),
        workspace=vectors.zeros_like(state.probes.workspace),
    )
    return state._replace(scales=scales, probes=probes, to_go=jnp.int32(scaling.PROBES))


def _begin_test(iteration: Iteration, state: State, seen: Progress, found: Scaling) -> State:
    assert state.probes is not None
    at, like, plan = Point(state.variables, state.grad), state.norm, state.plan
    path, epsilon = iteration.path, iteration.epsilon
    energy = thresholds.probe_energy(iteration, state, seen, found.gain)
    # Where f and x are all zero, nothing but the last probes suggests a length.
    energy = jnp.where((seen.value == 0) & (plan.rounding == 0), found.energy, energy)
    signs = without(path.is_held(at), path.inward_signs(at.x, second_order.random_part(at.x)))
    residual, squared = second_order.begin(vectors.widen(path.free(*at)), state.scales, signs, like)

    refuted = jnp.where(thresholds.has_gained(state, seen), 0, VISIBLE * plan.proposed)
    noise = jnp.sqrt(energy) * jnp.sqrt(plan.rounding + epsilon**2 * jnp.abs(seen.value))
    tolerable = seen.worth_seeking + plan.rounding + found.gain + refuted
    faint, zero = energy / thresholds.contrast(iteration), jnp.zeros_like(like)
    reaches = zero + 1, jnp.where(seen.has_reached_zero, zero + 1, epsilon**-0.25)
    test = Test(energy, noise, faint, tolerable, refuted, squared, squared, zero, zero, *reaches)
    return state._replace(
        to_go=second_order.budget(vectors.size(at.x), (state.norm == 0) & (seen.value != 0)),
        direction=state.direction._replace(vector=vectors.multiply(state.scales, residual)),
        probes=state.probes._replace(
            length=test.length, workspace=scaling.compact(residual), test=test
        ),
    )


def _begin_try(iteration: Iteration, state: State, seen: Progress, order: Order) -> State:
    assert state.probes is not None
    probes, test, leaves_saddle = state.probes, state.probes.test, order.round < 0
    wanted = jnp.where(order.round == OFF_SADDLE, VISIBLE, 3).astype(test.energy.dtype)
    length = jnp.sqrt(wanted * jnp.maximum(test.tolerable, test.energy) / -test.curvature)
    # The fall along a line may be too small to show. So clear curvature is followed once on trust.
    trusts = (order.round == OFF_SADDLE + 1) & test.is_clearly_concave
    trusts &= thresholds.has_gained(state, seen) & ~vectors.any_of(probes.is_idle, length)
    length = jnp.where(trusts, 1 / test.reach, length)
    # Downhill, or of two equal ways the one along which the unknowns grow, as models mostly expect.
    along = state.direction.vector
    growth = vectors.sum_of(lambda d, scale: d.real / scale, along, state.scales, like=length)
    way = jnp.where(jnp.abs(test.slope) * length > test.tolerable, -test.slope, growth)
    length = jnp.where(way < 0, -length, length) * test.length

    x, start = vectors.widen((state.variables, probes.start))
    move, factor = plateau.move(order.round, probes.is_idle, x, start, iteration.epsilon)
    # Larger unknowns bring larger rounding errors into f.
    margin = test.tolerable * jnp.where(trusts, -1, jnp.maximum(factor, 1)).astype(length.dtype)
    return state._replace(
        to_go=jnp.int32(1),
        direction=state.direction._replace(vector=vectors.select(leaves_saddle, along, move)),
        probes=probes._replace(
            length=jnp.where(leaves_saddle, length, 1),
            margin=margin,
            workspace=vectors.zeros_like(probes.workspace),
        ),
    )
