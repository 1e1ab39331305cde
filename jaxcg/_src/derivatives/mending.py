"""Rewrite a custom rule that finds its own value, so that it takes the value from its function.

Then the rule applies again when it is differentiated. Use it only if `jax_internals.IS_TESTED`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcg._src.derivatives.tangents import is_inexact
from jaxcg._src.support import jax_internals, jaxprs
from jaxcg._src.support.jax_internals import Jaxpr, JaxprEqn

CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")


def mend(part: Any, lost: list[JaxprEqn]) -> Any:
    """Make each rule in a jaxpr, or in a parameter of an equation, apply to its own value too.

    Most do so already, by calling their function. The others are added to `lost`.
    """
    if type(part) is tuple:
        return tuple(mend(item, lost) for item in part)
    if not jax_internals.is_jaxpr(part) or not any(
        call.primitive.name in CUSTOM_CALLS for call in jaxprs.equations(part)
    ):
        return part

    def mend_equation(old: JaxprEqn) -> JaxprEqn:
        if old.primitive.name not in CUSTOM_CALLS:
            return old.replace(params={key: mend(v, lost) for key, v in old.params.items()})
        if _calls_itself(old):
            return old
        lost.append(old)
        types = [v.aval for v in old.invars]
        try:
            _push_rule(old, _differentiable(old))
        except Exception:  # a reverse rule with no transpose
            return old
        (call,) = jax.make_jaxpr(jax.jit(_recursive(old)))(*types).eqns
        return call.replace(invars=old.invars, outvars=old.outvars)

    return jax_internals.replace(part, eqns=list(map(mend_equation, part.eqns)))


def _calls_itself(call: JaxprEqn) -> bool:
    """Whether the rule's values come straight from its function, or are its inputs.

    A call somewhere in the rule is not enough: all functions from one factory have the same name.
    """

    def name(call: JaxprEqn) -> str:
        return jax_internals.opened(call.params["call_jaxpr"]).debug_info.func_src_info

    def is_own(jaxpr: Jaxpr, atom: Any) -> bool:
        for equation in jaxpr.eqns:
            for place, variable in enumerate(equation.outvars):
                if variable is atom and equation.primitive.name == "jit":
                    inner = equation.params["jaxpr"]
                    return is_own(inner, inner.outvars[place])
                if variable is atom:
                    return equation.primitive.name in CUSTOM_CALLS and name(equation) == name(call)
        return False

    def forward(*inputs: Array) -> Any:
        function, moving = _of_some(call, inputs, _differentiable(call))
        return jax.vjp(function, moving, has_aux=True)[0]

    _, jaxpr = trace_closed(forward, *(v.aval for v in call.invars))
    return all(is_own(jaxpr, out) or any(out is v for v in jaxpr.invars) for out in jaxpr.outvars)


def _recursive(call: JaxprEqn) -> Callable[..., list[Array]]:
    """The function of `call`, with a rule that takes the value from that function."""
    function = jax.custom_jvp(lambda *inputs: _apply(call, *inputs))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def rule(inputs: Sequence[Array], dots: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        places = [i for i in _differentiable(call) if not isinstance(dots[i], SymbolicZero)]
        values = function(*inputs)
        constants, jaxpr = _push_rule(call, places)
        # The variables that held the rule's own values become inputs.
        computed = {v for equation in jaxpr.eqns for v in equation.outvars}
        pairs = zip(jaxpr.outvars, values, strict=False)
        given = {
            v: value for v, value in pairs if not jax_internals.is_literal(v) and v in computed
        }
        equations = [
            old.replace(
                outvars=[jax_internals.Var(v.aval) if v in given else v for v in old.outvars]
            )
            for old in jaxpr.eqns
        ]
        jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *given], eqns=equations)
        is_wanted = [i >= len(values) for i in range(len(jaxpr.outvars))]
        jaxpr, _ = jax_internals.dce_jaxpr(jaxpr, is_wanted, instantiate=True)
        operands = [*inputs, *(dots[i] for i in places)]
        pushed = iter(jax_internals.eval_jaxpr(jaxpr, [*constants, *given.values()], *operands))
        return values, [
            next(pushed) if is_inexact(v) else np.zeros(v.shape, jax.dtypes.float0) for v in values
        ]

    return function


def _push_rule(call: JaxprEqn, places: list[int]) -> tuple[list[Any], Jaxpr]:
    """From the inputs, and tangents for those at `places`, to the outputs and their tangents."""

    def push(inputs: list[Array], dots: list[Array]) -> tuple[list[Array], list[Array]]:
        function, moving = _of_some(call, inputs, places)
        if call.primitive.name == "custom_jvp_call":
            _, pushed, values = jax.jvp(function, (moving,), (dots,), has_aux=True)
            return values, pushed
        outputs, pull, values = jax.vjp(function, moving, has_aux=True)
        return values, jax.linear_transpose(pull, outputs)((dots,))[0]

    types = [v.aval for v in call.invars]
    return trace_closed(push, types, [types[i] for i in places])


def _of_some(
    call: JaxprEqn, inputs: Sequence[Array], places: list[int]
) -> tuple[Callable[..., Any], list[Array]]:
    """`call` as a function from the inputs at `places` to (its inexact outputs, all of them)."""

    def function(moving: list[Array]) -> tuple[list[Array], list[Array]]:
        changed = dict(zip(places, moving, strict=True))
        values = _apply(call, *(changed.get(i, v) for i, v in enumerate(inputs)))
        return list(filter(is_inexact, values)), values

    return function, [inputs[i] for i in places]


def _apply(call: JaxprEqn, *inputs: Array) -> list[Array]:
    return list(jax_internals.bind(call, *inputs))


def _differentiable(call: JaxprEqn) -> list[int]:
    first = call.params["num_consts"]
    return [i for i, v in enumerate(call.invars) if i >= first and is_inexact(v.aval)]


def trace_closed(function: Callable[..., Any], *operands: Any) -> tuple[list[Any], Jaxpr]:
    constants, jaxpr, _ = jaxprs.trace(function, *operands)
    if any(isinstance(constant, jax.core.Tracer) for constant in constants):
        raise TypeError("A custom rule closes over a traced value.")
    return constants, jaxpr
