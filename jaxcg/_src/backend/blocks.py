"""A `vmap` of bounded memory: a batch whose arrays would be too large goes a block at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxcg._src.support import jax_internals, jaxprs

Program = Callable[..., list[Array]]

# The most elements in one array of a block, for each device. A solve holds a few such at once.
CPU_ELEMENTS = 2**23
ACCELERATOR_ELEMENTS = 2**25


class Axis(NamedTuple):
    """One `vmap`, over the leading axis."""

    is_batched: tuple[bool, ...]
    """For each input."""
    spmd_name: Any


def vmap(program: Program, axis: Axis, most_elements: int) -> Program:
    """`jax.vmap(program)`, with no array larger than `most_elements`, an input or a result."""

    def batched(*inputs: Array) -> list[Array]:
        stacks = {i: stack for i, stack in enumerate(inputs) if axis.is_batched[i]}

        def member(rows: dict[int, Array]) -> list[Array]:
            return program(*(rows.get(i, shared) for i, shared in enumerate(inputs)))

        at_once = jax.vmap(member, spmd_axis_name=axis.spmd_name)
        size = next(iter(stacks.values())).shape[0]
        if jax.export.is_symbolic_dim(size):
            return at_once(stacks)
        consts, jaxpr, _ = jaxprs.trace(at_once, stacks)
        shares = math.gcd(size, max(map(_count_devices, inputs)))
        ends: list[Any] = [*inputs, *(variable.aval for variable in jaxpr.outvars)]
        allowed = max(most_elements * shares, *map(count_elements, ends))
        largest = largest_array(jaxpr)
        if largest <= allowed:
            return jax_internals.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(stacks))
        width = size // shares * allowed // largest

        def in_turn(share: dict[int, Array]) -> list[Array]:
            return lax.map(member, share, batch_size=width if width > 1 else None)

        if shares == 1:
            return in_turn(stacks)
        # If the batch is sharded, every device then has a part of each block.
        divided = jax.tree.map(lambda v: v.reshape(shares, size // shares, *v.shape[1:]), stacks)
        outputs = jax.vmap(in_turn, spmd_axis_name=axis.spmd_name)(divided)
        return [lax.collapse(output, 0, 2) for output in outputs]

    return batched


def largest_array(jaxpr: Any) -> int:
    """The number of elements in the largest array that `jaxpr` computes."""
    results = (v.aval for equation in jaxprs.equations(jaxpr) for v in equation.outvars)
    return max(map(count_elements, results), default=1)


def count_elements(array: Any) -> int:
    """An axis whose length is a symbol, as in an export, counts as 1."""
    sides = getattr(array, "shape", ())
    return math.prod(side for side in sides if not jax.export.is_symbolic_dim(side))


def _count_devices(array: Array) -> int:
    """Over how many devices `array` may be spread."""
    mesh = jax.typeof(array).sharding.mesh
    return math.prod(size for name, size in mesh.shape.items() if name not in mesh.manual_axes)
