"""`jit` for calls that mix arrays with functions, strings and settings, with a bounded cache.

Functions are known by identity, as under `jit`. Any other object is known by its contents too, so
changing one between calls compiles again instead of giving a stale answer. Where the contents
cannot be read, the call is traced again.
"""

import dataclasses
import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcg._src.support import constants, debugging, fingerprint, jaxprs
from jaxcg._src.support.jax_internals import eval_jaxpr
from jaxcg._src.support.jax_internals import is_eager as is_eager
from jaxcg._src.support.operands import ATTEMPTS, Layout, Traced, divide, further

# jax.jit's own cache would keep every fresh lambda, and all that it closes over, alive.
CAPACITY = 32

Restate = Callable[..., tuple[Any, ...]]
"""From operands to others that mean the same, with a traced program in place of the user's code."""


@dataclasses.dataclass
class _Entry:
    compiled: Callable[..., Any]
    last_use: int


class _TracingError(Exception):
    """Carries an error that arose before anything ran, so that another attempt is harmless."""


_cache: dict[Hashable, _Entry] = {}
_clock = itertools.count()
_lock = threading.Lock()


@debugging.unchecked
def call_compiled(
    function: Callable[..., Any], *operands: Any, in_doubt: Restate | None = None
) -> Any:
    """`function(*operands)` under `jit`. Arrays and floats are traced, other leaves are static.

    If an operand cannot be known by its contents, every call compiles, unless `in_doubt` restates
    the operands. Then only that is traced on every call.
    """
    if is_interpreted():
        return function(*operands)
    leaves, structure = jax.tree.flatten(operands)
    return _call(function, structure, in_doubt, leaves, ATTEMPTS)


def call_traced(
    function: Callable[..., Any], *operands: Any, attempts: Sequence[Traced] = ATTEMPTS
) -> Any:
    """`function(*operands)`, traced as by `call_compiled`, but afresh, and run without compiling.

    Leaves of the output that are not JAX's come back as they are.
    """
    leaves, structure = jax.tree.flatten(operands)
    layout, arrays, static = divide(leaves, attempts[0])
    outputs: list[tuple[Any, Layout, tuple[Any, ...]]] = []

    def arrays_only(*arrays: Any) -> Any:
        parts, tree = jax.tree.flatten(_apply(function, structure, layout, static, *arrays))
        out_layout, out_arrays, out_static = divide(parts, ATTEMPTS[-1])
        outputs.append((tree, out_layout, out_static))
        return out_arrays

    try:
        consts, jaxpr, _ = jaxprs.trace(arrays_only, *arrays)
    except _TracingError as failure:
        error = failure.args[0]
    else:
        tree, layout, static = outputs.pop()
        return tree.unflatten(layout.merge(eval_jaxpr(jaxpr, consts, *arrays), static))
    return call_traced(function, *operands, attempts=_after(error, leaves, attempts))


def is_interpreted() -> bool:
    """Whether every array is concrete and will stay so, as under `jax.disable_jit`."""
    return jax.config.jax_disable_jit and is_eager()  # type: ignore[attr-defined]


def _call(
    function: Callable[..., Any],
    structure: Any,
    in_doubt: Restate | None,
    leaves: list[Any],
    attempts: Sequence[Traced],
) -> Any:
    layout, arrays, static = divide(leaves, attempts[0])
    key = _key(function, structure, layout, static)
    entry = _cache.get(key)
    if entry is not None:
        compiled, entry.last_use = entry.compiled, next(_clock)
    else:
        # A static NumPy array may be the start, whose every value would compile.
        if in_doubt and (key is None or np.ndarray not in attempts[0]) and is_eager():
            restated = call_traced(in_doubt, *structure.unflatten(leaves), attempts=attempts)
            return call_compiled(function, *restated)
        compiled = _compile(function, structure, layout, static)
    is_new = entry is None and key is not None and not _holds_tracer(function, structure, static)

    try:
        output, error = compiled(*arrays), None
    except _TracingError as failure:
        error = failure.args[0]
    if error is not None:
        remaining, error = _after(error, leaves, attempts), None  # it holds the failed trace

        def compiled(*arrays: Any) -> Any:
            return _call(function, structure, in_doubt, layout.merge(arrays, static), remaining)

        output = compiled(*arrays)
    if is_new:
        # Keyed afresh, since an objective may count its own calls.
        _remember(_key(function, structure, layout, static), compiled)
    return output


def _compile(
    function: Callable[..., Any], structure: Any, layout: Layout, static: tuple[Any, ...]
) -> Callable[..., Any]:
    def jaxcg(*arrays: Any) -> Any:
        return _apply(function, structure, layout, static, *arrays)

    return jax.jit(jaxcg)


def _apply(
    function: Callable[..., Any],
    structure: Any,
    layout: Layout,
    static: tuple[Any, ...],
    *arrays: Any,
) -> Any:
    try:
        return function(*structure.unflatten(layout.merge(arrays, static)))
    except Exception as error:
        raise _TracingError(error) from None


def _after(error: Exception, leaves: list[Any], attempts: Sequence[Traced]) -> Sequence[Traced]:
    """The attempts to make after the first has failed. Raises `error` if there are none."""
    if remaining := further(leaves, attempts):
        return remaining
    raise error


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
    function: Callable[..., Any], structure: Any, layout: Layout, static: tuple[Any, ...]
) -> Hashable | None:
    """What a compiled function depends on, or None if that cannot be known."""
    try:
        return function, structure, layout.traced, fingerprint.describe_all(static)
    except fingerprint.Unknowable:
        return None


def _holds_tracer(*roots: Any) -> bool:
    """Whether keeping `roots` would keep a tracer alive after its transformation has ended."""
    return not is_eager() and any(
        issubclass(type(part), jax.core.Tracer) for part in constants.within(*roots)
    )
