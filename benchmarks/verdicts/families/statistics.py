"""Regressions, likelihoods and a smoother."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlog1py, xlogy
from scipy.special import expit

from benchmarks.verdicts.families.chemistry import linear_misfit
from benchmarks.verdicts.family import Chance, Family, Instance, squares


def draw_least_squares(chance: Chance) -> Instance:
    matrix, truth = chance.design(48, 24), chance.rng.normal(size=24)
    if chance.redundant and chance.rng.random() < 0.5:
        matrix[chance.rng.integers(6, 20) :] = 0  # fewer readings than unknowns
    matrix /= 4
    return Instance((matrix, chance.noisy(matrix @ truth)), truth, np.zeros(24))


def logistic(weights: Array, features: Array, labels: Array) -> Array:
    scores = features @ weights
    return jnp.mean(jnp.logaddexp(0, scores) - labels * scores)


def draw_logistic(chance: Chance) -> Instance:
    features, truth = chance.design(120, 10), 0.4 * chance.rng.normal(size=10)
    rates = expit(features @ truth)
    labels = chance.rng.random(120) < rates if chance.noise else rates
    return Instance((features, labels), truth, np.zeros(10))


def binomial(rates: Array, hits: Array, misses: Array) -> Array:
    """A count of zero puts its rate on a bound, where the slope is NaN."""
    return -jnp.mean(xlogy(hits, rates) + xlog1py(misses, -rates))


def draw_binomial(chance: Chance) -> Instance:
    trials = chance.rng.integers(4, 40, 8)
    hits = chance.rng.binomial(trials, chance.rng.beta(0.7, 1.2, 8))
    return Instance((hits, trials - hits), hits / trials, np.full(8, 0.5), 0, 1)


def random_effects(p: Array, groups: Array) -> Array:
    """A one-way model's deviance. No spread between groups is always a stationary point."""
    mean, between, within = p
    size, means = groups.shape[1], groups.mean(1)
    of_means = within**2 + size * between**2
    inside = squares(groups - means[:, None]) / within**2 + size * squares(means - mean) / of_means
    return inside / len(groups) + 2 * (size - 1) * jnp.log(within) + jnp.log(of_means)


def draw_random_effects(chance: Chance) -> Instance:
    truth = np.array([chance.rng.normal(), chance.decades(-0.8, 0.2), chance.around(1.0)])
    effects, errors = chance.rng.normal(size=(12, 1)), chance.rng.normal(size=(12, 4))
    groups = truth[0] + truth[1] * effects + truth[2] * errors
    return Instance((groups,), truth, [0, 1, 1], [-np.inf, 0, 1e-6])


def trend(level: Array, series: Array, smoothing: Array) -> Array:
    """Hodrick and Prescott's filter."""
    return squares(level - series) + smoothing * squares(jnp.diff(level, 2))


def draw_trend(chance: Chance) -> Instance:
    series = chance.noisy(0.1 * np.cumsum(chance.rng.normal(size=100)))
    return Instance((series, chance.decades(1, 5)), series, series)


def poisson(weights: Array, features: Array, counts: Array) -> Array:
    scores = features @ weights
    return jnp.mean(jnp.exp(scores) - counts * scores)


def draw_poisson(chance: Chance) -> Instance:
    features, truth = chance.design(80, 8), 0.3 * chance.rng.normal(size=8)
    features[:, 2], truth[2] = 1, chance.rng.uniform(0, 3)
    return Instance((features, chance.counts(np.exp(features @ truth))), truth, np.zeros(8))


def weibull(p: Array, features: Array, times: Array, observed: Array) -> Array:
    """Censored lifetimes, whose covariates are known to do no good."""
    shape, scale, effects = p[0], p[1], p[2:]
    log_hazard = shape * jnp.log(times / scale) + features @ effects
    return jnp.mean(jnp.exp(log_hazard) - observed * (jnp.log(shape) + log_hazard))


def draw_weibull(chance: Chance) -> Instance:
    features, effects = chance.design(80, 4), np.maximum(0.4 * chance.rng.normal(size=4), 0)
    shape, scale = chance.around([1.5, 1], 0.4)
    lives = scale * (chance.rng.exponential(size=80) / np.exp(features @ effects)) ** (1 / shape)
    data = features, np.minimum(lives, 2), lives < 2
    return Instance(data, [shape, scale, *effects], [1, 1, 0, 0, 0, 0], [1e-6, 1e-6, 0, 0, 0, 0])


FAMILIES = [
    Family("least-squares", linear_misfit, draw_least_squares),
    Family("logistic", logistic, draw_logistic),
    Family("binomial", binomial, draw_binomial, bounded=True),
    Family("random-effects", random_effects, draw_random_effects, bounded=True),
    Family("trend", trend, draw_trend),
    Family("poisson", poisson, draw_poisson, held_out=True),
    Family("weibull", weibull, draw_weibull, bounded=True, held_out=True),
]
