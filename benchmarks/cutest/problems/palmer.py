"""Palmer's least-squares fits of even functions to energies from chemical kinetics."""

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register

# fmt: off
_ANGLE_1 = np.array([
    -1.788963, -1.745329, -1.658063, -1.570796, -1.48353, -1.396263, -1.308997, -1.218612,
    -1.134464, -1.047198, -0.872665, -0.698132, -0.523599, -0.349066, -0.174533, 0.0, 1.788963,
    1.745329, 1.658063, 1.570796, 1.48353, 1.396263, 1.308997, 1.218612, 1.134464, 1.047198,
    0.872665, 0.698132, 0.523599, 0.349066, 0.174533, -1.8762289, -1.8325957, 1.8762289,
    1.8325957,
])
_ENERGY_1 = np.array([
    78.596218, 65.77963, 43.96947, 27.038816, 14.6126, 6.2614, 1.53833, 0.0, 1.188045, 4.6841,
    16.9321, 33.6988, 52.3664, 70.163, 83.4221, 88.3995, 78.596218, 65.77963, 43.96947, 27.038816,
    14.6126, 6.2614, 1.53833, 0.0, 1.188045, 4.6841, 16.9321, 33.6988, 52.3664, 70.163, 83.4221,
    108.18086, 92.733676, 108.18086, 92.733676,
])
_ANGLE_2 = np.array([
    -1.745329, -1.570796, -1.396263, -1.22173, -1.047198, -0.937187, -0.872665, -0.698132,
    -0.523599, -0.349066, -0.174533, 0.0, 0.174533, 0.349066, 0.523599, 0.698132, 0.872665,
    0.937187, 1.047198, 1.22173, 1.396263, 1.570796, 1.745329,
])
_ENERGY_2 = np.array([
    72.676767, 40.149455, 18.8548, 6.4762, 0.8596, 0.0, 0.273, 3.2043, 8.108, 13.4291, 17.7149,
    19.4529, 17.7149, 13.4291, 8.108, 3.2053, 0.273, 0.0, 0.8596, 6.4762, 18.8548, 40.149455,
    72.676767,
])
_ANGLE_3 = np.array([
    -1.658063, -1.570796, -1.396263, -1.22173, -1.047198, -0.872665, -0.766531, -0.698132,
    -0.523599, -0.349066, -0.174533, 0.0, 0.174533, 0.349066, 0.523599, 0.698132, 0.766531,
    0.872665, 1.047198, 1.22173, 1.396263, 1.570796, 1.658063,
])
_ENERGY_3 = np.array([
    64.87939, 50.46046, 28.2034, 13.4575, 4.6547, 0.59447, 0.0, 0.2177, 2.3029, 5.5191, 8.5519,
    9.8919, 8.5519, 5.5191, 2.3029, 0.2177, 0.0, 0.59447, 4.6547, 13.4575, 28.2034, 50.46046,
    64.87939,
])
_ANGLE_4 = np.array([
    -1.658063, -1.570796, -1.396263, -1.22173, -1.047198, -0.872665, -0.741119, -0.698132,
    -0.523599, -0.349066, -0.174533, 0.0, 0.174533, 0.349066, 0.523599, 0.698132, 0.741119,
    0.872665, 1.047198, 1.22173, 1.396263, 1.570796, 1.658063,
])
_ENERGY_4 = np.array([
    67.27625, 52.8537, 30.2718, 14.9888, 5.5675, 0.92603, 0.0, 0.085108, 1.867422, 5.014768,
    8.26352, 9.8046208, 8.26352, 5.014768, 1.867422, 0.085108, 0.0, 0.92603, 5.5675, 14.9888,
    30.2718, 52.8537, 67.27625,
])
_ANGLE_5 = np.array([
    0.0, 1.570796, 1.396263, 1.308997, 1.22173, 1.125835, 1.047198, 0.872665, 0.698132, 0.523599,
    0.349066, 0.174533,
])
_ENERGY_5 = np.array([
    83.57418, 81.007654, 18.983286, 8.051067, 2.044762, 0.0, 1.170451, 10.479881, 25.785001,
    44.126844, 62.822177, 77.719674,
])
_ANGLE_6 = np.array([
    0.0, 1.570796, 1.396263, 1.22173, 1.047198, 0.872665, 0.785398, 0.732789, 0.698132, 0.610865,
    0.523599, 0.349066, 0.174533,
])
_ENERGY_6 = np.array([
    10.678659, 75.414511, 41.513459, 20.104735, 7.432436, 1.298082, 0.1713, 0.0, 0.068203,
    0.774499, 2.070002, 5.574556, 9.026378,
])
_ANGLE_7 = np.array([
    0.0, 0.139626, 0.261799, 0.436332, 0.565245, 0.512942, 0.610865, 0.785398, 0.959931, 1.134464,
    1.308997, 1.48353, 1.658063,
])
_ENERGY_7 = np.array([
    4.419446, 3.564931, 2.139067, 0.404686, 0.0, 0.035152, 0.146813, 2.718058, 9.474417,
    26.132221, 41.451561, 72.283164, 117.630959,
])
_ANGLE_8 = np.array([
    0.0, 0.174533, 0.314159, 0.436332, 0.514504, 0.610865, 0.785398, 0.959931, 1.134464, 1.308997,
    1.48353, 1.570796,
])
_ENERGY_8 = np.array([
    4.757534, 3.121416, 1.207606, 0.131916, 0.0, 0.258514, 3.380161, 10.762813, 23.745996,
    44.471864, 76.541947, 97.874528,
])
# fmt: on


def _even_powers(angle: np.ndarray, terms: int) -> np.ndarray:
    """The matrix whose columns are angle**0, angle**2, angle**4 and so on."""
    return np.vander(angle**2, terms, increasing=True)


def _linear_fit(basis: np.ndarray, energy: np.ndarray) -> Problem:
    """Fit a combination of the columns of `basis` to `energy`, starting from ones."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum((jnp.asarray(basis, x.dtype) @ x - jnp.asarray(energy, x.dtype)) ** 2)

    return Problem(fun, np.ones(basis.shape[1]))


@register
def palmer1c(n: int) -> Problem:
    """An even polynomial of degree 14 fitted to data set 1."""
    return _linear_fit(_even_powers(_ANGLE_1, 8), _ENERGY_1)


@register
def palmer1d(n: int) -> Problem:
    """An even polynomial of degree 12 fitted to data set 1."""
    return _linear_fit(_even_powers(_ANGLE_1, 7), _ENERGY_1)


@register
def palmer2c(n: int) -> Problem:
    """An even polynomial of degree 14 fitted to data set 2."""
    return _linear_fit(_even_powers(_ANGLE_2, 8), _ENERGY_2)


@register
def palmer3c(n: int) -> Problem:
    """An even polynomial of degree 14 fitted to data set 3."""
    return _linear_fit(_even_powers(_ANGLE_3, 8), _ENERGY_3)


@register
def palmer4c(n: int) -> Problem:
    """An even polynomial of degree 14 fitted to data set 4."""
    return _linear_fit(_even_powers(_ANGLE_4, 8), _ENERGY_4)


@register
def palmer5c(n: int) -> Problem:
    """Even Chebyshev polynomials up to degree 10 fitted to data set 5."""
    basis = np.polynomial.chebyshev.chebvander(_ANGLE_5 / _ANGLE_5.max(), 10)
    return _linear_fit(basis[:, ::2], _ENERGY_5)


@register
def palmer6c(n: int) -> Problem:
    """An even polynomial of degree 14 fitted to data set 6."""
    return _linear_fit(_even_powers(_ANGLE_6, 8), _ENERGY_6)


@register
def palmer7c(n: int) -> Problem:
    """An even polynomial of degree 14 fitted to data set 7."""
    return _linear_fit(_even_powers(_ANGLE_7, 8), _ENERGY_7)


@register
def palmer8a(n: int) -> Problem:
    """An even polynomial of degree 6 plus a rational term fitted to data set 8."""
    basis = _even_powers(_ANGLE_8, 4)

    def fun(x: jax.Array) -> jax.Array:
        powers = jnp.asarray(basis, x.dtype)
        model = powers @ x[:4] + x[4] / (x[5] + powers[:, 1])
        return jnp.sum((model - jnp.asarray(_ENERGY_8, x.dtype)) ** 2)

    return Problem(fun, np.ones(6))


@register
def palmer8c(n: int) -> Problem:
    """An even polynomial of degree 14 fitted to data set 8."""
    return _linear_fit(_even_powers(_ANGLE_8, 8), _ENERGY_8)
