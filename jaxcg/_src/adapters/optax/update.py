"""One optax update: rebuild the core's state from the stored one, take a step, and store it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.adapters.optax.state import ConjugateGradientState, load_memory, store_memory
from jaxcg._src.algorithm import direction, first_trial, stopping
from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.interpolation import Trial
from jaxcg._src.algorithm.method import Method
from jaxcg._src.algorithm.status import Status
from jaxcg._src.core import loop
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.objective import Objective
from jaxcg._src.core.state import State, Task
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


def take_step(
    objective: Objective,
    method: Method,
    stored: ConjugateGradientState,
    x: Vector,
    value: Array,
    grad: Vector,
) -> tuple[Vector, ConjugateGradientState]:
    """The signed step from `x`, and the next state. `grad` is the direction of steepest ascent."""
    # A copy: JAX remembers the dtype that it gave a NumPy array, even after x64 is switched.
    limits = jnp.asarray(stopping.pack_limits(0.0, 0.0, None, None))
    iteration = Iteration.create(objective, method, limits)
    old = _rebuild(iteration, stored, x, value, vectors.cast_like(grad, x))
    new = loop.step(iteration, old)

    # A step at the precision limit gains nothing. Staying put lets the next update see that its
    # inputs are the same, and skip the search.
    is_futile = (new.status == Status.PRECISION_LIMIT.value) & ~(new.fun < old.fun)
    moves = (new.nit > 0) & ~is_futile & vectors.all_finite(new.variables, new.step)
    change = vectors.subtract(new.variables, old.variables)
    updates = vectors.select(moves, change, vectors.zeros_like(change))
    fun, jac = vectors.select(moves, (new.fun, new.jac), (old.fun, old.jac))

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
        status=jnp.where(has_failed, Status.LINE_SEARCH_FAILED.value, new.status),
        nfev=stored.nfev + (new.nfev - old.nfev),
        direction=tuple(jax.tree.leaves(new.direction.vector)),
        search=search,
        memory=store_memory(new.direction.memory),
    )
    # The loss may be finer than the parameters, but the state must keep the dtypes of `init`.
    leaves = vectors.cast_like(jax.tree.leaves(state), jax.tree.leaves(stored))
    return updates, jax.tree.unflatten(jax.tree.structure(state), leaves)


def _rebuild(
    iteration: Iteration, stored: ConjugateGradientState, x: Vector, value: Array, grad: Vector
) -> State:
    """The core's state at the start of a search. The data or `x` may have changed meanwhile."""
    blank, search = iteration.blank(x), stored.search
    like, structure = blank.step, jax.tree.structure(x)
    fun = jnp.asarray(value).astype(blank.fun.dtype)
    value, norm_squared = fun.astype(like.dtype), vectors.dot(grad, grad, like)
    norm = jnp.sqrt(norm_squared)

    expected = vectors.conjugate(jax.tree.unflatten(structure, jax.tree.leaves(stored.grad)))
    surprise = vectors.subtract(grad, expected)
    surprise_squared = vectors.dot(surprise, surprise, like)
    has_stopped = search["step"] == 0
    is_same = (surprise_squared == 0) & (value.astype(stored.value.dtype) == stored.value)

    vector = jax.tree.unflatten(structure, stored.direction)
    kept = Direction(
        vector=vector,
        slope=vectors.dot(grad, vector, like),
        grad_squared=search["grad_squared"].astype(like.dtype),
        beta=like,
        age=search["age"],
        quadratic_run=search["quadratic_run"],
        memory=load_memory(stored.memory, grad, like.dtype),
    )
    # A direction made for quite another gradient is downhill only by chance.
    is_related = surprise_squared < jnp.minimum(norm_squared, vectors.dot(expected, expected, like))
    goes_on = ~has_stopped & is_related & (kept.slope < 0)
    size = jnp.sqrt(vectors.dot(x, x, like))
    axes = vectors.varying_axes(like)
    kept, step = vectors.vary((kept, search["step"].astype(like.dtype)), axes)

    def restart() -> tuple[Direction, Array]:
        method, yes = iteration.method, jnp.bool_(True)
        no_step = Trial(like, value, like)
        new = direction.turn(
            method,
            kept,
            direction.Gradients(grad, grad, norm_squared, norm_squared),
            no_step,
            ~yes,
            yes,
        )
        return new, first_trial.first_step(
            method.line_search,
            new,
            like,
            like,
            value=value,
            norm=norm,
            start_size=size,
            is_fresh=yes,
        )

    heading, step = lax.cond(goes_on, lambda: (kept, step), restart)

    # The caller's evaluation stands for the core's first, which it would otherwise make now.
    nfev = blank.nfev + stored.nfev + iteration.method.line_search.width
    noise = first_trial.rounding(iteration.epsilon, value)
    has_records = ~has_stopped & (jnp.abs(value - stored.value.astype(like.dtype)) <= noise)
    convergence = stopping.start(value, norm)._replace(
        start_norm=jnp.where(
            search["start_norm"] > 0, search["start_norm"].astype(like.dtype), norm
        ),
        record_norm=jnp.where(has_records, search["record_norm"].astype(like.dtype), norm),
        record_nfev=nfev - jnp.where(has_records, search["idle"], 0),
    )
    status = jnp.where(has_stopped & is_same, stored.status, Status.RUNNING.value)
    status = jnp.where(norm == 0, Status.SUCCESS.value, status)
    is_finite = jnp.isfinite(value) & jnp.isfinite(norm)
    state = blank._replace(
        fun=fun,
        grad=grad,
        nfev=nfev,
        task=jnp.full_like(nfev, Task.SEARCH.value),
        status=jnp.where(is_finite, status, Status.NONFINITE_START.value),
        start_size=size,
        direction=heading,
        convergence=convergence,
    )
    state = iteration.begin_search(state, step, noise)
    # Not even by rounding may an update go uphill.
    return state._replace(line=state.line._replace(ceiling=value))
