"""`Situation`: what a decision is based on. All its passes over the vectors are here."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import check, progress
from jaxcg._src.algorithm.box import without
from jaxcg._src.algorithm.check import Findings
from jaxcg._src.algorithm.progress import Progress, Record, Standing
from jaxcg._src.algorithm.status import Status
from jaxcg._src.backend import control_flow
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.paths import Point
from jaxcg._src.core.state import State, promised
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


class Situation(NamedTuple):
    is_start: Array
    is_unmoved: Array
    """Whether the start may be the answer."""
    was_check: Array
    now: Standing
    progress: Progress
    found: Findings
    """Meaningless unless it `was_check`."""
    is_zero: Array
    """Whether no entry of the gradient is beyond the tolerance, which its norm may hide."""


def observe(iteration: Iteration, state: State) -> tuple[Situation, State]:
    """After a check, the direction of the state returned holds the lengths that it recommends."""
    limits, plan, like, x = iteration.limits, state.plan, state.norm, state.variables
    at, value = Point(x, state.grad), state.fun.astype(like.dtype)
    free = iteration.path.free(*at)
    leverage = vectors.sum_of(lambda x, g: jnp.abs(x) * jnp.abs(g), x, free, like=like)
    is_start = state.search.failure == Status.NONFINITE_START.code
    least_norm = jnp.where(is_start, state.norm, state.least_norm)
    now = Standing(value, state.norm, least_norm, promised(state), leverage, state.nit)
    first = Record(value, state.norm, plan.record.start_size, value, state.norm, state.nit)
    record = vectors.select(is_start, first, plan.record)
    rows = state.direction.memory.rows
    seen = progress.assess(limits, record, now, iteration.epsilon, vectors.epsilon(x), rows)
    seen = seen._replace(tolerable=seen.tolerable + state.search.noise)

    def read(carry: tuple[Findings, Vector]) -> tuple[Findings, Vector]:
        assert state.check is not None
        lengths, is_held = jax.tree.map(jnp.abs, carry[1]), iteration.path.is_held(at)
        is_stopped = iteration.path.is_stopped(at, seen.tolerable / vectors.size(x))
        grad = without(is_stopped, vectors.widen(state.grad))
        response, size = state.check.response, iteration.path.count_free(at, like)
        found, better = check.read(lengths, response, x, grad, is_held, size, seen.tolerable)
        return found, vectors.cast_like(better, carry[1])

    was_check, nothing = plan.checks > 0, Findings(like, like, like, like, like)
    found, vector = control_flow.when(was_check, read, (nothing, state.direction.vector))
    limit = 2 * jnp.where(limits.is_default, 0, limits.threshold(record.start_norm))
    is_zero = ~vectors.any_leaf(lambda g: jnp.abs(g).astype(like.dtype) > limit, free, like)
    is_unmoved = limits.is_default & (state.nit == 0)
    situation = Situation(is_start, is_unmoved, was_check, now, seen, found, is_zero)
    return situation, state._replace(direction=state.direction._replace(vector=vector))
