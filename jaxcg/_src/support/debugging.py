"""JAX's debugging switches, which should speak of the user's code and not of the solver's.

The solver keeps NaN and infinity on purpose: for a limit that is not set, a step that is not yet
known, or a row of history that is not used.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

Parameters = ParamSpec("Parameters")
Output = TypeVar("Output")


class _Suspended(threading.local):
    checks = (False, False)
    """The user's `jax_debug_nans` and `jax_debug_infs`, while `unchecked` has them off."""


_suspended = _Suspended()


def unchecked(function: Callable[Parameters, Output]) -> Callable[Parameters, Output]:
    """`function`, with JAX's checks for NaN and infinity off."""

    @functools.wraps(function)
    def wrapper(*args: Parameters.args, **keywords: Parameters.kwargs) -> Output:
        if not _is_checking():
            return function(*args, **keywords)
        with _checks_set_to(False, False):
            return function(*args, **keywords)

    return wrapper


def checked(function: Callable[[Any], Output]) -> Callable[[Any], Output]:
    """The user's `function`, with the checks that `unchecked` has turned off."""

    def wrapper(x: Any) -> Output:
        with _checks_set_to(*_suspended.checks):
            return function(x)

    return wrapper


def check_objective(outcome: Any) -> None:
    """Apply the checks to what the objective gave, in a result or a state."""
    if not _is_checking():
        return
    try:
        # Set again, since JAX can lose a setting of the whole process for calls that it has cached.
        with _checks_set_to(jax.debug_nans.value, jax.debug_infs.value):
            for leaf in jax.lax.stop_gradient(jax.tree.leaves((outcome.fun, outcome.jac))):
                nfev = jnp.expand_dims(outcome.nfev, range(outcome.nfev.ndim, leaf.ndim))
                jnp.where(nfev > 0, leaf, 0)  # JAX checks the result of any operation
    except FloatingPointError:
        raise FloatingPointError(
            "The value or the gradient of fun is not finite at the start. To find the operation, "
            "call minimize under jax.disable_jit() as well."
        ) from None


def _is_checking() -> bool:
    return jax.debug_nans.value or jax.debug_infs.value


@contextlib.contextmanager
def _checks_set_to(nans: bool, infs: bool) -> Iterator[None]:
    before, _suspended.checks = _suspended.checks, (jax.debug_nans.value, jax.debug_infs.value)
    try:
        with jax.debug_nans(nans), jax.debug_infs(infs):
            yield
    finally:
        _suspended.checks = before
