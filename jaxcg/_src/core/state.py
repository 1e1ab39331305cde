"""`State`: all that changes during a solve."""

from typing import Any, NamedTuple

from jax import Array

from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.line_search import Search
from jaxcg._src.algorithm.progress import Record
from jaxcg._src.algorithm.status import Status
from jaxcg._src.core import stored_state
from jaxcg._src.core.variables import Constant, merge
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


class Check(NamedTuple):
    """A round of probes, each of which lies in the place of the direction."""

    to_go: Array
    response: Vector
    """The largest change that they made in each gradient entry: see `check.respond`."""


class Plan(NamedTuple):
    """What the last decision left for the descent to read, and for the next decision."""

    record: Record
    due: Array
    """Decide again after this many steps,"""
    measure_due: Array
    """or this many evaluations if f looks quadratic, since curvature is then worth measuring,"""
    goal: Array
    """or when the decrease promised is down to this or is negligible,"""
    highest_goal: Array
    """but no sooner than this."""
    resolution: Array
    """How much rounding x could then change f."""
    checks: Array
    """The rounds of probes in the present check, or 0."""
    is_routine: Array
    """Whether it only measures units, along the way."""
    remedy_value: Array
    remedy_norm: Array
    """The value and the least norm when the solve was last stuck. It must better them to go on."""
    set_aside: Vector
    """The direction with which to go on after a routine check, if the memory has those."""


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
    norm: Array
    """Of the gradient, without the part that bounds hold."""
    least_norm: Array
    step: Array
    """The last accepted step, or 0 if the next search has none to go by."""
    direction: Direction
    search: Search
    caution: Any
    """Under bounds, how trials keep away from them. Else None."""
    check: Check | None
    plan: Plan

    @property
    def x(self) -> Any:
        return merge(self.variables, self.fixed)

    @property
    def jac(self) -> Vector:
        return vectors.conjugate(self.grad)

    def __reduce__(self) -> tuple[Any, ...]:
        return State._load, (stored_state.flatten(self),)

    @classmethod
    def _load(cls, fields: dict[str, Any]) -> "State":
        """Pickles call this by name."""
        return cls(**stored_state.rebuild(fields, cls._fields, (Check, Plan)))

    @classmethod
    def _constant(cls, value: Any) -> Constant:
        """Pickles call this by name, for a leaf of `x` that is no array."""
        return Constant(value)


def is_running(state: State) -> Array:
    return state.status == Status.RUNNING.code


def is_starting(state: State) -> Array:
    """The start is evaluated as a trial, which can fail in only one way."""
    return state.search.is_last_resort & (state.search.failure == Status.NONFINITE_START.code)


def is_checking(state: State) -> Any:
    return state.check is not None and state.check.to_go > 0


def promised(state: State) -> Array:
    """The decrease if the next trial is the minimum of a parabola."""
    return -0.5 * state.search.step * state.direction.slope


def typed_alike(state: State) -> State:
    """`state`, with every constant in it typed as a loop's carry must be under sharding."""
    varied = vectors.vary(state._replace(aux=None, fixed=None), vectors.varying_axes(state.fun))
    return vectors.on_mesh_of(state.variables, varied._replace(aux=state.aux, fixed=state.fixed))
