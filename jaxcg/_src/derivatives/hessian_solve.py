"""Solve `H v = b` for a Hessian known only by its products, or answer NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.sharding import PartitionSpec, reshard

from jaxcg._src.support import vectors

Reals = list[Array]
"""Real arrays of one dtype."""

ROUNDS = 5
# Rounding makes conjugate gradients need several times n steps on an ill-conditioned matrix.
STEPS_PER_UNKNOWN = 10
SPARE_STEPS = 1000
LARGEST_ERROR = 0.03
LARGEST_RESIDUAL = 0.1


def solve(product: Callable[[Reals], Reals], b: Reals, epsilon: float, like: Array) -> Reals:
    """Conjugate gradients with iterative refinement. Zero for a zero `b`, whatever `H` is.

    The residual alone cannot tell an ill-conditioned matrix from a singular one, nor see an error
    along a direction of low curvature. The size of a further correction shows both.

    Args:
        epsilon: The relative rounding error of `product`.
        like: A scalar of the problem, which tells the `shard_map` axes that split its vectors.
    """

    def whole_product(v: Reals) -> Reals:
        parts = product([_scatter(leaf, model, like) for leaf, model in zip(v, b, strict=True)])
        return [_gather(part, like) for part in parts]

    answer = _refine(whole_product, [_gather(leaf, like) for leaf in b], epsilon)
    return [_scatter(leaf, model, like) for leaf, model in zip(answer, b, strict=True)]


def flat_entries(product: Callable[[Reals], Reals], model: Reals) -> list[Array]:
    """Where the Hessian has a row of zeros. Two probes, since one may cancel by chance."""

    def probe(frequency: float) -> Reals:
        waves = [jnp.cos(frequency * index) for index in positions(model)]
        return product(
            [jnp.zeros_like(v) + wave.astype(v.dtype) for v, wave in zip(model, waves, strict=True)]
        )

    return jax.tree.map(lambda a, b: (a == 0) & (b == 0), probe(1.0), probe(2.3))


def positions(leaves: list[Array]) -> list[Array]:
    """Number the entries of all the leaves from 1, in float32."""
    numbered, start = [], 1.0
    for leaf in leaves:
        numbered.append(start + jnp.arange(leaf.size, dtype=jnp.float32).reshape(leaf.shape))
        start += leaf.size
    return numbered


def _refine(product: Callable[[Reals], Reals], b: Reals, epsilon: float) -> Reals:
    size = _largest(b)
    # In shard_map, the cg of JAX 0.12 fails unless its tolerances vary as its vectors do.
    atol = jnp.zeros_like(size)
    tol = atol + (1e-8 if epsilon < 1e-15 else 1e-6)
    maxiter = min(STEPS_PER_UNKNOWN * vectors.size(b) + SPARE_STEPS, 2**31 - 1)

    def positive_product(v: Reals) -> Reals:
        # cg would solve for a saddle point too. A NaN ends its loop.
        image = product(v)
        is_positive = vectors.dot(v, image, size) > 0
        otherwise = jnp.where(_largest(v) == 0, 0, jnp.nan).astype(size.dtype)
        return [jnp.where(is_positive, leaf, otherwise) for leaf in image]

    def is_rough(carry: tuple[Any, ...]) -> Array:
        v, _, change, _ = carry
        return change > min(epsilon**0.25, LARGEST_ERROR) * _largest(v)

    def correct(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        v, residual, _, rounds = carry
        scale = _largest(residual)  # so that cg's squares neither overflow nor vanish
        unit = [leaf / jnp.where(scale == 0, 1, scale) for leaf in residual]
        change, _ = cg(positive_product, unit, tol=tol, atol=atol, maxiter=maxiter)
        change = vectors.scale(scale, change)
        v = jax.tree.map(jnp.add, v, change)
        return v, vectors.subtract(b, product(v)), _largest(change), rounds + 1

    start = ([jnp.zeros_like(leaf) for leaf in b], b, size, 0)
    end = lax.while_loop(lambda carry: is_rough(carry) & (carry[3] < ROUNDS), correct, start)
    is_good = ~is_rough(end) & (_largest(end[1]) <= LARGEST_RESIDUAL * size) & jnp.isfinite(size)
    # A maximum need not pass a NaN on, on every backend.
    is_good &= vectors.all_finite(end[:2], size)
    return [jnp.where(is_good, leaf, jnp.nan) for leaf in end[0]]


def _largest(v: Reals) -> Array:
    return functools.reduce(jnp.maximum, [jnp.max(jnp.abs(leaf), initial=0) for leaf in v])


def _gather(leaf: Array, like: Array) -> Array:
    """The whole of a leaf on every device, since cg's inner products cannot span shards."""
    if any(jax.typeof(leaf).sharding.spec):
        leaf = reshard(leaf, jax.typeof(leaf).sharding.update(spec=PartitionSpec()))
    for axis in _shard_axes(leaf, like):
        stack = jnp.zeros_like(leaf, shape=(lax.axis_size(axis), *leaf.shape))
        leaf = lax.psum(stack.at[lax.axis_index(axis)].set(leaf), axis)
        leaf = vectors.vary(leaf, frozenset([axis]))  # as cg's answer will be
    return leaf


def _scatter(leaf: Array, model: Array, like: Array) -> Array:
    """Undo `_gather(model, like)`."""
    for axis in reversed(_shard_axes(model, like)):
        leaf = leaf[lax.axis_index(axis)]
    sharding = jax.typeof(model).sharding
    return reshard(leaf, sharding) if any(sharding.spec) else leaf


def _shard_axes(leaf: Array, like: Array) -> list[Any]:
    return sorted(vectors.varying_axes(leaf) - vectors.varying_axes(like), key=str)
