"""Making, reading and rewriting jaxprs."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxcg._src.support import constants

Rule = Callable[[JaxprEqn], Callable[..., Any] | None]
"""For an equation, a function of its operands that computes the same, or None to keep it."""

CONTROL_FLOW = frozenset({"cond", "custom_jvp_call", "jit", "scan", "while"})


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


def snapshot(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` with `constants.snapshot` of each constant that it holds, at any depth."""

    def of_atom(atom: Any) -> Any:
        is_array = isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)
        return Literal(constants.snapshot(atom.val), atom.aval) if is_array else atom

    def of_parameter(old: Any) -> Any:
        if type(old) is tuple:
            return tuple(map(of_parameter, old))
        if not isinstance(old, ClosedJaxpr | Jaxpr) or not _holds_arrays(old):
            return old  # the same object, so that JAX's caches still know it
        if not isinstance(old, ClosedJaxpr):
            return snapshot(old)
        return ClosedJaxpr(snapshot(old.jaxpr), list(map(constants.snapshot, old.consts)))

    def of_equation(old: JaxprEqn) -> JaxprEqn:
        parameters = {name: of_parameter(value) for name, value in old.params.items()}
        return old.replace(invars=list(map(of_atom, old.invars)), params=parameters)

    return jaxpr.replace(eqns=list(map(of_equation, jaxpr.eqns)))


def _holds_arrays(parameter: Any) -> bool:
    if type(parameter) is tuple:
        return any(map(_holds_arrays, parameter))
    if not isinstance(parameter, ClosedJaxpr | Jaxpr):
        return False
    return any(isinstance(c, np.ndarray) for c in getattr(parameter, "consts", ())) or any(
        _holds_arrays(tuple(equation.params.values())) for equation in parameter.eqns
    )


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def rewrite(jaxpr: Jaxpr, rule: Rule) -> Jaxpr:
    """`jaxpr` with `rule` applied to every equation, in control flow too.

    What has not changed stays the same object, so that JAX's caches still know it.
    """
    new = [_rewrite_equation(equation, rule) for equation in jaxpr.eqns]
    return jaxpr if all(map(operator.is_, new, jaxpr.eqns)) else jaxpr.replace(eqns=new)


def _rewrite_equation(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    function = rule(equation)
    if function is None and equation.primitive.name in CONTROL_FLOW:
        old = tuple(equation.params.values())
        new = _rewrite_parameter(old, rule)
        parameters = dict(zip(equation.params, new, strict=True))
        return equation if new is old else equation.replace(params=parameters)
    if function is None:
        return equation
    # Under jit, the function is a single equation, which can take the place of this one.
    (call,) = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _rewrite_parameter(old: Any, rule: Rule) -> Any:
    if type(old) is tuple:
        parts = tuple(_rewrite_parameter(part, rule) for part in old)
        return old if all(map(operator.is_, parts, old)) else parts
    if not isinstance(old, ClosedJaxpr):
        return old
    new = rewrite(old.jaxpr, rule)
    return old if new is old.jaxpr else ClosedJaxpr(new, old.consts)
