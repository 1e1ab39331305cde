"""`Solver`'s init, step and run, and solves inside JAX's transformations."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.optimize import rosen, rosen_der

import jaxcg
from jaxcg import Solver, Status
from tests.common import START, rosenbrock, status_of

X0 = START[:4]


def shifted(x, shift):
    return rosenbrock(x - shift), {"point": x}


def solver(**limits):
    return Solver(shifted, has_aux=True, **limits)


def test_init_evaluates_the_start_once():
    state = solver().init(X0, 0.0)
    assert (status_of(state), state.nit, state.nfev) == (Status.RUNNING, 0, 1)
    np.testing.assert_array_equal(state.x, X0)
    np.testing.assert_allclose(state.fun, rosen(X0))
    np.testing.assert_allclose(state.jac, rosen_der(X0))


def test_each_step_is_one_iteration_and_describes_one_point():
    state = solver().init(X0, 0.0)
    for nit in range(1, 11):
        old, state = state, solver().step(state, 0.0)
        chex.assert_trees_all_equal_shapes_and_dtypes(old, state)
        assert state.nit == nit and state.nfev > old.nfev and state.fun < old.fun
        np.testing.assert_allclose(state.fun, rosen(np.asarray(state.x)))
        np.testing.assert_allclose(state.jac, rosen_der(np.asarray(state.x)))
        np.testing.assert_array_equal(state.aux["point"], state.x)


def test_steps_run_and_minimize_agree():
    state = solver().init(X0, 0.5)
    ran = solver(maxiter=10).run(state, 0.5)
    for _ in range(10):
        state = solver().step(state, 0.5)
    result = jaxcg.minimize(shifted, X0, (0.5,), has_aux=True, maxiter=10)
    for other in (ran, result):
        assert (other.nit, other.nfev) == (state.nit, state.nfev)
        np.testing.assert_allclose(other.x, state.x, rtol=1e-8)


@pytest.mark.parametrize("limits", [{}, {"maxiter": 3}, {"maxfev": 4}])
def test_finished_state_comes_back_as_it_is(limits):
    limited = solver(**limits)
    state = limited.run(limited.init(X0, 0.0), 0.0)
    assert status_of(state) != Status.RUNNING
    chex.assert_trees_all_equal(limited.step(state, 0.0), state)
    chex.assert_trees_all_equal(limited.run(state, 0.0), state)


@pytest.mark.parametrize(
    ("limits", "status"),
    [
        ({"maxiter": 0}, Status.MAXITER),
        ({"maxiter": 7}, Status.MAXITER),
        ({"tol": 0.1}, Status.SUCCESS),
        *(({"maxfev": count}, Status.MAXFEV) for count in range(1, 12)),
    ],
)
def test_solve_resumes_past_a_limit(limits, status):
    start = solver().init(X0, 0.0)
    paused = solver(**limits).run(start, 0.0)
    assert status_of(paused) == status
    resumed = solver().run(paused, 0.0)
    assert status_of(resumed) == Status.SUCCESS
    assert resumed.nit > paused.nit
    assert np.linalg.norm(rosen_der(np.asarray(resumed.x))) <= 1.001e-6
    if "maxiter" in limits:
        chex.assert_trees_all_equal(resumed, solver().run(start, 0.0))


def test_bad_start_does_not_resume():
    state = solver().run(solver().init(X0 * np.nan, 0.0), 0.0)
    assert (status_of(state), state.nfev) == (Status.NONFINITE_START, 1)


def test_rtol_is_relative_to_the_first_gradient():
    result = jaxcg.minimize(shifted, X0, (0.0,), has_aux=True, rtol=1e-3)
    assert result.success
    assert result.tol == pytest.approx(1e-3 * np.linalg.norm(rosen_der(X0)))
    assert 1e-6 < np.linalg.norm(result.jac) <= result.tol


def test_state_carries_leaves_that_are_not_arrays():
    other = Solver(lambda p: jnp.sum(p["link"](p["w"] - 1)))
    state = other.run(other.init({"w": np.zeros(2), "link": jnp.cosh, "name": "fit"}))
    assert (state.x["link"], state.x["name"]) == (jnp.cosh, "fit")
    np.testing.assert_allclose(state.x["w"], 1, atol=1e-5)


def test_vmap_gives_each_member_its_own_solve():
    def solve(shift, maxiter):
        return jaxcg.minimize(shifted, X0, (shift,), has_aux=True, maxiter=maxiter)

    shifts, limits = np.array([0.0, 0.5, np.nan, -1.0]), np.array([8, 3, 5, 0])
    batch = jax.jit(jax.vmap(solve))(shifts, limits)
    for k in range(4):
        alone = solve(float(shifts[k]), int(limits[k]))
        for name in ("status", "nit", "nfev"):
            assert getattr(batch, name)[k] == getattr(alone, name)
        np.testing.assert_allclose(batch.x[k], alone.x, rtol=1e-7)


def test_scan_can_carry_a_warm_start():
    def follow(x, target):
        x = jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), x).x
        return x, x

    targets = np.arange(6.0).reshape(3, 2)
    np.testing.assert_allclose(lax.scan(follow, np.zeros(2), targets)[1], targets, atol=1e-5)
