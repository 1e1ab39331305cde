"""Models of censored lifetimes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.fits.data import design, numbers, table
from benchmarks.fits.models.model import Model


def weibull_veterans() -> Model:
    """Accelerated failure time. The last unknown is the logarithm of the scale."""

    def loss(x: Array, X: Array, time: Array, died: Array) -> Array:
        z = (jnp.log(time) - X @ x[:-1]) / jnp.exp(x[-1])
        return jnp.sum(jnp.exp(z) - died * (z - x[-1] - jnp.log(time)))

    frame = table("survival", "veteran")
    X = design(frame, "trt celltype karno diagtime age prior")
    return loss, np.zeros(X.shape[1] + 1), (X, numbers(frame.time), numbers(frame.status))


def cox_colon() -> Model:
    """Partial likelihood, with Breslow's rule for ties."""

    def loss(beta: Array, X: Array, died: Array, last_at_risk: Array) -> Array:
        eta = X @ beta
        eta = eta - eta.max()
        return jnp.sum(died * (jnp.log(jnp.cumsum(jnp.exp(eta))[last_at_risk]) - eta))

    frame = table("survival", "colon").dropna().query("etype == 2")
    frame = frame.sort_values("time", ascending=False, kind="stable")
    columns = "rx sex age obstruct perfor adhere nodes differ extent surg"
    X, time = design(frame, columns, intercept=False), numbers(frame.time)
    last_at_risk = (np.searchsorted(-time, -time, side="right") - 1).astype(np.int32)
    return loss, np.zeros(X.shape[1]), (X, numbers(frame.status), last_at_risk)
