"""Run a JAX function with NumPy, one operation at a time.

Compiling a trip takes seconds for each size of problem. Between two calls of a Python objective,
interpreting it costs about as much as dispatching the compiled one.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcg._src.support import jax_internals
from jaxcg._src.support.compile_cache import CAPACITY, call_compiled
from jaxcg._src.support.jax_internals import JaxprEqn

Operation = Callable[..., Any]


def call_interpreted(function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)`, which must be pure and take only arrays. None is written into."""
    if not jax_internals.IS_TESTED:  # its primitives may have changed their meaning
        return call_compiled(function, *operands)
    leaves, structure = jax.tree.flatten(operands)
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    program, output_structure = _translate(function, structure, kinds)
    with np.errstate(all="ignore"):
        return output_structure.unflatten(program(*leaves))


@functools.lru_cache(maxsize=CAPACITY)
def _translate(function: Callable[..., Any], structure: Any, kinds: Any) -> tuple["_Program", Any]:
    trace = jax.make_jaxpr(
        lambda *leaves: function(*structure.unflatten(leaves)), return_shape=True
    )
    closed, shapes = trace(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))
    return _Program(closed), jax.tree.structure(shapes)


class _Program:
    """A closed jaxpr as a flat list of operations on numbered slots. The inputs come first."""

    def __init__(self, closed: Any) -> None:
        count = len(closed.in_avals)
        self.slots: list[Any] = [None] * count
        self.calls: list[tuple[Operation, list[int], int]] = []
        self.outputs = self._inline(closed, range(count))
        self.steps = [(call, _fetcher(sources), to) for call, sources, to in self._needed()]

    def __call__(self, *inputs: Any) -> list[Any]:
        slots = [*inputs, *self.slots[len(inputs) :]]
        for operation, fetch, target in self.steps:
            slots[target] = operation(*fetch(slots))
        return [slots[output] for output in self.outputs]

    def _inline(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = jax_internals.opened(closed)
        constants = [self._hold(np.asarray(constant)[()]) for constant in closed.consts]
        places = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def place(atom: Any) -> int:
            if jax_internals.is_literal(atom):
                kind: Any = atom.aval
                return self._hold(np.asarray(atom.val, kind.dtype)[()])
            return places[atom]

        for equation in jaxpr.eqns:
            results = self._add(equation, list(map(place, equation.invars)))
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(place, jaxpr.outvars))

    def _add(self, equation: JaxprEqn, sources: list[int]) -> list[int]:
        if equation.primitive.name == "jit":
            return self._inline(equation.params["jaxpr"], sources)
        if _changes_nothing(equation):
            return sources
        result = self._apply(_operation(equation), sources)
        if not equation.primitive.multiple_results:
            return [result]
        return [self._apply(operator.itemgetter(i), [result]) for i in range(len(equation.outvars))]

    def _apply(self, operation: Operation, sources: list[int]) -> int:
        target = self._hold(None)
        self.calls.append((operation, sources, target))
        return target

    def _needed(self) -> list[tuple[Operation, list[int], int]]:
        """The calls on which an output depends."""
        read, needed = set(self.outputs), []
        for operation, sources, target in reversed(self.calls):
            if target in read:
                read.update(sources)
                needed.append((operation, sources, target))
        return needed[::-1]

    def _hold(self, value: Any) -> int:
        self.slots.append(value)
        return len(self.slots) - 1


def _fetcher(sources: list[int]) -> Operation:
    """From all slots to a sequence of these. For one index, `itemgetter` would give no sequence."""
    if len(sources) > 1:
        return operator.itemgetter(*sources)
    return operator.itemgetter(slice(sources[0], sources[0] + 1) if sources else slice(0))


def _changes_nothing(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        kind: Any = equation.invars[0].aval
        return kind.dtype == equation.params["new_dtype"]
    return equation.primitive.name == "optimization_barrier"


# On NumPy's scalars, Python's operators are ten times as quick as its functions.
_ELEMENTWISE: dict[str, Operation] = {
    **{
        name: getattr(operator, name)
        for name in ("abs", "add", "eq", "ge", "gt", "le", "lt", "mul", "ne", "neg", "sub", "xor")
    },
    **{name: getattr(np, name) for name in ("exp", "log", "sign", "sqrt", "square")},
    "and": operator.and_,
    "is_finite": np.isfinite,
    "max": np.maximum,
    "min": np.minimum,
    "not": operator.invert,
    "or": operator.or_,
    "rem": np.fmod,
    "rsqrt": lambda x: 1 / np.sqrt(x),
}
_REDUCTIONS: dict[str, np.ufunc] = {
    "reduce_and": np.logical_and,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_or": np.logical_or,
    "reduce_sum": np.add,
}


def _operation(equation: JaxprEqn) -> Operation:
    """NumPy's form of an equation. What has none here is left to JAX, which compiles it alone."""
    name, options = equation.primitive.name, equation.params
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    if name == "cond":
        branches = list(map(_Program, options["branches"]))
        return lambda index, *operands: branches[index](*operands)
    if name == "while" and not options["cond_jaxpr"].out_avals[0].shape:
        return _loop(options)
    first: Any = equation.invars[0].aval if equation.invars else None
    result: Any = equation.outvars[0].aval
    match name:
        case "select_n" if first.dtype == bool and not first.shape:
            return lambda is_true, no, yes: yes if is_true else no
        case "select_n" if first.dtype == bool:
            return lambda is_true, no, yes: np.where(is_true, yes, no)
        case "div" if result.dtype.kind == "i":
            return lambda a, b: (a - np.fmod(a, b)) // b  # towards zero
        case "div" if result.dtype.kind == "f":
            return operator.truediv
        case "shift_right_arithmetic" if result.dtype.kind == "i":
            return operator.rshift
        case "shift_right_logical" if result.dtype.kind == "u":
            return operator.rshift
        case "pow" if result.dtype.kind == "f":
            return lambda base, exponent: np.power(base, exponent, dtype=result.dtype)
        case "integer_pow" if result.dtype.kind == "f":
            return lambda base: base ** options["y"]
        case "convert_element_type" if first.dtype.kind == "f" and result.dtype == np.int32:
            return _saturate
        case "convert_element_type" if first.dtype.kind != "f" or result.dtype.kind in "bf":
            return result.dtype.type
        case _ if name in _REDUCTIONS:
            return functools.partial(
                _REDUCTIONS[name].reduce, axis=options["axes"], dtype=result.dtype
            )
        case "dot_general" if not options["dimension_numbers"][1][0]:
            axes = options["dimension_numbers"][0]
            if tuple(map(tuple, axes)) == ((first.ndim - 1,), (0,)) and result.ndim <= 1:
                return np.dot
            return lambda left, right: np.tensordot(left, right, axes)[()]
        case "broadcast_in_dim":
            sizes = dict(zip(options["broadcast_dimensions"], first.shape, strict=True))
            aligned = tuple(sizes.get(axis, 1) for axis in range(result.ndim))
            if aligned == result.shape:
                return lambda x: x.reshape(aligned)
            return lambda x: np.full(result.shape, x.reshape(aligned))
        case "squeeze" | "reshape" if options.get("dimensions") is None or name == "squeeze":
            return lambda x: x.reshape(result.shape)[()]
        case "transpose":
            return lambda x: x.transpose(options["permutation"])
        case "iota":
            counts = np.indices(result.shape, result.dtype, sparse=True)[options["dimension"]]
            return lambda: np.broadcast_to(counts, result.shape)
        case "slice":
            strides = options["strides"] or [None] * first.ndim
            window = tuple(map(slice, options["start_indices"], options["limit_indices"], strides))
            return lambda x: x[window]
        case "split":
            return lambda x: np.split(x, np.cumsum(options["sizes"][:-1]), options["axis"])
        case "unstack":
            return lambda x: list(np.moveaxis(x, options["axis"], 0))
        case "concatenate":
            return lambda *parts: np.concatenate(parts, options["dimension"])
        case "dynamic_update_slice":
            return _update_slice
    return functools.partial(_leave_to_jax, equation)


def _loop(options: dict[str, Any]) -> Operation:
    goes_on, body = _Program(options["cond_jaxpr"]), _Program(options["body_jaxpr"])
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def run(*operands: Any) -> Sequence[Any]:
        carry: Sequence[Any] = operands[second:]
        while goes_on(*operands[:first], *carry)[0]:
            carry = body(*operands[first:second], *carry)
        return carry

    return run


def _saturate(x: Any) -> Any:
    within = np.minimum(np.maximum(np.float64(x), -(2.0**31)), 2.0**31 - 1)
    return np.where(x == x, within, 0).astype(np.int32)[()]


def _update_slice(array: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    window = []
    for start, size, whole in zip(starts, update.shape, array.shape, strict=True):
        start = min(max(int(start), 0), whole - size)
        window.append(slice(start, start + size))
    array = array.copy()
    array[tuple(window)] = update
    return array


def _leave_to_jax(equation: JaxprEqn, *operands: Any) -> Any:
    outputs = equation.primitive.bind(*map(jax.numpy.asarray, operands), **equation.params)
    return jax.tree.map(lambda output: np.asarray(output)[()], outputs)
