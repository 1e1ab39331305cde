"""Store a tall matrix by columns for the length of a solve, as with the features of a regression.

XLA's CPU backend vectorises a matrix-vector product along the rows, and takes what is left of each
one number at a time. Of a short row, that is much or all.
"""

from collections.abc import Sequence
from typing import Any

from jax import Array

from jaxcg._src.support import jax_internals
from jaxcg._src.support.jax_internals import Jaxpr, JaxprEqn

# A matrix is tall if it has at most this many columns, and this many times as many rows.
MOST_COLUMNS = 48
TALLNESS = 4


def by_columns(jaxpr: Jaxpr, inputs: Sequence[Array]) -> tuple[Jaxpr, list[Array]]:
    """The same call, with each tall input transposed if it only ever multiplies vectors."""
    arrays, count = list(inputs), len(jaxpr.constvars)
    for index, variable in enumerate(jaxpr.invars):
        if is_tall(variable.aval) and (changed := _transposed(jaxpr, index)):
            jaxpr, arrays[count + index] = changed, arrays[count + index].T
    return jaxpr, arrays


def is_tall(kind: Any) -> bool:
    return kind.ndim == 2 and 1 < kind.shape[1] <= min(MOST_COLUMNS, kind.shape[0] // TALLNESS)


def _transposed(jaxpr: Jaxpr, position: int) -> Jaxpr | None:
    """`jaxpr` for the transpose of that input, or None if it has another use."""
    old: Any = jaxpr.invars[position]
    new = jax_internals.Var(old.aval.update(shape=old.aval.shape[::-1]))
    if any(result is old for result in jaxpr.outvars):
        return None
    equations = []
    for equation in jaxpr.eqns:
        for index, operand in enumerate(equation.invars):
            if operand is old:
                changes = _adapt(equation, index)
                if changes is None:
                    return None
                operands = [*equation.invars[:index], new, *equation.invars[index + 1 :]]
                equation = equation.replace(invars=operands, params=equation.params | changes)
        equations.append(equation)
    inputs = [new if v is old else v for v in jaxpr.invars]
    return jax_internals.replace(jaxpr, invars=inputs, eqns=equations)


def _adapt(equation: JaxprEqn, index: int) -> dict[str, Any] | None:
    """The parameters that change if that operand is transposed, or None if it cannot be."""
    name, parameters = equation.primitive.name, equation.params
    if name == "dot_general":
        (*contracted,), batch = parameters["dimension_numbers"]
        other: Any = equation.invars[1 - index].aval
        if other.ndim != 1 or not contracted[index]:
            return None
        contracted[index] = (1 - contracted[index][0],)
        return {"dimension_numbers": (tuple(contracted), batch)}
    if name == "jit":
        key = "jaxpr"
    elif name == "while" and 0 <= index - parameters["cond_nconsts"] < parameters["body_nconsts"]:
        key, index = "body_jaxpr", index - parameters["cond_nconsts"]
    else:
        return None
    inner = _transposed(parameters[key], index)
    return None if inner is None else {key: inner}
