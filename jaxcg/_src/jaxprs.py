"""Making and reading jaxprs."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params


def trace(function: Callable[..., Any], *operands: Any) -> tuple[list[Any], Jaxpr, Any]:
    """The arrays that `function` closes over, its jaxpr, and the structure of its output.

    The jaxpr holds none of those arrays, which may be tracers, so it is safe to keep.
    """
    # Flat, because JAX's caches would keep the structure alive, and the user's closures with it.
    leaves, structure = jax.tree.flatten(operands)

    def flat(leaves: list[Any]) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(leaves)
    # In JAX 0.12 a jaxpr holds its constants until they are replaced.
    jaxpr = closed.jaxpr.replace(constvars=closed.jaxpr.constvars)
    return list(closed.consts), jaxpr, jax.tree.structure(shapes)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)
