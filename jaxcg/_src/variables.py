"""Split a user's `x0` into the variables to optimise and the leaves that only pass through."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._src.vectors import Vector

ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Constant:
    """A leaf that is not an array, such as an activation function, hidden from `jit`."""

    value: Any


def split(x0: Any) -> tuple[Vector, Any]:
    """Return (variables, fixed): two copies of `x0`, each with None where the other has a leaf.

    `fixed` is None if everything is a variable.
    """
    if isinstance(x0, jax.Array) and x0.dtype.kind in "fc" and x0.size:
        return x0, None
    if isinstance(x0, list) and x0 and all(_is_number(leaf) for leaf in jax.tree.leaves(x0)):
        x0 = _as_array(x0)
    marked = jax.tree.map(_mark, x0, is_leaf=lambda node: not isinstance(node, list | tuple | dict))
    leaves, structure = jax.tree.flatten(marked, is_leaf=_is_constant)
    variables = [leaf if _is_inexact(leaf) else None for leaf in leaves]
    fixed = [None if _is_inexact(leaf) else leaf for leaf in leaves]
    if not any(leaf is not None and leaf.size for leaf in variables):
        raise ValueError(
            f"x0 has no numbers to optimise: {x0!r}. Pass an array or a pytree of them."
        )
    if all(leaf is None for leaf in fixed):
        return marked, None
    return structure.unflatten(variables), structure.unflatten(fixed)


def merge(variables: Vector, fixed: Any) -> Any:
    """Undo `split`."""
    if fixed is None:
        return variables

    def pick(variable: Any, other: Any) -> Any:
        if variable is not None:
            return variable
        return other.value if _is_constant(other) else other

    return jax.tree.map(pick, variables, fixed, is_leaf=lambda node: node is None)


def as_arrays(variables: Vector) -> Vector:
    """JAX arrays with firm dtypes, since a weak one would change type inside a loop."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), variables)


def _as_array(numbers: list[Any]) -> Any:
    try:
        array = np.asarray(numbers)
    except ValueError:  # ragged, so a pytree after all
        return numbers
    return numbers if array.dtype == object else array


def _mark(node: Any) -> Any:
    """Make the variables in `node` inexact arrays, and wrap what is no array at all."""
    # Beside a model's weights, integers and Python numbers are its settings and counters.
    is_model = any(_is_inexact(leaf) for leaf in jax.tree.leaves(node))

    def mark(leaf: Any) -> Any:
        if isinstance(leaf, ARRAY_TYPES):
            is_integer = jnp.issubdtype(leaf.dtype, jnp.integer)
            return leaf.astype(float) if is_integer and not is_model else leaf
        return np.asarray(leaf + 0.0) if _is_number(leaf) and not is_model else Constant(leaf)

    return jax.tree.map(mark, node)


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def _is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, ARRAY_TYPES) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _is_constant(node: Any) -> bool:
    return isinstance(node, Constant)
