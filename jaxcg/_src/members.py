"""The problems of a batch: one traced objective, with the arrays that differ between members."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src.iteration import Iteration
from jaxcg._src.solver import Setup
from jaxcg._src.vectors import Vector

Member = tuple[Vector, list[Any]]
"""A start, and the objective's parameters with None in place of the shared ones."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    """Problems that differ only in their starts and in some of the objective's parameters."""

    shared: Iteration
    """Its objective has None in place of each member's own parameters."""
    members: Member
    """Stacked along a leading axis."""

    @classmethod
    def trace(
        cls, setup: Setup, x: Vector, fixed: Any, args: tuple[Any, ...], axes: tuple[Any, ...]
    ) -> "Batch":
        """Trace the objective once. `axes` has an entry for each leaf of `args`."""
        leaves, structure = jax.tree.flatten(args)
        stacks = [
            None if axis is None else jnp.moveaxis(leaf, axis, 0)
            for leaf, axis in zip(leaves, axes, strict=True)
        ]

        def prepare(x: Vector, fixed: Any, rows: list[Any]) -> tuple[Iteration, Member]:
            iteration, x = setup.prepare(x, fixed, structure.unflatten(_fill(leaves, rows)))
            varying = set(map(id, jax.tree.leaves((fixed, rows))))
            parameters = iteration.objective.parameters
            own = [p if id(p) in varying else None for p in parameters]
            shared = [None if id(p) in varying else p for p in parameters]
            return _with_parameters(iteration, shared), (x, own)

        return cls(*jax.vmap(prepare, out_axes=(None, 0))(x, fixed, stacks))

    def __len__(self) -> int:
        return jax.tree.leaves(self.members)[0].shape[0]

    def problem(self, member: Member) -> tuple[Iteration, Vector]:
        """The iteration and the start of one member."""
        x, own = member
        return _with_parameters(self.shared, _fill(self.shared.objective.parameters, own)), x

    def vmap(self, function: Callable[..., Any], *stacks: Any) -> Any:
        """`function(iteration, x, *rows)` for every member at once."""
        return jax.vmap(lambda member, *rows: function(*self.problem(member), *rows))(
            self.members, *stacks
        )

    def take(self, indices: Array | slice) -> "Batch":
        return Batch(self.shared, jax.tree.map(lambda stack: stack[indices], self.members))


def leaf_axes(in_axes: Any, args: tuple[Any, ...]) -> tuple[int | None, ...]:
    """Spread `in_axes`, a prefix of `args`, over the leaves of `args`."""
    axes: list[int | None] = []

    def spread(axis: Any, subtree: Any) -> None:
        if isinstance(axis, bool) or not isinstance(axis, int | np.integer | None):
            raise TypeError(f"in_axes must hold only integers and None, got {axis!r}.")
        axes.extend([None if axis is None else int(axis)] * len(jax.tree.leaves(subtree)))

    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    try:
        jax.tree.map(spread, prefix, args, is_leaf=lambda node: node is None)
    except ValueError:
        raise ValueError(
            f"in_axes must be an integer, None, or have one entry for each of the {len(args)} args "
            f"(and none for x0s), as in jax.vmap. Got {in_axes!r}."
        ) from None
    return tuple(axes)


def count(starts: Any, args: tuple[Any, ...], axes: tuple[int | None, ...]) -> int:
    """The number of members. Raises unless every batched axis agrees."""
    start_sizes = _sizes("x0s", starts, (0,) * len(jax.tree.leaves(starts)))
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


def _sizes(name: str, tree: Any, axes: tuple[int | None, ...]) -> dict[str, int]:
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


def _fill(shared: list[Any], own: list[Any]) -> list[Any]:
    return [common if mine is None else mine for common, mine in zip(shared, own, strict=True)]


def _with_parameters(iteration: Iteration, parameters: list[Any]) -> Iteration:
    objective = dataclasses.replace(iteration.objective, parameters=parameters)
    return dataclasses.replace(iteration, objective=objective)
