"""Restoring small pictures, and placing a camera."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.verdicts.family import Chance, Family, Instance, curve_data, curve_fit, squares


def _blocks(chance: Chance, side: int) -> np.ndarray:
    """A square picture of four flat patches."""
    rows, columns = (np.arange(side) >= chance.rng.integers(2, side - 1, (2, 1))).astype(int)
    return chance.rng.random((2, 2))[rows][:, columns]


def denoising(pixels: Array, picture: Array, weight: Array, softness: Array) -> Array:
    """Total variation, with its corner rounded."""
    image = pixels.reshape(picture.shape)
    edges = sum(jnp.sqrt(jnp.diff(image, axis=axis) ** 2 + softness**2).sum() for axis in (0, 1))
    return squares(image - picture) + weight * edges


def draw_denoising(chance: Chance) -> Instance:
    clean = _blocks(chance, 8)
    picture = chance.noisy(clean)
    data = picture, chance.decades(-1.5, -0.3), chance.decades(-2.5, -1)
    return Instance(data, clean.ravel(), picture.ravel())


def photon_counts(sources: Array, blur: Array, counts: Array) -> Array:
    expected = blur @ sources + 0.05
    return (expected - counts * jnp.log(expected)).sum()


def draw_photon_counts(chance: Chance) -> Instance:
    """A few stars along a line, blurred, over a faint background."""
    distance = np.arange(48)[:, None] - np.arange(48)
    blur = 0.4 / (1 + (distance / chance.rng.uniform(0.8, 2)) ** 2) ** 2
    truth, exposure = chance.decades(0, 1, 48) * (chance.rng.random(48) < 0.2), chance.decades(1, 3)
    counts = chance.counts(exposure * (blur @ truth + 0.05)) / exposure
    return Instance((blur, counts), truth, np.ones(48), 0)


def camera(p: Array, points: Array, xp: ModuleType = jnp) -> Array:
    """A pinhole's picture of `points`, given three angles, a position and a focal length."""
    x, y, z = points

    def turn(a: Array, b: Array, angle: Array) -> tuple[Array, Array]:
        return a * xp.cos(angle) - b * xp.sin(angle), a * xp.sin(angle) + b * xp.cos(angle)

    x, y = turn(x, y, p[0])
    y, z = turn(y, z, p[1])
    z, x = turn(z, x, p[2])
    return p[6] * xp.stack([x + p[3], y + p[4]]) / (z + p[5])


def draw_camera(chance: Chance) -> Instance:
    truth = np.concatenate([0.3 * chance.rng.normal(size=5), chance.around([5, 5], 0.15)])
    data = curve_data(chance, camera, truth, chance.rng.uniform(-1, 1, (3, 20)))
    return Instance(data, truth, [0, 0, 0, 0, 0, 5, 5])


def tomography(pixels: Array, rays: Array, readings: Array, smoothing: Array) -> Array:
    return squares(rays @ pixels - readings) + smoothing * squares(jnp.diff(pixels))


def draw_tomography(chance: Chance) -> Instance:
    """Absorption between zero and one, from fewer rays than pixels."""
    truth = np.clip(2 * _blocks(chance, 7).ravel() - 0.5, 0, 1)
    x, y = np.mgrid[-3:4, -3:4].reshape(2, -1)
    angle, shift = chance.rng.uniform(0, np.pi, (40, 1)), chance.rng.uniform(-3, 3, (40, 1))
    rays = np.maximum(1 - np.abs(x * np.cos(angle) + y * np.sin(angle) - shift), 0) / 3
    data = rays, chance.noisy(rays @ truth), chance.decades(-3, -1)
    return Instance(data, truth, np.zeros(49), 0, 1)


FAMILIES = [
    Family("denoising", denoising, draw_denoising),
    Family("photon-counts", photon_counts, draw_photon_counts, bounded=True),
    Family("camera", curve_fit(camera), draw_camera, held_out=True),
    Family("tomography", tomography, draw_tomography, bounded=True, held_out=True),
]
