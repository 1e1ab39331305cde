"""`Result`: what a solve returns."""

import collections
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._src.algorithm.status import Report, Status, explain
from jaxcg._src.support import debugging, tables
from jaxcg._src.support.members import ARRAY, Members

PRINTED_LEAVES = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Result(Members):
    """The outcome of a solve: a pytree of arrays.

    For a batch each has a leading axis, and `results[i]` is a member. A slice, a mask or an array
    of indices picks several.

    Attributes:
        x: The final point, with the structure and dtypes of `x0`.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it.
        aux: The auxiliary output at `x`, or None.
        nit: The number of accepted steps.
        nfev: The number of evaluations of the objective with its gradient.
        status: A `Status` code.
        history: The recorded iterations, or None.
        multipliers: In the structure of `constraints`, and positive at an upper limit. Or None.
        violation: The most by which a constraint is outside its limits, or None.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    nit: Array
    nfev: Array
    status: Array
    _report: Array
    """A `Report` along the last axis. Each array that `jit` returns slows a tiny solve by 2%."""
    history: Any = None
    # A new field goes last, with a default, which a pickle that lacks the field then gets.
    _idle: Any = None
    """A mask like `jac`, of the unknowns that the message of a plateau names."""
    multipliers: Any = None
    violation: Any = None
    _unmet: Any = None
    """A mask like `multipliers`, of the constraints that a message names."""
    _penalties: Any = None
    """For the derivatives."""

    def __new__(cls, *values: Any, **named: Any) -> "Result":
        """In place of `__init__`, which a frozen class makes slow and pickles do not call."""
        if values:  # pickled as a tuple, with tol in the place of the report
            named = dict(zip(cls.__dataclass_fields__, values, strict=False))
            named["_report"] = np.expand_dims(named["_report"], -1)
        if not named.keys() <= cls.__dataclass_fields__.keys():
            raise TypeError(f"Result cannot set {named.keys() - cls.__dataclass_fields__.keys()}.")
        self = object.__new__(cls)
        object.__setattr__(self, "__dict__", named)
        return self

    @property
    def tol(self) -> Array:
        """The threshold for the gradient's norm. A success is within it, whichever test passed."""
        return self._report[..., 0]

    @property
    def success(self) -> Array:
        """Whether `x` and `fun` are finite and the stopping test passed."""
        return self.status == Status.SUCCESS.value

    @property
    def message(self) -> str:
        """The cause, its numbers and what to try. For a batch, a line for each status."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message needs concrete values: return the Result from jit first.")
        if not _is_here(self.status):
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
        def read(name: str) -> Any:
            return np.asarray(getattr(self, name))[member].tolist()

        precisions = (jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves((self.jac, self.fun)))
        status, is_constrained = Status(read("status")), self.violation is not None
        return explain(
            status,
            Report(*read("_report")),
            max(precisions, key=lambda precision: precision.eps),
            idle=_name(self._idle, "x", member) or "some unknowns"
            if status == Status.PLATEAU
            else "",
            unmet=_name(self._unmet, "constraints", member),
            violation=read("violation") if is_constrained else None,
            **{name: read(name) for name in ("fun", "nit", "nfev")},
        )

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.status)

    def __repr__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or not isinstance(self.status, ARRAY):
            return f"Result({ {k: v for k, v in vars(self).items() if not k.startswith('_')} })"
        status = Status(int(self.status)).name if self.status.ndim == 0 else _brief(self.status)
        rows = {"status": status, "message": self.message}
        rows |= {name: _brief(getattr(self, name)) for name in ("fun", "x", "nit", "nfev")}
        return "\n".join(
            f"{name:>7}: " + text.replace("\n", "\n" + 9 * " ") for name, text in rows.items()
        )


def with_cause(result: Result, args: tuple[Any, ...]) -> Result:
    """`result`, noting an argument that holds a NaN, for the message of a start that fails.

    Only data on the host is searched, so that the call waits for no device.
    """
    for place, arg in enumerate(args):
        if any(map(_has_nan, jax.tree.leaves(arg))):
            if isinstance(result.status, jax.core.Tracer) or not _is_here(result.status):
                break
            is_column = np.array(Report._fields) == "nan_argument"
            is_column = is_column.reshape(*[1] * result.status.ndim, -1)
            report = debugging.unchecked(jnp.where)(is_column, place, result._report)
            return dataclasses.replace(result, _report=report)
    return result


def _name(masks: Any, root: str, member: tuple[int, ...]) -> str:
    """The first few entries that are marked."""
    names, count = [], 0
    for path, mask in jax.tree.leaves_with_path(masks):
        places = np.argwhere(np.asarray(mask)[member]) if _is_here(mask) else np.zeros(0)
        label, count = root + jax.tree_util.keystr(path), count + len(places)
        names += [label + str(place or "") for place in places[:PRINTED_LEAVES].tolist()]
    more = f" and {count - PRINTED_LEAVES} more" if count > PRINTED_LEAVES else ""
    return ", ".join(names[:PRINTED_LEAVES]) + more


def _has_nan(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.inexact | float):
        return np.result_type(leaf).kind in "fc" and bool(np.isnan(leaf).any())
    return tables.is_table(leaf) and leaf.isna().to_numpy().any()


def _is_here(array: Any) -> bool:
    return getattr(array, "is_fully_addressable", True) or array.is_fully_replicated


def _brief(tree: Any) -> str:
    """An array's values, or a line for each array of a pytree, with its name."""
    if isinstance(tree, ARRAY):
        is_key = jnp.issubdtype(tree.dtype, jax.dtypes.extended)
        if is_key or not _is_here(tree) or (tree.ndim > 1 and tree.size > 8):
            return f"{tree.dtype}{list(tree.shape)}"
        return np.array2string(np.asarray(tree), precision=6, threshold=8, edgeitems=2)
    arrays = [pair for pair in jax.tree.leaves_with_path(tree) if isinstance(pair[1], ARRAY)]
    lines = [
        f"{jax.tree_util.keystr(path, simple=True, separator='.')} = "
        + _brief(array).replace("\n", "")
        for path, array in arrays[:PRINTED_LEAVES]
    ]
    if len(arrays) > PRINTED_LEAVES:
        lines.append(f"and {len(arrays) - PRINTED_LEAVES} more arrays")
    return "\n".join(lines)
