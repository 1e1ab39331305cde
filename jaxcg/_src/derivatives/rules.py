"""Keep the user's `custom_jvp` and `custom_vjp` rules for the derivatives of a solution.

Taking the gradient replaces a function by the code of its rule. Differentiating that code again
gives zero if it finds its value by bisection, say. So the objective is also kept as it was written.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var
from jax.interpreters.partial_eval import dce_jaxpr

from jaxcg._src.core.objective import Jac, Objective, Problem
from jaxcg._src.derivatives.tangents import is_inexact
from jaxcg._src.support import jaxprs
from jaxcg._src.support.compile_cache import is_eager
from jaxcg._src.support.vectors import Vector

_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")

Function = Callable[[list[Any], Vector], Any]
"""A function of the objective's parameters and of `x`."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Source:
    """The objective before its gradient was taken."""

    objective: Objective
    """None stands for a parameter that is traced, and so can only be kept as a leaf."""
    places: dict[int, int]
    """Where each of those is among the leaves."""
    jac: Jac


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ObjectiveWithRules(Objective):
    original: _Source | None = dataclasses.field(default=None, metadata={"static": True})
    """None if the rules cannot be applied again."""


def as_problem(fun: Callable[..., Any], jac: Jac, has_aux: bool) -> Problem:
    """Keeping the rules takes a second trace, so a call that nothing can differentiate skips it."""
    return (Problem if is_eager() else _RuleKeepingProblem)(fun, jac, has_aux)


class _RuleKeepingProblem(Problem):
    def trace(self, x: Vector, fixed: Any, args: tuple[Any, ...]) -> tuple[Objective, Vector]:
        self.check()
        if callable(self.jac) or self.jac is True:  # then no gradient is taken
            return Problem(*self).trace(x, fixed, args)
        with contextlib.suppress(Exception):  # an error in the user's code comes again below
            # With `x` standing in for the gradient, none is taken.
            source, x = Problem(self.fun, lambda x, *_: x, self.has_aux).trace(x, fixed, args)
            objective, x = _with_gradient(source, self.jac, x)
            if not _custom_calls(source.jaxpr):
                return objective, x
            kept = _keep(source, objective, self.jac)
            return _ObjectiveWithRules(**vars(objective), original=kept), x
        # A rule that closes over the objective's own values works only while those are traced.
        objective, x = Problem(*self).trace(x, fixed, args)
        return _ObjectiveWithRules(**vars(objective)), x


class Functions(NamedTuple):
    """The objective in a form to differentiate, and the parts that this may get wrong."""

    outputs: Function
    """The value and aux."""
    gradient: Function
    is_value_doubtful: bool = False
    is_gradient_doubtful: bool = False


def has_rules(objective: Objective) -> bool:
    return isinstance(objective, _ObjectiveWithRules)


def restore(objective: Objective, x: Vector) -> Functions:
    def outputs(objective: Objective, x: Vector) -> tuple[Array, Any]:
        value, _, aux = objective(x)
        return value, aux

    def plain(parameters: list[Any]) -> Objective:
        return dataclasses.replace(objective, parameters=parameters)

    as_traced = Functions(lambda p, x: outputs(plain(p), x), lambda p, x: plain(p)(x).grad)
    if not isinstance(objective, _ObjectiveWithRules):
        return as_traced
    doubtful = as_traced._replace(is_value_doubtful=True, is_gradient_doubtful=True)
    if (source := objective.original) is None:
        return doubtful
    lost: list[JaxprEqn] = []

    def written(parameters: list[Any]) -> Objective:
        filled = [
            parameters[source.places[i]] if leaf is None else leaf
            for i, leaf in enumerate(source.objective.parameters)
        ]
        return Objective(filled, jaxpr, source.objective.structure)

    def gradient(parameters: list[Any], x: Vector) -> Vector:
        return _with_gradient(written(parameters), source.jac, x)[0](x).grad

    try:
        jaxpr = _mend(source.objective.jaxpr, lost)
        if lost:  # to meet any error now
            _trace_closed(gradient, objective.parameters, x)
    except Exception:  # a rule closes over values whose trace has ended
        return doubtful
    return Functions(
        lambda p, x: outputs(written(p), x),
        gradient if lost else as_traced.gradient,
        is_gradient_doubtful=bool(lost),
    )


def _with_gradient(source: Objective, jac: Jac, x: Vector) -> tuple[Objective, Vector]:
    return Problem(lambda x: source(x)[::2], jac, has_aux=True).trace(x, None, ())


def _keep(source: Objective, objective: Objective, jac: Jac) -> _Source | None:
    known = {id(leaf): place for place, leaf in enumerate(objective.parameters)}
    traced = {i: v for i, v in enumerate(source.parameters) if isinstance(v, jax.core.Tracer)}
    if any(id(leaf) not in known for leaf in traced.values()):
        return None
    constants = [None if i in traced else leaf for i, leaf in enumerate(source.parameters)]
    places = {i: known[id(leaf)] for i, leaf in traced.items()}
    return _Source(dataclasses.replace(source, parameters=constants), places, jac)


def _custom_calls(jaxpr: Any) -> list[JaxprEqn]:
    return [call for call in jaxprs.equations(jaxpr) if call.primitive.name in _CUSTOM_CALLS]


def _mend(part: Any, lost: list[JaxprEqn]) -> Any:
    """Make each rule in a jaxpr, or in a parameter of an equation, apply to its own value too.

    Most do so already, by calling their function. The others are added to `lost`.
    """
    if type(part) is tuple:
        return tuple(_mend(item, lost) for item in part)
    if not isinstance(part, ClosedJaxpr | Jaxpr) or not _custom_calls(part):
        return part

    def mend(old: JaxprEqn) -> JaxprEqn:
        if old.primitive.name not in _CUSTOM_CALLS:
            return old.replace(params={key: _mend(v, lost) for key, v in old.params.items()})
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

    jaxpr: Any = getattr(part, "jaxpr", part)
    jaxpr = jaxpr.replace(eqns=list(map(mend, jaxpr.eqns)))
    return ClosedJaxpr(jaxpr, part.consts) if isinstance(part, ClosedJaxpr) else jaxpr


def _calls_itself(call: JaxprEqn) -> bool:
    def name(call: JaxprEqn) -> str:
        return call.params["call_jaxpr"].jaxpr.debug_info.func_src_info

    def forward(*inputs: Array) -> Any:
        function, moving = _of_some(call, inputs, _differentiable(call))
        return jax.vjp(function, moving, has_aux=True)[0]

    _, jaxpr = _trace_closed(forward, *(v.aval for v in call.invars))
    # A rule that hands its input back needs no mending, since its code can be differentiated.
    is_identity = all(any(out is v for v in jaxpr.invars) for out in jaxpr.outvars)
    return is_identity or name(call) in map(name, _custom_calls(jaxpr))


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
        given = {v: value for v, value in pairs if isinstance(v, Var) and v in computed}
        equations = [
            old.replace(outvars=[Var(v.aval) if v in given else v for v in old.outvars])
            for old in jaxpr.eqns
        ]
        jaxpr = jaxpr.replace(constvars=[*jaxpr.constvars, *given], eqns=equations)
        is_wanted = [i >= len(values) for i in range(len(jaxpr.outvars))]
        jaxpr, _ = dce_jaxpr(jaxpr, is_wanted, instantiate=True)
        operands = [*inputs, *(dots[i] for i in places)]
        pushed = iter(jax.core.eval_jaxpr(jaxpr, [*constants, *given.values()], *operands))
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
    return _trace_closed(push, types, [types[i] for i in places])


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
    return list(call.primitive.bind(*inputs, **call.primitive.get_bind_params(call.params)))


def _differentiable(call: JaxprEqn) -> list[int]:
    first = call.params["num_consts"]
    return [i for i, v in enumerate(call.invars) if i >= first and is_inexact(v.aval)]


def _trace_closed(function: Callable[..., Any], *operands: Any) -> tuple[list[Any], Jaxpr]:
    constants, jaxpr, _ = jaxprs.trace(function, *operands)
    if any(isinstance(constant, jax.core.Tracer) for constant in constants):
        raise TypeError("A custom rule closes over a traced value.")
    return constants, jaxpr
