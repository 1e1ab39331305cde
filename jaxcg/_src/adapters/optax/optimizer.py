"""`conjugate_gradient`: the solver as an optax optimizer."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxcg._src.adapters.optax.restrictions import altered_leaves
from jaxcg._src.adapters.optax.state import ConjugateGradientState, blank_search, store_memory
from jaxcg._src.adapters.optax.update import take_step
from jaxcg._src.algorithm import direction
from jaxcg._src.algorithm.method import Method, as_method
from jaxcg._src.algorithm.status import Status
from jaxcg._src.core import bounds
from jaxcg._src.core.keywords import refuses_bounds
from jaxcg._src.core.objective import Problem
from jaxcg._src.core.retrace import retrace
from jaxcg._src.core.variables import ARRAY_TYPES, as_arrays
from jaxcg._src.support import vectors
from jaxcg._src.support.compile_cache import call_compiled, is_eager
from jaxcg._src.support.vectors import Vector

if TYPE_CHECKING:
    import optax

_USAGE = """
    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)"""


@refuses_bounds
def conjugate_gradient(
    method: Method | str | None = None, *, lower: Any = None, upper: Any = None
) -> "optax.GradientTransformationExtraArgs":
    """Nonlinear conjugate gradients with a line search, to use in place of `optax.lbfgs()`.

    `update(updates, state, params, *, value, grad, value_fn, **extra)` returns the signed step of
    one iteration of `minimize`, which never ends above `value`. The search needs the true gradient,
    so it reads `grad`, and `updates` only for the zeros with which a mask freezes parameters.
    `value_fn` gets those keywords in `extra` that it takes.
    For complex parameters pass the conjugate of `jax.grad`, as for `optax.lbfgs`.

    Args:
        method: None for `Method()`, a rule's name for that rule without memory, or a `Method`.
        lower: Bounds on the parameters, as in `minimize`. An update from outside only clips them.
        upper: See `lower`.

    Example:
        >>> import jax.numpy as jnp, jaxcg, optax
        >>> loss = lambda x: jnp.sum((x - 3) ** 2)
        >>> optimizer, x = jaxcg.conjugate_gradient(), jnp.zeros(2)
        >>> state = optimizer.init(x)
        >>> value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        >>> updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        >>> bool(jnp.allclose(optax.apply_updates(x, updates), 3))
        True
    """
    import optax  # slow to import, and most users of jaxcg do not need it

    chosen = as_method(method)

    def init(params: Any) -> ConjugateGradientState:
        grad = vectors.zeros_like(_as_variables(params))
        bounds.read(grad, lower, upper, "params")  # to refuse bad bounds early
        dtype = vectors.scalar_dtype(grad)
        memory = direction.storable_memory(chosen, grad, jnp.zeros((), dtype))
        return ConjugateGradientState(
            count=jnp.zeros((), jnp.int32),
            value=jnp.full((), jnp.inf, dtype),
            grad=grad,
            status=jnp.full((), Status.RUNNING.value, jnp.int32),
            nfev=jnp.zeros((), jnp.int32),
            direction=tuple(jax.tree.leaves(vectors.zeros_like(vectors.widen(grad)))),
            search=blank_search(dtype),
            # Copied, since a buffer that two fields share cannot be donated.
            memory=jax.tree.map(jnp.copy, store_memory(memory)),
        )

    def update(
        updates: Any,
        state: ConjugateGradientState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Any, ConjugateGradientState]:
        needed = {"params": params, "value": value, "grad": grad, "value_fn": value_fn}
        missing = ", ".join(name for name, given in needed.items() if given is None)
        if missing or value_fn is None:
            raise TypeError(f"The line search needs {missing}. Call update like this:{_USAGE}")
        x = _as_variables(params)
        holds = (altered_leaves(updates, grad), bounds.read(x, lower, upper, "params"))
        grad = _arrange_like(x, grad, "grad")
        _arrange_like(x, state.grad, "The state")
        problem = Problem(lambda x, keywords: value_fn(x, **keywords))
        args = (_accepted_keywords(value_fn, extra),)
        if is_eager():
            return call_compiled(
                take_step, retrace(problem, x, args), chosen, state, x, value, grad, *holds
            )
        objective, x = problem.trace(x, None, args)
        return take_step(objective, chosen, as_arrays(state), x, value, grad, *holds)

    return optax.GradientTransformationExtraArgs(init, update)


def _as_variables(params: Any) -> Vector:
    for leaf in jax.tree.leaves(params):
        is_number = isinstance(leaf, (*ARRAY_TYPES, float, complex))
        if not (is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)):
            raise TypeError(
                f"params must hold only floating-point or complex arrays, got {leaf!r}. Leave the "
                "rest out, as with equinox.filter(model, equinox.is_inexact_array)."
            )
    return as_arrays(params)


def _arrange_like(x: Vector, tree: Any, name: str) -> Vector:
    """By leaves alone: Flax NNX wraps them in some calls and not in others."""
    leaves = jax.tree.leaves(tree)
    got, wanted = (list(map(jnp.shape, part)) for part in (leaves, jax.tree.leaves(x)))
    if got != wanted:
        raise ValueError(f"{name} has leaves of shapes {got}, but params has {wanted}.")
    return jax.tree.unflatten(jax.tree.structure(x), as_arrays(leaves))


def _accepted_keywords(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """`optax.chain` sends every keyword to every member, so some are meant for others."""
    if not extra:
        return {}
    parameters = inspect.signature(value_fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra
    return {name: extra[name] for name in list(parameters)[1:] if name in extra}
