"""Gaussian mixtures. A start at zeros would be a saddle, so the means start at quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from benchmarks.fits.data import numbers, table
from benchmarks.fits.models.model import Model


def _log_weights(logits: Array) -> Array:
    return jax.nn.log_softmax(jnp.pad(logits, (1, 0)))


def mixture_geyser() -> Model:
    def loss(x: Array, y: Array) -> Array:
        each = norm.logpdf(y[:, None], x[:2], jnp.exp(x[2:4]))
        return -jnp.sum(jax.nn.logsumexp(each + _log_weights(x[4:]), axis=1))

    y = numbers(table("datasets", "faithful").waiting)
    return loss, np.r_[np.quantile(y, [0.25, 0.75]), np.log([y.std()] * 2), 0], (y,)


def mixture_penguins() -> Model:
    """Three components, each with a full precision matrix `U.T D^-2 U`."""
    rows, columns = np.int32(np.triu_indices(4, 1))

    def loss(x: Array, Y: Array) -> Array:
        means, log_scales, upper, logits = jnp.split(x, [12, 24, 42])
        U = jnp.tile(jnp.eye(4), (3, 1, 1)).at[:, rows, columns].set(upper.reshape(3, 6))
        residuals = jnp.einsum("kij,nkj->nki", U, Y[:, None] - means.reshape(3, 4))
        each = norm.logpdf(residuals, 0, jnp.exp(log_scales.reshape(3, 4))).sum(axis=2)
        return -jnp.sum(jax.nn.logsumexp(each + _log_weights(logits), axis=1))

    frame = table("palmerpenguins", "penguins")
    names = ["bill_length_mm", "bill_depth_mm", "flipper_length_mm", "body_mass_g"]
    Y = numbers(frame[names].dropna())
    # By the bill's shape. From worse groups, each solver ends at a different local minimum.
    thirds = np.array_split(Y[np.argsort(Y[:, 0] / Y[:, 1], kind="stable")], 3)
    means = np.ravel([third.mean(axis=0) for third in thirds])
    scales = np.ravel([third.std(axis=0) for third in thirds])
    return loss, np.r_[means, np.log(scales), np.zeros(20)], (Y,)
