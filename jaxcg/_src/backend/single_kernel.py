"""Ask XLA's CPU backend to compile a small computation as a single kernel.

XLA otherwise dispatches each fused operation by itself, which for small arrays costs several
times the arithmetic. The request is an undocumented attribute, and the code generator behind it
lacks some operations, so it is made only for programs built wholly from ones that are tested.
JAX 0.12 makes some loops one kernel by itself, but spreads the set-up around them over threads.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxcg._src.backend import control_flow, rewrites, tall_matrices
from jaxcg._src.support import jax_internals, jaxprs, placement
from jaxcg._src.support.jax_internals import Jaxpr, JaxprEqn

Output = TypeVar("Output")
Program = Callable[..., list[jax.Array]]

# A kernel runs on one core. Past this many results in one operation, XLA's threads may pay.
LARGEST_ARRAY = 2**15
# Past this many multiplications, a product of two matrices is best left to XLA's library.
LARGEST_PRODUCT = 2**16
# Each becomes a loop to compile, so more than a shallow network's are left to XLA too.
MOST_PRODUCTS = 8
# The time to compile a kernel grows faster than its length, as for a Python loop over the data.
MOST_EQUATIONS = 10_000

# These compute nothing, so their size does not matter.
STORAGE = jaxprs.CONTROL_FLOW | {"broadcast_in_dim", "dynamic_update_slice", "optimization_barrier"}
SAFE_PRIMITIVES = STORAGE | frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    cbrt ceil clamp concatenate convert_element_type copy cos cosh cospi cumsum digamma div
    dot_general dynamic_slice eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg not
    one_minus_square or pad polynomial pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape reshard rev round rsqrt scatter scatter-add select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sinpi slice split sqrt square squeeze
    stack stop_gradient sub tan tanh transpose unstack xor
    """.split()  # noqa: SIM905
)


def as_one_kernel(function: Callable[..., Output], *operands: Any) -> Output:
    """`function(*operands)`, as one kernel if that is safe. Call it only for the CPU."""
    if not jax_internals.IS_TESTED:
        return function(*operands)
    # The vmap rule outlives this call, so it must not hold the constants, which may be tracers.
    consts, jaxpr, structure = jaxprs.trace(function, *operands)

    def plain(*inputs: Any) -> list[jax.Array]:
        return jax_internals.call(jaxpr, *inputs)

    def body(*inputs: Any) -> list[jax.Array]:
        # The few products of one step do not repay a transpose.
        is_brief = any(map(control_flow.is_brief, jaxprs.equations(jaxpr)))
        turned, arrays = (jaxpr, inputs) if is_brief else tall_matrices.by_columns(jaxpr, inputs)
        return jax_internals.call(jaxprs.rewrite(turned, rewrites.in_kernel), *arrays)

    chosen = _kernel(body, plain) if can_be_one_kernel(jaxpr) else plain
    return structure.unflatten(chosen(*consts, *jax.tree.leaves(operands)))


def can_be_one_kernel(jaxpr: Jaxpr) -> bool:
    """Whether `jaxpr` is small, and has only operations that a kernel is known to support."""
    if not jax_internals.IS_TESTED or not is_local():
        return False
    ends = (*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars)  # some may only pass through
    equations = list(jaxprs.equations(jaxpr))
    if len(equations) > MOST_EQUATIONS:
        return False
    if not all(_is_real(end.aval) for end in ends) or not all(map(_is_safe, equations)):
        return False
    dots = [equation for equation in equations if equation.primitive.name == "dot_general"]
    return sum(not rewrites.is_matrix_vector(dot) for dot in dots) <= MOST_PRODUCTS


def is_local() -> bool:
    """False if the partitioner may yet split the arrays over devices."""
    return placement.is_one_device() or jax.sharding.get_abstract_mesh().are_all_axes_manual


def _has_large_matrix(arrays: Any) -> bool:
    """If a batch shares one, reading it once for all members beats a kernel for each."""
    leaves = jax.tree.leaves(arrays)
    return any(jnp.ndim(leaf) > 1 and jnp.size(leaf) > LARGEST_ARRAY for leaf in leaves)


def _kernel(body: Program, plain: Program) -> Program:
    """`body` as one kernel. `plain` computes the same, for a batch that is better off vmapped."""

    @jax.custom_batching.custom_vmap
    def kernel(*inputs: Any) -> list[jax.Array]:
        # XLA would copy a constant into the kernel, and leave its input unread.
        inputs = jax.lax.optimization_barrier(inputs)
        outputs = jax.jit(lambda *inputs: _depend_on(inputs, body(*inputs)))(*inputs)
        request = {"xla_cpu_small_call": "true", "inlineable": "false"}
        outputs = jax_internals.set_xla_metadata(outputs, **request)
        return jax.lax.optimization_barrier(outputs)  # or JAX drops the unused ones

    @kernel.def_vmap
    def batch(_: int, is_batched: list[bool], *inputs: Any) -> tuple[list[jax.Array], list[bool]]:
        stacks = {i: stack for i, stack in enumerate(inputs) if is_batched[i]}

        def member(program: Program, rows: dict[int, Any]) -> list[jax.Array]:
            return program(*(rows.get(i, shared) for i, shared in enumerate(inputs)))

        if _has_large_matrix([shared for i, shared in enumerate(inputs) if i not in stacks]):
            outputs = jax.vmap(functools.partial(member, plain))(stacks)
        else:
            # Batching would make the arrays large after they were checked, so members take turns.
            outputs = jax.lax.map(functools.partial(member, kernel), stacks)
        return outputs, [True] * len(outputs)

    return kernel


def _depend_on(inputs: Any, outputs: list[jax.Array]) -> list[jax.Array]:
    """`outputs`, in a form from which XLA cannot simplify any input away.

    JAX 0.10 aborts the process when a kernel has an input that nothing reads.
    """
    arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(inputs)]
    firsts = [array[(0,) * array.ndim].astype(jnp.float32) for array in arrays if array.size]
    total = sum(firsts)
    never = jax.lax.optimization_barrier((total > 1) & (total < 0))
    witness = min((output for output in outputs if output.size), key=jnp.size)
    chosen = jax.lax.select(never, jnp.zeros_like(witness), witness)
    return [chosen if output is witness else output for output in outputs]


def _is_safe(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name not in SAFE_PRIMITIVES or not rewrites.is_understood(equation):
        return False
    operands: list[Any] = [variable.aval for variable in equation.invars]
    results: list[Any] = [variable.aval for variable in equation.outvars]
    if not all(map(_is_real, operands + results)):
        return False
    if name == "dot_general" and not _is_small_product(equation, *operands, *results):
        return False
    # XLA makes a reduction of a cast between widths, and of a running sum.
    if name == "bitcast_convert_type" and operands[0].shape != results[0].shape:
        return False
    if name == "cumsum" and operands[0].size >= rewrites.LIBRARY_SIZE:
        return False
    if name in rewrites.SCATTERS and not _is_plain_scatter(equation, operands[1]):
        return False
    return (name in STORAGE or all(kind.size <= LARGEST_ARRAY for kind in results)) and all(
        kind.sharding.mesh.empty or kind.sharding.mesh.are_all_axes_manual
        for kind in operands + results
    )


def _is_real(kind: Any) -> bool:
    """Whether it is an array of booleans, integers or floats, and not a random key or a ref."""
    return jax_internals.is_array_type(kind) and _is_real_dtype(kind.dtype)


@functools.cache
def _is_real_dtype(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, real) for real in (jnp.bool_, jnp.integer, jnp.floating))


def _is_plain_scatter(scatter: JaxprEqn, indices: Any) -> bool:
    """Whether its rewrite holds. `x.at[i].apply(f)` is a scatter too, with `f` as its update."""
    applies = scatter.primitive.name == "scatter" and scatter.params["update_jaxpr"] is not None
    is_batched = bool(scatter.params["dimension_numbers"].operand_batching_dims)
    return not applies and not is_batched and indices.dtype.itemsize >= 4


def _is_small_product(dot: JaxprEqn, left: Any, right: Any, result: Any) -> bool:
    """A kernel has no product in half or mixed precision."""
    is_uniform = left.dtype == right.dtype == result.dtype and left.dtype.itemsize >= 4
    work = result.size * rewrites.inner_length(dot)
    return is_uniform and (rewrites.is_matrix_vector(dot) or work <= LARGEST_PRODUCT)
