"""Regressions that discount outliers."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import t

from benchmarks.fits.data import design, numbers, table
from benchmarks.fits.models.model import Model


def student_concrete() -> Model:
    """Student's t errors with four degrees of freedom, and an unknown scale."""

    def loss(x: Array, X: Array, y: Array) -> Array:
        return -jnp.sum(t.logpdf(y, 4, X @ x[:-1], jnp.exp(x[-1])))

    frame = table("modeldata", "concrete")
    X = design(frame, " ".join(frame.columns.drop("compressive_strength")))
    return loss, np.zeros(X.shape[1] + 1), (X, numbers(frame.compressive_strength))


def huber_houses() -> Model:
    """The pseudo-Huber loss on prices in dollars, which turns linear beyond $20,000."""

    def loss(beta: Array, X: Array, y: Array) -> Array:
        return jnp.sum(jnp.sqrt(1 + ((y - X @ beta) / 20_000) ** 2) - 1)

    frame = table("modeldata", "ames")
    columns = (
        "Gr_Liv_Area Lot_Area Total_Bsmt_SF Garage_Area Year_Built Full_Bath Bedroom_AbvGr "
        "Fireplaces Central_Air Neighborhood Bldg_Type House_Style Overall_Cond Foundation "
        "Sale_Condition"
    )
    X = design(frame, columns)
    return loss, np.zeros(X.shape[1]), (X, numbers(frame.Sale_Price))
