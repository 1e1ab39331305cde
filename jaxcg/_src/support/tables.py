"""pandas objects that JAX's arrays can be combined with. Among themselves they stay pandas.

Converting them outright would silently change what `y.std()`, `y[0]` or `y - z` means.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
_COMPARISONS = ("lt", "le", "gt", "ge")


def has_tables(tree: Any) -> bool:
    return any(map(_is_table, jax.tree.leaves(tree)))


def for_jax(tree: Any) -> Any:
    """`tree`, with each `Series` and `DataFrame` as a subclass that defers to JAX's arrays."""
    return jax.tree.map(lambda v: _subclasses()[type(v)](v) if _is_table(v) else v, tree)


def _is_table(leaf: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and type(leaf) in (pandas.Series, pandas.DataFrame)


@functools.cache
def _subclasses() -> dict[type, type]:
    pandas = sys.modules["pandas"]
    series, frame = map(_subclass, (pandas.Series, pandas.DataFrame))
    # pandas makes the results of its methods with these.
    series._constructor = frame._constructor_sliced = property(lambda _: series)
    frame._constructor = series._constructor_expanddim = property(lambda _: frame)
    return {pandas.Series: series, pandas.DataFrame: frame}


def _subclass(base: type) -> Any:
    def deferring(name: str) -> Callable[[Any, Any], Any]:
        def method(table: Any, other: Any) -> Any:
            if isinstance(other, jax.Array):
                return getattr(_values(table), name)(other)
            return getattr(base, name)(table, other)

        return method

    names = (*_COMPARISONS, *_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC))
    methods = {f"__{name}__": deferring(f"__{name}__") for name in names}
    kind: Any = type(base.__name__, (base,), methods | {"__jax_array__": _values})
    # Most of `jax.numpy` is under `jit`, which takes pytrees. There the table is its array.
    jax.tree_util.register_pytree_node(kind, lambda t: ([_values(t)], None), lambda _, v: v[0])
    return kind


def _values(table: Any) -> jax.Array:
    values = table.to_numpy()
    return jnp.asarray(values.astype(float) if values.dtype == object else values)
