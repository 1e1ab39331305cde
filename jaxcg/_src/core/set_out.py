"""After a review: choose the next direction, and the first trial along it."""

import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import direction, first_trial, verdict
from jaxcg._src.algorithm.curvature import Factor, Survey, longest_probe
from jaxcg._src.algorithm.direction import Direction, Gradients, Step
from jaxcg._src.algorithm.interpolation import Trial, final_curvature
from jaxcg._src.algorithm.line_search import Verdict
from jaxcg._src.backend import control_flow
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.state import State, Task, is_doing
from jaxcg._src.core.trials import Candidate
from jaxcg._src.support import vectors


def set_out(iteration: Iteration, old: State, new: State, candidate: Candidate) -> State:
    value = new.fun.astype(new.step.dtype)
    noise = first_trial.noise(iteration.epsilon, value, new.convergence, old.line, old.search)
    step = _describe(old, new, candidate)
    turned = _turn(iteration, old, new, candidate, step, _survey(iteration, new, noise))
    audits = is_doing(new, Task.AUDIT)
    if isinstance(turned.memory, Factor):
        task = jnp.where(turned.memory.is_sweeping, Task.PROBE.value, jnp.int32(Task.SEARCH.value))
        new = new._replace(task=jnp.where(audits, new.task, task))

    new = new._replace(direction=turned)
    predicted = first_trial.predicted(turned, old.direction.slope, new.step)
    is_blind = step.forget if turned.memory is None else turned.age == 0
    new = iteration.begin_search(new, predicted, is_blind, noise)
    line = new.line._replace(grain=jnp.where(audits, new.convergence.grain, new.line.grain))
    audit_step = verdict.first_audit_step(line, iteration.epsilon)
    search = new.search._replace(step=jnp.where(audits, audit_step, new.search.step))
    return new._replace(line=line, search=search)


def _describe(old: State, new: State, candidate: Candidate) -> Step:
    """What the trial that ended the search, or the probe, has to teach."""
    (ending, _, _, taken), memory = candidate.outcome, old.direction.memory
    is_probe = is_doing(old, Task.PROBE)
    forget = (new.nit == old.nit) | (ending != Verdict.FOUND.value)
    is_quadratic = first_trial.is_parabola(old.line, taken, memory is not None) & ~is_probe
    origin = Trial(jnp.zeros_like(taken.step), old.line.value, old.line.slope)
    length = taken.step / final_curvature(origin, taken, old.line.noise)
    if isinstance(memory, Factor):
        length = jnp.where(is_probe, taken.step, jnp.where(forget, 0, length))
        # One search that fails in the rounding is no fault of the matrix.
        is_noise = (new.convergence.quiet > 0) & (old.line.grain > 0)
        is_noise &= new.convergence.failures < 2
        forget &= ~(is_probe | is_doing(new, Task.PROBE) | is_noise)
    return Step(length, taken.slope, is_quadratic, forget | is_doing(new, Task.AUDIT))


def _survey(iteration: Iteration, state: State, noise: Array) -> Survey | None:
    if not isinstance(state.direction.memory, Factor):
        return None
    x, convergence = state.variables, state.convergence
    size = jnp.maximum(state.start_size, jnp.sqrt(vectors.dot(x, x, noise)))
    return Survey(
        begins=is_doing(state, Task.PROBE),
        nfev=state.nfev,
        value=state.fun.astype(noise.dtype),
        step=state.step,
        decrease=convergence.left,
        noise=noise + 1000 * convergence.grain,
        longest=longest_probe(size, vectors.epsilon(x), iteration.epsilon),
        epsilon=iteration.epsilon,
        pinned=None if iteration.box is None else iteration.box.touches(x),
    )


def _turn(
    iteration: Iteration,
    old: State,
    new: State,
    candidate: Candidate,
    step: Step,
    survey: Survey | None,
) -> Direction:
    method, box, moves = iteration.method, iteration.box, candidate.outcome.moves
    point, norm_squared, overlap, is_bent, is_inside = candidate.sample
    found = point.evaluation.grad
    norm_squared = jnp.where(moves, norm_squared, new.convergence.norm**2)
    if box is None:
        # A probe's gradient is not kept, so its change is not that of the state's.
        probed = None if survey is None else vectors.subtract(*vectors.widen((found, old.grad)))
        gradients = Gradients(new.grad, old.grad, norm_squared, overlap, probed)
        return direction.turn(method, old.direction, gradients, step, survey)

    def inside(heading: Direction) -> Direction:
        gradients = Gradients(found, old.grad, norm_squared, overlap)
        return direction.turn(method, heading, gradients, step)

    def in_box(heading: Direction) -> Direction:
        x, grad = vectors.select(moves, (point.x, found), (old.variables, old.grad))
        is_clipped = box.shrunk(old.variables, old.margin).is_blocked(point.x, heading.vector)
        path = direction.BentPath(old.variables, old.grad, point.step, point.x, found, is_clipped)
        taken = step._replace(is_bent=is_bent)
        return direction.turn_in_box(
            method, heading, box, path, x, grad, norm_squared, taken, survey
        )

    if survey is not None:  # beside a dense matrix the masks cost little, and compiling much
        return in_box(old.direction)
    return control_flow.shortcut(moves & is_inside, inside, in_box, old.direction)
