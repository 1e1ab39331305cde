"""`State`: all that changes during a solve."""

from typing import Any, NamedTuple

from jax import Array

from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.interpolation import Trial
from jaxcg._src.algorithm.lagrangian import Rows
from jaxcg._src.algorithm.line_search import Search
from jaxcg._src.algorithm.progress import Record
from jaxcg._src.algorithm.second_order import Test
from jaxcg._src.algorithm.status import Coded, Status
from jaxcg._src.core import stored_state
from jaxcg._src.core.variables import Constant, merge
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


class Phase(Coded):
    """What the next evaluation is for."""

    GAUGE = -1
    """Under constraints, a probe for their units."""
    START = 0
    """The value and gradient at `x0`."""
    SEARCH = 1
    """A trial step of the line search."""
    SWEEP = 2
    """A probe along a row of the dense factor."""
    SCALE = 3
    """A probe in a random direction, for the scale of each unknown."""
    TEST = 4
    """A probe of the second-order test."""
    TRY = 5
    """A point off a saddle or a plateau, which is taken only if f is clearly lower there."""


class Probes(NamedTuple):
    """What the phases SCALE, TEST and TRY keep. The optax optimizer has none of them."""

    length: Array
    """How far to go: a multiple of the scales in SCALE, and of the direction otherwise."""
    round: Array
    """How often this phase has been repeated."""
    is_routine: Array
    """Whether scales are being measured along the way, and not at the end of a descent."""
    trial: Trial
    """The latest evaluation,"""
    is_taken: Array
    """and whether the solve has moved there."""
    margin: Array
    """In TRY, how much lower f must be for that."""
    workspace: Vector
    """Scratch for the phase: the gradient's response in SCALE and TRY, the residual in TEST."""
    test: Test
    is_idle: Vector
    """The unknowns that hardly mattered when their scales were last measured."""
    is_level: Array
    """Whether the gradient along those was exactly zero throughout."""
    is_plateau: Array
    """Whether an earlier trial has shown that f responds to them elsewhere."""
    start: Vector
    """x0"""
    level_size: Vector
    level_value: Array
    """`|x|` and f, at the last decision before which f fell by much."""


class Plan(NamedTuple):
    """What the last decision left for the descent to read, and for the next decision."""

    record: Record
    due: Array
    """Decide again after this many steps,"""
    measure_due: Array
    """or this many evaluations if f looks quadratic, since curvature is then worth measuring,"""
    goal: Array
    """or when the predicted decrease is down to this or is negligible,"""
    highest_goal: Array
    """but no sooner than this."""
    resolution: Array
    """How much rounding x could then change f, to first order."""
    rounding: Array
    """The same to second order, from the last measurement of the scales."""
    stuck_value: Array
    stuck_norm: Array
    """The value and the least norm when the solve was last stuck. It must better them to go on."""
    proposed: Array
    """The decrease that the second-order test has predicted since then."""
    is_scaled: Array | None
    """Whether any scale is not 1. None unless the memory `WEIGHS_PRODUCTS`."""


class Stage(Coded):
    """What the phase START is for, under constraints."""

    UNMEASURED = 0
    MEASURED = 1
    """The units are known, and a descent begins with an empty memory."""
    UNDER_WAY = 2
    """The multipliers have changed, and the descent goes on."""


class Event(Coded):
    """What a step has shown of the descent on an augmented Lagrangian."""

    NONE = 0
    IS_NEAR = 1
    CREEPS = 2
    RUNS_AWAY = 3


class Duals(NamedTuple):
    """What a solve keeps for its constraints."""

    fun: Array
    grad: Vector
    """Of the augmented Lagrangian, but see `augmented.swapped`."""
    rows: tuple[Rows, ...]
    anchor: Vector
    anchor_value: Array
    anchor_norm: Array
    anchor_nit: Array
    """x, f, the new gradient's norm and the number of steps at the last update."""
    slope: Array
    largest_slope: Array
    response: Array
    """As in `Rows`, for f."""
    stage: Array
    event: Array
    probes: Array
    """How many GAUGE has yet to make."""
    updates: Array
    stalls: Array
    """How many updates in a row have left the gap as it was."""
    retreats: Array
    lowerings: Array
    is_stale: Array
    """Whether x has moved far since the last GAUGE."""
    is_walled: Array
    """Whether the last point that was not taken left f as it is."""


class State(NamedTuple):
    """A solve in progress. Read `x`, `fun`, `jac`, `aux`, `nit`, `nfev` and `status`.

    Under constraints it has `multipliers` and `violation` too.
    """

    variables: Vector
    fixed: Any
    fun: Array
    grad: Vector
    aux: Any
    nit: Array
    nfev: Array
    status: Array
    phase: Array
    to_go: Array
    """The most evaluations left in this phase. A search and a sweep end by themselves."""
    norm: Array
    """Of the gradient, without the part that bounds hold."""
    least_norm: Array
    step: Array
    """The last accepted step."""
    is_cold: Array
    """Whether the memory is empty, and the search has no earlier step to go by."""
    direction: Direction
    search: Search
    clearance: Any
    """Under bounds, how trials keep away from them. Else None."""
    scales: Vector
    """The diagonal scaling: a length for each unknown. None in the optax optimizer."""
    probes: Probes | None
    plan: Plan
    folded: Any = None
    """Between a `Solver`'s calls, most of the private scalars: see `folded.py`."""
    duals: Duals | None = None
    multipliers: Any = None
    violation: Any = None
    """These two are filled in only as a `Solver` returns the state."""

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
        return cls(**stored_state.rebuild(fields, cls._fields, (Probes, Duals)))

    @classmethod
    def _constant(cls, value: Any) -> Constant:
        """Pickles call this by name, for a leaf of `x` that is no array."""
        return Constant(value)


def is_running(state: State) -> Array:
    return state.status == Status.RUNNING.code


def is_in(state: State, phase: Phase) -> Array:
    return state.phase == phase.code


def is_starting(state: State) -> Array:
    """Whether the start has yet to be evaluated."""
    return is_in(state, Phase.START) & (state.to_go > 0)


def is_probing(state: State) -> Array:
    """Whether the phase is one that can take no step."""
    probes = is_in(state, Phase.SCALE) | is_in(state, Phase.TEST)
    return probes if state.duals is None else probes | is_in(state, Phase.GAUGE)


def predicted_decrease(state: State) -> Array:
    """If the next trial of the search is the minimum of a parabola."""
    return -0.5 * state.search.step * state.direction.slope


def typed_alike(state: State) -> State:
    """`state`, with every constant in it typed as a loop's carry must be under sharding."""
    varied = vectors.vary(state._replace(aux=None, fixed=None), vectors.varying_axes(state.fun))
    return vectors.on_mesh_of(state.variables, varied._replace(aux=state.aux, fixed=state.fixed))
