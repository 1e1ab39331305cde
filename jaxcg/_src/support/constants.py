"""Make a trace read today's contents of the NumPy arrays that a function closes over.

JAX converts a float64 array to float32 once, and while any program holds that copy, it gives the
same copy to every later trace, even if the array has been refilled.
"""

import gc
import types
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._src.support import jax_internals
from jaxcg._src.support.jax_internals import Jaxpr, JaxprEqn
from jaxcg._src.support.operands import has_jax_type

_HOLD_NOTHING = frozenset({type(None), bool, int, float, str, bytes})


def snapshot(function: Any, consts: list[Any], jaxpr: Jaxpr) -> tuple[list[Any], Jaxpr]:
    """A trace of `function` that is safe to keep, with today's contents in each NumPy array.

    At any depth, it holds neither the user's buffers nor the copies that other programs share.
    """
    renewal = _Renewal({id(copy): (copy, array) for copy, array in _shared_copies(function)})
    return list(map(renewal.of_value, consts)), renewal.of_jaxpr(jaxpr)


class _Renewal(NamedTuple):
    sources: dict[int, tuple[np.ndarray, np.ndarray]]
    """Each shared copy, by its id, with the array that it was made from."""

    def of_value(self, old: Any) -> Any:
        if type(old) is tuple:
            return tuple(map(self.of_value, old))
        if not isinstance(old, np.ndarray):
            # Else the same object, so that JAX's caches still know it.
            return self.of_jaxpr(old) if self.is_needed(old) else old
        new = old.copy()
        if id(old) in self.sources:
            np.copyto(new, self.sources[id(old)][1], casting="unsafe")
        return new

    def of_jaxpr(self, old: Jaxpr) -> Jaxpr:
        changes = {"eqns": list(map(self.of_equation, old.eqns))}
        if consts := jax_internals.consts_of(old):
            changes["consts"] = list(map(self.of_value, consts))
        return jax_internals.replace(old, **changes)

    def of_equation(self, old: JaxprEqn) -> JaxprEqn:
        atoms = [type(v)(self.of_value(v.val), v.aval) if _is_array(v) else v for v in old.invars]
        inner = {name: self.of_value(v) for name, v in old.params.items() if self.is_needed(v)}
        return old.replace(invars=atoms, params=old.params | inner)

    def is_needed(self, parameter: Any) -> bool:
        if type(parameter) is tuple:
            return any(map(self.is_needed, parameter))
        if not jax_internals.is_jaxpr(parameter):
            return False
        # Most single numbers are JAX's own, and nearly every jaxpr has some.
        literals = [v.val for equation in parameter.eqns for v in equation.invars if _is_array(v)]
        return (
            any(isinstance(const, np.ndarray) for const in jax_internals.consts_of(parameter))
            or any(array.ndim or id(array) in self.sources for array in literals)
            or any(self.is_needed(tuple(equation.params.values())) for equation in parameter.eqns)
        )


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
        elif not issubclass(type(part), jax.core.Tracer):  # which reaches its whole trace
            pending += [held for held in gc.get_referents(part) if type(held) not in _HOLD_NOTHING]


def _is_array(atom: Any) -> bool:
    return jax_internals.is_literal(atom) and isinstance(atom.val, np.ndarray)


def _shared_copies(function: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each copy that JAX has of an array within `function`, and that array."""
    if jax.enable_x64.value:
        return
    for part in within(function):
        # JAX finds its copy through a weak reference.
        if type(part) is np.ndarray and weakref.getweakrefcount(part) and _is_converted(part):
            yield from ((copy, part) for copy in _constants_for(part))


def _is_converted(array: np.ndarray) -> bool:
    dtype = array.dtype
    return has_jax_type(array) and dtype.isnative and jax.dtypes.canonicalize_dtype(dtype) != dtype


def _constants_for(array: np.ndarray) -> list[np.ndarray]:
    closed = jax.make_jaxpr(lambda: array)()
    found = [*jax_internals.consts_of(closed), getattr(closed.outvars[0], "val", None)]
    return [copy for copy in found if isinstance(copy, np.ndarray)]
