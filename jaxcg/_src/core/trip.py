"""One trip of the loop, which evaluates the objective once. Every entry point runs this.

The first trip evaluates the start, as a step of length zero, so a solve has a single call site of
the objective. The probes that measure curvature, and the audit of a stalled solve, are trials too.
"""

import jax.numpy as jnp

from jaxcg._src.algorithm import line_search
from jaxcg._src.backend import barriers, control_flow
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.objective import Evaluation
from jaxcg._src.core.review import review
from jaxcg._src.core.set_out import set_out
from jaxcg._src.core.state import State, Task, is_doing
from jaxcg._src.core.trials import Candidate, evaluate, judge
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


def trip(iteration: Iteration, state: State) -> State:
    """Evaluate a trial and judge it. Then commit to it, or propose another."""
    point = evaluate(iteration, state)
    judged, candidate = judge(iteration, state, point)
    return control_flow.branch(
        candidate.ends_search,
        lambda judged: commit(iteration, judged, candidate),
        lambda judged: propose(iteration, judged),
        judged,
    )


def propose(iteration: Iteration, state: State) -> State:
    """Go on with a search."""
    search = line_search.propose(iteration.method.line_search, state.line, state.search)
    return state._replace(search=search)


def commit(iteration: Iteration, old: State, candidate: Candidate) -> State:
    """End a search: take its step, if any, test for the end, and set out in a new direction."""
    new = _move(iteration, old, candidate)
    new = review(iteration, old, new, candidate)
    new = set_out(iteration, old, new, candidate)
    # The same x and gradient, written only once all that reads the old ones is done.
    x, grad = _vectors(iteration, old, candidate, new.direction.vector)
    return new._replace(variables=x, grad=grad)


def _move(iteration: Iteration, old: State, candidate: Candidate) -> State:
    point, moves = candidate.sample.point, candidate.outcome.moves
    steps = moves & ~is_doing(old, Task.START)
    fun, _, aux = vectors.select(moves, point.evaluation, Evaluation(old.fun, old.grad, old.aux))
    x, grad = _vectors(iteration, old, candidate)
    return old._replace(
        variables=x,
        fun=fun,
        grad=grad,
        aux=aux,
        nit=old.nit + steps.astype(jnp.int32),
        step=jnp.where(steps, point.step, old.step),
    )


def _vectors(
    iteration: Iteration, old: State, candidate: Candidate, reader: Vector = None
) -> tuple[Vector, Vector]:
    """x and its gradient after the search. Under bounds, even a start may have moved."""
    point, moves = candidate.sample.point, candidate.outcome.moves
    shifts = moves & ~is_doing(old, Task.START) if iteration.box is None else moves
    return (
        barriers.select_after(reader, shifts, point.x, old.variables, old.step),
        barriers.select_after(reader, moves, point.evaluation.grad, old.grad, old.step),
    )
