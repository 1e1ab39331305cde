"""Read `in_axes`, and check that the batch axes agree."""

from typing import Any

import jax
import numpy as np

Axes = tuple[int | None, ...]
"""For each leaf of `args`, its batch axis, or None if the members share it."""


def leaf_axes(in_axes: Any, args: tuple[Any, ...]) -> Axes:
    """Spread `in_axes`, a prefix of `args`, over the leaves of `args`."""
    axes: list[int | None] = []

    def repeat_for_leaves(axis: Any, subtree: Any) -> None:
        if isinstance(axis, bool) or not isinstance(axis, int | np.integer | None):
            raise TypeError(f"in_axes must hold only integers and None, got {axis!r}.")
        axes.extend([None if axis is None else int(axis)] * len(jax.tree.leaves(subtree)))

    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        jax.tree.map(repeat_for_leaves, prefix, args, is_leaf=lambda node: node is None)
    except ValueError:
        raise ValueError(
            f"in_axes must be an integer, None, or have one entry for each of the {len(args)} args "
            f"(and none for x0s), as in jax.vmap. Got {in_axes!r}."
        ) from None
    return tuple(axes)


def count_members(x: Any, fixed: Any, args: tuple[Any, ...], axes: Axes) -> int:
    """The number of members. Raises unless every batched axis agrees."""
    start_sizes: dict[str, int] = {}
    for part in (x, fixed):
        start_sizes |= _sizes("x0s", part, (0,) * len(jax.tree.leaves(part)))
    arg_sizes = _sizes("args", args, axes)
    is_shared = set(start_sizes.values()) == {1} and arg_sizes
    sizes = set((arg_sizes if is_shared else start_sizes | arg_sizes).values())
    if len(sizes) > 1:
        listing = ", ".join(f"{name} has {n}" for name, n in (start_sizes | arg_sizes).items())
        raise ValueError(
            f"The batch axes differ in length: {listing}. Mark a shared argument with None in "
            "in_axes, and give a shared start a leading axis of length 1, as in x0[None]."
        )
    if sizes == {0}:
        raise ValueError("The batch is empty: it needs at least one problem.")
    return sizes.pop()


def _sizes(name: str, tree: Any, axes: Axes) -> dict[str, int]:
    sizes = {}
    for (path, leaf), axis in zip(jax.tree.leaves_with_path(tree), axes, strict=True):
        if axis is None:
            continue
        label, shape = name + jax.tree_util.keystr(path), getattr(leaf, "shape", ())
        if not -len(shape) <= axis < len(shape):
            remedy = "Mark a shared argument with None in in_axes."
            if name == "x0s":
                remedy = "Stack the starts along a leading axis; x0[None] shares one start."
            raise ValueError(f"{label} has shape {shape}, so no batch axis {axis}. {remedy}")
        sizes[label] = shape[axis]
    return sizes
