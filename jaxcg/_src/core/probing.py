"""The phases SCALE and TEST: where their probes go, and what is learnt from each."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm import scaling, second_order
from jaxcg._src.algorithm.box import without
from jaxcg._src.algorithm.scaling import Scaling
from jaxcg._src.backend import control_flow
from jaxcg._src.core.iteration import Iteration
from jaxcg._src.core.paths import Point
from jaxcg._src.core.state import Phase, State, is_in, typed_alike
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


def random_point(iteration: Iteration, state: State) -> Vector:
    """The next probe of the phase SCALE."""
    x, path = state.variables, iteration.path
    probe = vectors.multiply(_lengths(state), scaling.pattern(x, state.to_go))
    probe = path.orient(Point(x, state.grad), probe)
    return path.move(x, jnp.float32(1), probe, state.clearance)


def learn(iteration: Iteration, state: State, probe: Point) -> State:
    """Take in the gradient at `probe`, if the phase is SCALE, TEST or TRY."""
    probes, at = state.probes, Point(state.variables, state.grad)
    assert probes is not None

    def change() -> Vector:
        return vectors.subtract(*vectors.widen((probe.grad, at.grad)))

    def respond(response: Vector) -> Vector:
        return scaling.respond(response, change())

    def conjugate(carry: tuple) -> tuple:
        test, residual, direction, to_go = carry
        move = vectors.subtract(*vectors.widen((probe.x, at.x)))
        grad, free_change = (
            without(iteration.path.is_held(at), v) for v in (vectors.widen(at.grad), change())
        )
        return second_order.advance(
            test, residual, direction, state.scales, grad, move, free_change, to_go
        )

    responds = is_in(state, Phase.SCALE) | is_in(state, Phase.TRY)
    workspace = control_flow.when(responds, respond, probes.workspace)
    carry = (probes.test, workspace, state.direction.vector, state.to_go)
    if iteration.tests_answer:
        carry = control_flow.when(is_in(state, Phase.TEST), conjugate, carry)
    test, workspace, vector, to_go = carry
    length = jnp.where(is_in(state, Phase.TEST), test.length, probes.length)
    return typed_alike(
        state._replace(
            to_go=to_go,
            direction=state.direction._replace(vector=vector),
            probes=probes._replace(test=test, workspace=workspace, length=length),
        )
    )


def read(iteration: Iteration, state: State, tolerable: Array) -> tuple[Scaling, Vector, Vector]:
    """`scaling.read`, at the end of a round of SCALE."""
    assert state.probes is not None
    at, path = Point(state.variables, state.grad), iteration.path
    is_stopped = path.is_stopped(at, tolerable / vectors.size(at.x))
    x, start = vectors.widen((at.x, state.probes.start))
    return scaling.read(
        state.scales,
        _lengths(state),
        state.probes.workspace,
        jax.tree.map(lambda a, b: jnp.maximum(abs(a), jnp.where(b == 0, 1, abs(b))), x, start),
        at.x,
        without(is_stopped, at.grad),
        path.is_held(at),
        path.count_free(at, tolerable),
        tolerable,
    )


def _lengths(state: State) -> Vector:
    assert state.probes is not None
    return scaling.lengths_of(state.scales, state.probes.length, state.variables)
