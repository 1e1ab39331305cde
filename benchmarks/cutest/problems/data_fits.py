"""Nonlinear least-squares fits of a model to tabulated data."""

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register

# fmt: off
_HIMMELBF_A = np.array([
    0.0, 0.000428, 0.001, 0.00161, 0.00209, 0.00348, 0.00525,
])
_HIMMELBF_B = np.array([
    7.391, 11.18, 16.44, 16.2, 22.2, 24.02, 31.32,
])
_KOWOSB_U = np.array([
    4.0, 2.0, 1.0, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0624,
])
_KOWOSB_Y = np.array([
    0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246,
])
_METHANOL_TIME = np.array([
    0.0, 0.05, 0.065, 0.08, 0.123, 0.233, 0.273, 0.354, 0.397, 0.418, 0.502, 0.553, 0.681, 0.75,
    0.916, 0.937, 1.122,
])
_METHANOL_CONCENTRATION = np.array([
    1.0, 0.0, 0.0, 0.7085, 0.1621, 0.0811, 0.5971, 0.1855, 0.0965, 0.5537, 0.1989, 0.1198, 0.3684,
    0.2845, 0.1535, 0.1712, 0.3491, 0.2097, 0.1198, 0.3098, 0.2628, 0.0747, 0.3576, 0.2467,
    0.0529, 0.3347, 0.2884, 0.0415, 0.3388, 0.2757, 0.0261, 0.3557, 0.3167, 0.0208, 0.3483,
    0.2954, 0.0085, 0.3836, 0.295, 0.0053, 0.3611, 0.2937, 0.0019, 0.3609, 0.2831, 0.0018, 0.3485,
    0.2846, 0.0006, 0.3698, 0.2899,
]).reshape(17, 3)
_VIBRBEAM_POSITION = np.array([
    39.1722, 53.9707, 47.9829, 12.5925, 16.5414, 18.9548, 27.7168, 31.9201, 45.683, 22.2524,
    33.9805, 6.8425, 35.1677, 33.5682, 43.3659, 13.3835, 25.7273, 21.023, 10.9755, 1.5323,
    45.4416, 14.5431, 22.4313, 29.0144, 25.2675, 15.5095, 9.6297, 8.3009, 30.8694, 43.3299,
])
_VIBRBEAM_VELOCITY = np.array([
    -1.2026, 1.7053, 0.541, 1.1477, 1.2447, 0.9428, -0.136, -0.7542, -0.3396, 0.7057, -0.8509,
    -0.1201, -1.2193, -1.0448, -0.7723, 0.4342, 0.1154, 0.2868, 0.3558, -0.509, -0.0842, 0.6021,
    0.1197, -0.1827, 0.1806, 0.5395, 0.2072, 0.1466, -0.2672, -0.3038,
])
_VIBRBEAM_ANGLE = np.array([
    2.5736, 2.7078, 2.6613, 2.0374, 2.1553, 2.2195, 2.4077, 2.4772, 2.6409, 2.2981, 2.5073, 1.838,
    2.5236, 2.5015, 2.6186, 0.4947, 0.6062, 0.5588, 0.4772, 0.4184, 0.9051, 0.5035, 0.5723,
    0.6437, 0.6013, 0.5111, 0.4679, 0.459, 0.6666, 0.863,
])
_WEEDS_Y = np.array([
    5.308, 7.24, 9.638, 12.866, 17.069, 23.192, 31.443, 38.558, 50.156, 62.948, 75.995, 91.972,
])
_YFITU_Y = np.array([
    21.158931, 17.591719, 14.046854, 10.519732, 7.0058392, 3.5007293, 0.0, -3.5007293, -7.0058392,
    -10.519732, -14.046854, -17.591719, -21.158931, -24.753206, -28.379405, -32.042552,
    -35.747869,
])
# fmt: on


def _dipole_moments(x: jax.Array) -> jax.Array:
    """Real and imaginary parts of (a + ic)(t + iv)**k + (b + id)(u + iw)**k for k = 0 to 3."""
    real, imag, pole_real, pole_imag = x.reshape(4, 2)
    moments = [real, imag]
    for _ in range(3):
        real, imag = real * pole_real - imag * pole_imag, real * pole_imag + imag * pole_real
        moments += [real, imag]
    return jnp.sum(jnp.stack(moments), axis=1)


@register
def heart6ls(n: int) -> Problem:
    """The dipole model of the heart with its two linear equations eliminated."""
    measured = np.array([-1.826, -0.754, -4.839, -3.259, -14.023, 15.467])

    def fun(x: jax.Array) -> jax.Array:
        a, c = x[:2]
        full = jnp.concatenate([jnp.stack([a, -0.816 - a, c, -0.017 - c]), x[2:]])
        return jnp.sum((_dipole_moments(full)[2:] - jnp.asarray(measured, x.dtype)) ** 2)

    return Problem(fun, np.array([0.0, 0.0, 1.0, 1.0, 1.0, 1.0]))


@register
def heart8ls(n: int) -> Problem:
    """The dipole model of the heart of Dennis, Gay and Vu."""
    measured = np.array([-0.69, -0.044, -1.57, -1.31, -2.65, 2.0, -12.6, 9.48])

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum((_dipole_moments(x) - jnp.asarray(measured, x.dtype)) ** 2)

    return Problem(fun, np.array([0.0, 1.0, 0.0, 1.0, 1.0, 1.0, 1.0, 1.0]))


@register
def himmelbf(n: int) -> Problem:
    """Himmelblau's rational fit to seven points."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = jnp.asarray(_HIMMELBF_A, x.dtype), jnp.asarray(_HIMMELBF_B, x.dtype)
        ratio = (x[0] ** 2 + a * x[1] ** 2 + (a * x[2]) ** 2) / (b * (1 + a * x[3] ** 2))
        return 1e4 * jnp.sum((ratio - 1) ** 2)

    return Problem(fun, np.array([2.7, 90.0, 1500.0, 10.0]))


@register
def jensmp(n: int) -> Problem:
    """Jennrich and Sampson's fit of two exponentials to a line."""

    def fun(x: jax.Array) -> jax.Array:
        i = jnp.arange(1, 11, dtype=x.dtype)
        return jnp.sum((jnp.exp(i * x[0]) + jnp.exp(i * x[1]) - (2 + 2 * i)) ** 2)

    return Problem(fun, np.array([0.3, 0.4]))


@register
def kowosb(n: int) -> Problem:
    """Kowalik and Osborne's rational fit to an enzyme reaction."""

    def fun(x: jax.Array) -> jax.Array:
        u, y = jnp.asarray(_KOWOSB_U, x.dtype), jnp.asarray(_KOWOSB_Y, x.dtype)
        return jnp.sum((x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3]) - y) ** 2)

    return Problem(fun, np.array([0.25, 0.39, 0.415, 0.39]))


@register
def methanol(n: int) -> Problem:
    """The COPS fit of piecewise cubics to three concentrations, without its ODE constraints."""
    # Five rate constants come first, then per piece 3 values, 9 Taylor coefficients and 18
    # collocation variables, a block of each kind. The objective reads only the middle two blocks.
    pieces = (n - 5) // 30
    width = _METHANOL_TIME[-1] / pieces
    piece = np.minimum((_METHANOL_TIME / width).astype(int), pieces - 1)
    offset = _METHANOL_TIME / width - piece
    taylor = width * offset[:, None] ** np.arange(1, 4) / np.array([1, 2, 6])
    start = _METHANOL_CONCENTRATION[np.searchsorted(piece, np.arange(pieces))]

    def fun(x: jax.Array) -> jax.Array:
        values = x[5 : 5 + 3 * pieces].reshape(pieces, 3)[piece]
        slopes = x[5 + 3 * pieces : 5 + 12 * pieces].reshape(pieces, 3, 3)[piece]
        model = values + jnp.sum(jnp.asarray(taylor, x.dtype)[:, :, None] * slopes, axis=1)
        return jnp.sum((model - jnp.asarray(_METHANOL_CONCENTRATION, x.dtype)) ** 2)

    return Problem(fun, np.concatenate([np.ones(5), start.ravel(), np.zeros(27 * pieces)]))


@register
def vibrbeam(n: int) -> Problem:
    """A cosine with cubic amplitude and phase fitted to the velocity of a vibrating beam."""
    basis = np.vander(_VIBRBEAM_POSITION, 4, increasing=True)

    def fun(x: jax.Array) -> jax.Array:
        powers = jnp.asarray(basis, x.dtype)
        phase = powers @ x[4:] - jnp.asarray(_VIBRBEAM_ANGLE, x.dtype)
        model = (powers @ x[:4]) * jnp.cos(phase)
        return jnp.sum((model - jnp.asarray(_VIBRBEAM_VELOCITY, x.dtype)) ** 2)

    return Problem(fun, np.array([-3.5, 1.0, 0.0, 0.0, 1.7, 0.0, 0.0, 0.0]))


@register
def watson(n: int) -> Problem:
    """Watson's polynomial fit to the equation y' = 1 + y**2 with y(0) = 0."""
    basis = np.vander(np.arange(1, 30) / 29, n, increasing=True)
    derivative = basis[:, :-1] * np.arange(1, n)

    def fun(x: jax.Array) -> jax.Array:
        y = jnp.asarray(basis, x.dtype) @ x
        slope = jnp.asarray(derivative, x.dtype) @ x[1:]
        return jnp.sum((slope - y**2 - 1) ** 2) + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2

    return Problem(fun, np.zeros(n))


@register
def weeds(n: int) -> Problem:
    """A logistic curve fitted to twelve years of weed growth."""

    def fun(x: jax.Array) -> jax.Array:
        year = jnp.arange(1, 13, dtype=x.dtype)
        model = x[0] / (1 + x[1] * jnp.exp(-x[2] * year))
        return jnp.sum((model - jnp.asarray(_WEEDS_Y, x.dtype)) ** 2)

    return Problem(fun, np.ones(3))


@register
def yfitu(n: int) -> Problem:
    """Two angles and a distance fitted to 17 evenly swept positions."""

    def fun(x: jax.Array) -> jax.Array:
        fraction = jnp.arange(17, dtype=x.dtype) / 16
        model = x[2] * jnp.tan(x[0] * (1 - fraction) + x[1] * fraction)
        return jnp.sum((model - jnp.asarray(_YFITU_Y, x.dtype)) ** 2)

    return Problem(fun, np.array([0.6, -0.6, 20.0]))
