"""Singular and ill-conditioned minima, drawn at random, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._src.derivatives.hessian import dense, iterative
from jaxcg._src.derivatives.hessian import solve as hessian_solve
from tests.derivatives.common import in_both_modes, quotient, solve, surface_of


def second_order_shift(matrix, push):
    """How the ground state's `push` changes as it is added to `matrix`, by perturbation theory."""
    levels, states = np.linalg.eigh(matrix)
    couplings = states[:, 1:].conj().T @ push @ states[:, 0]
    return 2 * np.sum(abs(couplings) ** 2 / (levels[0] - levels[1:]))


def test_ground_states_with_a_free_scale_and_phase():
    rng, count, push = np.random.default_rng(0), 100, np.diag(np.arange(4.0))
    matrices = rng.normal(size=(count, 4, 4, 2)) @ [1, 1j]
    matrices += matrices.conj().transpose(0, 2, 1)
    starts, tols = rng.normal(size=(count, 4, 2)) @ [1, 1j], 10 ** rng.uniform(-12, -6, count)

    def slopes(matrix, start, tol):
        def observables(t):
            z = solve(quotient, start, matrix + t * push, tol=tol).x
            return jnp.stack([quotient(z, push), z[0].real])

        return jax.jacrev(observables)(0.0)

    invariant, arbitrary = np.transpose(jax.jit(jax.vmap(slopes))(matrices, starts, tols))
    is_known = ~np.isnan(invariant)
    expected = np.array([second_order_shift(matrix, push) for matrix in matrices])
    assert_allclose(invariant[is_known], expected[is_known], rtol=1e-4)
    assert is_known.mean() > 0.95 and np.isnan(arbitrary).mean() > 0.95


@pytest.mark.parametrize("digits", [16, pytest.param(7, marks=pytest.mark.float32)])
def test_least_squares_in_any_units_with_any_condition(digits):
    rng, n = np.random.default_rng(digits), 5
    exponents, members, expected = np.linspace(0, 1.2 * digits, 200), [], []
    for index, exponent in enumerate(exponents):
        left, right = (np.linalg.qr(rng.normal(size=(rows, n)))[0] for rows in (20, n))
        rank = n - 2 * (index % 2)
        data = left[:, :rank] * np.logspace(0, -exponent / 2, rank) @ right[:rank]
        answer, motion, reading = rng.normal(size=(3, n))
        reading = reading if rank == n else data[0]  # of collinear columns, only a prediction
        units, gain = 2 ** rng.uniform(-10, 10, n), 2 ** rng.uniform(-27, 27)
        members.append((data * units, data @ motion, answer / units, reading * units, gain))
        expected.append((reading @ motion, np.linalg.norm(reading) * np.linalg.norm(motion)))

    def slope(t, data, push, answer, reading, gain):
        def misfit(w):
            return gain * jnp.sum((data @ (w - answer) - t * push) ** 2)

        return reading @ solve(misfit, answer).x

    stacks = [jnp.array(np.array(stack)) for stack in zip(*members, strict=True)]
    expected, size = np.transpose(expected)
    batch = jax.vmap(slope)
    for jacobian in in_both_modes(lambda t: batch(t, *stacks), jnp.zeros(200))[1:]:
        error = abs(np.diag(jacobian) - expected) / size
        is_wrong = error > (2e-3 if digits == 16 else 0.1)
        assert not is_wrong.any(), (exponents[is_wrong], error[is_wrong])
        assert np.isfinite(error[exponents < digits - 4]).all()


def test_underdetermined_fit_moves_as_its_least_norm_answer_does():
    data = np.random.default_rng(0).normal(size=(2, 4)) * [1, 2, 3, 0]

    def fit(y):
        return solve(lambda w: jnp.sum((data @ w - y) ** 2), jnp.zeros(4)).x

    assert_allclose(jax.jit(jax.jacfwd(fit))(jnp.ones(2)), np.linalg.pinv(data), atol=1e-9)


def test_a_valley_that_runs_nearly_along_an_axis():
    rng = np.random.default_rng(0)
    angles, gaps = 10 ** rng.uniform(-8, 0, 500), 10 ** rng.uniform(-16, -8, 500)
    rays = np.column_stack([np.cos(angles), np.sin(angles)])

    def compliance(ray, gap):
        surface = surface_of(lambda x: (jnp.linalg.norm(x) - 1) ** 2 / 2, (1 + gap) * ray)
        return ray @ hessian_solve.solve(surface, [ray]).v[0]

    found = jax.jit(jax.vmap(compliance))(rays, gaps * rng.choice([-1, 1], 500))
    assert_allclose(found[~np.isnan(found)], 1, rtol=0.02)
    assert np.isfinite(found[angles > 1e-2]).all()


def test_a_sound_minimum_takes_two_points_and_one_copy_of_the_objective():
    copies, points = [], []
    plain = surface_of(lambda x: jnp.sum(jnp.exp(x) - 2 * x), jnp.full(3, np.log(2) + 1e-8))

    def expand(point):
        copies.append(point)
        jax.debug.callback(points.append, point)
        return plain.expand(point)

    v = jax.jit(lambda b: dense.solve(plain._replace(expand=expand), [b]).v[0])(jnp.ones(3))
    assert_allclose(v, 1 / 2)
    jax.effects_barrier()
    assert (len(copies), len(points)) == (1, 2)


def test_products_alone_skip_a_free_scale():
    rng, n = np.random.default_rng(0), 60
    matrices, push = rng.normal(size=(20, n, n)), np.diag(np.linspace(0, 1, n))
    matrices += matrices.transpose(0, 2, 1)
    near = np.linalg.eigh(matrices)[1][..., 0] + 1e-8 * rng.normal(size=(20, n))

    def slope(matrix, z, stray):
        b = jax.grad(quotient)(z, push)
        surface = surface_of(lambda z: quotient(z, matrix), z)
        return -b @ iterative.solve(surface, [b + stray * z], 10 * n)[0].v[0]

    slopes = jax.jit(jax.vmap(slope, (0, 0, None)))
    expected = [second_order_shift(matrix, push) for matrix in matrices]
    assert_allclose(slopes(matrices, near, 0.0), expected, rtol=1e-4)
    assert np.isnan(slopes(matrices, near, 0.1)).all()


def test_products_alone_are_not_misled_by_a_curvature_that_is_only_rounding():
    rng, n, count = np.random.default_rng(0), 12, 2000
    matrices, push = rng.normal(size=(count, n, n)), np.diag(np.linspace(0, 1, n))
    matrices += matrices.transpose(0, 2, 1)
    gaps = 10 ** rng.uniform(-9, -7, (count, 1)) * rng.normal(size=(count, n))

    def slope(matrix, z):
        b = jax.grad(quotient)(z, push)
        surface = surface_of(lambda z: quotient(z, matrix), z)
        return -b @ iterative.solve(surface, [b], 10 * n)[0].v[0]

    found = jax.jit(jax.vmap(slope))(matrices, np.linalg.eigh(matrices)[1][..., 0] + gaps)
    expected = np.array([second_order_shift(matrix, push) for matrix in matrices])
    is_known = ~np.isnan(found)
    assert_allclose(found[is_known], expected[is_known], rtol=2e-3)
    assert is_known.mean() > 0.95


def test_hessians_are_formed_in_blocks_when_products_are_not_enough(monkeypatch):
    rng, n = np.random.default_rng(0), 40
    monkeypatch.setattr(hessian_solve, "ENTRIES_AT_ONCE", 2 * n * n)
    rotation, units = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-3, 3, n)
    spectra = np.array([np.logspace(0, -exponent / 2, n) for exponent in (1, 10, 11, 12)])
    roots, v = spectra[:, :, None] * rotation * units, rng.normal(size=n) / units

    def recover(root):
        surface = surface_of(lambda x: jnp.sum((root @ x) ** 2) / 2, jnp.zeros(n))
        return hessian_solve.solve(surface, [root.T @ (root @ v)]).v[0]

    assert_allclose(jax.jit(jax.vmap(recover))(roots) * units, [v * units] * 4, atol=2e-3)


def test_many_unknowns_use_the_preconditioner():
    n = 3000  # a fourth derivative, which plain conjugate gradients cannot invert in 50 n steps

    def slope(stiffness):
        def twice_summed(v, reverse):
            return jax.lax.cumsum(jax.lax.cumsum(v, reverse=reverse), reverse=reverse)

        def fun(x, load):
            return stiffness * jnp.sum(jnp.diff(jnp.pad(x, (2, 0)), 2) ** 2) / 2 - load * x[-1]

        def invert(g):
            return twice_summed(twice_summed(g, True), False) / stiffness

        def tip(load):
            method = jaxcg.Method(memory=0, preconditioner=invert)
            return solve(fun, jnp.zeros(n), load, method=method).x[-1]

        return jax.grad(tip)(0.0)

    assert_allclose(jax.jit(slope)(2.0), np.sum(np.arange(1.0, n + 1) ** 2) / 2, rtol=1e-4)
