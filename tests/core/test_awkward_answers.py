"""Answers that are hard to recognise: in mixed units, on flat directions, at rest, on a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


def test_an_underdetermined_fit_from_zero_has_the_least_norm():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(9, 6)) @ rng.normal(size=(6, 24)), rng.normal(size=9)
        result = jaxcg.minimize(squares, np.zeros(24), (A, b))
        assert result.success
        assert_allclose(result.x, np.linalg.pinv(A) @ b, atol=1e-6)


def test_a_solve_from_an_exact_answer_succeeds_without_a_sweep():
    counts = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(90, 24))
        b = A @ rng.normal(size=24)
        result = jaxcg.minimize(squares, np.linalg.lstsq(A, b)[0], (A, b))
        assert result.success
        counts.append(result.nfev)
    assert np.median(counts) <= 35  # a sweep would add 24


def test_an_answer_at_the_rounding_floor_succeeds_again():
    def miss(angles, target):
        links = jnp.cumsum(angles)
        return jnp.sum((jnp.stack([jnp.cos(links), jnp.sin(links)]).sum(1) - target) ** 2)

    # The targets are where random arms end. Small angles round more finely than their sums do.
    rng = np.random.default_rng(0)
    angles = rng.uniform(-0.5, 1, (5000, 5))
    targets = np.stack([turn(angles.cumsum(1)).sum(1) for turn in (np.cos, np.sin)], axis=1)
    result = jaxcg.minimize_batch(miss, angles + 0.01, (targets,), in_axes=0)
    again = jaxcg.minimize_batch(miss, result.x, (targets,), in_axes=0)
    assert result.success.all() and again.success.mean() > 0.995 and again.fun.max() < 1e-20


@pytest.mark.float32
def test_units_that_differ_by_1e12_need_no_setting():
    units = 10.0 ** np.array([-6, 6, 0, -3, 3])
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(20, 5)), rng.normal(size=20)
        result = jaxcg.minimize(squares, units * rng.uniform(1, 2, 5), (A / units, b))
        assert result.success
        assert_allclose(result.x / units, np.linalg.lstsq(A, b)[0], atol=1e-3)


@pytest.mark.float32
def test_a_gradient_whose_square_underflows_is_no_failure():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(20, 5)), rng.normal(size=20)
    for size in 10.0 ** np.arange(-12, -26, -0.5):
        result = jaxcg.minimize(squares, size * rng.normal(size=5), (A, size * b))
        assert result.success, (size, result.message)


@pytest.mark.float32
def test_a_huge_objective_costs_no_more_steps():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(40, 8)) * np.logspace(0, 3, 8), rng.normal(size=40)
    plain, huge = (jaxcg.minimize(squares, np.ones(8), (k * A, k * b)) for k in (1, 2.0**14))
    assert huge.success and huge.nfev <= 1.5 * plain.nfev
    assert_allclose(huge.x, np.linalg.lstsq(A, b)[0], rtol=1e-3, atol=1e-6)


def test_leaving_a_saddle_does_not_throw_the_factors_apart():
    def misfit(factors, target):
        return jnp.sum((factors[:7] @ factors[7:].T - target) ** 2)

    for seed in range(30):
        rng = np.random.default_rng(seed)
        target = rng.normal(size=(7, 5))
        result = jaxcg.minimize(misfit, 1e-7 * rng.normal(size=(12, 2)), target)
        assert result.success and np.abs(result.x).max() < 1e3
        assert_allclose(result.fun, np.sum(np.linalg.svd(target)[1][2:] ** 2), rtol=1e-6)


@pytest.mark.float32
def test_a_long_fall_does_not_excuse_a_minimum_above_zero():
    times = np.linspace(0.5, 1, 25)

    def misfit(p, y):
        return 1e-6 * jnp.sum((jnp.exp(p[0] + p[1] * times) - y) ** 2)

    for seed in range(20):
        rng = np.random.default_rng(seed)
        y = np.exp(5 * times - 5) + 0.02 * rng.normal(size=25)
        best = scipy.optimize.least_squares(
            lambda p, y=y: np.exp(p[0] + p[1] * times) - y, [-5.0, 5.0]
        )
        result = jaxcg.minimize(misfit, jnp.array([rng.uniform(8, 14), 0.0]), y)
        assert result.success and result.fun < 1.001 * 2e-6 * best.cost, seed


@pytest.mark.float32
def test_a_large_quadratic_from_zero_is_not_unbounded():
    def energy(u):
        return 1e3 * jnp.sum(jnp.diff(u, prepend=0) ** 2) - 1e-2 * jnp.sum(u)

    result = jaxcg.minimize(energy, jnp.zeros(2500), maxiter=300)
    assert result.status in (Status.SUCCESS, Status.MAXITER) and result.fun < 0


def test_a_pole_just_outside_a_bound_does_not_hide_the_minimum():
    def cost(size, setup):
        return jnp.sum(3 * size + setup / size)

    for start in (0.01, 50.0, 3e3, 1e6):
        result = jaxcg.minimize(cost, np.full(3, start), np.array([3.0, 12, 75]), lower=1e-14)
        assert result.success
        assert_allclose(result.x, [1, 2, 5], rtol=1e-6)


def test_a_count_of_zero_holds_its_rate_and_no_other():
    def deviance(rates, counts):
        return jnp.sum(rates - jax.scipy.special.xlogy(counts, rates))

    counts = np.array([4.0, 0, 17, 1, 0, 250])
    result = jaxcg.minimize(deviance, np.ones(6), counts, lower=0)
    assert result.success
    assert_allclose(result.x, counts, rtol=1e-6, atol=1e-9)


def test_an_entropy_term_does_not_crawl():
    def energy(x, potential):
        return jnp.sum(jax.scipy.special.xlogy(x, x) + potential * x)

    potential = np.linspace(-3, 12, 25)
    result = jaxcg.minimize(energy, np.full(25, 0.5), potential, lower=0, upper=1)
    assert result.success and result.nfev < 1000
    assert_allclose(result.x, np.minimum(np.exp(-1 - potential), 1), atol=1e-6)


def test_a_message_quotes_the_gradient_that_no_bound_holds():
    def loss(p):
        return jnp.sum((p["w"] - jnp.array([-500.0, 3.0])) ** 2)

    start = {"w": jnp.array([0.0, 1.0]), "name": "kept"}
    result = jaxcg.minimize(loss, start, lower=0, maxiter=0)
    assert "|g| = 4 " in result.message
    assert_allclose(result.jac["w"], [1000, -4])
