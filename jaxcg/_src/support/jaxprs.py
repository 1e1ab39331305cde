"""Making, reading and rewriting jaxprs."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxcg._src.support import jax_internals
from jaxcg._src.support.jax_internals import Jaxpr, JaxprEqn

Rule = Callable[[JaxprEqn], Callable[..., Any] | None]
"""For an equation, a function of its operands that computes the same, or None to keep it."""

CONTROL_FLOW = frozenset({"cond", "custom_jvp_call", "eval_jaxpr", "jit", "scan", "while"})


def trace(function: Callable[..., Any], *operands: Any) -> tuple[list[Any], Jaxpr, Any]:
    """The arrays that `function` closes over, its jaxpr, and the structure of its output.

    The jaxpr holds none of those arrays, which may be tracers, so it is safe to keep.
    """
    # Flat, because JAX's caches would keep the structure alive, and the user's closures with it.
    leaves, structure = jax.tree.flatten(operands)

    def flat(leaves: list[Any]) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    closed, shapes = jax.make_jaxpr(flat, return_shape=True)(leaves)
    consts = jax_internals.consts_of(closed)
    return consts, jax_internals.opened(closed), jax.tree.structure(shapes)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax_internals.inner_jaxprs(equation):
            yield from equations(inner)


def rewrite(jaxpr: Jaxpr, rule: Rule) -> Jaxpr:
    """`jaxpr` with `rule` applied to every equation, in control flow too."""
    return with_equations(jaxpr, [_rewrite_equation(equation, rule) for equation in jaxpr.eqns])


def map_within(change: Callable[[Jaxpr], Jaxpr], equation: JaxprEqn) -> JaxprEqn:
    """`equation`, with `change` applied to its jaxprs if it is control flow."""
    if equation.primitive.name not in CONTROL_FLOW:
        return equation
    old = tuple(equation.params.values())
    new = _map_parameter(change, old)
    parameters = dict(zip(equation.params, new, strict=True))
    return equation if new is old else equation.replace(params=parameters)


def with_equations(jaxpr: Jaxpr, new: list[JaxprEqn]) -> Jaxpr:
    """What has not changed stays the same object, so that JAX's caches still know it."""
    is_same = len(new) == len(jaxpr.eqns) and all(map(operator.is_, new, jaxpr.eqns))
    return jaxpr if is_same else jax_internals.replace(jaxpr, eqns=new)


def _rewrite_equation(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    function = rule(equation)
    if function is None:
        return map_within(lambda inner: rewrite(inner, rule), equation)
    # Under jit, the function is a single equation, which can take the place of this one.
    (call,) = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _map_parameter(change: Callable[[Jaxpr], Jaxpr], old: Any) -> Any:
    if type(old) is tuple:
        parts = tuple(_map_parameter(change, part) for part in old)
        return old if all(map(operator.is_, parts, old)) else parts
    return change(old) if jax_internals.is_jaxpr(old) else old
