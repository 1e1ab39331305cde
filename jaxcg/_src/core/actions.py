"""What a decision can set up for the descent: probes, a fresh start or a sweep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import check, direction, line_search, progress
from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.factor import Factor
from jaxcg._src.algorithm.memory import diagonal
from jaxcg._src.algorithm.status import Status
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.paths import Point
from jaxcg._src.core.situation import Situation
from jaxcg._src.core.state import Check, State, typed_alike
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# A sweep's probe aims for this share of the decrease promised, too little for the Hessian to change,
SWEEP_SHARE = 1e-4
# and for this many times what rounding x could do to f.
SWEEP_ROUNDINGS = 1e3


class Action(NamedTuple):
    """With none of these, the descent goes on as it was before a routine check."""

    probes: Array
    restarts: Array
    sweeps: Array
    moves_in: Array
    level: Array
    """The decrease that probes are to be sized for."""


def act(iteration: Iteration, state: State, situation: Situation, action: Action) -> State:
    assert state.check is not None
    at, old, like = Point(state.variables, state.grad), state.direction, state.norm
    free, set_aside = vectors.widen(iteration.path.free(*at)), state.plan.set_aside
    units = _units(state, situation, free)
    squared = vectors.sum_of(lambda unit, g: jnp.abs(unit * g) ** 2, units, free, like=like)

    kept = old
    if set_aside is not None:
        set_aside = vectors.select(situation.was_check, set_aside, old.vector)
        kept = old._replace(vector=set_aside)
    clears, is_pinned = action.restarts, iteration.path.touches(at.x)
    if is_pinned is not None and old.memory.rows:  # from the axes, no probe moves a pinned variable
        clears |= action.sweeps & vectors.any_of(is_pinned, like)
    new = vectors.select(clears, restarted(iteration, state, units, squared), kept)
    step = blind_step(iteration, state, new, situation.now.leverage)

    if isinstance(new.memory, Factor):
        now = situation.now
        noise = progress.rounding(iteration.epsilon, now.value) + state.search.noise
        noise += SWEEP_ROUNDINGS * vectors.epsilon(at.x) * now.leverage
        energy = jnp.maximum(SWEEP_SHARE * jnp.where(action.restarts, squared, now.promised), noise)
        memory, probe = new.memory.sweep(jnp.sqrt(energy), is_pinned, free)
        new = vectors.select(action.sweeps, new._replace(vector=probe, memory=memory), new)
        step = jnp.where(action.sweeps, 1, step)

    flatness = direction.first_flatness(iteration.method, new)
    begun = state.search.begin(situation.now.value, new.slope, step, flatness)
    begun = begun._replace(failure=jnp.full_like(begun.failure, Status.RUNNING.code))
    search = vectors.select(action.restarts | action.sweeps, begun, state.search)
    probe = _first_probe(iteration, state, situation, action.level, units, squared)
    vector = vectors.select(action.probes, probe, new.vector)
    if iteration.box is not None:
        again = state.search._replace(
            step=jnp.ones_like(step), flatness=jnp.full_like(step, jnp.inf)
        )
        vector, search = vectors.select(
            action.moves_in, (iteration.box.inward(at.x), again), (vector, search)
        )
    return typed_alike(
        state._replace(
            step=jnp.where(action.sweeps, 1, jnp.where(action.restarts, 0, state.step)),
            direction=new._replace(vector=vector),
            search=search,
            check=Check(check.PROBES * action.probes.astype(jnp.int32), check.no_response(free)),
            plan=state.plan._replace(set_aside=set_aside),
        )
    )


def restarted(iteration: Iteration, state: State, units: Vector, squared: Array) -> Direction:
    """Downhill with no memory. `squared` is that of the gradient in these `units`."""
    at, old = Point(state.variables, state.grad), state.direction
    free, zero = vectors.widen(iteration.path.free(*at)), jnp.zeros_like(old.age)
    memory = old.memory.cleared(units, free, state.norm**2)
    if iteration.method.preconditioner is None:
        vector = jax.tree.map(jnp.negative, diagonal(units)(free))
        return Direction(
            vector, -squared, state.norm**2, jnp.zeros_like(squared), zero, zero, memory
        )
    vector = jax.tree.map(jnp.negative, direction.base_of(iteration.method)(free))
    slope = vectors.dot(free, vector, squared)
    fresh = Direction(vector, slope, -slope, jnp.zeros_like(squared), zero, zero, memory)
    return iteration.path.confine(fresh, at)


def blind_step(iteration: Iteration, state: State, new: Direction, leverage: Array) -> Array:
    if iteration.method.line_search.first_step == "unit":
        return jnp.ones_like(leverage)
    value, epsilon = state.fun.astype(leverage.dtype), vectors.epsilon(state.variables)
    return line_search.blind_step(value, new.slope, leverage, epsilon)


def _units(state: State, situation: Situation, free: Vector) -> Vector:
    """The scale of each unknown: as a check has just measured it, or as the memory has it."""
    believed = state.direction.memory.units(free)
    if believed is None:
        believed = jax.tree.map(lambda g: jnp.ones_like(g.real), free)
    factor = jnp.sqrt(vectors.size(free) / situation.found.energy)
    measured = vectors.scale(factor, jax.tree.map(jnp.abs, state.direction.vector))
    return vectors.select(
        situation.was_check & (factor > 0) & (factor < jnp.inf), measured, believed
    )


def _first_probe(
    iteration: Iteration,
    state: State,
    situation: Situation,
    level: Array,
    units: Vector,
    squared: Array,
) -> Vector:
    x, energy, most = state.variables, situation.found.energy, check.LARGEST_CHANGE
    wanted = check.reach(iteration.epsilon) ** 2 * level
    # The first round goes by the step that the descent would take. Later ones go by the last.
    scale = -jnp.maximum(state.search.step, state.step) * state.direction.slope / squared
    first = vectors.scale(jnp.sqrt(wanted / vectors.size(x)) * jnp.sqrt(scale), units)
    change = jnp.where(energy >= 0, jnp.clip(jnp.sqrt(wanted / energy), 1 / most, most), 1 / most)
    later = vectors.scale(change, jax.tree.map(jnp.abs, state.direction.vector))

    def usable(length: Array, x: Array) -> Array:
        guess = iteration.epsilon**0.5 * jnp.where(x == 0, 1, jnp.abs(x)).astype(length.dtype)
        return jnp.where((length > 0) & (length < jnp.inf), length, guess)

    lengths = jax.tree.map(usable, vectors.select(situation.was_check, later, first), x)
    return iteration.path.orient(Point(x, state.grad), check.first_probe(lengths, x))
