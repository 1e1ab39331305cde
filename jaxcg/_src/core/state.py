"""`State`: all that changes during a solve."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.line_search import Line, Search
from jaxcg._src.algorithm.status import Status
from jaxcg._src.algorithm.stopping import Convergence
from jaxcg._src.core import stored_state
from jaxcg._src.core.variables import Constant, merge
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


class Task(enum.IntEnum):
    """What the next evaluation is for."""

    START = 0
    SEARCH = 1
    PROBE = 2
    """Measuring curvature, without moving."""
    AUDIT = 3
    """Asking whether the gradient is only rounding, without moving."""


class State(NamedTuple):
    """A solve in progress. Read `x`, `fun`, `jac`, `aux`, `nit`, `nfev` and `status`."""

    variables: Vector
    fixed: Any
    fun: Array
    grad: Vector
    aux: Any
    nit: Array
    nfev: Array
    status: Array
    step: Array
    """The last accepted step."""
    start_size: Array
    """The norm of x0."""
    direction: Direction
    line: Line
    search: Search
    convergence: Convergence
    task: Array
    margin: Any
    """Under bounds, the share of its distance from them that a trial must keep. Else None."""

    @property
    def x(self) -> Any:
        return merge(self.variables, self.fixed)

    @property
    def jac(self) -> Vector:
        return vectors.conjugate(self.grad)

    def __reduce__(self) -> tuple[Any, ...]:
        return State._load, (stored_state.flatten(self._asdict()),)

    @classmethod
    def _load(cls, fields: dict[str, Any]) -> "State":
        """Pickles call this by name."""
        added: dict[str, Any] = {
            "task": np.full_like(fields["nit"], Task.SEARCH.value),
            "margin": None,
        }
        return cls(**added | stored_state.rebuild(fields))

    @classmethod
    def _constant(cls, value: Any) -> Constant:
        """Pickles call this by name, for a leaf of `x` that is no array."""
        return Constant(value)


def is_running(state: State) -> Array:
    return state.status == Status.RUNNING.value


def is_doing(state: State, task: Task) -> Array:
    return state.task == task.value


def has_overflowed(state: State) -> Array:
    """Whether a step has left `x` not finite, which its value and gradient may not show."""
    return (state.nit > 0) & ~vectors.all_finite(state.variables, state.step)
