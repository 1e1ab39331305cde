"""`Iteration`: what stays fixed during a solve, and how its state begins and ends."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import direction, first_trial, line_search, stopping
from jaxcg._src.algorithm.box import Box
from jaxcg._src.algorithm.line_search import Line
from jaxcg._src.algorithm.method import Method
from jaxcg._src.algorithm.status import ROUNDING_MARGIN, Status
from jaxcg._src.algorithm.stopping import Limits
from jaxcg._src.core.objective import Objective
from jaxcg._src.core.result import Result
from jaxcg._src.core.state import State, Task, has_overflowed
from jaxcg._src.support import cost, vectors
from jaxcg._src.support.vectors import Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Iteration:
    """An objective, limits, a method and bounds: everything that stays fixed during a solve."""

    objective: Objective
    limits: Limits
    method: Method = dataclasses.field(metadata={"static": True})
    box: Box | None = None

    @classmethod
    def create(
        cls, objective: Objective, method: Method, packed_limits: Array, box: Box | None = None
    ) -> "Iteration":
        numbers = objective.types[:2]
        limits = stopping.unpack_limits(
            packed_limits, vectors.epsilon(numbers), vectors.scalar_dtype(numbers)
        )
        return cls(objective, limits, method, box)

    @property
    def epsilon(self) -> float:
        """The relative rounding error of values: a half-precision x is rounded before f sees it."""
        value, grad, _ = self.objective.types
        return max(vectors.epsilon(value), min(vectors.epsilon(grad), 2.0**-23))

    def blank(self, x: Vector, fixed: Any = None) -> State:
        """The state before the first evaluation."""
        types = self.objective.types
        axes = types.value.manual_axis_type.varying
        fun, aux = jax.tree.map(vectors.zeros_of, (types.value, types.aux))
        zero, count = fun.astype(self.limits.tol.dtype), jnp.int32(0)
        grad, status = vectors.zeros_like(x), jnp.int32(Status.RUNNING.value)
        heading = direction.blank(self.method, grad, zero, cost.operations(self.objective.jaxpr))
        line = Line(zero, zero, zero, zero, zero, zero, is_blind=jnp.bool_(False))
        if self.box is not None:
            is_empty = self.box.is_empty(zero)
            status = jnp.where(is_empty, Status.INVALID_BOUNDS.value, status)
            fun = jnp.where(is_empty, jnp.inf, fun)
            x = jax.tree.map(functools.partial(jnp.where, is_empty), x, self.box.clip(x))
            # Should f not be finite on a bound, the start takes one step inward.
            heading = heading._replace(vector=self.box.inward(x))
            can_move = vectors.any_leaf(lambda d: d != 0, heading.vector, zero)
            line = line._replace(first_step=can_move.astype(zero.dtype))
        # Not finite exactly when x is not, even where its square overflows.
        poison = jnp.where(vectors.all_finite(x, zero), zero, jnp.nan)
        state = State(
            variables=x,
            fixed=fixed,
            fun=fun,
            grad=grad,
            aux=None,
            nit=count,
            nfev=count,
            status=status,
            step=zero,
            start_size=jnp.sqrt(vectors.dot(x, x, zero)),
            direction=heading,
            line=line,
            search=line_search.begin(zero, zero, zero, zero),
            convergence=stopping.start(poison, zero),
            task=jnp.int32(Task.START.value),
            margin=None if self.box is None else zero,
        )
        return vectors.on_mesh_of(x, vectors.vary(state, axes)._replace(aux=aux))

    def begin_search(self, state: State, step: Array, is_blind: Array, noise: Array) -> State:
        """Set out along the state's direction. Unless `is_blind`, `step` is the first trial."""
        options, slope, now = self.method.line_search, state.direction.slope, state.convergence
        value, ceiling, zero = state.fun.astype(step.dtype), now.start_value, jnp.zeros_like(step)
        if options.first_step == "unit":
            step, is_blind = zero + 1, jnp.zeros_like(is_blind)
        blind = first_trial.blind(state.start_size, value, now.norm, slope)
        step = jnp.where(is_blind, blind, step)
        if options.approximate:
            # The first step alone can be long enough to find a plateau just above the start.
            generous = first_trial.rounding(self.epsilon, ceiling)
            ceiling += jnp.where(state.nit == 0, 4 * self.epsilon * jnp.abs(ceiling), generous)
            grain = jnp.where(stopping.heeds_grain(self.limits, now), now.grain, 0)
        else:
            noise = grain = zero
        line = Line(value, slope, step, noise, ceiling, grain, is_blind)
        search = line_search.begin(value, slope, step, first_trial.probe(options, state.direction))
        margin = None if self.box is None else zero
        line, search, task = vectors.vary((line, search, state.task), vectors.varying_axes(step))
        return state._replace(line=line, search=search, task=task, margin=margin)

    def free_gradient(self, x: Vector, grad: Vector) -> Vector:
        """The part of `grad` that no bound holds at `x`."""
        return grad if self.box is None else self.box.free(x, grad)

    def resume(self, state: State) -> State:
        """Judge a state afresh by these limits, so that a solve can go on past earlier ones."""
        was_limited = (state.status <= Status.MAXFEV.value) | (state.status == Status.STOPPED.value)
        status = stopping.judge(
            self.limits,
            state.convergence,
            state.nit,
            state.nfev,
            self.method.line_search.width,
            obstacle=jnp.where(was_limited, Status.RUNNING.value, state.status),
        )
        is_refused = state.status == Status.INVALID_BOUNDS.value
        return state._replace(status=jnp.where(is_refused, state.status, status))

    def finish(self, state: State) -> State:
        """Rule out the successes that only overflow or underflow made."""
        like, goal = state.step, stopping.threshold(self.limits, state.convergence)
        goal = jnp.where(self.limits.is_default & (state.convergence.calm == 0), 0, goal)
        goal = jnp.maximum(goal, state.convergence.norm)  # no true norm is below an entry
        free = self.free_gradient(state.variables, state.grad)
        is_steep = vectors.any_leaf(lambda g: jnp.abs(g).astype(like.dtype) > 2 * goal, free, like)
        is_false = (state.status == Status.SUCCESS.value) & is_steep
        status = jnp.where(is_false, Status.PRECISION_LIMIT.value, state.status)
        status = jnp.where(has_overflowed(state), Status.NONFINITE.value, status)
        return state._replace(status=status)

    def result(self, state: State) -> Result:
        """The `Result`, whose `x` still lacks the fixed leaves."""
        tol, norm = stopping.threshold(self.limits, state.convergence), state.convergence.norm
        tol = jnp.where(
            (state.status == Status.SUCCESS.value) & (norm > tol), ROUNDING_MARGIN * norm, tol
        )
        return Result(
            state.variables,
            state.fun,
            state.jac,
            state.aux,
            state.nit,
            state.nfev,
            state.status,
            tol,
        )
