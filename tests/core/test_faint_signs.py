"""Saddles, valleys and plateaus of which the second-order test gets only a faint sign."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.core.test_success_is_a_minimum import POINTS, each_precision, fit


@each_precision
def test_a_stiff_field_leaves_the_top_of_its_double_well(dtype):
    def energy(x, stiffness):
        return stiffness * jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x * x - 1) ** 2)

    for stiffness in np.geomspace(3, 1000, 12):
        result = jaxcg.minimize(energy, np.zeros(120, dtype), dtype(stiffness))
        assert result.success, stiffness
        assert_allclose(np.abs(result.x), 1, atol=1e-3)


@pytest.mark.float32
def test_equal_factors_part():
    def loss(x, target):
        return jnp.sum((x[:6] @ x[6:].T - target) ** 2)

    for seed in range(30):
        rng = np.random.default_rng(seed)
        target = rng.random((6, 3)) ** 2 @ rng.random((3, 8)) ** 2
        result = jaxcg.minimize(loss, np.full((14, 3), rng.uniform(0.1, 1)), target, lower=0)
        assert result.fun < 0.5 * np.sum(np.linalg.svd(target)[1][1:] ** 2), seed


def test_a_long_fall_does_not_hide_a_valley():
    """From ones, a line through timestamps in seconds first falls by 16 powers of ten."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        days = np.arange(POINTS) * rng.uniform(5, 50)
        t, y = 1.7e9 + 86400 * days, days / days[-1] + 0.05 * rng.normal(size=POINTS)
        result = fit("line", [1, 1, 1], t, y)
        assert result.success, seed
        assert_allclose(86400 * result.x[1], np.polyfit(days, y, 1)[0], rtol=0.01)


@each_precision
def test_a_plateau_too_low_for_the_values_to_show_is_named(dtype):
    def loss(x, height):
        return (x[0] - 1) ** 2 + 1 + height * jnp.exp(-(x[1] ** 2))

    start = np.array([0, 100], dtype)
    result = jaxcg.minimize(loss, start, dtype(1e-20))
    assert result.status == Status.PLATEAU and "x[1]" in result.message
    assert jaxcg.minimize(loss, start, dtype(0)).success
