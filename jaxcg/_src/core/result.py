"""`Result`: what a solve returns."""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src.algorithm.box import Box
from jaxcg._src.algorithm.status import Status, template


class _Fields(NamedTuple):
    x: Any
    fun: Array
    jac: Any
    aux: Any
    nit: Array
    nfev: Array
    status: Array
    tol: Array
    history: Any = None


class Result(_Fields):
    """The outcome of a solve: a pytree of arrays, with a leading axis for a batch.

    Attributes:
        x: The final point, with the structure and dtypes of `x0`.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it.
        aux: The auxiliary output at `x`, or None.
        nit: The number of accepted steps.
        nfev: The number of evaluations of the objective with its gradient.
        status: A `Status` code.
        tol: The threshold for the gradient's norm. If the default test passed at a larger norm,
            it is just above that norm.
        history: The recorded iterations, or None.
    """

    # For the message alone. It is no field, so a result that passes through `jit` loses it.
    _box: Box | None = None

    @property
    def success(self) -> Array:
        """Whether `x` and `fun` are finite and the stopping test passed."""
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> str:
        """The cause, its numbers and what to try. For a batch, a line for each status."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message needs concrete values: return the Result from jit first.")
        if not all(map(_is_here, jax.tree.leaves(self))):
            # Gathering it here would hang a print that only one process makes.
            return "The result is spread over processes. Read status, or use process_allgather."
        statuses = np.asarray(self.status)
        if statuses.ndim == 0:
            return self._describe(())
        lines = []
        for code, count in collections.Counter(statuses.ravel().tolist()).most_common():
            first = tuple(np.argwhere(statuses == code)[0].tolist())
            lines.append(
                f"{count} of {statuses.size} {Status(code).name}, such as {list(first)}. "
                + self._describe(first)
            )
        return "\n".join(lines)

    def _describe(self, member: tuple[int, ...]) -> str:
        leaves = [np.asarray(leaf)[member] for leaf in jax.tree.leaves(self._tested_gradient())]
        sizes = np.concatenate([np.abs(leaf).astype(float).ravel() for leaf in leaves])
        fun, nit, nfev, status, tol = (
            np.asarray(field)[member]
            for field in (self.fun, self.nit, self.nfev, self.status, self.tol)
        )
        coarsest = max((jnp.finfo(leaf.dtype) for leaf in [*leaves, fun]), key=lambda i: i.eps)
        remedy = "loosen tol, set rtol or rescale the problem"
        if coarsest.bits < 64:
            remedy = "loosen tol, set rtol, or use float64 (jax_enable_x64 and a float64 x0)"
        norm = np.hypot.reduce(sizes)
        return template(Status(status), norm, float(tol)).format(
            norm=norm,
            fun=float(fun),
            tol=float(tol),
            nit=nit,
            nfev=nfev,
            dtype=coarsest.dtype,
            remedy=remedy,
        )

    def _tested_gradient(self) -> Any:
        if self._box is None:
            return self.jac
        x = jax.tree.map(lambda g, x: None if g is None else x, self.jac, self.x, is_leaf=_is_none)
        with jax.ensure_compile_time_eval():
            return self._box.free(x, self.jac)

    def __getstate__(self) -> None:
        """A pickle holds the fields alone."""

    def __repr__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or not isinstance(
            self.status, jax.Array | np.ndarray | np.integer
        ):
            return f"Result({self._asdict()})"
        status = Status(int(self.status)).name if self.status.ndim == 0 else _brief(self.status)
        rows = {"status": status, "message": self.message}
        rows |= {name: _brief(getattr(self, name)) for name in ("fun", "x", "nit", "nfev")}
        return "\n".join(
            f"{name:>7}: " + text.replace("\n", "\n" + 9 * " ") for name, text in rows.items()
        )


def with_bounds(result: Result, box: Box | None) -> Result:
    """`result`, whose message is to leave out the part of the gradient that `box` holds."""
    if box is not None and not isinstance(result.status, jax.core.Tracer):
        result._box = box
    return result


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _is_here(array: Any) -> bool:
    return getattr(array, "is_fully_addressable", True) or array.is_fully_replicated


def _brief(tree: Any) -> str:
    if isinstance(tree, jax.Array | np.ndarray | np.generic):
        if not _is_here(tree) or (tree.ndim > 1 and tree.size > 8):
            return f"{tree.dtype}{list(tree.shape)}"
        return np.array2string(np.asarray(tree), precision=6, threshold=8, edgeitems=2)
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "size")]
    return f"{type(tree).__name__} of {len(arrays)} arrays, {sum(a.size for a in arrays)} numbers"
