"""Rate laws, spectra and equilibria."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from benchmarks.verdicts.family import Chance, Family, Instance, curve_data, curve_fit, squares


def enzyme(p: Array, substrate: Array, xp: ModuleType = jnp) -> Array:
    """Michaelis and Menten's rate."""
    return p[0] * substrate / (p[1] + substrate)


def draw_enzyme(chance: Chance) -> Instance:
    truth = chance.around([2, 1], 0.5)
    data = curve_data(chance, enzyme, truth, np.geomspace(0.02, 40, 16))
    return Instance(data, truth, truth * chance.decades(-1.5, 1.5, 2), chance.decades(-10, -3))


def two_decays(p: Array, t: Array, xp: ModuleType = jnp) -> Array:
    return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t)


def draw_two_decays(chance: Chance) -> Instance:
    truth = chance.around([2, 3, 1, 0.4])
    data = curve_data(chance, two_decays, truth, np.linspace(0, 6, 50))
    return Instance(data, truth, chance.around([1, 2, 1, 0.2]))


def arrhenius(p: Array, temperature: Array, xp: ModuleType = jnp) -> Array:
    return xp.exp(p[0] - p[1] / temperature)


def draw_arrhenius(chance: Chance) -> Instance:
    """A narrow range of temperatures makes the two unknowns nearly collinear."""
    truth = np.full(2, chance.rng.uniform(5, 25))
    temperature = 1 - chance.rng.uniform(0.03, 0.2) * np.linspace(0, 1, 20)
    cold = chance.around(truth[0]) + chance.rng.normal(size=2)
    return Instance(curve_data(chance, arrhenius, truth, temperature), truth, cold)


def free_energy(amounts: Array, potential: Array, elements: Array, totals: Array) -> Array:
    """An ideal mixture, with a penalty on each element's balance. The slope at zero is infinite."""
    mixing = xlogy(amounts, amounts).sum()
    return mixing + potential @ amounts + squares(elements @ amounts - totals)


def draw_free_energy(chance: Chance) -> Instance:
    potential = chance.rng.uniform(1, 6) * chance.rng.normal(size=40)
    data = potential, chance.rng.random((3, 40)), chance.around(np.full(3, 3.0))
    return Instance(data, np.minimum(np.exp(-3 - potential), 1), np.full(40, 0.1), 0, 1)


def linear_misfit(weights: Array, matrix: Array, readings: Array) -> Array:
    return squares(matrix @ weights - readings)


def draw_unmixing(chance: Chance) -> Instance:
    """Nonnegative amounts of overlapping bands, most of which are absent."""
    centres = np.linspace(0, 1, 24) + 0.01 * chance.rng.normal(size=24)
    widths = chance.around(np.full(24, chance.rng.uniform(0.02, 0.06)))
    bands = 1 / (1 + ((np.linspace(0, 1, 64)[:, None] - centres) / widths) ** 2)
    if chance.redundant:
        bands[:, -1] = bands[:, 0]
    truth = chance.around(np.ones(24)) * (chance.rng.random(24) < 0.3)
    return Instance((bands, chance.noisy(bands @ truth)), truth, np.zeros(24), 0)


def dose_response(p: Array, log_dose: Array, xp: ModuleType = jnp) -> Array:
    bottom, top, potency, steepness = p
    return bottom + (top - bottom) * (1 + xp.tanh(steepness * (log_dose - xp.log(potency)) / 2)) / 2


def draw_dose_response(chance: Chance) -> Instance:
    truth = np.array([0, 1, *chance.around([1, 1.3], 0.5)])
    data = curve_data(chance, dose_response, truth, np.linspace(-4, 4, 24))
    return Instance(data, truth, [0.2, 0.8, 2, 1], [0, 0, 1e-6, 0.1], [1, 1, np.inf, 10])


def intermediate(p: Array, t: Array, xp: ModuleType = jnp) -> Array:
    """The amount of B in A -> B -> C."""
    initial, forming, decaying = p
    return initial * forming * (xp.exp(-decaying * t) - xp.exp(-forming * t)) / (forming - decaying)


def draw_intermediate(chance: Chance) -> Instance:
    truth = chance.around([2, 2.5, 0.4])
    data = curve_data(chance, intermediate, truth, np.linspace(0.1, 8, 30))
    return Instance(data, truth, chance.around([1, 1.5, 0.2]))


FAMILIES = [
    Family("enzyme", curve_fit(enzyme), draw_enzyme, bounded=True),
    Family("two-decays", curve_fit(two_decays), draw_two_decays),
    Family("arrhenius", curve_fit(arrhenius), draw_arrhenius),
    Family("free-energy", free_energy, draw_free_energy, bounded=True),
    Family("unmixing", linear_misfit, draw_unmixing, bounded=True),
    Family(
        "dose-response", curve_fit(dose_response), draw_dose_response, bounded=True, held_out=True
    ),
    Family("intermediate", curve_fit(intermediate), draw_intermediate, held_out=True),
]
