"""A rough count of the arithmetic in a jaxpr, to weigh an evaluation against the solver's work."""

import math
from typing import Any

from jaxcg._src.support import jax_internals
from jaxcg._src.support.jax_internals import Jaxpr, JaxprEqn

# A loop whose length is not known is taken to run this often.
TRIPS = 30
# These take about this many additions' time for each element.
SLOW = 10
SLOW_PRIMITIVES = frozenset(
    """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh digamma erf erf_inv erfc exp exp2 expm1 fft
    gather lgamma log log1p logistic pow scatter scatter-add sin sinh sort tan tanh
    """.split()  # noqa: SIM905
)
FACTORISATIONS = frozenset({"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"})
FOREIGN = frozenset({"ffi_call", "io_callback", "pure_callback"})


def operations(jaxpr: Jaxpr) -> float:
    """Infinite if it calls foreign code, whose cost cannot be seen."""
    return _of_jaxpr(jax_internals.lowered(jaxpr))


def _of_jaxpr(jaxpr: Jaxpr) -> float:
    return sum(map(_of_equation, jaxpr.eqns))


def _of_equation(equation: JaxprEqn) -> float:
    name, options = equation.primitive.name, equation.params
    if name in FOREIGN:
        return math.inf
    kinds: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    shapes: list[Any] = [getattr(kind, "shape", ()) for kind in kinds]
    size = max(map(math.prod, shapes), default=0)
    if name in SLOW_PRIMITIVES:
        return SLOW * size
    if name in FACTORISATIONS:
        return size * shapes[0][-1]
    if name == "dot_general" and "dimension_numbers" in options:
        (contracted, _), _ = options["dimension_numbers"]
        return 2 * math.prod(shapes[-1]) * math.prod(shapes[0][axis] for axis in contracted)
    if name == "conv_general_dilated" and hasattr(options.get("dimension_numbers"), "rhs_spec"):
        filters = shapes[1][options["dimension_numbers"].rhs_spec[0]]
        return 2 * math.prod(shapes[-1]) * math.prod(shapes[1]) / max(filters, 1)
    inner = list(map(_of_jaxpr, jax_internals.inner_jaxprs(equation)))
    if not inner:
        return size
    trips = {"scan": options.get("length", TRIPS), "while": TRIPS}.get(name, 1)
    return (max(inner) if name == "cond" else sum(inner)) * trips if trips else 0
