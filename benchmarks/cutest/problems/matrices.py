"""Matrix equations, and problems in which every pair of variables interacts."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .registry import Problem, register

Array = TypeVar("Array", np.ndarray, jax.Array)


def _hilbert(n: int, shift: float) -> Problem:
    """The quadratic x'Hx / 2 + shift x'x, where H is the Hilbert matrix."""
    i = np.arange(n)
    matrix = 0.5 / (i[:, None] + i + 1) + shift * np.eye(n)

    def fun(x: jax.Array) -> jax.Array:
        return x @ (jnp.asarray(matrix, x.dtype) @ x)

    return Problem(fun, np.full(n, -3.0))


def _sines(n: int) -> np.ndarray:
    """The entries sin(1), sin(4), ..., sin(n**2) of the matrix square roots."""
    return np.sin(np.arange(1.0, n + 1) ** 2)


def _square_root(root: np.ndarray) -> Problem:
    """Recover the dense matrix `root` from its square."""
    square = root @ root

    def fun(x: jax.Array) -> jax.Array:
        matrix = x.reshape(root.shape)
        return jnp.sum((matrix @ matrix - jnp.asarray(square, x.dtype)) ** 2)

    return Problem(fun, root.ravel() - 0.8 * _sines(root.size))


@register
def hilberta(n: int) -> Problem:
    """The quadratic form of the Hilbert matrix."""
    return _hilbert(n, 0.0)


@register
def hilbertb(n: int) -> Problem:
    """The quadratic form of the Hilbert matrix with a strengthened diagonal."""
    return _hilbert(n, 5.0)


@register
def mancino(n: int) -> Problem:
    """Mancino's function."""
    i = np.arange(1.0, n + 1)
    ratio = i[:, None] / i
    distinct = ~np.eye(n, dtype=bool)
    cubes = (i - n / 2) ** 3
    angle0 = np.log(ratio) / 2
    coupling0 = distinct * np.sqrt(ratio) * (np.sin(angle0) ** 5 + np.cos(angle0) ** 5)
    x0 = -14 * n / ((14 * n) ** 2 - 36 * (n - 1) ** 2) * (coupling0.sum(axis=1) + cubes)

    def fun(x: jax.Array) -> jax.Array:
        v = jnp.sqrt(x**2 + jnp.asarray(ratio, x.dtype))
        angle = jnp.log(v)
        coupling = jnp.where(distinct, v * (jnp.sin(angle) ** 5 + jnp.cos(angle) ** 5), 0)
        return jnp.sum((14 * n * x + jnp.sum(coupling, axis=1) - jnp.asarray(cubes, x.dtype)) ** 2)

    return Problem(fun, x0)


@register
def msqrtals(n: int) -> Problem:
    """The dense matrix square root of Nocedal and Liu, case 0; n is a square."""
    return _square_root(_sines(n).reshape(math.isqrt(n), -1))


@register
def msqrtbls(n: int) -> Problem:
    """The dense matrix square root of Nocedal and Liu, case 1; n is a square."""
    root = _sines(n).reshape(math.isqrt(n), -1)
    root[2, 0] = 0
    return _square_root(root)


@register
def powellbc(n: int) -> Problem:
    """The Coulomb energy of n / 2 points in the plane; unconfined, it has no minimiser."""
    pairs = np.tri(n // 2, k=-1, dtype=bool)

    def fun(x: jax.Array) -> jax.Array:
        a, b = x.reshape(-1, 2).T
        squares = (a[:, None] - a) ** 2 + (b[:, None] - b) ** 2
        # The inner mask keeps the zero self-distances from putting NaN in the gradient.
        return jnp.sum(jnp.where(pairs, jax.lax.rsqrt(jnp.where(pairs, squares, 1)), 0))

    return Problem(fun, (np.arange(1, n + 1) / n) ** 2)


@register
def qr3dls(n: int) -> Problem:
    """The QR factors of a tridiagonal matrix of order m, where n = m (3 m + 1) / 2."""
    m = (math.isqrt(24 * n + 1) - 1) // 6
    i = np.arange(m)
    matrix = np.diag(2 * (i + 1) / m) - np.diag(i[1:] / m, -1) - np.diag(i[:-1] / m, 1)
    matrix[-1, -1] = 2 * m
    upper = np.triu_indices(m)

    def fun(x: jax.Array) -> jax.Array:
        q = x[: m * m].reshape(m, m)
        r = jnp.zeros((m, m), x.dtype).at[upper].set(x[m * m :])
        orthogonality = jnp.triu(q @ q.T - jnp.eye(m, dtype=x.dtype))
        return jnp.sum(orthogonality**2) + jnp.sum((q @ r - jnp.asarray(matrix, x.dtype)) ** 2)

    return Problem(fun, np.concatenate([np.eye(m).ravel(), matrix[upper]]))


@register
def sensors(n: int) -> Problem:
    """The optimal placement of sensors on a circle."""

    def fun(x: jax.Array) -> jax.Array:
        sine = jnp.sin(x)
        return -jnp.sum((sine[:, None] * sine * jnp.sin(x[:, None] - x)) ** 2)

    return Problem(fun, np.arange(1, n + 1) / n)


def _tridiagonal_square(entries: Array) -> list[Array]:
    """The five diagonals of the square of a tridiagonal matrix stored row by row."""
    main, above, below = entries[::3], entries[1::3], entries[2::3]
    pad = np.pad if isinstance(entries, np.ndarray) else jnp.pad
    loops, sums = above * below, main[:-1] + main[1:]
    return [
        below[:-1] * below[1:],
        below * sums,
        main**2 + pad(loops, (0, 1)) + pad(loops, (1, 0)),
        above * sums,
        above[:-1] * above[1:],
    ]


@register
def spmsrtls(n: int) -> Problem:
    """The square root of a pentadiagonal matrix of order m, where n = 3 m - 2."""
    root = _sines(n)
    square = np.concatenate(_tridiagonal_square(root))

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(
            (jnp.concatenate(_tridiagonal_square(x)) - jnp.asarray(square, x.dtype)) ** 2
        )

    return Problem(fun, 0.2 * root)


@register
def vareigvl(n: int) -> Problem:
    """Auchmuty's variational eigenproblem for a banded matrix; the eigenvalue comes last."""
    m = n - 1
    i, offset = np.arange(1, m + 1), np.arange(-6, 7)[:, None]
    band = np.sin(i * (i + offset)) * np.exp(-((offset / m) ** 2))

    def fun(x: jax.Array) -> jax.Array:
        vector, value = x[:-1], x[-1]
        padded, diagonals = jnp.pad(vector, 6), jnp.asarray(band, x.dtype)
        product = sum(diagonals[k] * padded[k : k + m] for k in range(13))
        return jnp.sum((product - value * vector) ** 2) / 2 + jnp.sum(vector**2) ** 1.5 / 1.5

    return Problem(fun, np.append(np.ones(m), 0.0))
