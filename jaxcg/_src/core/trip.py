"""One trip of the loop, which evaluates the objective once. Every entry point runs this.

The first trip evaluates the start, as a step of length zero, so a solve has a single call site of
the objective. The probes that measure curvature, and the audit of a stalled solve, are trials too.
"""

import jax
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
    return _overwrite_last(iteration, old, new, candidate)


def _move(iteration: Iteration, old: State, candidate: Candidate) -> State:
    point, moves = candidate.sample.point, candidate.outcome.moves
    steps = moves & ~is_doing(old, Task.START)
    fun, grad, aux = vectors.select(moves, point.evaluation, Evaluation(old.fun, old.grad, old.aux))
    return old._replace(
        variables=vectors.select(steps if iteration.box is None else moves, point.x, old.variables),
        fun=fun,
        grad=grad,
        aux=aux,
        nit=old.nit + steps.astype(jnp.int32),
        step=jnp.where(steps, point.step, old.step),
    )


def _overwrite_last(iteration: Iteration, old: State, new: State, candidate: Candidate) -> State:
    """The same state. Memory reads the old gradient for the new direction, and bounds the old x."""
    point, has_box = candidate.sample.point, iteration.box is not None
    reader = new.direction.vector
    if has_box:  # the slope then comes after the vector, which XLA would copy to read it here
        reader = jax.tree.map(lambda _: new.direction.slope, reader)

    def select(found: Vector, kept: Vector) -> Vector:
        return barriers.select_after(reader, candidate.outcome.moves, found, kept, old.step)

    if has_box or new.direction.memory is not None:
        new = new._replace(grad=select(point.evaluation.grad, old.grad))
    return new._replace(variables=select(point.x, old.variables)) if has_box else new
