"""Carry a loop's scalars and small arrays in as few vectors as their types allow.

A GPU launches a kernel for every array that a loop's body writes, however small.
"""

import collections
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Conversion = Callable[[list[Array]], list[Array]]

# Up to this many entries, copying an array costs less than a launch of its own.
SMALL = 128
# These share a vector, bit for bit. Not every accelerator can reinterpret a wider type.
_FIT_A_WORD = (jnp.bool_, jnp.int32, jnp.float32)


def packing_for(model: list[Array], largest: int = 1) -> tuple[Conversion, Conversion]:
    """`pack` and its inverse, for arrays with the types of `model` and up to `largest` entries."""
    types = [jax.typeof(array) for array in model]
    by_kind: dict[Hashable, list[int]] = collections.defaultdict(list)
    for index, array in enumerate(model):
        shares = can_share(types[index], largest)
        by_kind[jax.typeof(_to_word(jnp.ravel(array)[0])) if shares else index].append(index)
    groups = list(by_kind.values())

    def pack(arrays: list[Array]) -> list[Array]:
        return [_join([arrays[index] for index in group]) for group in groups]

    def unpack(packed: list[Array]) -> list[Array]:
        arrays: dict[int, Array] = {}
        for group, array in zip(groups, packed, strict=True):
            arrays.update(zip(group, _part(array, [types[i] for i in group]), strict=True))
        return [arrays[index] for index in range(len(model))]

    return pack, unpack


def can_share(kind: Any, largest: int) -> bool:
    is_plain = not jnp.issubdtype(kind.dtype, jax.dtypes.extended) and not any(kind.sharding.spec)
    return is_plain and isinstance(kind.size, int) and 0 < kind.size <= largest  # not symbolic


def in_few_launches(unpacked: list[Array], largest: int) -> list[Array]:
    """The same arrays. XLA launches a kernel for each bare slice, but merges ones that compute."""
    always = lax.optimization_barrier(jnp.bool_(True))
    return [
        jnp.where(always, array, jnp.zeros_like(array))
        if can_share(jax.typeof(array), largest)
        else array
        for array in unpacked
    ]


def _join(arrays: list[Array]) -> Array:
    if len(arrays) == 1:
        return arrays[0]
    return jnp.concatenate([jnp.ravel(_to_word(array)) for array in arrays])


def _part(words: Array, types: list[Any]) -> list[Array]:
    if len(types) == 1:
        return [words]
    parts = zip(lax.split(words, [kind.size for kind in types]), types, strict=True)
    return [_from_word(part.reshape(kind.shape), kind.dtype) for part, kind in parts]


def _to_word(array: Array) -> Array:
    dtype = jax.typeof(array).dtype
    if dtype == jnp.float32:
        return lax.bitcast_convert_type(array, jnp.int32)
    return lax.convert_element_type(array, jnp.int32) if dtype in _FIT_A_WORD else array


def _from_word(word: Array, dtype: Any) -> Array:
    if jax.typeof(word).dtype == dtype:
        return word
    return word != 0 if dtype == jnp.bool_ else lax.bitcast_convert_type(word, dtype)
