"""Reading a file of NIST's Statistical Reference Datasets for nonlinear regression."""

import ast
import operator
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.fits.suite import Fit

_FUNCTIONS = {"exp": jnp.exp, "log": jnp.log, "sin": jnp.sin, "cos": jnp.cos, "arctan": jnp.arctan}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


class Regression(NamedTuple):
    fits: list[Fit]  # the sum of squares, from each start
    certified: np.ndarray
    sum_of_squares: float


def read(path: Path) -> Regression:
    text = path.read_text()
    model = re.search(r"(?ms)^\s+((?:y|log\[y\])\s*=.*?)\+\s*e\s*$", text)
    parameters = re.findall(r"(?m)^\s*b\d+\s*=\s*(\S+)\s+(\S+)\s+(\S+)", text)
    least = re.search(r"Residual Sum of Squares:\s*(\S+)", text)
    data = re.search(r"(?ms)^Data:\s+(y\s[^\n]*)\n(.*)", text)
    if not (model and parameters and least and data):
        raise ValueError(f"{path} is not one of NIST's nonlinear regressions.")
    formula = " ".join(model[1].replace("[", "(").replace("]", ")").split())
    left, right = (ast.parse(side.strip(), mode="eval").body for side in formula.split("="))
    names = data[1].split()
    columns = tuple(np.array(data[2].split(), float).reshape(-1, len(names)).T)

    def loss(b: Array, *columns: Array) -> Array:
        values = {"pi": np.pi, **dict(zip(names, columns, strict=True))}
        values |= {f"b{index + 1}": value for index, value in enumerate(b)}
        return jnp.sum((_evaluate(left, values) - _evaluate(right, values)) ** 2)

    *starts, certified = np.array(parameters, float).T
    fits = [Fit(path.stem, loss, start, columns, formula, "NIST StRD") for start in starts]
    return Regression(fits, certified, float(least[1]))


def _evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    """Arithmetic only: `eval` would run whatever a file held."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return number
        case ast.Name(id=name) if name in values:
            return values[name]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_evaluate(operand, values)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left, values), _evaluate(right, values))
        case ast.Call(func=ast.Name(id=name), args=[argument]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_evaluate(argument, values))
    raise ValueError(f"A model cannot contain {ast.unparse(node)}.")
