"""`Constraints`: the user's constraints as traced, with their entries gathered into rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.algorithm import lagrangian
from jaxcg._src.algorithm.box import Box
from jaxcg._src.algorithm.lagrangian import Rows, Standing
from jaxcg._src.core import constraint
from jaxcg._src.core.objective import Objective, Problem, traced
from jaxcg._src.core.state import Duals, Stage
from jaxcg._src.core.variables import merge
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector

Groups = tuple[Any, ...]
"""One vector of the entries of the small leaves, then each leaf that is large or sharded."""
# On a mesh with automatic axes a leaf's type does not show its sharding, so its size decides.
LARGE = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """The methods take a scalar `like`, which has the dtype and sharding of the solve's own."""

    function: Objective
    """From the variables to the values, in the structure of the user's `constraints`."""
    lower: list[Any]
    """For each leaf of the values."""
    upper: list[Any]
    multipliers: list[Any]
    """Those to start from."""
    ctol: Any
    is_forward: bool = dataclasses.field(metadata={"static": True})
    packing: Any = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def trace(
        cls, problem: Problem, request: constraint.Request, x: Vector, fixed: Any, args: Any
    ) -> "Constraints":
        function = traced(lambda x: problem.constraints(merge(x, fixed), *args)[1], x)
        lower, upper = (jax.tree.leaves([box[side] for box in request.limits]) for side in (0, 1))
        multipliers = constraint.starting_multipliers(request.multipliers, function.types)
        return cls(function, lower, upper, multipliers, request.ctol, problem.jac == "forward")

    @property
    def epsilon(self) -> float:
        kinds = jax.tree.leaves(self.function.types)
        return max(vectors.epsilon(kinds) if kinds else 0, self.function.product_epsilon)

    def gather(self, leaves: list[Any], like: Array) -> Groups:
        """`leaves` broadcast against those of the values."""
        whole, split = [jnp.zeros(0, like.dtype)], []
        for leaf, kind in zip(leaves, jax.tree.leaves(self.function.types), strict=True):
            full = vectors.zeros_of(kind).astype(like.dtype) + jnp.asarray(leaf, like.dtype)
            if _is_split(kind, like):
                split.append(full)
            else:
                whole.append(full.ravel())
        axes = vectors.varying_axes(like)
        return vectors.vary((jnp.concatenate(vectors.vary(whole, axes)), *split), axes)

    def scatter(self, groups: Groups, like: Array) -> Any:
        """Undo `gather`, into the structure of the values."""
        start, split = 0, iter(groups[1:])

        def take(kind: Any) -> Array:
            nonlocal start
            if _is_split(kind, like):
                return next(split)
            start += kind.size
            return groups[0][start - kind.size : start].reshape(kind.shape)

        return jax.tree.map(take, self.function.types)

    def limits(self, like: Array) -> Box:
        return Box(self.gather(self.lower, like), self.gather(self.upper, like))

    def are_active(self, multipliers: Groups, like: Array) -> Groups:
        """The equalities, and the inequalities that hold the answer back."""
        return tuple(
            (y != 0) | (a == b) for y, a, b in zip(multipliers, *self.limits(like), strict=True)
        )

    def stand(self, rows: Groups, like: Array) -> Groups:
        return tuple(map(lagrangian.stand, rows, *self.limits(like)))

    def pull(
        self, x: Vector, weigh: Callable[[Groups], Groups], like: Array
    ) -> tuple[Groups, Vector]:
        """The values, and the gradient of their sum with the weights that `weigh` gives them."""

        def evaluate(x: Vector) -> Groups:
            return self.gather(jax.tree.leaves(self.function(x)), like)

        x = x if self.packing is None else self.packing.unpack(x)
        if self.is_forward:
            weights = weigh(values := evaluate(x))
            problem = Problem(lambda x: vectors.dot(evaluate(x), weights, like), "forward")
            _, grad = problem.output_and_gradient(x, False, ())
        else:
            values, transpose = jax.vjp(evaluate, x)
            (grad,) = transpose(weigh(values))
        grad = vectors.conjugate(grad)
        return values, grad if self.packing is None else self.packing.pack(grad)

    def blank(self, x: Vector, fun: Array, like: Array) -> Duals:
        rows = map(lagrangian.blank, self.gather(self.multipliers, like), *self.limits(like))
        count, no = jnp.int32(0), like > 0
        return Duals(
            fun=fun,
            grad=vectors.zeros_like(x),
            rows=tuple(rows),
            anchor=x,
            anchor_value=like,
            anchor_norm=like,
            anchor_nit=count,
            slope=like,
            largest_slope=like,
            response=like,
            stage=count + Stage.UNMEASURED,
            event=count,
            probes=count,
            updates=count,
            stalls=count,
            retreats=count,
            lowerings=count,
            is_stale=no,
            is_walled=no,
        )

    def tolerances(self, duals: Duals, epsilon: float) -> Groups:
        """The gap that each row may keep in a success."""

        def of(rows: Rows) -> Array:
            if self.ctol is not None:
                return jnp.asarray(self.ctol, rows.value.dtype)
            aim, noise = lagrangian.tolerance(rows, epsilon), lagrangian.noise(rows, epsilon)
            return jnp.where(duals.stalls >= 2, noise, aim)

        return tuple(map(of, duals.rows))

    def report(self, duals: Duals, epsilon: float, like: Array) -> dict[str, Any]:
        """The fields of a `Result`."""
        now: tuple[Standing, ...] = self.stand(duals.rows, like)
        pairs = zip(now, self.tolerances(duals, epsilon), strict=True)
        return {
            "multipliers": self.scatter(tuple(part.estimate for part in now), like),
            "violation": functools.reduce(jnp.maximum, [_largest(p.violation, like) for p in now]),
            "_unmet": self.scatter(tuple(~(p.violation <= most) for p, most in pairs), like),
            "_penalties": tuple(rows.penalty for rows in duals.rows),
        }


def _is_split(kind: Any, like: Array) -> bool:
    is_large = isinstance(kind.size, int) and kind.size >= LARGE
    own_axes = kind.manual_axis_type.varying - vectors.varying_axes(like)
    return is_large or any(kind.sharding.spec) or bool(own_axes)


def _largest(values: Array, like: Array) -> Array:
    axes, most = vectors.varying_axes(values) - vectors.varying_axes(like), values.max(initial=0)
    return lax.pmax(most, tuple(axes)) if axes else most
