"""The dense factor: when it is chosen, what a sweep measures, and that it never breaks a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from examples import lennard_jones
from jaxcg._src.algorithm.factor import Factor
from jaxcg._src.algorithm.interpolation import Trial, final_curvature
from jaxcg._src.algorithm.memory import Limited

N = 12


def hessian(seed, condition):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(N, N)))[0]
    return rotation * np.geomspace(1, condition, N) @ rotation.T


def quadratic(x, H):
    return (x - 1) @ H @ (x - 1) / 2


def test_a_sweep_measures_the_inverse_hessian():
    solver = jaxcg.Solver(quadratic, tol=0)
    for seed in range(5):
        H = hessian(seed, 1e7)
        state = solver.init(np.zeros(N), H)
        while state.direction.memory.reach == 0 or state.direction.memory.is_sweeping:
            state = solver.step(state, H)
        factor = state.direction.memory
        assert_allclose(factor.basis @ H @ factor.basis.T, np.eye(N), atol=1e-2)
        assert state.nfev < 3 * N
        assert_allclose(state.x, 1, atol=1e-2)


def test_no_sweep_begins_when_the_tolerance_is_nearer():
    solver, H = jaxcg.Solver(quadratic, tol=1e-3), hessian(0, 2)
    state = solver.run(solver.init(np.zeros(N), H), H)
    assert N // 4 + 3 < state.nfev <= N
    assert_allclose(state.x, 1, atol=1e-3)


def test_every_probe_is_counted_and_maxfev_holds():
    calls, H = [], hessian(0, 1e7)

    def on_host(x):
        calls.append(1)
        return quadratic(np.asarray(x), H), H @ (x - 1)

    def opaque(x):
        kinds = (jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype))
        return jax.pure_callback(on_host, kinds, x)

    with jax.enable_x64(False):  # a callback's thread does not see the setting
        for maxfev in (*range(1, 30), 500):
            calls.clear()
            result = jaxcg.minimize(opaque, np.zeros(N), jac=True, maxfev=maxfev)
            assert int(result.nfev) == len(calls) <= maxfev
        assert result.success
        assert_allclose(result.x, 1, atol=1e-2)


def singular(x):
    return jnp.sum((hessian(1, 1e4)[:4] @ x - 1) ** 2)


def indefinite(x):
    return jnp.sum(np.geomspace(1, 1e3, N) * (x**2 - 1) ** 2)


def cliff(x):
    """NaN just behind the start, and no second derivative at the answer."""
    return jnp.sum(np.geomspace(1, 1e3, N) * jnp.abs(jnp.sqrt(x) - 1) ** 1.8)


def test_awkward_hessians_solve_under_vmap():
    def solve(x0, which):
        return jaxcg.minimize(lambda x: jax.lax.switch(which, (singular, indefinite, cliff), x), x0)

    starts = np.random.default_rng(0).uniform(1e-6, 0.2, (15, N))
    results = jax.vmap(solve)(starts, np.arange(15) % 3)
    assert results.success.all(), results.message
    assert (results.fun < 1e-12).all()


def test_a_sweep_on_a_steep_wall_does_not_scatter_a_cluster():
    starts = lennard_jones.starts(7, 96)
    results = jax.vmap(lambda x0: jaxcg.minimize(lennard_jones.energy, x0))(starts)
    assert results.success.all()
    assert np.mean(results.fun < -15.5) > 0.95  # its four minima lie between -16.6 and -15.5


def costly(x):
    return jnp.sum(jnp.tanh(np.ones((2000, x.size)) @ x) ** 2)


@pytest.mark.parametrize(
    ("fun", "size", "memory", "kind"),
    [
        (jnp.linalg.norm, 32, "auto", Factor),
        (jnp.linalg.norm, 300, "auto", Limited),
        (costly, 300, "auto", Factor),
        (costly, 3000, "auto", Limited),
        (jnp.linalg.norm, 3000, "dense", Factor),
    ],
)
def test_auto_buys_a_matrix_where_the_objective_costs_as_much(fun, size, memory, kind):
    solver = jaxcg.Solver(fun, method=jaxcg.Method(memory=memory))
    assert type(jax.eval_shape(solver.init, np.ones(size)).direction.memory) is kind


def test_dense_refuses_a_preconditioner():
    with pytest.raises(ValueError, match="no preconditioner"):
        jaxcg.Method(memory="dense", preconditioner=lambda g: g)


def test_final_curvature_moves_towards_the_true_one():
    def trial(t, cube):
        return Trial(*map(jnp.float64, (t, -t + t**2 + cube * t**3, -1 + 2 * t + 3 * cube * t**2)))

    for cube in (-0.2, 0.0, 0.4):
        true = (2 + 6 * cube) / (2 + 3 * cube)
        found = final_curvature(trial(0, cube), trial(1, cube), jnp.float64(1e-12))
        assert_allclose(found - 1, 0.6 * (true - 1), atol=1e-12)
