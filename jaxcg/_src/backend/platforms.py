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
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg._src.backend import blocks, control_flow, single_kernel
from jaxcg._src.backend.blocks import Axis, Program
from jaxcg._src.support import jaxprs
from jaxcg._src.support.compile_cache import is_interpreted

Output = TypeVar("Output")

# Any other effect, such as a collective or the use of a ref, needs rules of its own.
_UNORDERED_CALLBACKS = frozenset({"DebugEffect", "IOEffect"})


def on_any_device(function: Callable[..., Output], *operands: Any) -> Output:
    """`function(*operands)`: one kernel on a CPU if it can be, and masked on an accelerator."""
    if is_interpreted():
        return function(*operands)
    consts, jaxpr, structure = jaxprs.trace(function, *operands)
    inputs = [*consts, *jax.tree.leaves(operands)]
    if {type(effect).__name__ for effect in jaxpr.effects} <= _UNORDERED_CALLBACKS:
        types = tuple(variable.aval for variable in jaxpr.outvars)
        x64 = jax.enable_x64.value
        outputs = _solve_p.bind(*inputs, jaxpr=jaxpr, axes=(), types=types, x64=x64)
    else:
        outputs = lax.platform_dependent(*inputs, cpu=_for_cpu(jaxpr), default=_plain(jaxpr))
    return structure.unflatten(outputs)


def _plain(jaxpr: Jaxpr) -> Program:
    count = len(jaxpr.constvars)
    return lambda *inputs: jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])


def _for_cpu(jaxpr: Jaxpr) -> Program:
    return functools.partial(single_kernel.as_one_kernel, _plain(jaxpr))


def _for_accelerator(jaxpr: Jaxpr) -> Program:
    # Effects would show the spare work of masks.
    return _plain(jaxpr if jaxpr.effects else control_flow.masked(jaxpr))


def _evaluate(
    form: Callable[[Jaxpr], Program],
    most_elements: int,
    *inputs: Array,
    jaxpr: Jaxpr,
    axes: tuple[Axis, ...],
    types: Any,
    x64: bool,
) -> list[Array]:
    # The precision is as it was when traced. The rewrites rest on jit.
    with jax.enable_x64(x64), jax.disable_jit(False):
        program = form(control_flow.without_shortcuts(jaxpr) if axes else jaxpr)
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
    parameters["axes"] += (Axis(is_batched, axis.spmd_name),)
    parameters["types"] = tuple(_stacked(kind, stack) for kind in parameters["types"])
    return _solve_p.bind(*inputs, **parameters), [0] * len(parameters["types"])


def _stacked(kind: Any, stack: Any) -> Any:
    """The type `kind`, with the leading axis of the type `stack`."""
    mesh = (stack if kind.sharding.mesh.empty else kind).sharding.mesh
    sharding = NamedSharding(mesh, PartitionSpec(stack.sharding.spec[0], *kind.sharding.spec))
    return kind.update(shape=(stack.shape[0], *kind.shape), sharding=sharding)


def _differentiate(inputs: Any, tangents: Any, **parameters: Any) -> tuple[Any, Any]:
    """Through the iterations, as for `Solver.run`. `minimize` lets no tangent in."""
    moving = {i: dot for i, dot in enumerate(tangents) if type(dot) is not ad.Zero}

    def of_moving(changed: dict[int, Array]) -> list[Array]:
        return _evaluate_plainly(*(changed.get(*pair) for pair in enumerate(inputs)), **parameters)

    outputs, dots = jax.jvp(of_moving, ({i: inputs[i] for i in moving},), (moving,))
    return outputs, [
        ad.Zero(kind.to_tangent_aval()) if dot.dtype == jax.dtypes.float0 else dot
        for kind, dot in zip(parameters["types"], dots, strict=True)
    ]


def _lowering(form: Callable[[Jaxpr], Program], most_elements: int) -> Any:
    return mlir.lower_fun(functools.partial(_evaluate, form, most_elements))


_solve_p = Primitive("jaxcg_solve")
_solve_p.multiple_results = True
_solve_p.def_impl(_evaluate_plainly)
_solve_p.def_effectful_abstract_eval(lambda *_, jaxpr, types, **__: (types, jaxpr.effects))
batching.fancy_primitive_batchers[_solve_p] = _batch
ad.primitive_jvps[_solve_p] = _differentiate
mlir.register_lowering(_solve_p, _lowering(_for_cpu, blocks.CPU_ELEMENTS), platform="cpu")
mlir.register_lowering(_solve_p, _lowering(_for_accelerator, blocks.ACCELERATOR_ELEMENTS))
