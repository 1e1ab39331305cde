"""After a search: record it, choose what the next evaluations are for, and test for the end."""

import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import stopping, verdict
from jaxcg._src.algorithm.curvature import Factor
from jaxcg._src.algorithm.line_search import Verdict
from jaxcg._src.algorithm.status import Status
from jaxcg._src.algorithm.stopping import Convergence
from jaxcg._src.backend import control_flow
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.state import State, Task, is_doing
from jaxcg._src.core.trials import Candidate
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

# Past this many unknowns, the pass that measures the grain is made only once in so many steps.
ALWAYS_MEASURED = 2048
MEASURING_PERIOD = 16


def review(iteration: Iteration, old: State, new: State, candidate: Candidate) -> State:
    """A stalled search ends the solve, unless a sweep or an audit can tell more."""
    method, limits, epsilon = iteration.method, iteration.limits, iteration.epsilon
    ending, value = candidate.outcome.verdict, new.fun.astype(new.step.dtype)
    convergence = _record(iteration, old, new, candidate)

    # Without a dense matrix, small steps are weaker evidence that no large one is left.
    patience = 3 if isinstance(old.direction.memory, Factor) else 5 + new.nfev // 20
    is_quiet = stopping.heeds_grain(limits, convergence) & (convergence.quiet >= patience)
    obstacle = stopping.obstacle(convergence, new.nfev, ending, epsilon, method, is_quiet)
    obstacle = jnp.where(is_doing(old, Task.PROBE), Status.RUNNING.value, obstacle)
    is_stalled = is_doing(old, Task.SEARCH) & stopping.is_stall(obstacle)
    is_spent = convergence.left <= stopping.rounding_floor(convergence, value, epsilon)

    sweeps = _sweeps(iteration, old, new, convergence, is_stalled, is_spent)
    sweeps &= is_stalled | (obstacle == Status.RUNNING.value)
    is_final = is_stalled & ~sweeps & limits.is_default
    runs_away = stopping.runs_away(convergence, value, old.start_size, vectors.epsilon(old.grad))
    obstacle = jnp.where(is_final & runs_away, Status.UNBOUNDED.value, obstacle)
    convergence = convergence._replace(calm=jnp.where(runs_away, 0, convergence.calm))
    is_final &= ~runs_away
    is_settled = is_final & (convergence.left > 0) & (convergence.norm <= limits.tol)
    is_settled &= stopping.is_smooth(convergence, value, epsilon)
    is_settled &= convergence.left <= verdict.tolerable(epsilon, value, convergence.start_value)
    audits = is_final & is_spent & ~is_settled
    convergence = convergence._replace(is_confirmed=convergence.is_confirmed | is_settled)
    if isinstance(old.direction.memory, Factor):
        refreshed = stopping.refresh(convergence, new.nfev + old.direction.memory.size)
        convergence = vectors.select(sweeps, refreshed, convergence)

    obstacle = jnp.where(sweeps | audits, Status.RUNNING.value, obstacle)
    obstacle = jnp.where(is_doing(old, Task.AUDIT), stopping.stall(convergence, epsilon), obstacle)
    width = method.line_search.width
    status = stopping.judge(limits, convergence, new.nit, new.nfev, width, obstacle)
    task = jnp.where(sweeps, Task.PROBE.value, jnp.int32(Task.SEARCH.value))
    task = jnp.where(audits, Task.AUDIT.value, task)
    return new._replace(convergence=convergence, status=status, task=task)


def _record(iteration: Iteration, old: State, new: State, candidate: Candidate) -> Convergence:
    (ending, moves, _, taken), before = candidate.outcome, old.convergence
    value, is_found = new.fun.astype(new.step.dtype), ending == Verdict.FOUND.value
    norm = jnp.where(moves, jnp.sqrt(candidate.sample.norm_squared), before.norm)
    # A failed search along the bare gradient had no model to promise anything.
    is_uninformed = old.line.is_blind & ~is_found
    left = jnp.where(is_uninformed, before.left, verdict.decrease(old.line, taken, moves))

    def grain_at(x: Vector, grad: Vector) -> Array:
        return verdict.grain(x, iteration.free_gradient(x, grad), value)

    if vectors.size(new.variables) <= ALWAYS_MEASURED:
        grain = grain_at(new.variables, new.grad)
    else:
        point = candidate.sample.point
        is_due = (new.nit % MEASURING_PERIOD <= 1) | ~is_found | (left <= 100 * before.grain)
        grain = control_flow.branch(
            is_due & moves,
            lambda _: grain_at(point.x, point.evaluation.grad),
            lambda last: jnp.where(moves, last * (norm / before.norm), last),
            before.grain,
        )

    # A start that may be the answer goes to its audit after one short search.
    skips_retry = is_uninformed & (left == 0) & (norm <= iteration.limits.tol)
    failures = jnp.where(skips_retry, 1, before.failures)
    now = before._replace(norm=norm, left=left, grain=grain, failures=failures)
    recorded = stopping.record(now, value, new.nfev, is_found, iteration.epsilon)
    audited = before._replace(is_confirmed=is_doing(old, Task.AUDIT) & is_found)
    started = stopping.start(value + before.start_value, norm)
    started = started._replace(grain=grain + iteration.epsilon**1.75 * jnp.abs(value))
    later = vectors.select(is_doing(old, Task.SEARCH), recorded, audited)
    return vectors.select(is_doing(old, Task.START), started, later)


def _sweeps(
    iteration: Iteration,
    old: State,
    new: State,
    convergence: Convergence,
    is_stalled: Array,
    is_spent: Array,
) -> Array:
    """Measure the Hessian when that is due, or when a learnt one may be why a search failed."""
    factor = old.direction.memory
    if not isinstance(factor, Factor):
        return jnp.bool_(False)
    in_doubt = (is_stalled | (convergence.failures > 0)) & ((factor.swept_nfev == 0) | ~is_spent)
    # A biased gradient gains a hair in each failed search, which must not earn another sweep.
    in_doubt &= new.fun < factor.swept_value - jnp.fmax(old.line.noise, 0.01 * convergence.left)
    rounds_left = (iteration.limits.maxfev - new.nfev) // iteration.method.line_search.width
    can_sweep = is_doing(old, Task.SEARCH) & (factor.scale > 0) & (rounds_left > factor.size + 1)
    # The end may be nearer than a sweep is long. That hope gets as many evaluations as one.
    is_near = stopping.is_within(iteration.limits, convergence, new.nfev, factor.size)
    is_needless = is_spent | (is_near & (new.nfev <= factor.size))
    return can_sweep & (in_doubt | (factor.is_due(new.nfev) & ~is_needless))
