"""Keys for static arguments, which change when an object's contents do."""

import functools
import hashlib
import pickle
import types
from collections.abc import Hashable
from typing import Any

_CODE = (types.FunctionType, types.BuiltinFunctionType, types.ModuleType, type)
_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, *_CODE})


class Unknowable(Exception):
    """There is no telling whether an object has changed."""


def describe_all(values: tuple[Any, ...]) -> Hashable:
    """A key for `values`. Raises `Unknowable` if one of them cannot have a key."""
    # With the types, because 1 == 1.0 == True.
    kinds = tuple(map(type, values))
    if _ATOMS.issuperset(kinds):
        return kinds, values
    return kinds, tuple([value if type(value) in _ATOMS else _describe(value) for value in values])


def _describe(value: Any) -> Hashable:
    kind: type = type(value)
    if _is_record(kind) and hasattr(value, "__dict__"):
        return describe_all(tuple(vars(value).values()))
    try:
        hash(value)
    except TypeError:
        name: Hashable = _Identity(value)
    else:
        name = value
    try:
        return name, _Fingerprint.of(value)
    except Exception as error:  # pickling runs the object's own code
        if callable(value):
            return name
        raise Unknowable from error


@functools.lru_cache(maxsize=256)
def _is_record(kind: type) -> bool:
    """Whether `kind` is a frozen dataclass, such as `Method`, that is no more than its fields."""
    options = getattr(kind, "__dataclass_params__", None)
    return options is not None and options.frozen and options.eq


class _Identity:
    """Compares by identity, and keeps the object alive so that its id is not used again."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


class _Fingerprint(pickle.Pickler):
    """Digests an object's contents. Code and JAX's own objects count by identity."""

    opaque: list[_Identity]

    @classmethod
    def of(cls, value: Any) -> Hashable:
        digest = hashlib.sha256()
        pickler = cls(types.SimpleNamespace(write=digest.update), pickle.HIGHEST_PROTOCOL)
        pickler.opaque = []
        pickler.dump(value)
        return digest.digest(), tuple(pickler.opaque)

    def persistent_id(self, part: Any) -> int | None:
        package = str(type(part).__module__).partition(".")[0]
        if isinstance(part, _CODE) or package in ("jax", "jaxlib"):
            self.opaque.append(_Identity(part))
            return len(self.opaque)
        return None
