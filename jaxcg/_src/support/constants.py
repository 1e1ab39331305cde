"""Make a trace read today's contents of the NumPy arrays that a function closes over.

JAX converts a float64 array to float32 once, and while any program holds that copy, it gives the
same copy to every later trace, even if the array has been refilled.
"""

import gc
import types
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcg._src.support.operands import has_jax_type


def snapshot(constant: Any) -> Any:
    """A constant that is safe to keep: it is neither JAX's shared copy nor the user's buffer."""
    return constant.copy() if isinstance(constant, np.ndarray) else constant


def refresh(*roots: Any) -> None:
    """Update the shared copies that other programs hold of the arrays within `roots`.

    Such a copy then follows its array, as it does anyway when there is nothing to convert.
    """
    if jax.enable_x64.value:
        return
    for part in within(*roots):
        # JAX finds its copy through a weak reference.
        if type(part) is np.ndarray and weakref.getweakrefcount(part) and _is_converted(part):
            for copy in _constants_for(part):
                np.copyto(copy, part, casting="unsafe")


def within(*roots: Any) -> Iterator[Any]:
    """Every object that `roots` hold, short of modules and classes."""
    seen, pending = {}, list(roots)
    while pending:
        part = pending.pop()
        if id(part) in seen or issubclass(type(part), types.ModuleType | type):
            continue
        seen[id(part)] = part
        yield part
        if type(part) is types.FunctionType:  # not its globals, which reach everything
            pending += [part.__closure__, part.__defaults__, part.__kwdefaults__, part.__dict__]
            named = map(part.__globals__.get, part.__code__.co_names)
            pending += [value for value in named if type(value) is np.ndarray]
        else:
            pending += gc.get_referents(part)


def _is_converted(array: np.ndarray) -> bool:
    dtype = array.dtype
    return has_jax_type(array) and dtype.isnative and jax.dtypes.canonicalize_dtype(dtype) != dtype


def _constants_for(array: np.ndarray) -> list[np.ndarray]:
    closed = jax.make_jaxpr(lambda: array)()
    found = [*closed.consts, getattr(closed.jaxpr.outvars[0], "val", None)]
    return [copy for copy in found if isinstance(copy, np.ndarray) and copy.flags.writeable]
