"""The dense matrix of a solve preconditions its derivative, and cannot make that wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._src.backend import blocks
from jaxcg._src.derivatives.hessian import iterative
from jaxcg._src.derivatives.hessian import solve as hessian_solve
from tests.derivatives.common import quotient, surface_of

N = 40
DENSE = jaxcg.Method(memory="dense")


def square_root(rng, condition, spread=0):
    """Of a Hessian whose eigenvalues lie evenly in their logarithm, and its variables' units."""
    rotation, units = np.linalg.qr(rng.normal(size=(N, N)))[0], 10 ** rng.uniform(0, spread, N)
    return np.geomspace(1, condition**-0.5, N)[:, None] * rotation * units, units


def test_a_stiff_fit_needs_no_hessian(monkeypatch):
    monkeypatch.setattr(hessian_solve, "_dense", lambda _, b: answer_of_nan(b))
    rng = np.random.default_rng(0)
    (root, _), pushes = square_root(rng, 1e8), rng.normal(size=(2, N))

    def answer_of_nan(b):
        return hessian_solve.Answer([jnp.nan * v for v in b], [v != v for v in b])

    def motion(push):
        def fit(t):
            def misfit(parts):
                return jnp.sum((root @ (jnp.concatenate(parts) - 1 - t * push)) ** 2)

            start = (jnp.zeros(N // 8),) * 8  # leaves that are packed for the solve
            return jnp.concatenate(jaxcg.minimize(misfit, start, method=DENSE).x)

        return jax.jacfwd(fit)(0.0)

    assert_allclose(jax.jit(jax.vmap(motion))(pushes), pushes, atol=1e-3)


def test_any_factor_gives_the_right_answer():
    rng = np.random.default_rng(0)
    root, units = square_root(rng, 1e4, spread=12)
    exact, v = np.linalg.inv(root).T, rng.normal(size=N) / units
    blind, wild = exact * (np.arange(N) > 0), exact * np.where(np.arange(N) > 0, 1, 1e15)
    factors = [exact, 1e-30 * exact, blind, wild, np.eye(N), 0 * exact, np.nan * exact]

    @jax.jit
    def recover(factor):
        surface = surface_of(lambda x: jnp.sum((root @ x) ** 2) / 2, jnp.zeros(N))
        return hessian_solve.solve(surface._replace(factor=factor), [root.T @ (root @ v)]).v[0]

    for factor in factors:
        assert_allclose(recover(factor) * units, v * units, atol=1e-3)


@pytest.mark.parametrize("gap", [1e-4, 1e-6])
def test_a_factor_that_has_learnt_a_free_scale_does_not_make_it_firm(gap):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(N, N))
    matrix += matrix.T
    z = np.linalg.eigh(matrix)[1][:, 0] + gap * rng.normal(size=N)
    values, vectors = np.linalg.eigh(jax.jit(jax.hessian(quotient))(z, matrix))
    factor = (vectors / np.sqrt(abs(values))).T

    @jax.jit
    def is_sure(b):
        surface = surface_of(lambda z: quotient(z, matrix), z)._replace(factor=factor)
        return iterative.solve(surface, [b], 2 * N)[1]

    assert not is_sure(z)


def test_a_large_vmap_keeps_no_factors(monkeypatch):
    monkeypatch.setattr(blocks, "CPU_ELEMENTS", 10 * N * N)
    monkeypatch.setattr(hessian_solve, "ENTRIES_AT_ONCE", N * N)

    def total(c):
        def fun(x):
            return jnp.sum(jnp.exp(x) - c * x)

        return jnp.sum(jaxcg.minimize(fun, jnp.zeros(N), method=DENSE).x)

    levels = np.linspace(2, 3, 11)
    lowered = jax.jit(jax.vmap(jax.grad(total))).lower(levels)
    assert f"11x{N}x{N}x" not in lowered.as_text()
    assert_allclose(lowered.compile()(levels), N / levels, rtol=1e-6)
