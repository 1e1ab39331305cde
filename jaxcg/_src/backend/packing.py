"""Let small leaves of a pytree share a vector, so that a program does not grow with their number.

Only neighbours share, so the unknowns keep their order, and a dense matrix over them its meaning.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._src.backend import barriers, single_kernel
from jaxcg._src.support import jax_internals, vectors
from jaxcg._src.support.vectors import Vector

# Past this many entries, copying a leaf in every trip costs more than its own operations do.
SMALL = 256
# A few leaves compile quickly as they are.
FEWEST_SAVED = 4
# From this many leaves in a vector on, a quick compile is worth more than the single kernel.
MANY = 64

Shape = tuple[int, ...]


class Packed(NamedTuple):
    """A vector with one array for each run of leaves."""

    runs: list[Array]


@dataclasses.dataclass(frozen=True)
class Packing:
    """How the leaves of pytrees like `x` are grouped. Leaves may be stacked along leading axes."""

    structure: Any
    runs: tuple[tuple[Shape, ...], ...]

    @classmethod
    def of(cls, x: Vector) -> "Packing | None":
        """None if too few leaves can share."""
        leaves, structure = jax.tree.flatten(x)
        # Where the partitioner may yet split a leaf, only a single number is sure to stay whole.
        limit = SMALL if single_kernel.is_local() else 1

        def kind(leaf: Array) -> Hashable:
            is_whole = leaf.size <= limit and not any(jax.typeof(leaf).sharding.spec)
            # A dense matrix takes each complex leaf's real part before its imaginary part.
            can_share = is_whole and not jnp.iscomplexobj(leaf)
            return (leaf.dtype, vectors.varying_axes(leaf)) if can_share else object()

        runs = tuple(tuple(map(jnp.shape, run)) for _, run in itertools.groupby(leaves, kind))
        return cls(structure, runs) if len(leaves) - len(runs) >= FEWEST_SAVED else None

    def pack(self, vector: Vector) -> Packed:
        leaves = iter(self.structure.flatten_up_to(vector))
        return Packed([_join(list(itertools.islice(leaves, len(run))), run) for run in self.runs])

    def pack_broadcast(self, vector: Vector) -> Packed:
        """`pack`, for leaves that only broadcast to those of `x`. One that is alone stays so."""
        leaves = iter(self.structure.flatten_up_to(vector))
        full = [
            jnp.broadcast_to(next(leaves), shape) if len(run) > 1 else next(leaves)
            for run in self.runs
            for shape in run
        ]
        return self.pack(self.structure.unflatten(full))

    def unpack(self, packed: Packed) -> Vector:
        parts = map(_part, packed.runs, self.runs)
        return self.structure.unflatten(itertools.chain.from_iterable(parts))

    def pack_within(self, record: Any) -> Any:
        """`record`, with each pytree in it that is like `x` packed."""

        def is_vector(node: Any) -> bool:
            return jax.tree.structure(node) == self.structure

        return jax.tree.map(
            lambda node: self.pack(node) if is_vector(node) else node, record, is_leaf=is_vector
        )

    def unpack_within(self, record: Any) -> Any:
        def is_packed(node: Any) -> bool:
            return isinstance(node, Packed)

        return jax.tree.map(
            lambda node: self.unpack(node) if is_packed(node) else node, record, is_leaf=is_packed
        )


def _join(leaves: list[Array], shapes: tuple[Shape, ...]) -> Array:
    if len(leaves) == 1:
        return leaves[0]
    stack = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
    rows = [leaf.reshape(*stack, math.prod(s)) for leaf, s in zip(leaves, shapes, strict=True)]
    return jnp.concatenate(rows, axis=-1)


def _part(run: Array, shapes: tuple[Shape, ...]) -> list[Array]:
    if len(shapes) == 1:
        return [run]
    at_once = functools.partial(_split, shapes)
    if len(shapes) < MANY or not jax_internals.IS_TESTED or not single_kernel.is_local():
        return at_once(run)
    by_index = functools.partial(_split_by_index, shapes)
    return lax.platform_dependent(run, cpu=by_index, default=at_once)


def _split(shapes: tuple[Shape, ...], run: Array) -> list[Array]:
    rows = lax.split(run, list(map(math.prod, shapes)), run.ndim - 1)
    return [row.reshape((*run.shape[:-1], *s)) for row, s in zip(rows, shapes, strict=True)]


def _split_by_index(shapes: tuple[Shape, ...], run: Array) -> list[Array]:
    """`_split`, with the offsets hidden from XLA.

    On a CPU it generates code for every slice, and for whatever reads one, unless they are alike.
    """

    def take(run: Array, offset: Array, shape: Shape) -> Array:
        size, axis = math.prod(shape), run.ndim - 1
        row = lax.dynamic_slice_in_dim(run, offset, size, axis, allow_negative_indices=False)
        return row.reshape((*run.shape[:-1], *shape))

    @jax.jit
    def split(run: Array, offsets: list[Array]) -> list[Array]:
        return [take(run, *leaf) for leaf in zip(offsets, shapes, strict=True)]

    offsets = np.cumsum([0, *map(math.prod, shapes[:-1])], dtype=np.int32)
    return barriers.keep_call(split(run, lax.optimization_barrier(list(offsets))))
