"""Carry a loop's scalars in one vector of each type.

A GPU launches a kernel for every array that a loop's body writes, however small.
"""

import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def for_scalars_of(
    model: list[Array],
) -> tuple[Callable[[list[Array]], list[Array]], Callable[[list[Array]], list[Array]]]:
    """`pack` and its inverse, for lists of arrays with the types of `model`."""
    by_type: dict[Any, list[int]] = collections.defaultdict(list)
    for index, array in enumerate(model):
        by_type[index if array.ndim else jax.typeof(array)].append(index)
    groups = list(by_type.values())

    def pack(arrays: list[Array]) -> list[Array]:
        parts = [[arrays[index] for index in group] for group in groups]
        return [jnp.stack(part) if len(part) > 1 else part[0] for part in parts]

    def unpack(packed: list[Array]) -> list[Array]:
        arrays: dict[int, Array] = {}
        for group, array in zip(groups, packed, strict=True):
            arrays.update(zip(group, array if len(group) > 1 else [array], strict=True))
        return [arrays[index] for index in range(len(model))]

    return pack, unpack
