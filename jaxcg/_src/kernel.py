"""Ask XLA's CPU backend to compile a small computation as a single kernel.

XLA otherwise dispatches each fused operation by itself, which for small arrays costs several
times the arithmetic. The request is an undocumented attribute, and the code generator behind it
lacks some operations, so it is made only for programs built wholly from ones that are tested.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn

from jaxcg._src import jaxprs

Output = TypeVar("Output")

# The versions on which the request is tested. JAX 0.12 makes the loop one kernel by itself, but
# then spreads the set-up around it over threads, which costs far more than a small solve.
NEEDS_REQUEST = jax.__version_info__[:2] in ((0, 10), (0, 12))

# From this many elements on, XLA hands reductions to a library that a kernel cannot call.
LARGEST_ARRAY = 4095

SAFE_PRIMITIVES = frozenset(
    """
    abs add add_any and argmax argmin atan2 broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos custom_jvp_call div dot_general dynamic_slice dynamic_update_slice
    eq exp expm1 floor ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg not optimization_barrier or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape reshard rev rsqrt scan select_n sign sin slice split sqrt square squeeze
    stack stop_gradient sub tan tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)


def as_one_kernel(function: Callable[..., Output], *operands: Any) -> Output:
    """`function(*operands)`, as one kernel if that is safe. Call it only for the CPU."""
    consts, jaxpr, structure = jaxprs.trace(function, *operands)
    inputs = (consts, jax.tree.leaves(operands))

    def plain(consts: list[Any], leaves: list[Any]) -> list[jax.Array]:
        return jax.core.eval_jaxpr(jaxpr, consts, *leaves)

    # Batching would make the arrays large after they were checked, so a batch takes turns.
    @jax.custom_batching.sequential_vmap
    def kernel(*inputs: Any) -> list[jax.Array]:
        if not NEEDS_REQUEST:
            return plain(*inputs)
        # XLA would copy a constant into the kernel, and leave its input unread.
        inputs = jax.lax.optimization_barrier(inputs)
        outputs = jax.jit(lambda *inputs: _depend_on(inputs, plain(*inputs)))(*inputs)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    outputs = kernel(*inputs) if can_be_one_kernel(jaxpr) else plain(*inputs)
    return structure.unflatten(outputs)


def can_be_one_kernel(jaxpr: Jaxpr) -> bool:
    """Whether `jaxpr` is small, and has only operations that a kernel is known to support."""
    # With several devices, the partitioner may yet put a collective inside.
    is_local = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual
    return is_local and all(map(_is_safe, jaxprs.equations(jaxpr)))


def _depend_on(inputs: Any, outputs: list[jax.Array]) -> list[jax.Array]:
    """`outputs`, in a form from which XLA cannot simplify any input away.

    JAX 0.10 aborts the process when a kernel has an input that nothing reads.
    """
    arrays = [jnp.asarray(leaf) for leaf in jax.tree.leaves(inputs)]
    firsts = [array[(0,) * array.ndim].astype(jnp.float32) for array in arrays if array.size]
    never = jax.lax.optimization_barrier(jnp.sin(sum(firsts)) > 2)
    return [jax.lax.select(never, jnp.zeros_like(output), output) for output in outputs]


def _is_safe(equation: JaxprEqn) -> bool:
    types: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if equation.primitive.name == "dot_general" and not _is_matrix_vector(equation):
        return False
    return equation.primitive.name in SAFE_PRIMITIVES and all(
        math.prod(kind.shape) <= LARGEST_ARRAY
        and (kind.sharding.mesh.empty or kind.sharding.mesh.are_all_axes_manual)
        and not jnp.issubdtype(kind.dtype, jnp.complexfloating)
        for kind in types
    )


def _is_matrix_vector(dot: JaxprEqn) -> bool:
    """XLA hands other products to a library, and has no kernel for half or mixed precision."""
    (contracted, _), (batch, _) = dot.params["dimension_numbers"]
    types: list[Any] = [variable.aval for variable in (*dot.invars, *dot.outvars)]
    left, right, output = types
    is_uniform = left.dtype == right.dtype == output.dtype and left.dtype.itemsize >= 4
    has_vector = len(contracted) in (0, left.ndim, right.ndim)
    return is_uniform and has_vector and not batch
