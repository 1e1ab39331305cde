"""One kind of fit at any size up to 512 unknowns, to show how the cost grows."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.special
from jax import Array

from benchmarks.fits.data import numbers, table
from benchmarks.fits.models.linear import logistic
from benchmarks.fits.models.model import Model

LARGEST = 512


def loss(beta: Array, X: Array, y: Array) -> Array:
    """Rare levels separate the classes, so every weight has a standard normal prior."""
    return logistic(beta, X, y) + jnp.sum(beta**2) / 2


def numpy_loss(beta: np.ndarray, X: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The same loss without JAX, and its gradient."""
    eta = X @ beta
    value = np.sum(np.logaddexp(0, eta) - y * eta) + beta @ beta / 2
    return value, X.T @ (scipy.special.expit(eta) - y) + beta


def fireplaces(n: int) -> Model:
    """Whether a house has a fireplace, from the first `n` columns."""
    if not 1 <= n <= LARGEST:
        raise ValueError(f"The family has 1 to {LARGEST} unknowns, not {n}.")
    X, y = _columns()
    return loss, np.zeros(n), (np.ascontiguousarray(X[:, :n]), y)


@functools.cache
def _columns() -> tuple[np.ndarray, np.ndarray]:
    frame = table("modeldata", "ames").iloc[::2]
    y = numbers(frame.pop("Fireplaces") > 0)
    plain = numbers(pd.get_dummies(frame, drop_first=True))
    places = numbers(pd.get_dummies(frame.Neighborhood, drop_first=True))
    sizes = (
        "Gr_Liv_Area Lot_Area Lot_Frontage Total_Bsmt_SF First_Flr_SF Garage_Area Garage_Cars "
        "Full_Bath Bedroom_AbvGr TotRms_AbvGrd Mo_Sold"
    )
    X = np.column_stack([plain, *(places * numbers(frame[[size]]) for size in sizes.split())])
    X = X[:, X.std(axis=0) > 0]
    # Shuffled, so that every size has the same mixture of dummies and of large numbers.
    X = X[:, np.random.default_rng(0).permutation(X.shape[1])]
    return np.column_stack([np.ones(len(X)), X])[:, :LARGEST], y
