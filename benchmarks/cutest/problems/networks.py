"""Problems on a road network and a water network."""

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register

# fmt: off
_PARKING_DEMAND = [200, 480, 120, 360, 560, 240, 400, 420, 180, 320, 20, 60, 40, 120, 20]
_PRIOR_TRIPS = [100, 140, 120, 20, 20, 200, 180, 20, 600, 40, 50, 30, 70, 150, 20]
# Each road's observed count, and the variables whose trips use it.
_ROAD_COUNTS = [
    (910, [5, 6, 7, 8, 9, 10, 12, 25, 28]),
    (175, [10, 11, 12, 25, 26, 28]),
    (1915, [0, 1, 2, 3, 4, 6, 7, 8, 9, 12, 23, 28]),
    (450, [15, 20, 23]),
    (260, [0, 16, 21]),
    (80, [13, 14, 29]),
    (670, [1, 6, 17, 22, 25, 26, 27, 28, 29]),
    (1450, [0, 1, 3, 4, 6, 8, 9, 15, 16, 17, 18, 19]),
    (990, [1, 4, 6, 9, 14, 17, 19, 22, 24]),
]

# Arc: length, diameter and Hazen-Williams coefficient.
_PIPES = {
    3: (6900, 66, 122), 4: (100, 10, 100), 5: (663, 36, 120), 6: (5100, 66, 122),
    7: (645, 30, 120), 8: (7400, 66, 122), 9: (5000, 66, 95), 10: (800, 54, 107),
    11: (5200, 48, 110), 12: (6000, 48, 110), 13: (400, 54, 100), 14: (40, 31.22, 130),
    15: (4500, 66, 122), 16: (5100, 24, 110), 17: (30, 48, 118), 19: (26000, 48, 110),
    21: (520, 33.61, 130), 22: (4600, 54, 95), 23: (5400, 54, 95), 24: (5600, 12, 110),
    25: (3300, 12, 110), 26: (2200, 24, 124), 27: (1000, 24, 110), 28: (5900, 24, 113),
    29: (2800, 24, 113), 30: (2700, 12, 110), 31: (3100, 54, 95), 32: (100, 10, 100),
    33: (4300, 24, 113), 34: (2200, 54, 95), 35: (1800, 54, 110), 36: (100, 24, 110),
    37: (1310, 30, 100), 38: (665, 36, 120), 39: (1100, 36, 120), 40: (32.3, 10, 100),
}
# Arc: a and b of the pump's head curve sqrt(b (a - flow^2)).
_PUMPS = {
    0: (448.06, 251.2), 1: (1915.26, 64.63), 2: (1077.52, 48.14),
    18: (484.53, 112.97), 20: (186.88, 160.61),
}
_RESERVOIR_HEADS = [638.4, 633, 554.5, 505, 436.9]
_START_FLOWS = [
    21.1673, 43.7635, 32.8255, 1.42109e-14, 168.826, -200, 28.1745, 87.5603, -59.3858, -59.7888,
    183.383, -200, -168.331, -200, 200, 0.2, 200, -76.7574, 22.012, 13.6703,
    13.6703, -198.461, 181.531, -19.3133, 200, -198.792, 1.155, 0, 200, 0.272,
    -200, -19.8843, 178.834, -179.589, -19.8843, -200, 179.589, -200, -200, 200,
    200, 98.7694, 13.6703, 32.8255, 43.7635, -178.833,
]
# fmt: on


@register
def n3pk(n: int) -> Problem:
    """An origin-destination matrix with three car parks, by linear least squares."""
    trips_per_unit = np.r_[_PARKING_DEMAND, np.ones(15)]
    shares = np.zeros((len(_ROAD_COUNTS), 30))
    for road, (count, users) in enumerate(_ROAD_COUNTS):
        shares[road, users] = trips_per_unit[users] / count
    inverse_prior = np.round(1 / np.array(_PRIOR_TRIPS), 6)

    def fun(x: jax.Array) -> jax.Array:
        fill = x[:15].reshape(3, 5)
        mean = jnp.mean(fill, axis=1, keepdims=True)
        parking = jnp.sum((2 * mean - 1) ** 2) + 2 * jnp.sum((fill - mean) ** 2)
        prior = jnp.asarray(inverse_prior, x.dtype) * x[15:] - 1
        counts = jnp.sum(jnp.asarray(shares, x.dtype) * x, axis=1) - 1
        return parking + jnp.sum(prior**2) + 1e4 * jnp.sum(counts**2)

    return Problem(fun, np.r_[np.full(15, 0.5), _PRIOR_TRIPS])


@register
def dallass(n: int) -> Problem:
    """The energy of the small Dallas water network; unbounded below without flow balance."""
    length, diameter, smoothness = np.array(list(_PIPES.values())).T
    friction = np.zeros(len(_START_FLOWS))
    friction[list(_PIPES)] = 850559 / 2.85 * length / smoothness**1.85 / diameter**4.87
    pumps = np.array(list(_PUMPS))
    a, b = np.array(list(_PUMPS.values())).T

    def fun(x: jax.Array) -> jax.Array:
        pipes = jnp.sum(jnp.asarray(friction, x.dtype) * jnp.abs(x) ** 2.85)
        reservoirs = jnp.sum(jnp.asarray(_RESERVOIR_HEADS, x.dtype) * x[-5:])
        capacity = jnp.asarray(np.sqrt(a), x.dtype)
        saturated = x[pumps] >= capacity
        load = jnp.where(saturated, 0, x[pumps] / capacity)
        swept = load * jnp.sqrt((1 - load) * (1 + load)) + jnp.arcsin(load)
        work = jnp.asarray(a * np.sqrt(b) / 2, x.dtype) * jnp.where(saturated, np.pi / 2, swept)
        return pipes - reservoirs - jnp.sum(work)

    return Problem(fun, np.array(_START_FLOWS))
