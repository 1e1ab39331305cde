"""Trace a solve once, and give it the form for its device only when it is lowered.

`lax.platform_dependent` would trace every form, and `vmap` would batch each of them. So a solve is
one primitive here, which holds the plain program and notes the `vmap`s that it has been through.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg._src.backend import blocks, control_flow, single_kernel
from jaxcg._src.backend.blocks import Axis, Program
from jaxcg._src.support import jax_internals, jaxprs, vectors
from jaxcg._src.support.compile_cache import is_interpreted
from jaxcg._src.support.jax_internals import Jaxpr

Output = TypeVar("Output")

# Any other effect, such as a collective or the use of a ref, needs rules of its own.
_UNORDERED_CALLBACKS = frozenset({"DebugEffect", "IOEffect"})


def on_any_device(
    function: Callable[..., Output], *operands: Any, has_hints: bool = False
) -> Output:
    """`function(*operands)`: one kernel on a CPU if it can be, and masked on an accelerator.

    If it `has_hints`, it returns a pair whose second part the caller can do without. A `vmap` gives
    zeros for that rather than spend much memory on it.
    """
    if is_interpreted() or not jax_internals.IS_TESTED:
        return function(*operands)
    consts, jaxpr, structure = jaxprs.trace(function, *operands)
    inputs = [*consts, *jax.tree.leaves(operands)]
    if _fits_the_primitive(jaxpr):
        types = tuple(variable.aval for variable in jaxpr.outvars)
        x64, hints = jax.enable_x64.value, structure.children()[1].num_leaves if has_hints else 0
        outputs = _solve_p.bind(*inputs, jaxpr=jaxpr, axes=(), types=types, x64=x64, hints=hints)
    else:
        outputs = lax.platform_dependent(*inputs, cpu=_for_cpu(jaxpr), default=_plain(jaxpr))
    return structure.unflatten(outputs)


def _fits_the_primitive(jaxpr: Jaxpr) -> bool:
    ends = (*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars)
    effects = {type(effect).__name__ for effect in jaxpr.effects}
    return effects <= _UNORDERED_CALLBACKS and not any(jax_internals.is_high(v.aval) for v in ends)


def _plain(jaxpr: Jaxpr, is_batched: bool = False) -> Program:
    return functools.partial(jax_internals.call, jaxpr)


def _for_cpu(jaxpr: Jaxpr, is_batched: bool = False) -> Program:
    # In shard_map, JAX cannot vmap a `cond` that reads a value which the devices share.
    if is_batched and any(e.primitive.name == "pvary" for e in jaxprs.equations(jaxpr)):
        jaxpr = control_flow.without_branches(jaxpr)
    return functools.partial(single_kernel.as_one_kernel, _plain(jaxpr))


def _for_accelerator(jaxpr: Jaxpr, is_batched: bool = False) -> Program:
    if jaxpr.effects:  # they would show the spare work of masks
        return _plain(jaxpr)
    if is_batched:
        return _plain(control_flow.masked(jaxpr))
    return _plain(control_flow.masked_in_loops(jaxpr, single_kernel.is_local()))


def _evaluate(
    form: Callable[[Jaxpr, bool], Program],
    most_elements: int,
    *inputs: Array,
    jaxpr: Jaxpr,
    axes: tuple[Axis, ...],
    x64: bool,
    **_: Any,
) -> list[Array]:
    # The precision is as it was when traced. The rewrites rest on jit.
    with jax.enable_x64(x64), jax.disable_jit(False):
        program = form(control_flow.without_shortcuts(jaxpr) if axes else jaxpr, bool(axes))
        for axis in axes:
            # An array that the members share is no smaller in a block.
            program = blocks.vmap(program, axis, max(most_elements, blocks.largest_array(jaxpr)))
        return program(*inputs)


_evaluate_plainly = functools.partial(_evaluate, _plain, blocks.CPU_ELEMENTS)


def _batch(axis: Any, inputs: Any, dimensions: Any, **parameters: Any) -> tuple[Any, Any]:
    is_batched = tuple(dimension is not None for dimension in dimensions)
    if not any(is_batched):
        return _solve_p.bind(*inputs, **parameters), [None] * len(parameters["types"])
    inputs = [
        array if dimension is None else jnp.moveaxis(array, dimension, 0)
        for array, dimension in zip(inputs, dimensions, strict=True)
    ]
    stack = jax.typeof(inputs[is_batched.index(True)])
    jaxpr, types, zeros = parameters["jaxpr"], parameters["types"], []
    kept = len(types) - parameters["hints"]
    if any(blocks.count_elements(_stacked(k, stack)) > blocks.CPU_ELEMENTS for k in types[kept:]):
        types, zeros = types[:kept], list(map(vectors.zeros_of, types[kept:]))
        parameters.update(jaxpr=jax_internals.replace(jaxpr, outvars=jaxpr.outvars[:kept]), hints=0)
    parameters["axes"] += (Axis(is_batched, axis.spmd_name),)
    parameters["types"] = tuple(_stacked(kind, stack) for kind in types)
    return [*_solve_p.bind(*inputs, **parameters), *zeros], [0] * len(types) + [None] * len(zeros)


def _stacked(kind: Any, stack: Any) -> Any:
    """The type `kind`, with the leading axis of the type `stack`."""
    mesh = (stack if kind.sharding.mesh.empty else kind).sharding.mesh
    sharding = NamedSharding(mesh, PartitionSpec(stack.sharding.spec[0], *kind.sharding.spec))
    return kind.update(shape=(stack.shape[0], *kind.shape), sharding=sharding)


def _differentiate(inputs: Any, tangents: Any, **parameters: Any) -> tuple[Any, Any]:
    """Through the iterations, as for `Solver.run`. `minimize` lets no tangent in."""
    zero = jax_internals.ad.Zero
    moving = {i: dot for i, dot in enumerate(tangents) if type(dot) is not zero}

    def of_moving(changed: dict[int, Array]) -> list[Array]:
        return _evaluate_plainly(*(changed.get(*pair) for pair in enumerate(inputs)), **parameters)

    outputs, dots = jax.jvp(of_moving, ({i: inputs[i] for i in moving},), (moving,))
    return outputs, [
        zero(kind.to_tangent_aval()) if dot.dtype == jax.dtypes.float0 else dot
        for kind, dot in zip(parameters["types"], dots, strict=True)
    ]


def _lowering(form: Callable[[Jaxpr, bool], Program], most_elements: int) -> Any:
    def lower(*inputs: Array, jaxpr: Jaxpr, **parameters: Any) -> list[Array]:
        with jax.enable_x64(parameters["x64"]), jax.disable_jit(False):
            low = jax_internals.lowered(jaxpr)
        return _evaluate(form, most_elements, *inputs, jaxpr=low, **parameters)

    return jax_internals.mlir.lower_fun(lower)


def _define_primitive() -> Any:
    primitive: Any = jax_internals.Primitive("jaxcg_solve")
    primitive.multiple_results = True
    # High primitives within keep their rules for derivatives, until `_lowering` expands them.
    primitive.is_high = lambda *_, **__: False
    primitive.def_impl(_evaluate_plainly)
    primitive.def_effectful_abstract_eval(lambda *_, jaxpr, types, **__: (types, jaxpr.effects))
    jax_internals.batching.fancy_primitive_batchers[primitive] = _batch
    jax_internals.ad.primitive_jvps[primitive] = _differentiate
    register = functools.partial(jax_internals.mlir.register_lowering, primitive)
    register(_lowering(_for_cpu, blocks.CPU_ELEMENTS), platform="cpu")
    register(_lowering(_for_accelerator, blocks.ACCELERATOR_ELEMENTS))
    return primitive


_solve_p: Any = _define_primitive() if jax_internals.IS_TESTED else None
