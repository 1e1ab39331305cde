"""One optax update: rebuild the core's state from the stored one, take a step, and store it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.adapters.optax import restrictions
from jaxcg._src.adapters.optax.restrictions import Altered
from jaxcg._src.adapters.optax.state import ConjugateGradientState, load_memory, store_memory
from jaxcg._src.algorithm import direction, first_trial, stopping, verdict
from jaxcg._src.algorithm.box import Box, without
from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.method import Method
from jaxcg._src.algorithm.status import Status
from jaxcg._src.core import loop
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.objective import Objective
from jaxcg._src.core.state import State, Task, is_running
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


def take_step(
    objective: Objective,
    method: Method,
    stored: ConjugateGradientState,
    x: Vector,
    value: Array,
    grad: Vector,
    altered: Altered | None,
    box: Box | None,
) -> tuple[Vector, ConjugateGradientState]:
    """The signed step from `x`, and the next state. `grad` is the direction of steepest ascent."""
    # A copy: JAX remembers the dtype that it gave a NumPy array, even after x64 is switched.
    limits = jnp.asarray(stopping.pack_limits(0.0, 0.0, None, None))
    grad, is_frozen = vectors.cast_like(grad, x), None
    if altered is not None:
        like = vectors.zeros_of(objective.types.value)
        is_frozen = restrictions.frozen(altered, grad, stored, like)
        objective = restrictions.masking(objective, is_frozen, x)
    iteration = Iteration.create(objective, method, limits, box)
    old = _rebuild(iteration, stored, x, value, grad, is_frozen)
    # Like `minimize`, cross a rise that is only rounding. But never end on one.
    new = loop.step(iteration, old, also_while=lambda new: new.fun > old.fun)

    # A step at the precision limit gains nothing. Staying put lets the next update see that its
    # inputs are the same, and skip the search.
    is_futile = (new.status == Status.PRECISION_LIMIT.value) & (new.fun == old.fun)
    moves = (new.nit > 0) & (new.fun <= old.fun) & ~is_futile
    moves &= vectors.all_finite(new.variables, new.step)
    end = vectors.select(moves, new, old)
    fun, jac = end.fun, end.jac if is_frozen is None else end.aux
    updates, is_clipped = restrictions.signed_step(x, end.variables, box), _is_outside(box, x, fun)
    updates = vectors.select(moves | is_clipped, updates, vectors.zeros_like(updates))
    # No value is known at a clipped start, and infinity has optax's helper evaluate it.
    fun = jnp.where(is_clipped, jnp.inf, fun)
    status = jnp.where(is_clipped, Status.RUNNING.value, new.status)

    # The core runs on after one failed search, but the user should hear of it.
    has_failed = (new.status == Status.RUNNING.value) & (new.convergence.failures > 0)
    has_fallen = new.convergence.record_value < old.convergence.record_value
    search = {
        "step": jnp.where(moves, new.line.first_step, 0),
        "grad_squared": new.direction.grad_squared,
        "start_norm": jnp.nan_to_num(new.convergence.start_norm, posinf=0),
        # Only a record since the value last fell is sure to belong to the present data.
        "record_norm": jnp.where(has_fallen, new.convergence.norm, new.convergence.record_norm),
        "age": new.direction.age,
        "quadratic_run": new.direction.quadratic_run,
        "idle": new.nfev - new.convergence.record_nfev,
    }
    state = ConjugateGradientState(
        count=stored.count + (stored.count < stopping.UNLIMITED).astype(jnp.int32),
        value=fun,
        grad=jac,
        status=jnp.where(has_failed, Status.LINE_SEARCH_FAILED.value, status),
        nfev=stored.nfev + (new.nfev - old.nfev),
        direction=tuple(jax.tree.leaves(new.direction.vector)),
        search=search,
        memory=store_memory(new.direction.memory),
    )
    # The loss may be finer than the parameters, but the state must keep the dtypes of `init`.
    leaves = vectors.cast_like(jax.tree.leaves(state), jax.tree.leaves(stored))
    return updates, jax.tree.unflatten(jax.tree.structure(state), leaves)


def _is_outside(box: Box | None, x: Vector, like: Array) -> Array:
    if box is None:
        return jnp.bool_(False)
    is_moved = jax.tree.map(lambda new, old: (new != old) & (old == old), box.clip(x), x)
    return vectors.any_of(is_moved, like) & ~box.is_empty(like)


def _rebuild(
    iteration: Iteration,
    stored: ConjugateGradientState,
    x: Vector,
    value: Array,
    grad: Vector,
    is_frozen: Vector | None,
) -> State:
    """The core's state at the start of a search. The data or `x` may have changed meanwhile."""
    blank, search = iteration.blank(x), stored.search
    like = blank.step
    state = blank._replace(fun=jnp.asarray(value).astype(blank.fun.dtype), grad=grad)
    if is_frozen is not None:
        state = state._replace(grad=without(is_frozen, grad), aux=vectors.conjugate(grad))
    free = iteration.free_gradient(state.variables, state.grad)
    value, norm = state.fun.astype(like.dtype), jnp.sqrt(vectors.dot(free, free, like))
    heading, goes_on, is_same = _resume_direction(iteration, stored, state, grad, is_frozen)

    # The caller's evaluation stands for the core's first, which it would otherwise make now.
    nfev = blank.nfev + stored.nfev + iteration.method.line_search.width
    start_norm = jnp.where(search["start_norm"] > 0, search["start_norm"].astype(like.dtype), norm)
    # The state does not keep the noise that failed searches have measured. Where f is small by
    # cancellation, the size of its terms shows in g.x instead.
    terms = verdict.grain(x, free, like) / (2 * vectors.epsilon(x))
    noise = first_trial.rounding(iteration.epsilon, jnp.maximum(jnp.abs(value), terms))
    # Nor does it keep the first value, by which a failed search judges the noise. Guess it.
    fall = 16 * noise + jnp.nan_to_num(jnp.abs(value) * (start_norm / norm), posinf=0)
    has_stopped = search["step"] == 0
    has_records = ~has_stopped & (jnp.abs(value - stored.value.astype(like.dtype)) <= noise)
    convergence = stopping.start(value + fall, norm)._replace(
        start_norm=start_norm,
        record_value=value,
        record_norm=jnp.where(has_records, search["record_norm"].astype(like.dtype), norm),
        record_nfev=nfev - jnp.where(has_records, search["idle"], 0),
    )
    is_same &= has_stopped & (value.astype(stored.value.dtype) == stored.value)
    status = jnp.where(is_same, stored.status, Status.RUNNING.value)
    status = jnp.where(norm == 0, Status.SUCCESS.value, status)
    is_finite = jnp.isfinite(value) & jnp.isfinite(norm)
    status = jnp.where(is_finite, status, Status.NONFINITE_START.value)
    status = jnp.where(_is_outside(iteration.box, x, like), Status.STOPPED.value, status)
    state = state._replace(
        nfev=nfev,
        task=jnp.full_like(nfev, Task.SEARCH.value),
        status=jnp.where(is_running(blank), status, blank.status),
        direction=heading,
        convergence=convergence,
    )
    step = vectors.vary(search["step"].astype(like.dtype), vectors.varying_axes(like))
    return iteration.begin_search(state, step, ~goes_on, noise)


def _resume_direction(
    iteration: Iteration,
    stored: ConjugateGradientState,
    state: State,
    grad: Vector,
    is_frozen: Vector | None,
) -> tuple[Direction, Array, Array]:
    """The direction, whether it is the stored one, and whether its problem is just the same."""
    like, structure, search = state.step, jax.tree.structure(grad), stored.search
    free, x = iteration.free_gradient(state.variables, state.grad), state.variables

    def anywhere(test: Callable[..., Array], *trees: Vector) -> Array:
        return vectors.any_of(jax.tree.map(test, *trees), like)

    def inside(heading: Direction) -> Direction:
        if iteration.box is None:
            return heading
        return direction.confine(heading, iteration.box, x, state.grad)

    expected = vectors.conjugate(jax.tree.unflatten(structure, jax.tree.leaves(stored.grad)))
    surprise = vectors.subtract(grad, expected)
    surprise_squared, *squares = (vectors.dot(v, v, like) for v in (surprise, grad, expected))
    vector = jax.tree.unflatten(structure, stored.direction)
    kept = Direction(
        vector=vector,
        slope=vectors.dot(free, vector, like),
        grad_squared=search["grad_squared"].astype(like.dtype),
        beta=like,
        age=search["age"],
        quadratic_run=search["quadratic_run"],
        memory=load_memory(stored.memory, free, like.dtype),
    )
    kept = inside(vectors.vary(kept, vectors.varying_axes(like)))
    # A direction made for quite another gradient is downhill only by chance.
    goes_on = (search["step"] != 0) & (surprise_squared < jnp.minimum(*squares)) & (kept.slope < 0)
    is_same = surprise_squared == 0
    if is_frozen is not None:  # the mask may be a new one
        goes_on &= ~anywhere(lambda held, d: held & (d != 0), is_frozen, vector)
    if is_frozen is not None or iteration.box is None:
        is_same &= ~anywhere(lambda g, d: (g != 0) & (d == 0), free, vector)

    def restart() -> Direction:
        norm_squared = vectors.dot(free, free, like)
        gradients = direction.Gradients(free, free, norm_squared, norm_squared)
        no_step = direction.Step(like, like, jnp.bool_(False), forget=jnp.bool_(True))
        return inside(direction.turn(iteration.method, kept, gradients, no_step))

    return lax.cond(goes_on, lambda: kept, restart), goes_on, is_same
