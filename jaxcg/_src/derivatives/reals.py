"""A vector as real arrays of one dtype: only in those is a Hessian linear and symmetric."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

Reals = list[Array]


def split(vector: Vector) -> Reals:
    """Without the empty leaves, on which JAX fails to transpose a linear solve."""
    dtype = vectors.scalar_dtype(vector)
    return [
        part.astype(dtype)
        for leaf in jax.tree.leaves(vector)
        if leaf.size
        for part in ((leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,))
    ]


def join(reals: Reals, model: Vector) -> Vector:
    """Undo `split(model)`."""
    parts = iter(reals)

    def whole(leaf: Array) -> Array:
        if not leaf.size:
            return jnp.zeros_like(leaf)
        joined = lax.complex(next(parts), next(parts)) if jnp.iscomplexobj(leaf) else next(parts)
        return joined.astype(leaf.dtype)

    return jax.tree.map(whole, model)


@jax.jit
def noise(model: list[Array], seed: Array | int) -> list[Array]:
    """Arrays like `model`, with scattered signs and sizes from 0.7 to 1.3.

    A hash of each position, which unlike `jax.random` adds nothing to the time to compile.
    """
    scattered, start = [], 1
    for leaf in model:
        bits = jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape) + jnp.uint32(start)
        bits += jnp.asarray(seed).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
        for factor in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
        uniform = lax.bitcast_convert_type(bits, jnp.int32).astype(jnp.float32) / 2.0**31
        sample = jnp.copysign(0.7 + 0.6 * jnp.abs(uniform), uniform)
        scattered.append(vectors.zeros_like(leaf) + sample.astype(leaf.dtype))
        start = (start + leaf.size) % 2**32
    return scattered
