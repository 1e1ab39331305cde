"""One trip of the loop, which evaluates the objective once. Every entry point runs this.

The first trip evaluates the start, as a step of length zero, so a solve has a single call site of
the objective.
"""

import jax.numpy as jnp

from jaxcg._src.algorithm import direction, first_trial, line_search, stopping
from jaxcg._src.algorithm.line_search import Verdict
from jaxcg._src.backend import barriers
from jaxcg._src.backend.control_flow import BRANCHING, ControlFlow
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.objective import Evaluation
from jaxcg._src.core.state import State, Task, is_running
from jaxcg._src.core.trials import Candidate, evaluate, judge
from jaxcg._src.support import vectors


def trip(iteration: Iteration, state: State, flow: ControlFlow = BRANCHING) -> State:
    """Evaluate a trial and judge it. Then commit to it, or propose another."""
    point = evaluate(iteration, state)
    judged, candidate = judge(iteration, state, point)
    new = flow.branch(
        candidate.ends_search,
        lambda judged: commit(iteration, judged, candidate),
        lambda judged: propose(iteration, judged),
        judged,
    )
    return flow.unless_finished(is_running(state), new, state)


def propose(iteration: Iteration, state: State) -> State:
    """Go on with a search."""
    search = line_search.propose(iteration.method.line_search, state.line, state.search)
    return state._replace(search=search)


def commit(iteration: Iteration, old: State, candidate: Candidate) -> State:
    """End a search: take its step, if any, test for the end, and set out in a new direction."""
    new = _move(iteration, old, candidate)
    new = _review(iteration, old, new, candidate)
    return _set_out(iteration, old, new, candidate)


def _move(iteration: Iteration, old: State, candidate: Candidate) -> State:
    point, moves = candidate.sample.point, candidate.outcome.moves
    steps = moves & (old.task != Task.START.value)
    fun, grad, aux = vectors.select(moves, point.evaluation, Evaluation(old.fun, old.grad, old.aux))
    return old._replace(
        variables=vectors.select(steps if iteration.box is None else moves, point.x, old.variables),
        fun=fun,
        grad=grad,
        aux=aux,
        nit=old.nit + steps.astype(jnp.int32),
        step=jnp.where(steps, point.step, old.step),
    )


def _review(iteration: Iteration, old: State, new: State, candidate: Candidate) -> State:
    options, (verdict, moves, _, _) = iteration.method.line_search, candidate.outcome
    value = new.fun.astype(new.step.dtype)
    norm = jnp.where(moves, jnp.sqrt(candidate.sample.norm_squared), old.convergence.norm)
    convergence = vectors.select(
        old.task == Task.START.value,
        stopping.start(value + old.convergence.start_value, norm),
        stopping.record(old.convergence, value, norm, new.nfev, verdict, iteration.epsilon),
    )
    obstacle = stopping.obstacle(
        convergence,
        new.nfev,
        verdict,
        iteration.epsilon,
        retry=iteration.method.restart,
        impatient=options.approximate,
    )
    status = stopping.judge(
        iteration.limits, convergence, new.nit, new.nfev, options.width, obstacle
    )
    return new._replace(convergence=convergence, status=status, task=jnp.int32(Task.SEARCH.value))


def _set_out(iteration: Iteration, old: State, new: State, candidate: Candidate) -> State:
    method, box, sample = iteration.method, iteration.box, candidate.sample
    verdict, moves, _, taken = candidate.outcome
    value, norm = new.fun.astype(new.step.dtype), new.convergence.norm
    forget = (new.nit == old.nit) | (verdict != Verdict.FOUND.value)
    is_parabola = first_trial.is_parabola(old.line, taken, old.direction.memory is not None)
    if box is None:
        norm_squared = jnp.where(moves, sample.norm_squared, norm**2)
        gradients = direction.Gradients(new.grad, old.grad, norm_squared, sample.overlap)
        turned = direction.turn(method, old.direction, gradients, taken, is_parabola, forget)
    else:
        is_clipped = box.shrunk(old.variables, old.margin).is_blocked(
            sample.point.x, old.direction.vector
        )
        ends = (old.variables, old.grad), (new.variables, new.grad)
        turned = direction.turn_in_box(
            method, old.direction, box, is_clipped, *ends, taken, is_parabola, forget
        )
    if turned.memory is not None:
        found = sample.point.evaluation.grad
        new = new._replace(grad=barriers.select_after(turned.vector, moves, found, old.grad, norm))
    step = first_trial.first_step(
        method.line_search,
        turned,
        old.direction.slope,
        new.step,
        value=value,
        norm=norm,
        start_size=old.start_size,
        is_fresh=forget,
    )
    noise = first_trial.noise(iteration.epsilon, value, new.convergence, old.line, old.search)
    return iteration.begin_search(new._replace(direction=turned), step, noise)
