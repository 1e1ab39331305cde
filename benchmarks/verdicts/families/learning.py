"""A network, a classifier and two factorisations. All have symmetries or flat directions."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from benchmarks.verdicts.family import Chance, Family, Instance, curve_data, squares


def network(weights: Array, inputs: Array, xp: ModuleType = jnp) -> Array:
    slopes, biases, outputs = weights[:-1].reshape(3, -1)
    return xp.tanh(inputs[:, None] * slopes + biases) @ outputs + weights[-1]


def network_loss(weights: Array, inputs: Array, targets: Array, decay: Array) -> Array:
    return jnp.mean((network(weights, inputs) - targets) ** 2) + decay * squares(weights)


def draw_network(chance: Chance) -> Instance:
    """Exact data come with no weight decay, so the loss creeps on towards zero."""
    teacher, cold = [[1], [0.5]] * chance.rng.normal(size=(2, 25))
    data = curve_data(chance, network, teacher, np.linspace(-1, 1, 32))
    return Instance((*data, 1e-2 * chance.noise), teacher, cold)


def low_rank(factors: Array, matrix: Array) -> Array:
    columns = factors.reshape(sum(matrix.shape), -1)
    return squares(columns[: len(matrix)] @ columns[len(matrix) :].T - matrix)


def draw_low_rank(chance: Chance) -> Instance:
    """A small start is close to the saddle at zero."""
    truth = chance.rng.normal(size=(15, 2))
    cold = chance.decades(-5, 0) * chance.rng.normal(size=30)
    return Instance((chance.noisy(truth[:9] @ truth[9:].T),), truth.ravel(), cold)


def draw_topics(chance: Chance) -> Instance:
    truth = chance.around(np.ones((12, 2))) * (chance.rng.random((12, 2)) < 0.75)
    matrix = chance.noisy(truth[:7] @ truth[7:].T)
    return Instance((matrix,), truth.ravel(), chance.rng.random(24), 0)


def softmax(weights: Array, features: Array, labels: Array) -> Array:
    scores = features @ weights.reshape(features.shape[1], -1)
    return -jnp.mean((labels * jax.nn.log_softmax(scores)).sum(1))


def draw_softmax(chance: Chance) -> Instance:
    features, truth = chance.design(100, 5), 0.4 * chance.rng.normal(size=(5, 3))
    rates = scipy.special.softmax(features @ truth, axis=1)
    labels = chance.rng.multinomial(1, rates) if chance.noise else rates
    return Instance((features, labels), truth.ravel(), np.zeros(15))


FAMILIES = [
    Family("network", network_loss, draw_network),
    Family("low-rank", low_rank, draw_low_rank),
    Family("topics", low_rank, draw_topics, bounded=True, held_out=True),
    Family("softmax", softmax, draw_softmax, held_out=True),
]
