"""Gaussian processes and state-space models. Scales and variances are fitted as logarithms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.stats import norm

from benchmarks.fits.data import numbers, table
from benchmarks.fits.models.model import Model


def marginal(x: Array, points: Array, y: Array) -> Array:
    """A squared-exponential kernel: the mean, the amplitude, the noise, and a length per axis."""
    mean, amplitude, noise, lengths = x[0], jnp.exp(x[1]), jnp.exp(x[2]), jnp.exp(x[3:])
    distances = jnp.sum(((points[:, None] - points) / lengths) ** 2, axis=2)
    K = amplitude**2 * jnp.exp(-distances / 2) + noise**2 * jnp.eye(len(y))
    L = jnp.linalg.cholesky(K)
    white = solve_triangular(L, y - mean, lower=True)
    return jnp.sum(jnp.log(jnp.diag(L)) - norm.logpdf(white))


def _process(points: np.ndarray, y: np.ndarray) -> Model:
    scales = np.log([y.std(), y.std() / 2, *points.std(axis=0)])
    return marginal, np.r_[y.mean(), scales], (points, y)


def gp_motorcycle() -> Model:
    frame = table("MASS", "mcycle")
    return _process(numbers(frame[["times"]]), numbers(frame.accel))


def gp_terrain() -> Model:
    frame = table("MASS", "topo")
    return _process(numbers(frame[["x", "y"]]), numbers(frame.z))


def kalman_nile() -> Model:
    """The local level model: the variances of the noise and of the level's steps."""

    def loss(x: Array, y: Array) -> Array:
        noise, drift = jnp.exp(x)

        def step(state: tuple[Array, Array], seen: Array) -> tuple[tuple[Array, Array], Array]:
            level, variance = state
            total = variance + noise
            gain = variance / total
            state = level + gain * (seen - level), variance * (1 - gain) + drift
            return state, norm.logpdf(seen, level, jnp.sqrt(total))

        return -jnp.sum(jax.lax.scan(step, (y[0], noise + drift), y[1:])[1])

    y = numbers(table("datasets", "Nile").value)
    return loss, np.log([y.var()] * 2), (y,)


def volatility_dax() -> Model:
    """The likeliest path of the daily returns' log-variance, a random walk with steps of 0.2."""

    def loss(path: Array, returns: Array) -> Array:
        seen = norm.logpdf(returns, 0, jnp.exp(path / 2))
        return -jnp.sum(seen) - jnp.sum(norm.logpdf(jnp.diff(path), 0, 0.2))

    returns = np.diff(np.log(numbers(table("datasets", "EuStockMarkets").DAX)))
    return loss, np.zeros(len(returns)), (returns,)
