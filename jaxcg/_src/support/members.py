"""`Members`: indexing for a pytree whose arrays may have a batch's leading axes."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np

ARRAY = jax.Array | np.ndarray | np.generic


class Members:
    @property
    def _batch_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def __len__(self) -> int:
        if not self._batch_shape:
            raise TypeError(
                f"This {type(self).__name__} is of one solve, so it has no members to count, index "
                "or unpack. Read its fields by name, as in result.x."
            )
        return self._batch_shape[0]

    def __bool__(self) -> bool:
        """Else Python would ask for the length."""
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        if isinstance(index, str):
            raise TypeError(f"An index picks members of a batch. For a field, use result.{index}.")
        len(self)  # raises for one solve
        shape, parts = self._batch_shape, index if isinstance(index, tuple) else (index,)
        parts = tuple(np.asarray(p, None if p else int) if type(p) is list else p for p in parts)
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            # JAX would clamp an index that is out of range, where NumPy raises.
            np.broadcast_to(0, shape)[parts]

        def pick(stack: Any) -> Any:
            if not isinstance(stack, ARRAY):  # such as a model's activation function
                return stack
            if isinstance(stack, jax.Array) and any(jax.typeof(stack).sharding.spec):
                stack = jax.device_get(stack)  # an explicitly sharded axis cannot be indexed
            return stack[*parts, *[slice(None)] * (stack.ndim - len(shape))]

        picked: Self = jax.tree.map(pick, self)
        return picked
