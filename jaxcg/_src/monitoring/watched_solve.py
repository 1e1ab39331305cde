"""Solve while someone watches: the loop pauses between searches for a callback or a bar."""

import dataclasses
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental import io_callback

from jaxcg._src.algorithm.status import Status
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.result import Result
from jaxcg._src.core.state import State, is_running
from jaxcg._src.core.variables import merge
from jaxcg._src.derivatives.implicit import detach
from jaxcg._src.monitoring import history as histories
from jaxcg._src.monitoring.history import History
from jaxcg._src.monitoring.progress_bars import Meter, Reading, require_tqdm
from jaxcg._src.support.vectors import Vector


class Iterate(NamedTuple):
    """What a callback is given after an accepted step. The fields are as in `Result`."""

    x: Any
    fun: Any
    jac: Any
    aux: Any
    nit: Any
    nfev: Any


Callback = Callable[[Iterate], Any]


def check(history: Any, callback: Any, progress: Any) -> None:
    """Raise unless these are valid values of the options."""
    histories.check_length(history)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function callback(iterate), got {callback!r}.")
    if not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True or False, got {progress!r}.")
    if progress:
        require_tqdm()


def opaque(callback: Callback | None) -> Callback | None:
    """A plain function, which `call_compiled` neither takes apart nor fingerprints."""
    if callback is None or isinstance(callback, types.FunctionType):
        return callback
    return lambda iterate: callback(iterate)


def solve(
    iteration: Iteration,
    x: Vector,
    *,
    history: int = 0,
    callback: Callback | None = None,
    progress: bool = False,
    fixed: Any = None,
) -> Result:
    """The traceable solve of one problem. It has no derivatives until `implicit.attach`.

    `fixed` completes the `x` that the callback sees, but not that of the result.
    """
    iteration, x = detach((iteration, x))
    is_watched = callback is not None or progress
    state = iteration.blank(x)
    rows = histories.blank(state, history)
    if not is_watched:
        return result_of(iteration, *histories.run(iteration, state, rows))
    meter = Meter()

    def notify(is_new: Array, iterate: Iterate, fixed: Any) -> np.bool_:
        # NumPy arrays, since JAX operations inside a running program can deadlock.
        iterate, fixed = jax.device_get((iterate, fixed))
        assert callback is not None
        return np.bool_(bool(is_new) and asks_to_stop(callback, iterate, fixed))

    def show(reading: Reading) -> np.int32:
        return np.int32(meter.show(jax.device_get(reading)))

    def stretch(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        old, rows, count = carry
        new, rows = advance(iteration, old, rows, count if callback is None else jnp.int32(1))
        if callback is not None:
            flag = jax.ShapeDtypeStruct((), bool)
            stop = io_callback(notify, flag, new.nit > old.nit, iterate_of(new), fixed)
            new = new._replace(status=_stopped(new.status, stop))
        if progress:
            reading = jax.tree.map(_batch_max, reading_of(iteration, new))
            count = io_callback(show, jax.ShapeDtypeStruct((), np.int32), reading)
        return new, rows, count

    state, rows, _ = lax.while_loop(
        lambda carry: _batch_max(is_running(carry[0])), stretch, (state, rows, jnp.int32(1))
    )
    return result_of(iteration, state, rows)


def advance(
    iteration: Iteration, old: State, rows: History | None, count: Array
) -> tuple[State, History | None]:
    """Take up to `count` more steps. A finished solve, as in a batch, stays as it is."""
    limits = iteration.limits
    limits = limits._replace(maxiter=old.nit + jnp.minimum(count, limits.maxiter - old.nit))
    new, rows = histories.run(dataclasses.replace(iteration, limits=limits), old, rows)
    is_paused = new.status == Status.MAXITER.value
    return new._replace(status=jnp.where(is_paused, iteration.resume(new).status, new.status)), rows


def asks_to_stop(callback: Callback, iterate: Iterate, fixed: Any) -> bool:
    try:
        answer = callback(iterate._replace(x=merge(iterate.x, fixed)))
    except StopIteration:
        return True
    # Only a boolean counts: `lambda it: log.write(...)` returns a number.
    return answer is True or (getattr(answer, "dtype", None) == np.bool_ and bool(answer))


def _stopped(status: Array, stop: Array) -> Array:
    return jnp.where(stop & (status == Status.RUNNING.value), Status.STOPPED.value, status)


def result_of(iteration: Iteration, state: State, rows: History | None) -> Result:
    return iteration.result(state)._replace(history=rows)


def iterate_of(source: State | Result) -> Iterate:
    return Iterate(*(getattr(source, name) for name in Iterate._fields))


def reading_of(iteration: Iteration, state: State) -> Reading:
    norm = state.convergence.norm
    return Reading(
        is_running(state), state.nit, iteration.limits.maxiter, state.fun.astype(norm.dtype), norm
    )


@custom_vmap
def _batch_max(value: Array) -> Array:
    """`value`, or under `vmap` its maximum: JAX allows no IO in a loop with a batched condition."""
    return value


@_batch_max.def_vmap
def _reduce_batch(size: int, is_batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _batch_max(jnp.max(value, axis=0) if is_batched[0] else value), False
