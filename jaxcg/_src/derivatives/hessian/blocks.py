"""Limit the work that `vmap` does for a batch."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap


def at_most(width: int, function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for at most `width` values of its first operand at a time.

    It may close over no traced value. A batch that is explicitly sharded stays whole.
    """
    blocked = custom_vmap(function)

    @blocked.def_vmap
    def batch(size: int, is_batched: Any, *operands: Any) -> tuple[Any, Any]:
        structure: Any
        leaves, structure = jax.tree.flatten(operands)
        flags = jax.tree.leaves(is_batched)
        count = max(size, 1) if any(jax.tree.leaves(is_batched[0])) else 1
        is_sharded = any(any(jax.typeof(leaf).sharding.spec) for leaf in leaves)

        def in_turn(*operands: Any) -> Any:
            leaves = jax.tree.leaves(operands)

            def member(rows: dict[int, Array]) -> Any:
                return function(
                    *structure.unflatten([rows.get(i, v) for i, v in enumerate(leaves)])
                )

            own = {i: leaf for i, leaf in enumerate(leaves) if flags[i]}
            return lax.map(member, own, batch_size=width if width > 1 else None)

        together = jax.vmap(function, structure.unflatten([0 if flag else None for flag in flags]))
        # Wrapped again, for any vmap around this one.
        mapped = together if count <= width or is_sharded else in_turn
        output = at_most(max(width // count, 1), mapped)(*operands)
        return output, jax.tree.map(lambda _: True, output)

    return blocked
