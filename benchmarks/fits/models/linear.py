"""Generalised linear and multinomial models. Each loss is a negative log-likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from sklearn.datasets import load_digits

from benchmarks.fits.data import codes, design, numbers, table
from benchmarks.fits.models.model import Model


def logistic(beta: Array, X: Array, y: Array) -> Array:
    eta = X @ beta
    return jnp.sum(jnp.logaddexp(0, eta) - y * eta)


def poisson(beta: Array, X: Array, y: Array) -> Array:
    eta = X @ beta
    return jnp.sum(jnp.exp(eta) - y * eta + gammaln(y + 1))


def softmax(beta: Array, X: Array, chosen: Array) -> Array:
    """The first class is the baseline, and `chosen` is one-hot."""
    eta = jnp.pad(X @ beta.reshape(X.shape[1], -1), ((0, 0), (1, 0)))
    return -jnp.sum(chosen * jax.nn.log_softmax(eta))


def logistic_spam() -> Model:
    frame = table("DAAG", "spam7")
    X = design(frame, "crl.tot dollar bang money n000 make")
    return logistic, np.zeros(X.shape[1]), (X, numbers(frame.yesno == "y"))


def logistic_cells() -> Model:
    frame = table("modeldata", "cells")
    # The perimeter is a linear combination of two other columns.
    X = design(frame, " ".join(frame.columns.drop(["case", "class", "perim_ch_1"])))
    return logistic, np.zeros(X.shape[1]), (X, numbers(frame["class"] == "PS"))


def poisson_visits() -> Model:
    frame = table("AER", "NMES1988")
    X = design(frame, "hospital health chronic adl region age gender school income insurance")
    return poisson, np.zeros(X.shape[1]), (X, numbers(frame.visits))


def tobit_hours() -> Model:
    def loss(x: Array, X: Array, y: Array) -> Array:
        mean, sigma = X @ x[:-1], jnp.exp(x[-1])
        return -jnp.sum(jnp.where(y > 0, norm.logpdf(y, mean, sigma), norm.logcdf(-mean / sigma)))

    frame = table("wooldridge", "mroz")
    X, y = design(frame, "nwifeinc educ exper expersq age kidslt6 kidsge6"), numbers(frame.hours)
    return loss, np.append(np.zeros(X.shape[1]), np.log(y.std())), (X, y)


def negbin_deaths() -> Model:
    """Negative binomial counts, with an effect for each state and each year."""

    def loss(x: Array, X: Array, y: Array) -> Array:
        eta, log_size = X @ x[:-1], x[-1]
        size, log_total = jnp.exp(log_size), jnp.logaddexp(eta, log_size)
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return -jnp.sum(ways + size * (log_size - log_total) + y * (eta - log_total))

    frame = table("AER", "Fatalities").astype({"year": str})
    X = design(frame, "beertax drinkage unemp income miles state year")
    return loss, np.zeros(X.shape[1] + 1), (X, numbers(frame.fatal))


def rasch_aggression() -> Model:
    """An effect for each item, and for each person one with a standard normal prior."""
    frame = table("lme4", "VerbAgg")
    answers = numbers(frame.pivot(index="id", columns="item", values="r2") == "Y")

    def loss(x: Array, answers: Array) -> Array:
        person, item = jnp.split(x, [len(answers)])
        eta = person[:, None] - item
        return jnp.sum(jnp.logaddexp(0, eta) - answers * eta) + jnp.sum(person**2) / 2

    return loss, np.zeros(sum(answers.shape)), (answers,)


def _multinomial(X: np.ndarray, labels: np.ndarray) -> Model:
    classes = labels.max() + 1
    return softmax, np.zeros(X.shape[1] * (classes - 1)), (X, np.eye(classes)[labels])


def softmax_chile() -> Model:
    frame = table("carData", "Chile").dropna()
    X = design(frame, "region population sex age education income statusquo")
    return _multinomial(X, codes(frame.vote))


def softmax_region() -> Model:
    frame = table("AER", "NMES1988")
    columns = "visits hospital health chronic adl age afam gender married school income insurance"
    return _multinomial(design(frame, columns), codes(frame.region))


def softmax_digits() -> Model:
    """The classes are separable, so every weight has a standard normal prior."""

    def loss(x: Array, X: Array, chosen: Array) -> Array:
        eta = X @ x.reshape(X.shape[1], -1)
        return -jnp.sum(chosen * jax.nn.log_softmax(eta)) + jnp.sum(x**2) / 2

    pixels, labels = load_digits(return_X_y=True)
    X = np.column_stack([np.ones(len(pixels)), pixels])
    return loss, np.zeros(X.shape[1] * 10), (X, np.eye(10)[labels])
