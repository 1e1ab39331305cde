"""The optax optimizer's state, which users checkpoint.

This is format 1, as docs/optax.md describes it. Every later release must open it, so it shares no
type with the core, and no name, shape or meaning here may change.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.algorithm.memory import Dense, Limited, Memory, Memoryless, Newest
from jaxcg._src.support import vectors
from jaxcg._src.support.vectors import Vector


class ConjugateGradientState(NamedTuple):
    """The state of `conjugate_gradient`.

    Only `grad` has the structure of the parameters. Other vectors are tuples of leaves, so that
    they add no keys for `optax.tree.get` to trip over.

    Attributes:
        count: The number of updates.
        value: The value at the new parameters. It starts as infinity.
        grad: The gradient there, as `jax.grad` gives it.
        status: A `Status` code for the last update: RUNNING after a good step.
        nfev: The evaluations of `value_fn` in all updates.
        direction: The next search direction.
        search: Named scalars that carry over from one search to the next.
        memory: The quasi-Newton preconditioner. Its keys tell its kind, and its shapes its size.
    """

    count: Array  # type: ignore[assignment]  # optax's name for it hides tuple.count
    value: Array
    grad: Any
    status: Array
    nfev: Array
    direction: tuple[Array, ...]
    search: dict[str, Array]
    memory: dict[str, Any]


def blank_search(dtype: Any) -> dict[str, Array]:
    reals = ("step", "grad_squared", "start_norm", "record_norm")
    counts = ("age", "quadratic_run", "idle")
    # An array for each, since a buffer cannot be donated twice.
    return {name: jnp.zeros((), jnp.int32 if name in counts else dtype) for name in reals + counts}


def store_memory(memory: Memory) -> dict[str, Any]:
    if isinstance(memory, Memoryless):
        return {}
    if isinstance(memory, Dense):
        return {"matrix": memory.matrix}
    if isinstance(memory, Newest):
        return {"norm_squared": memory.norm_squared}
    assert isinstance(memory, Limited)
    return {
        "pairs": tuple(jax.tree.leaves(memory.pairs)),
        "inverse": memory.inverse,
        "gram": memory.gram,
        "curvatures": memory.curvatures,
        "slot": memory.slot,
    }


def load_memory(stored: dict[str, Any], grad: Vector, like: Array, is_plain: bool) -> Memory:
    """Whatever kind and size was stored, regardless of what the method would choose today."""
    dtype = like.dtype
    if not stored:
        return Memoryless(is_identity=is_plain)
    if "matrix" in stored:
        return Dense(stored["matrix"].astype(dtype))
    if "norm_squared" in stored:
        return Newest(vectors.dot(grad, grad, like))
    memory = Limited(
        pairs=jax.tree.unflatten(jax.tree.structure(grad), stored["pairs"]),
        inverse=stored["inverse"].astype(dtype),
        gram=stored["gram"].astype(dtype),
        curvatures=stored["curvatures"].astype(dtype),
        projection=jnp.zeros_like(like, shape=2 * len(stored["curvatures"])),
        slot=stored["slot"],
    )
    return memory.rebased(grad)
