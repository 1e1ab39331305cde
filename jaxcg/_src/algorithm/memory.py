"""Quasi-Newton preconditioners `P`, learnt from pairs of a move `s` and the gradient's change `y`.

All kinds are BFGS approximations of the inverse Hessian, so `P y = s` for the newest pair.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

LARGEST_BOOST = 1e3


class Pair(NamedTuple):
    """One step's lesson about curvature, with the gradient `g` that it led to."""

    move: Vector
    change: Vector
    grad: Vector
    curvature: Array
    """s.y"""
    move_dot_grad: Array
    change_dot_grad: Array
    norm_squared: Array
    """g.g"""
    is_usable: Array
    """If false, the memory forgets everything instead."""
    step: Any = None
    """The move as a multiple of the search direction."""
    survey: Any = None
    """For a `Factor`."""
    is_difference: bool = True
    """Whether `y` is `g` less the latest gradient, so that its products follow from theirs."""


Base = Callable[[Vector], Vector]
"""The user's preconditioner, or the identity."""


class Shaped(NamedTuple):
    vector: Vector
    """P g"""
    squared: Array
    """g.Pg"""
    coordinates: Any = None
    """Of `vector`, in the basis of a `Factor`."""

    @classmethod
    def of(cls, vector: Vector, pair: Pair) -> "Shaped":
        return cls(vector, vectors.dot(pair.grad, vector, pair.curvature))


class Limited(NamedTuple):
    """The last m pairs in compact form (Byrd, Nocedal and Schnabel, 1994), in a ring buffer.

    With `B` the user's preconditioner, `Z = B Y`, `R` the triangle of `S'Y` whose moves are no
    newer than their changes, `D` its diagonal and `u = R^-1 S'g`:

        P g = scale (B g - Z u) + S R^-T (D u + scale (Y'Z u - Z'g))

    That is two passes over the pairs, where the two-loop recursion takes 4m small ones.
    """

    pairs: Vector
    """Each leaf stacks the m moves, then the m changes `Z`."""
    inverse: Array
    """R^-1. An empty slot has a zero row and column."""
    gram: Array
    """Y'Z"""
    curvatures: Array
    projection: Array
    """The pairs times the latest gradient. Its change gives the pairs times `y` for free."""
    learnt: Array
    """How many pairs have been stored, which tells the next slot."""

    @classmethod
    def empty(cls, grad: Vector, length: int, like: Array) -> "Limited":
        def stack(leaf: Array) -> Array:
            return lax.broadcast(vectors.zeros_like(leaf), (2 * length,))

        square = jnp.zeros((length, length), like.dtype)
        pairs = jax.tree.map(stack, vectors.widen(grad))
        return cls(
            pairs, square, square, square[0], jnp.zeros(2 * length, like.dtype), jnp.int32(0)
        )

    def update(self, pair: Pair, base: Base) -> tuple["Limited", Shaped]:
        """Learn `pair`, and shape its gradient."""
        length, grad = len(self.curvatures), pair.grad
        slot = lax.rem(self.learnt, jnp.int32(length))
        shaped_change = base(pair.change)
        change_squared = vectors.dot(pair.change, shaped_change, pair.curvature)

        def put(matrix: Array, line: Array, index: Array, axis: int = 0) -> Array:
            return lax.dynamic_update_index_in_dim(
                matrix, line, index, axis, allow_negative_indices=False
            )

        def store(rows: Array, move: Array, change: Array) -> Array:
            move, change = (jnp.where(pair.is_usable, row, 0) for row in (move, change))
            return put(put(rows, move, slot), change, slot + length)

        def cross(square: Array, row: Array, column: Array) -> Array:
            square, row, column = vectors.on_mesh_of(grad, (square, row, column))
            return jnp.where(pair.is_usable, put(put(square, row, slot), column, slot, axis=1), 0)

        pairs = jax.tree.map(store, self.pairs, pair.move, shaped_change)
        projection = _project(pairs, grad, pair.curvature)
        if pair.is_difference:
            of_change = projection - self.projection
        else:
            of_change = _project(pairs, pair.change, pair.curvature)
        moves_dot_change, changes_dot_change = jnp.split(of_change, 2)

        is_new = jnp.arange(length, dtype=jnp.int32) == slot
        older = times(self.inverse, jnp.where(is_new, 0, moves_dot_change))
        column = jnp.where(is_new, 1, -older) / pair.curvature
        inverse = cross(self.inverse, jnp.zeros_like(column), column)
        edge = jnp.where(is_new, change_squared, changes_dot_change)
        gram = cross(self.gram, edge, edge)
        curvatures = jnp.where(
            pair.is_usable, jnp.where(is_new, pair.curvature, self.curvatures), 0
        )

        scale = jnp.where(pair.is_usable, pair.curvature / change_squared, 1)
        moves_dot_grad, changes_dot_grad = jnp.split(projection, 2)
        u = times(inverse, moves_dot_grad)
        v = times(inverse, curvatures * u + scale * (times(gram, u) - changes_dot_grad), axis=0)
        correction = _combine(jnp.concatenate([v, -scale * u]), pairs)
        shaped = jax.tree.map(jnp.add, vectors.scale(scale, base(grad)), correction)
        memory = Limited(pairs, inverse, gram, curvatures, projection, self.learnt + 1)
        return memory, Shaped.of(shaped, pair)

    def rebase(self, grad: Vector) -> "Limited":
        """Make `grad` the latest gradient."""
        return self._replace(projection=_project(self.pairs, grad, self.projection))


class Dense(NamedTuple):
    """Every pair so far, in an n by n matrix. For small real problems on one device."""

    matrix: Array
    """Zero until the first pair."""

    @classmethod
    def empty(cls, grad: Vector, like: Array) -> "Dense":
        return cls(jnp.zeros((vectors.size(grad),) * 2, like.dtype))

    def update(self, pair: Pair, base: Base) -> tuple["Dense", Shaped]:
        """Learn `pair`, and shape its gradient. `base` is the identity."""
        dtype, grad = self.matrix.dtype, pair.grad
        s, y, g = (vectors.flatten(vector, dtype) for vector in (pair.move, pair.change, grad))
        # The first pair starts from this multiple of the identity.
        seed = jnp.where(self.matrix[0, 0] == 0, pair.curvature / jnp.sum(y * y), 0)
        image = times(self.matrix, y) + seed * y
        ratio = jnp.sum(y * image) / pair.curvature
        # BFGS is slow to enlarge a matrix that is too small, so scale it up (Al-Baali, 1998).
        boost = jnp.clip(1 / ratio, 1, LARGEST_BOOST)
        half = (0.5 * (1 + boost * ratio) * s - boost * image) / pair.curvature
        known = boost * (self.matrix + seed * jnp.eye(len(g), dtype=dtype))
        learnt = half[:, None] * s[None, :] + s[:, None] * half[None, :]
        matrix = jnp.where(pair.is_usable, known + learnt, 0)
        shaped = vectors.unflatten(jnp.where(pair.is_usable, times(matrix, g), g), grad)
        return Dense(matrix), Shaped.of(shaped, pair)


class Newest(NamedTuple):
    """The newest pair alone (Shanno, 1978). It is made of vectors that the solver holds anyway."""

    norm_squared: Array
    """Of the latest gradient."""

    def update(self, pair: Pair, base: Base) -> tuple["Newest", Shaped]:
        """Shape the gradient of `pair`. `base` is the identity."""
        if pair.is_difference:
            change_squared = 2 * pair.change_dot_grad + (self.norm_squared - pair.norm_squared)
        else:
            change_squared = vectors.dot(pair.change, pair.change, pair.curvature)
        is_usable = pair.is_usable & (change_squared > 0)
        scale = jnp.where(is_usable, pair.curvature / change_squared, 1)
        of_change = -pair.move_dot_grad / change_squared
        of_move = 2 * pair.move_dot_grad / pair.curvature - pair.change_dot_grad / change_squared
        learnt = jax.tree.map(
            lambda s, y: jnp.where(is_usable, s + y, 0),
            vectors.scale(of_move, pair.move),
            vectors.scale(of_change, pair.change),
        )
        overlap = of_move * pair.move_dot_grad + of_change * pair.change_dot_grad
        return Newest(pair.norm_squared), Shaped(
            jax.tree.map(jnp.add, vectors.scale(scale, pair.grad), learnt),
            scale * pair.norm_squared + jnp.where(is_usable, overlap, 0),
        )


def times(matrix: Array, vector: Array, axis: int = 1) -> Array:
    """The product over that `axis` of the matrix: 0 is the transpose's, with no copy."""
    if len(vector) <= 8:  # unlike a dot, this fuses with its neighbours
        return jnp.sum(matrix * jnp.expand_dims(vector, 1 - axis), axis=axis)
    return jnp.dot(*((matrix, vector) if axis else (vector, matrix)), precision="highest")


def _project(pairs: Vector, grad: Vector, like: Array) -> Array:
    def leaf(rows: Array, g: Array) -> Array:
        if any(jax.typeof(g).sharding.spec):  # a contraction over explicit axes is ambiguous
            return jnp.sum(rows * g[None], tuple(range(1, rows.ndim)))
        return jnp.tensordot(rows, g, g.ndim, precision="highest")

    parts = jax.tree.map(leaf, pairs, vectors.conjugate(grad))
    return vectors.total(jax.tree.leaves(parts), like)


def _combine(weights: Array, pairs: Vector) -> Vector:
    return jax.tree.map(
        lambda rows: jnp.tensordot(weights.astype(rows.dtype), rows, 1, precision="highest"), pairs
    )
