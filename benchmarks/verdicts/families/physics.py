"""Fits to instruments' readings, and energies."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.verdicts.family import Chance, Family, Instance, curve_data, curve_fit, squares


def peak(p: Array, t: Array, xp: ModuleType = jnp) -> Array:
    height, centre, width, baseline = p
    return height * xp.exp(-0.5 * ((t - centre) / width) ** 2) + baseline


def draw_peak(chance: Chance) -> Instance:
    truth = chance.around([2, 0.4, 1, 0.5])
    return Instance(curve_data(chance, peak, truth, np.linspace(-5, 5, 60)), truth, [1, 0, 1.5, 0])


def diode(p: Array, volts: Array, xp: ModuleType = jnp) -> Array:
    return xp.exp(p[0] + p[1] * volts)


def draw_diode(chance: Chance) -> Instance:
    """The start's current may be far too high, so that the fall is long."""
    truth = chance.rng.uniform(4, 12) * np.array([-1, 1])
    data = curve_data(chance, diode, truth, np.linspace(0.4, 1, 30))
    return Instance(data, truth, [chance.rng.uniform(0, 14), 0])


def log_impedance(p: Array, frequency: Array, xp: ModuleType = jnp) -> Array:
    resistance, inductance, capacitance = p
    reactance = frequency * inductance - 1 / (frequency * capacitance)
    return xp.log(xp.hypot(resistance, reactance))


def draw_circuit(chance: Chance) -> Instance:
    nominal = np.array([chance.decades(-1.2, 0), 1, 1])
    truth = chance.around(nominal)
    data = curve_data(chance, log_impedance, truth, np.geomspace(0.01, 100, 32))
    room = chance.decades(0.1, 2)
    return Instance(data, truth, nominal, nominal / room, nominal * room)


def string(height: Array, tension: Array, load: Array) -> Array:
    stretch = jnp.diff(jnp.pad(height, 1))
    return 0.5 * tension.size * (tension @ stretch**2) - (load @ height) / tension.size


def draw_string(chance: Chance, nodes: int = 200) -> Instance:
    data = chance.around(np.ones(nodes + 1)), 8 * (1 + chance.rng.normal(size=nodes))
    return Instance(data, np.zeros(nodes), np.zeros(nodes))


def draw_obstacle(chance: Chance) -> Instance:
    ceiling = chance.rng.uniform(0.3, 1) + 0.2 * np.sin(np.linspace(0, chance.around(9.0), 48))
    return draw_string(chance, ceiling.size)._replace(upper=ceiling)


def _pair_squares(points: Array) -> Array:
    """Squared distances, with ones on the diagonal."""
    return ((points[:, None] - points) ** 2).sum(-1) + jnp.eye(len(points))


def cluster(positions: Array) -> Array:
    """Lennard-Jones atoms, free to move and turn as a whole."""
    inverse_sixth = _pair_squares(positions.reshape(-1, 3)) ** -3
    return jnp.triu(inverse_sixth * (inverse_sixth - 2), 1).sum()


def draw_cluster(chance: Chance) -> Instance:
    octahedron = np.vstack([np.eye(3), -np.eye(3)]).ravel() / np.sqrt(2)
    near, cold = octahedron + [[0.02], [0.15]] * chance.rng.normal(size=(2, 18))
    return Instance((), near, cold)


def _rod(log_conductivity: Array, xp: ModuleType = jnp) -> Array:
    """The matrix of a rod of five materials that loses heat along its length."""
    differences = np.diff(np.eye(41)[:, 1:-1], axis=0)
    conductivity = xp.repeat(xp.exp(log_conductivity), 8)
    return (differences.T * conductivity) @ differences + 0.1 * np.eye(39)


def conduction(log_conductivity: Array, source: Array, readings: Array) -> Array:
    """Through conjugate gradients at their default tolerance, whose error is noise in `f`."""
    matrix = _rod(log_conductivity)
    return squares(jax.scipy.sparse.linalg.cg(lambda u: matrix @ u, source)[0] - readings)


def exact_conduction(log_conductivity: Array, source: Array, readings: Array) -> Array:
    return squares(jnp.linalg.solve(_rod(log_conductivity), source) - readings)


def draw_conduction(chance: Chance) -> Instance:
    truth, source = 0.4 * chance.rng.normal(size=5), 0.5 * chance.rng.normal(size=39)
    readings = chance.noisy(np.linalg.solve(_rod(truth, np), source))
    return Instance((source, readings), truth, np.zeros(5))


def ringing(p: Array, t: Array, xp: ModuleType = jnp) -> Array:
    amplitude, damping, frequency, phase, baseline = p
    return amplitude * xp.exp(-damping * t) * xp.cos(frequency * t + phase) + baseline


def draw_ringing(chance: Chance) -> Instance:
    truth = chance.around([1.5, 0.4, 3, 0.5, 0.3])
    cold = [1, 0.2, chance.around(truth[2], 0.08), 0, 0]
    return Instance(curve_data(chance, ringing, truth, np.linspace(0, 6, 60)), truth, cold)


def charges(positions: Array, charge: Array) -> Array:
    """Charges in a plane that repel each other inside a harmonic trap."""
    repulsion = charge[:, None] * charge * _pair_squares(positions.reshape(-1, 2)) ** -0.5
    return jnp.triu(repulsion, 1).sum() + squares(positions)


def draw_charges(chance: Chance) -> Instance:
    near, cold = chance.rng.normal(size=(2, 14))
    return Instance((chance.around(np.ones(7), 3 * chance.noise),), near, cold)


def phase_field(order: Array, stiffness: Array, field: Array) -> Array:
    return stiffness * squares(jnp.diff(order)) + squares(order**2 - 1) / 4 - field @ order


def draw_phase_field(chance: Chance) -> Instance:
    data = chance.decades(0, 2), chance.noisy(np.zeros(80))
    return Instance(data, np.ones(80), 0.3 + 0.3 * chance.rng.normal(size=80))


FAMILIES = [
    Family("peak", curve_fit(peak), draw_peak),
    Family("diode", curve_fit(diode), draw_diode),
    Family("circuit", curve_fit(log_impedance), draw_circuit, bounded=True),
    Family("string", string, draw_string),
    Family("obstacle", string, draw_obstacle, bounded=True),
    Family("cluster", cluster, draw_cluster),
    Family("conduction", conduction, draw_conduction, exact=exact_conduction),
    Family("ringing", curve_fit(ringing), draw_ringing, held_out=True),
    Family("charges", charges, draw_charges, held_out=True),
    Family("phase-field", phase_field, draw_phase_field, held_out=True),
]
