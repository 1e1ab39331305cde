"""`Iteration`: what stays fixed during a solve, and how its state begins and ends."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import direction, progress, scaling
from jaxcg._src.algorithm.box import Box
from jaxcg._src.algorithm.interpolation import Trial
from jaxcg._src.algorithm.limits import UNLIMITED, Limits, unpack_limits
from jaxcg._src.algorithm.line_search import Line, Search
from jaxcg._src.algorithm.memory import Base, diagonal
from jaxcg._src.algorithm.method import Method
from jaxcg._src.algorithm.progress import Record
from jaxcg._src.algorithm.second_order import Test
from jaxcg._src.algorithm.status import Report, Status
from jaxcg._src.core.objective import Objective
from jaxcg._src.core.paths import Bent, Straight
from jaxcg._src.core.result import Result
from jaxcg._src.core.state import Phase, Plan, Probes, State, typed_alike
from jaxcg._src.core.traced_constraints import Constraints
from jaxcg._src.support import cost, precision, vectors
from jaxcg._src.support.vectors import Vector

# Noise in f, as from an inner solver, may be this share of its size, or the root of epsilon.
MOST_NOISE = 1e-6
# A message suggests a dense matrix for up to this many unknowns: 200 MB in float64.
DENSE_ADVISED = 5000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Iteration:
    """An objective, limits, a method and bounds: everything that stays fixed during a solve."""

    objective: Objective
    limits: Limits
    method: Method = dataclasses.field(metadata={"static": True})
    box: Box | None = None
    tests_answer: bool = dataclasses.field(default=True, metadata={"static": True})
    """False if a tolerance is known to be set, so that the default test need not be compiled."""
    constraints: Constraints | None = None

    @classmethod
    def create(
        cls,
        objective: Objective,
        method: Method,
        packed_limits: Array,
        box: Box | None = None,
        tests_answer: bool = True,
    ) -> "Iteration":
        numbers = objective.types[:2]
        limits = unpack_limits(
            packed_limits, vectors.epsilon(numbers), vectors.scalar_dtype(numbers)
        )
        if method.preconditioner is not None:
            preconditioner = precision.Highest(method.preconditioner)
            method = dataclasses.replace(method, preconditioner=preconditioner)
        return cls(objective, limits, method, box, tests_answer)

    @property
    def epsilon(self) -> float:
        """The relative rounding error of values: a half-precision x is rounded before f sees it."""
        value, grad, _ = self.objective.types
        of_dtypes = max(vectors.epsilon(value), min(vectors.epsilon(grad), 2.0**-23))
        of_constraints = 0 if self.constraints is None else self.constraints.epsilon
        return max(of_dtypes, self.objective.product_epsilon, of_constraints)

    @property
    def width(self) -> int:
        return self.method.line_search.width

    @property
    def path(self) -> Straight:
        return Straight() if self.box is None else Bent(self.box)

    def uses_scales(self, state: State) -> bool:
        """Whether the memory is built on the diagonal scaling."""
        is_plain = self.method.preconditioner is None
        return is_plain and state.direction.memory.learns and state.scales is not None

    def base(self, state: State) -> Base:
        """What the memory is built on."""
        return diagonal(state.scales) if self.uses_scales(state) else direction.base_of(self.method)

    def rounds_left(self, nfev: Array) -> Array:
        left = self.limits.maxfev - nfev
        return left if self.width == 1 else left // self.width

    def is_solved(self, state: State, norm: Array) -> Array:
        return self.limits.is_met(norm, state.plan.record.start_norm)

    def line(self, state: State) -> Line:
        """The line along which `state` searches."""
        options, slope = self.method.line_search, state.direction.slope
        value, start = state.fun.astype(slope.dtype), state.plan.record.start_value
        is_cold = state.is_cold & (options.first_step != "unit")
        if not options.approximate:
            return Line(value, slope, 0 * slope, 0 * slope, start, is_cold)
        size = jnp.maximum(jnp.abs(value), jnp.abs(start))
        most_noise = max(MOST_NOISE, self.epsilon**0.5) * size
        rounding, resolution = progress.rounding(self.epsilon, value), state.plan.resolution
        is_steepest = not state.direction.memory.learns and state.direction.age == 0
        ceiling = start + progress.rounding(self.epsilon, start)
        return Line(value, slope, rounding, most_noise, ceiling, is_cold, resolution, is_steepest)

    def blank(self, x: Vector, fixed: Any = None) -> State:
        """The state before the first evaluation, which is a trial of length zero."""
        types = self.objective.types
        fun, aux = jax.tree.map(vectors.zeros_of, (types.value, types.aux))
        zero, count = fun.astype(self.limits.tol.dtype), jnp.int32(0)
        grad, status = vectors.zeros_like(x), jnp.int32(Status.RUNNING.code)
        if self.box is not None:
            is_empty = self.box.is_empty(zero)
            status = jnp.where(is_empty, Status.INVALID_BOUNDS.code, status)
            fun = jnp.where(is_empty, jnp.inf, fun)
            x = jax.tree.map(functools.partial(jnp.where, is_empty), x, self.box.clip(x))
        operations, has_bounds = cost.operations(self.objective.jaxpr), self.box is not None
        duals = None
        if self.constraints is not None:
            is_empty = self.constraints.limits(zero).is_empty(zero)
            status = jnp.where(is_empty, Status.INVALID_BOUNDS.code, status)
            fun = jnp.where(is_empty, jnp.inf, fun)
            operations += cost.operations(self.constraints.function.jaxpr)
            duals = self.constraints.blank(x, fun, zero)
        memory = direction.measurable_memory(
            self.method, grad, zero, operations, self.epsilon, has_bounds
        )
        never, origin, infinity = count + UNLIMITED, Trial(zero, zero, zero), zero + jnp.inf
        plan = Plan(
            record=Record(zero, zero, jnp.sqrt(vectors.dot(x, x, zero)), zero, zero, count),
            due=never,
            measure_due=never,
            goal=zero,
            highest_goal=zero,
            resolution=zero,
            rounding=zero,
            stuck_value=infinity,
            stuck_norm=infinity,
            proposed=zero,
            is_scaled=count > 0 if memory.WEIGHS_PRODUCTS else None,
        )
        no, running = count > 0, count + Status.RUNNING.code
        workspace, test = scaling.compact(grad), Test(*len(Test._fields) * [zero])
        ones = jax.tree.map(lambda v: v.real + 1, workspace)
        is_idle = jax.tree.map(lambda g: g != 0, grad)
        trials, plateaus = (origin, no, zero), (is_idle, no, no, x, ones, infinity)
        probes = Probes(zero, count, no, *trials, workspace, test, *plateaus)
        return typed_alike(
            State(
                variables=x,
                fixed=fixed,
                fun=fun,
                grad=grad,
                aux=aux,
                nit=count,
                nfev=count,
                status=status,
                phase=count + Phase.START.code,
                to_go=count + 1,
                norm=zero,
                least_norm=infinity,
                step=zero,
                is_cold=no,
                direction=direction.blank(memory, grad, zero),
                search=Search(zero, zero, origin, origin, count, zero, running, no),
                clearance=self.path.clearance(zero),
                scales=ones,
                probes=probes,
                plan=plan,
                duals=duals,
            )
        )

    def resume(self, state: State) -> State:
        """Reopen a solve that ended on earlier limits, or on a test that is now another."""
        status, is_default = state.status, self.limits.is_default
        was_limited = (status == Status.MAXITER.code) | (status == Status.MAXFEV.code)
        is_testing = state.phase >= Phase.TEST.code
        is_met = jnp.where(is_default, is_testing, self.is_solved(state, state.norm))
        is_open = was_limited | (status == Status.STOPPED.code)
        is_open |= (status == Status.SUCCESS.code) & ~is_met
        # The test has used up the direction, and a search that has none is restarted.
        searches = is_open & is_testing & jnp.logical_not(is_default)
        slope = jnp.where(searches, 0, state.direction.slope)
        return state._replace(
            status=jnp.where(is_open, Status.RUNNING.code, status),
            phase=jnp.where(searches, Phase.SEARCH.code, state.phase),
            direction=state.direction._replace(slope=slope),
        )

    def result(self, state: State) -> Result:
        """The `Result`, whose `x` still lacks the fixed leaves."""
        tol, norm = self.limits.threshold(state.plan.record.start_norm), state.norm
        # `tol` bounds the norm of any success, with room for the user's own rounding of it.
        is_above = (state.status == Status.SUCCESS.code) & (norm > tol)
        size, is_plain = vectors.size(state.variables), self.method.preconditioner is None
        could_be_dense = is_plain and not state.direction.memory.rows and size <= DENSE_ADVISED
        report = Report(
            tol=jnp.where(is_above, 1.001 * norm, tol),
            norm=norm,
            is_default=self.limits.is_default,
            # By then it has spent more than measuring the matrix a few times would cost.
            dense_may_help=could_be_dense and state.nfev > 2 * size + 100,
            product_epsilon=self.objective.product_epsilon,
            start_value=state.plan.record.start_value,
        )
        more = {}
        if self.constraints is not None and state.duals is not None:
            more = self.constraints.report(state.duals, self.epsilon, norm)
            report = report._replace(start_value=report.start_value + (state.fun - state.duals.fun))
        return Result(
            x=state.variables,
            fun=state.fun,
            jac=state.jac,
            aux=state.aux,
            nit=state.nit,
            nfev=state.nfev,
            status=state.status,
            # In JAX 0.10, a sharded vmap of `stack` fails if only some parts are batched.
            _report=jnp.hstack([jnp.asarray(number, norm.dtype) for number in report]),
            _idle=state.probes.is_idle if state.probes and self.tests_answer else None,
            **more,
        )
