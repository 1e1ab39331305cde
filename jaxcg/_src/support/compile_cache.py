"""`jit` for calls that mix arrays with functions, strings and settings, with a bounded cache.

Functions are known by identity, as under `jit`. Any other object is known by its contents too, so
changing one between calls compiles again instead of giving a stale answer.
"""

import dataclasses
import functools
import gc
import itertools
import threading
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxcg._src.support import fingerprint

# jax.jit's own cache would keep every fresh lambda, and all that it closes over, alive.
CAPACITY = 32

_SCALARS = (float, complex, np.generic)


@dataclasses.dataclass
class _Entry:
    compiled: Callable[..., Any]
    last_use: int


class _Layout(NamedTuple):
    """Which leaves are traced, and which are static."""

    traced: tuple[bool, ...]
    static: tuple[bool, ...]
    numpy: tuple[int, ...]
    """The positions of NumPy arrays, whose type does not tell whether they hold numbers."""

    def merge(self, arrays: Sequence[Any], static: Sequence[Any]) -> list[Any]:
        sources = {True: iter(arrays), False: iter(static)}
        return [next(sources[is_traced]) for is_traced in self.traced]


_cache: dict[Hashable, _Entry] = {}
_clock = itertools.count()
_lock = threading.Lock()


def call_compiled(function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)` under `jit`. Arrays and floats are traced, other leaves are static."""
    leaves, structure = jax.tree.flatten(operands)
    return _call(function, structure, leaves, trace_scalars=True)


def is_eager() -> bool:
    """Whether the caller is outside `jit`, `vmap`, `grad` and every other transformation."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()


def _call(
    function: Callable[..., Any], structure: Any, leaves: list[Any], trace_scalars: bool
) -> Any:
    kinds = tuple(map(type, leaves))
    layout = _layout(kinds, trace_scalars)
    for index in layout.numpy:
        if leaves[index].dtype.kind in "OSU":
            kinds = (*kinds[:index], object, *kinds[index + 1 :])
            layout = _layout(kinds, trace_scalars)
    arrays = tuple(itertools.compress(leaves, layout.traced))
    static = tuple(itertools.compress(leaves, layout.static))

    key = _key(function, structure, layout, static)
    entry = _cache.get(key)
    if entry is None:
        compiled = _compile(function, structure, layout, static)
    else:
        compiled, entry.last_use = entry.compiled, next(_clock)
    is_new = entry is None and key is not None and not _holds_tracer(function, structure, static)

    try:
        output = compiled(*arrays)
    except jax.errors.JAXTypeError:
        if not any(isinstance(array, _SCALARS) for array in arrays):
            raise
        # The user's code branches on a number or hands it to NumPy, so it must see the value.
        compiled = _compile_by_value(function, structure, layout, static)
        output = compiled(*arrays)
    if is_new:
        # Keyed afresh, since an objective may count its own calls.
        _remember(_key(function, structure, layout, static), compiled)
    return output


@functools.lru_cache(maxsize=256)
def _layout(kinds: tuple[type, ...], trace_scalars: bool) -> _Layout:
    wanted = (jax.Array, jax.core.Tracer, np.ndarray, *(_SCALARS if trace_scalars else ()))
    traced = tuple(issubclass(kind, wanted) and not issubclass(kind, str | bytes) for kind in kinds)
    numpy = tuple(index for index, kind in enumerate(kinds) if issubclass(kind, np.ndarray))
    return _Layout(traced, tuple(not is_traced for is_traced in traced), numpy)


def _compile(
    function: Callable[..., Any], structure: Any, layout: _Layout, static: tuple[Any, ...]
) -> Callable[..., Any]:
    def jaxcg(*arrays: Any) -> Any:
        return function(*structure.unflatten(layout.merge(arrays, static)))

    return jax.jit(jaxcg)


def _compile_by_value(
    function: Callable[..., Any], structure: Any, layout: _Layout, static: tuple[Any, ...]
) -> Callable[..., Any]:
    return lambda *arrays: _call(function, structure, layout.merge(arrays, static), False)


def _remember(key: Hashable | None, compiled: Callable[..., Any]) -> None:
    if key is None:
        return
    with _lock:
        _cache[key] = _Entry(compiled, next(_clock))
        if len(_cache) > CAPACITY:
            # Rebuilt, since a key that holds a mutated object is no longer found by its hash.
            kept = sorted(_cache.items(), key=lambda item: item[1].last_use)[-CAPACITY:]
            _cache.clear()
            _cache.update(kept)


def _key(
    function: Callable[..., Any], structure: Any, layout: _Layout, static: tuple[Any, ...]
) -> Hashable | None:
    """What a compiled function depends on, or None if that cannot be known."""
    try:
        return function, structure, layout.traced, fingerprint.describe_all(static)
    except fingerprint.Unknowable:
        return None


def _holds_tracer(*roots: Any) -> bool:
    """Whether keeping `roots` would keep a tracer alive after its transformation has ended."""
    if is_eager():
        return False
    seen, pending = set(), list(roots)
    while pending:
        part = pending.pop()
        if isinstance(part, jax.core.Tracer):
            return True
        if id(part) in seen or isinstance(part, types.ModuleType | type):
            continue
        seen.add(id(part))
        if isinstance(part, types.FunctionType):  # not its globals, which reach everything
            pending += [part.__closure__, part.__defaults__, part.__kwdefaults__, part.__dict__]
        else:
            pending += gc.get_referents(part)
    return False
