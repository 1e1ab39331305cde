"""Minima that rounding blurs: a value of zero, or an unknown that the objective ignores."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg

SIZES = pytest.mark.parametrize("n", [8, 60], ids=["dense", "pairs"])
ZEROS = [
    lambda r: jnp.log(jnp.cosh(r)),
    lambda r: jnp.sqrt(1 + r * r) - 1,
    lambda r: 1 - jnp.cos(r / 3),
    lambda r: r**4,
]


def exact_data(seed, n):
    rng = np.random.default_rng(seed)
    A, truth = rng.normal(size=(3 * n, n)) / n**0.5, rng.normal(size=n)
    return A, truth, A @ truth


@SIZES
def test_a_minimum_of_zero_is_a_success_however_it_is_computed(n):
    def misfit(x, A, b, which):
        return jnp.sum(jax.lax.switch(which, ZEROS, A @ x - b))

    for which in range(len(ZEROS)):
        for seed in range(5):
            A, truth, b = exact_data(seed, n)
            result = jaxcg.minimize(misfit, np.zeros(n), (A, b, np.array(which)))
            assert result.success and result.nfev < 300
            assert_allclose(result.x, truth, atol=1e-3 if which == 3 else 1e-6)


@SIZES
def test_separable_classes_end_soon_with_every_label_right(n):
    def loss(x, signed):
        return jax.nn.softplus(-signed @ x).mean()

    for seed in range(5):
        A, _, b = exact_data(seed, n)
        signed = np.sign(b)[:, None] * A
        result = jaxcg.minimize(loss, np.zeros(n), (signed,))
        assert result.success and result.nfev < 300
        assert (signed @ result.x > 0).all()


@SIZES
def test_a_global_phase_does_not_spoil_the_verdict(n):
    def infidelity(x, target, floor):
        return floor + 1 - jnp.abs(jnp.mean(jnp.exp(1j * (jnp.cumsum(x) - target)))) ** 2

    for seed in range(6):
        target = 0.5 * np.random.default_rng(seed).normal(size=n)
        result = jaxcg.minimize(infidelity, np.zeros(n), (target, float(seed % 2)))
        assert result.success
        assert_allclose(np.exp(1j * result.x[1:]), np.exp(1j * np.diff(target)), atol=1e-4)


def test_measuring_units_does_not_set_a_global_phase_adrift():
    def infidelity(x, target):
        return 2 - jnp.abs(jnp.mean(jnp.exp(1j * (jnp.cumsum(x) - target)))) ** 2

    targets = 0.5 * np.random.default_rng(0).normal(size=(11, 60))
    phases = [jaxcg.minimize(infidelity, np.zeros(60), (target,)).x[0] for target in targets]
    assert np.median(np.abs(phases)) < 1e-3


@SIZES
def test_an_intercept_that_a_softmax_cancels_does_not_run_away(n):
    def loss(x, features):
        return -jax.nn.log_softmax(features @ x[1:] + x[0])[:, 0].sum()

    for seed in range(100):
        features = np.random.default_rng(seed).normal(size=(6 * n, 3, n - 1))
        result = jaxcg.minimize(loss, np.zeros(n), (features,))
        assert result.success and abs(result.x[0]) < 1e4
        assert np.linalg.norm(result.jac) < 1e-5
