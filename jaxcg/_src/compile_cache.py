"""`jit` for calls that mix arrays with functions, strings and settings, with a bounded cache."""

import collections
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# jax.jit's own cache would keep every fresh lambda, and all that it closes over, alive.
CAPACITY = 32

_cache: collections.OrderedDict[Any, Callable[..., Any]] = collections.OrderedDict()
_lock = threading.Lock()


def call_compiled(function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)` under `jit`. Arrays and floats are traced, other leaves are static."""
    leaves, structure = jax.tree.flatten(operands)
    try:
        return _call(function, structure, leaves, (jax.Array, float, complex))
    except jax.errors.JAXTypeError:
        if not any(isinstance(leaf, float | complex) for leaf in leaves):
            raise
    # The user's code branches on a float or hands it to NumPy, so it must see the value.
    return _call(function, structure, leaves, (jax.Array,))


def _call(
    function: Callable[..., Any], structure: Any, leaves: list[Any], traced: tuple[type, ...]
) -> Any:
    arrays, static = [], {}
    for index, leaf in enumerate(leaves):
        if isinstance(leaf, traced) or _is_numeric_numpy(leaf):
            arrays.append(leaf)
        else:
            static[index] = leaf

    def build() -> Callable[..., Any]:
        count = len(leaves)

        def jaxcg(*arrays: Any) -> Any:
            rest = iter(arrays)
            merged = [static[index] if index in static else next(rest) for index in range(count)]
            return function(*structure.unflatten(merged))

        return jax.jit(jaxcg)

    if not all(map(_is_stable, static.values())):
        return build()(*arrays)
    key = (function, structure, *((index, type(leaf), leaf) for index, leaf in static.items()))
    try:
        with _lock:
            compiled = _cache[key]
            _cache.move_to_end(key)
    except TypeError:  # not hashable
        compiled = build()
    except KeyError:
        compiled = build()
        with _lock:
            _cache[key] = compiled
            if len(_cache) > CAPACITY:
                _cache.popitem(last=False)
    return compiled(*arrays)


def _is_numeric_numpy(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind not in "OSU"


def _is_stable(leaf: Any) -> bool:
    """An object that compares by identity may have changed since it was compiled in."""
    return callable(leaf) or type(leaf).__hash__ is not object.__hash__
