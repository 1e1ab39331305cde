"""Which leaves of a call are traced, and which the user's code is shown as they are."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Traced = tuple[type, ...]
"""The types of leaf that are traced."""

_JAX = (jax.Array, jax.core.Tracer)
_FLOATS = (float, complex, np.inexact)

# Tracing a value saves compiling for each. But the user's code may branch on it, use it as a size
# or a key, or hand it to NumPy. So these are tried in turn, until one gives no error.
ATTEMPTS: tuple[Traced, ...] = (
    (*_JAX, np.ndarray, *_FLOATS, np.generic),
    (*_JAX, np.ndarray, *_FLOATS),
    (*_JAX, np.ndarray),
    (*_JAX, *_FLOATS),
    _JAX,
)


class Layout(NamedTuple):
    """For each leaf, whether it is traced or static."""

    traced: tuple[bool, ...]
    static: tuple[bool, ...]

    def merge(self, arrays: Sequence[Any], static: Sequence[Any]) -> list[Any]:
        sources = {True: iter(arrays), False: iter(static)}
        return [next(sources[is_traced]) for is_traced in self.traced]


def divide(leaves: list[Any], traced: Traced) -> tuple[Layout, tuple[Any, ...], tuple[Any, ...]]:
    """The layout, the leaves to trace and the static ones."""
    kinds = tuple(map(type, leaves))
    layout, numpy = _layout(kinds, traced)
    if numpy:
        leaves = leaves.copy()
    for index in numpy:
        leaf = leaves[index]
        if not has_jax_type(leaf):
            kinds = (*kinds[:index], object, *kinds[index + 1 :])
            layout, _ = _layout(kinds, traced)
        elif not leaf.dtype.isnative:
            leaves[index] = leaf.astype(leaf.dtype.newbyteorder())
        else:
            # JAX may read the buffer after the call has returned, or hold an old copy of it.
            leaves[index] = leaf.copy()
    arrays = tuple(itertools.compress(leaves, layout.traced))
    return layout, arrays, tuple(itertools.compress(leaves, layout.static))


def further(leaves: list[Any], attempts: Sequence[Traced]) -> Sequence[Traced]:
    """Those after the first of `attempts` that trace other leaves than any before them."""
    distinct: dict[Layout, Traced] = {}
    for traced in attempts:
        distinct.setdefault(divide(leaves, traced)[0], traced)
    return tuple(distinct.values())[1:]


def has_jax_type(array: Any) -> bool:
    """False for NumPy's dates, text, records, objects, long doubles and masked arrays."""
    kind: type = type(array)
    return _is_jax_type(kind, array.dtype)


@functools.lru_cache(maxsize=256)
def _is_jax_type(kind: type, dtype: Any) -> bool:
    if issubclass(kind, _JAX) or dtype == jax.dtypes.float0:
        return True
    if issubclass(kind, np.ma.MaskedArray) or dtype.char in "gGm":
        return False
    return dtype.kind == "b" or jnp.issubdtype(dtype, jnp.number)


@functools.lru_cache(maxsize=256)
def _layout(kinds: tuple[type, ...], traced: Traced) -> tuple[Layout, tuple[int, ...]]:
    """Also the positions of NumPy arrays, whose class does not tell whether they hold numbers."""

    def is_traced(kind: Any) -> bool:
        is_foreign = np.generic in kind.__mro__ and not _is_jax_type(kind, np.dtype(kind))
        return not is_foreign and issubclass(kind, traced)

    flags = tuple(map(is_traced, kinds))
    numpy = tuple(i for i, kind in enumerate(kinds) if flags[i] and issubclass(kind, np.ndarray))
    return Layout(flags, tuple(not flag for flag in flags)), numpy
