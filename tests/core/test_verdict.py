"""With default options, success tells the truth in any units and from any origin."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status

N = 5
METHODS = {"dense": None, "pairs": jaxcg.Method(memory=10)}
each_precision = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def logistic(w, X, y):
    return jnp.sum(jnp.logaddexp(0, X @ w) - y * (X @ w))


def data(seed, decades):
    """Raw columns, and the answer by Newton's method in NumPy."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(0, decades, N)
    X = (rng.normal(size=(300, N)) * units).astype(np.float32).astype(float)
    y = (rng.uniform(size=300) < scipy.special.expit(X @ (0.5 / units))).astype(float)
    w = np.zeros(N)
    for _ in range(30):
        p = scipy.special.expit(X @ w)
        w -= np.linalg.solve(X.T * (p * (1 - p)) @ X, X.T @ (p - y))
    return X, y, w, units


@functools.partial(jax.jit, static_argnums=0)
def fit(kind, X, y, f_scale, f_shift, x_scale, x_shift, tol=None):
    def loss(x):
        return f_scale * (logistic((x - x_shift) / x_scale, X, y) + f_shift)

    start = jnp.zeros(N, X.dtype) + x_shift
    return jaxcg.minimize(loss, start, method=METHODS[kind], tol=tol, history=400)


@each_precision
@pytest.mark.parametrize("kind", METHODS)
def test_units_and_origins_change_neither_verdict_nor_answer(kind, dtype):
    rng, overruns = np.random.default_rng(0), []
    for seed in range(25):
        X, y, answer, units = data(seed, decades=3 if kind == "dense" else 1)
        f_scale, x_scale = 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-3, 3)
        f_shift = rng.choice([0, -300 * np.log(2), 1e3])
        x_shift = rng.choice([0, 10]) * x_scale / units
        result = fit(kind, *map(dtype, (X, y, f_scale, f_shift, x_scale, x_shift)))
        assert result.success, (seed, result.message)
        assert np.linalg.norm(np.float64(result.jac)) <= result.tol
        error = ((np.float64(result.x) - x_shift) / x_scale - answer) * units
        assert np.abs(error).max() < (1e-7 if dtype is np.float64 else 1e-3), seed
        rounding = 16 * np.finfo(dtype).eps * f_scale * (200 + abs(f_shift))
        needed = result.history.nfev[np.argmax(result.history.fun <= result.fun + rounding)]
        overruns.append(result.nfev / needed)
    assert np.exp(np.mean(np.log(overruns))) < 2.5


def test_an_explicit_tolerance_is_only_a_gradient_norm():
    X, y, answer, _ = data(0, decades=1)
    units = np.float64([1e-12, 0, 1, 0])[:, None] * np.ones(N)
    operands = (X, y, *units[:3, 0], units[3])
    loose = fit("dense", *operands, np.float64(1e-6))
    assert loose.success and loose.nfev == 1 and loose.tol == 1e-6
    assert_allclose(fit("dense", *operands).x, answer, rtol=1e-6)
    exact = fit("dense", *operands, np.float64(0))
    # Rounding decides whether the norm ever comes out as exactly zero.
    expected = Status.PRECISION_LIMIT if np.linalg.norm(exact.jac) else Status.SUCCESS
    assert exact.status == expected and exact.tol == 0 and exact.nfev < 100


@pytest.mark.float32
def test_the_message_names_the_test_that_ended_the_solve():
    X, y, _, _ = data(1, decades=1)
    small, large = (
        fit("dense", *map(np.float32, (X, y, scale, 0, 1, np.zeros(N)))) for scale in (1e-6, 1e6)
    )
    assert "has stopped falling" in small.message and small.tol < 1e-3
    assert "has stopped falling" in large.message and large.tol > 1
    cut = jaxcg.minimize(lambda x: 1e-9 * jnp.cosh(x - 3), 0.0, maxiter=1)
    assert cut.status == Status.MAXITER and "stopped falling" in cut.message


def kink(x):
    return jnp.sum(jnp.abs(x - 0.3) * jnp.array([1.0, 1.7], x.dtype)) + 0.1 * jnp.sum(x)


def slope(x):
    return x[0] + x[1] ** 2


@jax.custom_jvp
def misled(x):
    return jnp.sum((x - 1) ** 2)


misled.defjvp(lambda xs, dxs: (misled(*xs), (2 * xs[0] + 5) @ dxs[0]))


@jax.custom_jvp
def backwards(x):
    return jnp.sum((x - 1) ** 2)


backwards.defjvp(lambda xs, dxs: (backwards(*xs), (2 - 2 * xs[0]) @ dxs[0]))


@each_precision
def test_a_kink_a_wrong_gradient_and_a_slope_fail_at_any_scale(dtype):
    def broken(x, which, scale):
        return scale * jax.lax.switch(which, (kink, slope, misled, backwards), x)

    for which in range(4):
        for scale in (1e-9, 1, 1e9):
            for x0 in np.random.default_rng(0).uniform(1.5, 4, (4, 2)):
                result = jaxcg.minimize(broken, dtype(x0), (np.array(which), dtype(scale)))
                assert not result.success, (which, scale, x0, result.message)


def peak(p, origin, floor):
    t = origin + jnp.linspace(-20, 20, 100)

    def curve(p):
        return p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    return floor + jnp.sum((curve(p) - curve([5, origin, 2])) ** 2)


@pytest.mark.parametrize("floor", [0.0, 1e4])
@pytest.mark.parametrize("origin", [0.0, 800.0, -1e5])
def test_the_first_step_stays_in_its_basin(origin, floor):
    result = jaxcg.minimize(peak, np.array([6, origin + 3, 2]), (origin, floor))
    assert result.success
    assert_allclose(result.x - np.array([0, origin, 0]), [5, 0, 2], atol=1e-5)


def test_a_start_at_the_answer_is_cheap():
    first = jaxcg.minimize(peak, np.array([6.0, 3, 2]), (0.0, 1.0))
    again = jaxcg.minimize(peak, first.x, (0.0, 1.0))
    assert again.success and again.nfev <= 20
    exact = jaxcg.minimize(peak, np.array([5.0, 0, 2]), (0.0, 1.0))
    assert exact.success and exact.nfev <= 11
    assert_array_equal(exact.x, [5, 0, 2])


@pytest.mark.float32
def test_many_unknowns_end_at_the_rounding_too():
    weights, centre = np.random.default_rng(0).uniform(1, 30, (2, 5000)).astype(np.float32)

    def loss(x):
        return 1e6 * jnp.sum(weights * (x - centre) ** 2 + x**2)

    result = jaxcg.minimize(loss, jnp.zeros(5000))
    assert result.success and result.nfev < 150
    assert_allclose(result.x, weights * centre / (weights + 1), rtol=1e-4)
