"""Problems of any size in which each variable meets only its near neighbours."""

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register

# fmt: off
_TOINT_ALPHA = np.array([
    1.25, 1.40, 2.40, 1.40, 1.75, 1.20, 2.25, 1.20, 1.00, 1.10,
    1.50, 1.60, 1.25, 1.25, 1.20, 1.20, 1.40, 0.50, 0.50, 1.25,
    1.80, 0.75, 1.25, 1.40, 1.60, 2.00, 1.00, 1.60, 1.25, 2.75,
    1.25, 1.25, 1.25, 3.00, 1.50, 2.00, 1.25, 1.40, 1.80, 1.50,
    2.20, 1.40, 1.50, 1.25, 2.00, 1.50, 1.25, 1.40, 0.60, 1.50,
])
# fmt: on


def _toint_weights(n: int) -> np.ndarray:
    """The n - 1 weights of Toint's chained Rosenbrock function."""
    if n > _TOINT_ALPHA.size:
        raise ValueError(f"the weights are tabulated for at most 50 variables, not {n}")
    return 16 * _TOINT_ALPHA[1:n] ** 2


def _require_even(n: int) -> None:
    """Reject a size that does not split into pairs."""
    if n % 2:
        raise ValueError(f"this problem needs an even number of variables, not {n}")


def _overlapping_fours(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """The four members of each block of four variables, blocks starting two apart."""
    first, second = x.reshape(-1, 2).T
    return first[:-1], second[:-1], first[1:], second[1:]


def _broyden_tridiagonal(x: jax.Array) -> jax.Array:
    """The residuals of Broyden's tridiagonal system."""
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def _sum_of_previous_five(v: jax.Array) -> jax.Array:
    """Entry i is v[i-5] + ... + v[i-1], with zeros before the start."""
    padded = jnp.pad(v, (5, 0))
    return padded[:-5] + padded[1:-4] + padded[2:-3] + padded[3:-2] + padded[4:-1]


@register
def biggsb1(n: int) -> Problem:
    """A chain of springs pulled to 1 at both ends, without its bounds."""

    def fun(x: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x) ** 2) + (1 - x[-1]) ** 2

    return Problem(fun, np.zeros(n))


@register
def broydn3d(n: int) -> Problem:
    """Broyden's tridiagonal system, as a sum of squares."""
    return Problem(lambda x: jnp.sum(_broyden_tridiagonal(x) ** 2), np.full(n, -1.0))


@register
def broydn7d(n: int) -> Problem:
    """Broyden's tridiagonal system and one far band, each residual to the power 7/3."""
    _require_even(n)

    def fun(x: jax.Array) -> jax.Array:
        near, far = _broyden_tridiagonal(x), x[: n // 2] + x[n // 2 :]
        return jnp.sum(jnp.abs(near) ** (7 / 3)) + jnp.sum(jnp.abs(far) ** (7 / 3))

    return Problem(fun, np.ones(n))


@register
def brybnd(n: int) -> Problem:
    """Broyden's banded system, as a sum of squares."""
    # Away from the corners, CUTEst swaps squares and cubes on and below the diagonal.
    swapped = (np.arange(n) >= 5) & (np.arange(n) < n - 2)

    def fun(x: jax.Array) -> jax.Array:
        square, cube = x**2, x**3
        inner = 5 * square - _sum_of_previous_five(x + cube)
        corner = 5 * cube - _sum_of_previous_five(x + square)
        above = jnp.pad((x + square)[1:], (0, 1))
        return jnp.sum((2 * x + jnp.where(swapped, inner, corner) - above) ** 2)

    return Problem(fun, np.ones(n))


@register
def broydnbdls(n: int) -> Problem:
    """The sum of squares of the equations BROYDNBD, which is BRYBND again."""
    return brybnd(n)


@register
def chainwoo(n: int) -> Problem:
    """Wood's function on overlapping blocks of four, plus 1."""
    _require_even(n)

    def fun(x: jax.Array) -> jax.Array:
        a, b, c, d = _overlapping_fours(x)
        valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return 1 + jnp.sum(valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2)

    return Problem(fun, np.r_[-3.0, -1.0, -3.0, -1.0, np.full(n - 4, -2.0)])


@register
def chnrosnb(n: int) -> Problem:
    """Toint's chained Rosenbrock function."""
    weights = _toint_weights(n)

    def fun(x: jax.Array) -> jax.Array:
        w = jnp.asarray(weights, x.dtype)
        return jnp.sum(w * (x[:-1] - x[1:] ** 2) ** 2 + (x[1:] - 1) ** 2)

    return Problem(fun, np.full(n, -1.0))


@register
def cosine(n: int) -> Problem:
    """A sum of cosines of neighbouring pairs."""
    return Problem(lambda x: jnp.sum(jnp.cos(x[:-1] ** 2 - 0.5 * x[1:])), np.ones(n))


@register
def cragglvy(n: int) -> Problem:
    """The Cragg-Levy function on overlapping blocks of four."""
    _require_even(n)

    def fun(x: jax.Array) -> jax.Array:
        a, b, c, d = _overlapping_fours(x)
        links = (jnp.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (jnp.tan(c - d) + c - d) ** 4
        return jnp.sum(links + a**8 + (d - 1) ** 2)

    return Problem(fun, np.r_[1.0, np.full(n - 1, 2.0)])


@register
def dixon3dq(n: int) -> Problem:
    """Dixon's tridiagonal quadratic."""

    def fun(x: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x[1:]) ** 2) + (x[-1] - 1) ** 2

    return Problem(fun, np.full(n, -1.0))


@register
def dqdrtic(n: int) -> Problem:
    """A diagonal quadratic."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)

    return Problem(fun, np.full(n, 3.0))


@register
def dqrtic(n: int) -> Problem:
    """A diagonal quartic."""
    centre = np.arange(1.0, n + 1)
    return Problem(lambda x: jnp.sum((x - jnp.asarray(centre, x.dtype)) ** 4), np.full(n, 2.0))


@register
def edensch(n: int) -> Problem:
    """The extended Dennis-Schnabel function."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x[:-1] - 2, x[1:]
        return 16 + jnp.sum(a**4 + (a * b) ** 2 + (b + 1) ** 2)

    return Problem(fun, np.full(n, 8.0))


@register
def engval1(n: int) -> Problem:
    """Engvall's chained quartic."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3)

    return Problem(fun, np.full(n, 2.0))


@register
def errinros(n: int) -> Problem:
    """CHNROSNB with its weights misplaced inside the squares."""
    weights = _toint_weights(n)

    def fun(x: jax.Array) -> jax.Array:
        w = jnp.asarray(weights, x.dtype)
        return jnp.sum((x[:-1] - w * x[1:] ** 2) ** 2 + (x[1:] - 1) ** 2)

    return Problem(fun, np.full(n, -1.0))


@register
def extrosnb(n: int) -> Problem:
    """A chain of Rosenbrock valleys anchored at the first variable only."""

    def fun(x: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 2 + 100 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2)

    return Problem(fun, np.full(n, -1.0))


@register
def fletcbv2(n: int) -> Problem:
    """Fletcher's discretised boundary value problem."""
    h = 1 / (n + 1)

    def fun(x: jax.Array) -> jax.Array:
        stretch = 0.5 * jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2)
        return stretch - h**2 * jnp.sum(2 * x + jnp.cos(x)) - x[-1]

    return Problem(fun, h * np.arange(1, n + 1))


@register
def fletchcr(n: int) -> Problem:
    """Fletcher's chained Rosenbrock function."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Problem(fun, np.zeros(n))


@register
def freuroth(n: int) -> Problem:
    """The chained Freudenstein-Roth function."""

    def fun(x: jax.Array) -> jax.Array:
        a, b = x[:-1], x[1:]
        first = a - 13 + ((5 - b) * b - 2) * b
        second = a - 29 + ((1 + b) * b - 14) * b
        return jnp.sum(first**2 + second**2)

    return Problem(fun, np.r_[0.5, -2.0, np.zeros(n - 2)])


@register
def genhumps(n: int) -> Problem:
    """A shallow bowl covered in humps."""

    def fun(x: jax.Array) -> jax.Array:
        wave = jnp.sin(20 * x) ** 2
        return jnp.sum(wave[:-1] * wave[1:] + 0.05 * (x[:-1] ** 2 + x[1:] ** 2))

    return Problem(fun, np.r_[-506.0, np.full(n - 1, -506.2)])


@register
def genrose(n: int) -> Problem:
    """Nash's generalised Rosenbrock function."""

    def fun(x: jax.Array) -> jax.Array:
        return 1 + jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2)

    return Problem(fun, np.arange(1, n + 1) / (n + 1))
