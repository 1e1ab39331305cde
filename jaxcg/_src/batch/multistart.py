"""`multistart`: one problem from many starts, and the distinct minima that they reach."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src.batch.minimize import minimize_batch
from jaxcg._src.core import variables
from jaxcg._src.core.result import Result
from jaxcg._src.support import debugging


class Minimum(NamedTuple):
    """A local minimum: its value, its place, and how many starts converged to it."""

    fun: float
    x: Any
    count: int  # type: ignore[assignment]


class Multistart(NamedTuple):
    """What `multistart` found: a pytree of arrays.

    Attributes:
        best: The `Result` of the converged start with the lowest value. If none converged, that
            of the lowest finite value, and its status says why it is no success.
        results: Every start's `Result`, along a leading axis.
    """

    best: Result
    results: Result

    def minima(self, *, xtol: float = 1e-3, ftol: float = 1e-6) -> list[Minimum]:
        """The distinct points that starts converged to, lowest first. Call it outside `jit`.

        A result counts towards the lowest minimum whose value is within `ftol * max(1, |f|)` of
        its own and whose every coordinate is within `xtol`. With `xtol=math.inf`, minima are told
        apart by value alone, which suits an objective with symmetries.
        """
        for name, tolerance in (("xtol", xtol), ("ftol", ftol)):
            if not tolerance >= 0:
                raise ValueError(f"{name} must be at least 0, got {tolerance}.")
        if isinstance(self.results.status, jax.core.Tracer):
            raise TypeError("minima needs concrete values: return the Multistart from jit first.")
        if self.results.status.ndim != 1:
            raise ValueError("minima takes one multistart at a time: index the vmapped ones first.")
        converged = np.flatnonzero(_to_host(self.results.success))
        values = _to_host(self.results.fun).astype(float)
        order = converged[np.argsort(values[converged], kind="stable")]
        x = _map_arrays(_to_host, self.results.x)
        groups = _group(values[order], _coordinates(x)[order], xtol, ftol)
        return [
            Minimum(float(values[order[first]]), _row(x, order[first]), count)
            for first, count in groups
        ]


def multistart(fun: Callable[..., Any], x0s: Any, args: Any = (), **options: Any) -> Multistart:
    """Minimise `fun(x, *args)` from each start in `x0s`. The options are `minimize_batch`'s.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> starts = jaxcg.sobol_starts([-2.0], [2.0], 16)
        >>> found = jaxcg.multistart(lambda x: jnp.sum((x**2 - 1) ** 2 + x / 4), starts)
        >>> [round(float(minimum.x[0]), 2) for minimum in found.minima()]
        [-1.03, 0.97]
    """
    results = minimize_batch(fun, x0s, args, **options)
    stacks = [leaf for leaf in jax.tree.leaves(results) if isinstance(leaf, variables.ARRAY_TYPES)]
    rows = iter(_best_rows(stacks, results.fun, results.success))
    return Multistart(_map_arrays(lambda _: next(rows), results), results)


def sobol_starts(lower: Any, upper: Any, count: int, seed: int = 0) -> Array:
    """`count` starts that fill the box from `lower` to `upper`: a scrambled Sobol' sequence.

    The bounds are broadcast together to the shape of one start. A power of two is the most even
    `count`, and a larger one with the same seed begins with the same starts.
    """
    from scipy.stats import qmc  # slow to import

    lower, upper = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
    if not (lower.size and np.all(np.isfinite(lower) & np.isfinite(upper) & (lower <= upper))):
        raise ValueError(f"The box needs finite bounds, lower <= upper, got {lower} and {upper}.")
    if not isinstance(count, numbers.Integral) or count < 1:
        raise ValueError(f"count must be a positive integer, got {count!r}.")
    # SciPy warns about any other count than a power of two.
    unit = qmc.Sobol(lower.size, seed=seed).random_base2(int(count - 1).bit_length())[:count]
    return jnp.asarray(lower + unit.reshape(count, *lower.shape) * (upper - lower))


@debugging.unchecked
@jax.jit
def _best_rows(stacks: list[Array], values: Array, converged: Array) -> list[Array]:
    eligible = jnp.where(jnp.any(converged), converged, jnp.isfinite(values))
    best = jnp.argmin(jnp.where(eligible, values, jnp.inf))

    def row(stack: Array) -> Array:
        if not any(jax.typeof(stack).sharding.spec):
            return stack[best]
        # An explicitly sharded axis cannot be indexed, but it can be summed over.
        is_best = jnp.arange(len(stack)).reshape(-1, *[1] * (stack.ndim - 1)) == best
        return jnp.sum(stack, axis=0, where=is_best).astype(stack.dtype)

    return [row(stack) for stack in stacks]


def _map_arrays(function: Callable[[Any], Any], tree: Any) -> Any:
    """A model's other leaves, such as its activation function, pass through."""
    return jax.tree.map(lambda v: function(v) if isinstance(v, variables.ARRAY_TYPES) else v, tree)


def _row(tree: Any, index: int) -> Any:
    return _map_arrays(lambda stack: stack[index], tree)


def _to_host(array: Any) -> np.ndarray:
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        from jax.experimental import multihost_utils  # experimental, so not needed to import jaxcg

        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def _coordinates(x: Any) -> np.ndarray:
    """A real matrix with a row for each start."""
    leaves = jax.tree.leaves(variables.split(x)[0])
    parts = [p for v in leaves for p in ((v.real, v.imag) if np.iscomplexobj(v) else (v,))]
    return np.hstack([part.reshape(len(part), -1).astype(float) for part in parts])


def _group(
    values: np.ndarray, points: np.ndarray, xtol: float, ftol: float
) -> list[tuple[int, int]]:
    """The first row and the size of each group. The rows are in order of value."""
    ends = np.searchsorted(values, values + ftol * np.maximum(1, np.abs(values)), side="right")
    # Where many minima share a value, the neighbours along one coordinate are the fewer to test.
    key = points[:, np.argmax(np.ptp(points, axis=0))] if len(points) else values
    by_key = np.argsort(key)
    lefts = np.searchsorted(key[by_key], key - xtol, side="left")
    rights = np.searchsorted(key[by_key], key + xtol, side="right")
    is_free, groups = np.ones(len(values), bool), []
    for first, (end, left, right) in enumerate(zip(ends, lefts, rights, strict=True)):
        if not is_free[first]:
            continue
        near = np.arange(first, end) if end - first <= right - left else by_key[left:right]
        near = near[is_free[near] & (near < end)]
        near = near[np.all(np.abs(points[near] - points[first]) <= xtol, axis=1)]
        is_free[near] = False
        groups.append((first, len(near)))
    return groups
