"""Keys that change when what they stand for does: an object's contents, or a traced program."""

import functools
import hashlib
import pickle
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxcg._src.support import jax_internals
from jaxcg._src.support.jax_internals import Jaxpr, is_literal

_CODE = (types.FunctionType, types.ModuleType, type)
_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, *_CODE})
# Their rules are new functions in every trace, and are never used: the gradient is already taken.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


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
    if _counts_by_identity(value):
        return _Identity(value)
    try:
        hash(value)
    except TypeError:
        # An array's bytes say all, and it may be a new view in every call.
        name: Hashable = None if isinstance(value, np.ndarray | np.void) else _Identity(value)
    else:
        name = value
    try:
        return name, _Fingerprint.of(value)
    except Exception as error:  # pickling runs the object's own code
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
    """Digests an object's contents. Code and JAX's opaque objects count by identity."""

    opaque: list[_Identity]

    @classmethod
    def of(cls, value: Any) -> Hashable:
        digest = hashlib.sha256()
        pickler = cls(types.SimpleNamespace(write=digest.update), pickle.HIGHEST_PROTOCOL)
        pickler.opaque = []
        pickler.dump(value)
        return digest.digest(), tuple(pickler.opaque)

    def persistent_id(self, part: Any) -> int | None:
        if not _counts_by_identity(part):
            return None
        self.opaque.append(_Identity(part))
        return len(self.opaque)

    def reducer_override(self, part: Any) -> Any:
        """Add the attributes that a class leaves out of its pickles."""
        kind: type = type(part)
        if not (_chooses_what_to_pickle(kind) and getattr(part, "__dict__", None)):
            return NotImplemented
        recipe = part.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        make, arguments, *rest = (str, (recipe,)) if isinstance(recipe, str) else recipe
        return make, arguments, (rest[:1], vars(part)), *rest[1:3]


def _counts_by_identity(part: Any) -> bool:
    if isinstance(part, types.BuiltinFunctionType):  # a method such as `table.get` has contents
        return isinstance(part.__self__, types.ModuleType | None)
    package = str(type(part).__module__).partition(".")[0]
    # A pytree, such as a sparse matrix, can be given other arrays.
    is_opaque = package in ("jax", "jaxlib") and jax.tree_util.all_leaves([part])
    return is_opaque or isinstance(part, _CODE)


@functools.lru_cache(maxsize=256)
def _chooses_what_to_pickle(kind: type) -> bool:
    hooks = ("__getstate__", "__reduce__", "__reduce_ex__")
    return any(getattr(kind, hook) is not getattr(object, hook) for hook in hooks)


def describe_program(jaxpr: Jaxpr) -> Hashable:
    """All that decides what `jaxpr` computes. Its printed form leaves out inner constants."""
    names: dict[Any, int] = {}

    def atoms(variables: Any) -> Hashable:
        return tuple(
            (
                v.aval,
                _contents(v.val) if is_literal(v) else names.setdefault(v, len(names)),
            )
            for v in variables
        )

    parts: list[Hashable] = [atoms(jaxpr.constvars), atoms(jaxpr.invars)]
    for equation in jaxpr.eqns:
        options = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES and "call_jaxpr" in options:
            options = {"call_jaxpr": options["call_jaxpr"]}
        settings = _describe_option(sorted(options.items()))
        parts.append(
            (equation.primitive, settings, atoms(equation.invars), atoms(equation.outvars))
        )
    return (*parts, atoms(jaxpr.outvars))


def _describe_option(option: Any) -> tuple[Any, ...]:
    if jax_internals.is_jaxpr(option):
        return describe_program(option), tuple(map(_contents, jax_internals.consts_of(option)))
    if isinstance(option, tuple | list):
        return tuple(map(_describe_option, option))
    if isinstance(option, np.ndarray | jax.Array):
        return _contents(option)
    return type(option), option


def _contents(value: Any) -> tuple[Any, ...]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _contents(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
