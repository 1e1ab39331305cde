"""Identities that steer XLA: each returns what it is given."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.support import jax_internals, vectors
from jaxcg._src.support.vectors import Vector

Tree = TypeVar("Tree")

# Past this many unknowns, a spare copy of a vector is worth avoiding.
CHEAP_TO_COPY = 1000


def compute_once(tree: Tree) -> Tree:
    """XLA would otherwise compute `tree` again for every use, and may round it differently."""
    return lax.optimization_barrier(tree)


def keep_call(results: Tree) -> Tree:
    """Keep the `jit` that gave `results` a call of its own. Only on a JAX that is tested.

    JAX 0.10 fuses across an optimization barrier, but not across a call.
    """
    return jax_internals.set_xla_metadata(results, inlineable="false")


def select_after(reader: Vector, condition: Array, new: Vector, old: Vector, like: Array) -> Vector:
    """`vectors.select(condition, new, old)`, made to wait for `reader`, which reads `old`.

    Unless XLA sees that the reading comes first, it sets a copy aside before it overwrites `old`.
    """
    is_whole = jax.device_count() == 1 and not vectors.is_split(new, like)
    if vectors.size(new) <= CHEAP_TO_COPY or not is_whole:
        return vectors.select(condition, new, old)

    def wait(reader: Array, new: Array, old: Array) -> Any:
        first = reader.ravel()[:1]
        always = jnp.all((first == first) | (first != first))
        return lax.select(condition & always, new, old)

    return jax.tree.map(wait, reader, new, old)
