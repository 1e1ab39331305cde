"""Carry a loop's scalars in as few vectors as their types allow.

A GPU launches a kernel for every array that a loop's body writes, however small.
"""

import collections
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Conversion = Callable[[list[Array]], list[Array]]

# These share a vector, bit for bit. Not every accelerator can reinterpret a wider type.
_FIT_A_WORD = (jnp.bool_, jnp.int32, jnp.float32)


def packing_for(model: list[Array]) -> tuple[Conversion, Conversion]:
    """`pack` and its inverse, for lists of arrays with the types of `model`."""
    by_kind: dict[Hashable, list[int]] = collections.defaultdict(list)
    for index, array in enumerate(model):
        by_kind[index if jnp.ndim(array) else jax.typeof(_to_word(array))].append(index)
    groups, dtypes = list(by_kind.values()), [jax.typeof(array).dtype for array in model]

    def pack(arrays: list[Array]) -> list[Array]:
        parts = [[arrays[index] for index in group] for group in groups]
        return [jnp.stack(list(map(_to_word, p))) if len(p) > 1 else p[0] for p in parts]

    def unpack(packed: list[Array]) -> list[Array]:
        arrays: dict[int, Array] = {}
        for group, array in zip(groups, packed, strict=True):
            for index, part in zip(group, array if len(group) > 1 else [array], strict=True):
                arrays[index] = _from_word(part, dtypes[index])
        return [arrays[index] for index in range(len(model))]

    return pack, unpack


def _to_word(scalar: Array) -> Array:
    dtype = jax.typeof(scalar).dtype
    if dtype == jnp.float32:
        return lax.bitcast_convert_type(scalar, jnp.int32)
    return lax.convert_element_type(scalar, jnp.int32) if dtype in _FIT_A_WORD else scalar


def _from_word(word: Array, dtype: Any) -> Array:
    if jax.typeof(word).dtype == dtype:
        return word
    return word != 0 if dtype == jnp.bool_ else lax.bitcast_convert_type(word, dtype)
