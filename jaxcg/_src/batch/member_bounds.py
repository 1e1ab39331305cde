"""Bounds in a batch. They broadcast against `x0s`, so each is shared or has a row per member."""

from typing import Any

import jax
import numpy as np

from jaxcg._src.algorithm.box import Box
from jaxcg._src.core import bounds
from jaxcg._src.support.vectors import Vector


def count_members(x: Vector, lower: Any, upper: Any) -> int:
    """The number of members, where nothing but the bounds can tell them apart."""
    sizes = [1]
    for side, bound in (("lower", lower), ("upper", upper)):
        shapes = map(_shape, bounds.per_leaf(bound, x, side, "x0s"))
        pairs = zip(shapes, jax.tree.leaves(x), strict=True)
        sizes += [shape[0] for shape, stack in pairs if len(shape) == stack.ndim]
    return max(sizes)


def read(x: Vector, lower: Any, upper: Any, size: int) -> Box | None:
    """The box of all `size` members at once."""
    if lower is None and upper is None:
        return None
    stacks = jax.tree.map(lambda v: jax.ShapeDtypeStruct((size, *v.shape[1:]), v.dtype), x)
    return bounds.read(stacks, lower, upper, "x0s")


def split(box: Box | None, x: Vector) -> tuple[Box | None, Box | None]:
    """The shared bounds and the members' own. Each box has None where the other has a leaf."""
    if box is None:
        return None, None

    def own(bound: Any, stack: Any) -> Any:
        return bound if bound.ndim == stack.ndim and len(bound) > 1 else None

    def shared(bound: Any, stack: Any) -> Any:
        if bound.ndim < stack.ndim:
            return bound
        return bound[0] if len(bound) == 1 else None

    def pick(part: Any) -> Box:
        return Box(*(jax.tree.map(part, side, x) for side in box))

    return pick(shared), pick(own)


def _shape(bound: Any) -> tuple[int, ...]:
    """NumPy cannot measure a list that holds tracers."""
    if isinstance(bound, list | tuple) and bound:
        return (len(bound), *_shape(bound[0]))
    return np.shape(bound)
