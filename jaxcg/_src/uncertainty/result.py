"""`Uncertainty`: what `uncertainty` returns, and how it prints."""

import collections
import dataclasses
import enum
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._src.support.members import Members

PRINTED_ROWS = 40


class Flag(enum.IntEnum):
    """Why an unknown has the error that it has."""

    OK = 0
    FIXED = 1
    ON_BOUND = 2
    UNDETERMINED = 3
    SOLVE_FAILED = 4
    NOT_A_MINIMUM = 5
    IMPRECISE = 6
    TOO_FEW_OBSERVATIONS = 7


_NOTES = {
    Flag.OK: "",
    Flag.FIXED: "fixed",
    Flag.ON_BOUND: "on a bound",
    Flag.UNDETERMINED: "undetermined",
    Flag.SOLVE_FAILED: "solve failed",
    Flag.NOT_A_MINIMUM: "not a minimum",
    Flag.IMPRECISE: "imprecise Hessian",
    Flag.TOO_FEW_OBSERVATIONS: "too few observations",
}
_ADVICE = {
    Flag.SOLVE_FAILED: "The result's message says why the solve failed.",
    Flag.NOT_A_MINIMUM: "Pass the fun, args, bounds and constraints of the solve. If you did, "
    "solve again without tol.",
    Flag.IMPRECISE: "The Hessian is not finite, or is lost in rounding. Try float64, or centre "
    "the data.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Uncertainty(Members):
    """The standard errors of a fit: a pytree of arrays, which prints as a table.

    For a batch each has a leading axis, and indexing picks members as it does in a `Result`.

    Attributes:
        x: The fitted values, with None for each leaf that was only passed through.
        errors: Their standard errors, shaped like `x`.
        flags: A `Flag` code for each, shaped like `x`.
        covariance: In the order of `ravel_pytree(x)`.
        correlation: Likewise. NaN unless both unknowns are flagged `OK`.
    """

    x: Any
    errors: Any
    flags: Any
    covariance: Array
    correlation: Array

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.covariance.shape[:-2]

    def __getitem__(self, index: Any) -> "Uncertainty":
        if isinstance(index, str):
            raise TypeError(f"An index picks members of a batch. Use .errors[{index!r}].")
        return super().__getitem__(index)

    def __repr__(self) -> str:
        if not all(map(_is_readable, [self.covariance, *jax.tree.leaves(self)])):
            return f"Uncertainty({vars(self)})"
        *batch, _, n = self.covariance.shape
        size = math.prod(batch)
        values, errors, flags = (
            np.hstack([np.reshape(v, (size, math.prod(v.shape[len(batch) :]))) for v in leaves]).T
            for leaves in jax.device_get([*map(jax.tree.leaves, (self.x, self.errors, self.flags))])
        )
        header = ["", "median value", "median error", ""] if batch else ["", "value", "error", ""]
        names = zip(range(PRINTED_ROWS), self._names(len(batch)), strict=False)
        describe = _of_batch if batch else _of_fit
        rows = [header, *([name, *describe(values[i], errors[i], flags[i])] for i, name in names)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"{size} fits"] * bool(batch)
        lines += [
            f"{name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}  {note}".rstrip()
            for name, value, error, note in rows
        ]
        lines += [f"and {n - PRINTED_ROWS} more"] * (n > PRINTED_ROWS)
        return "\n".join(lines + [text for flag, text in _ADVICE.items() if (flags == flag).any()])

    def _names(self, batch_axes: int) -> Iterator[str]:
        for path, leaf in jax.tree.leaves_with_path(self.x):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            if not path or isinstance(path[0], jax.tree_util.SequenceKey):
                name = "x" + jax.tree_util.keystr(path)
            for place in np.ndindex(leaf.shape[batch_axes:]):
                yield name + str(list(place) or "")


def _is_readable(leaf: Any) -> bool:
    is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    if not is_array or isinstance(leaf, jax.core.Tracer):
        return False
    return getattr(leaf, "is_fully_addressable", True) or leaf.is_fully_replicated


def _of_fit(values: np.ndarray, errors: np.ndarray, flags: np.ndarray) -> list[str]:
    return [*_rounded(float(values[0]), float(errors[0])), _NOTES[Flag(flags[0])]]


def _of_batch(values: np.ndarray, errors: np.ndarray, flags: np.ndarray) -> list[str]:
    """The medians are of the members that have an error."""
    has_error = np.isfinite(errors)
    medians = [np.median(v[has_error]) if has_error.any() else math.nan for v in (values, errors)]
    counts = collections.Counter(flags[flags != Flag.OK].tolist()).most_common()
    notes = ", ".join(f"{count} {_NOTES[Flag(code)]}" for code, count in counts)
    return [*_rounded(*map(float, medians)), notes]


def _rounded(value: float, error: float) -> tuple[str, str]:
    """Two figures of the error, and the value to the same decimal place."""
    if not 0 < error < math.inf:
        return f"{value:.6g}", f"{error:g}"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    if -8 <= last <= 3:
        return f"{value:z.{max(-last, 0)}f}", f"{error:.{max(-last, 0)}f}"
    first = int(f"{value:e}".partition("e")[2])
    return f"{value:.{min(max(first - last, 1), 16)}e}", f"{error:.1e}"
