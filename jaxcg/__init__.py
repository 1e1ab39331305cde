"""Fast nonlinear conjugate gradients for JAX."""

from jaxcg._src.batch import minimize_batch
from jaxcg._src.beta import Products
from jaxcg._src.iteration import State
from jaxcg._src.line_search import StrongWolfe
from jaxcg._src.method import Method, published
from jaxcg._src.minimize import minimize
from jaxcg._src.multistart import Minimum, Multistart, multistart, sobol_starts
from jaxcg._src.result import Result
from jaxcg._src.solver import Solver
from jaxcg._src.status import Status

__all__ = [
    "Method",
    "Minimum",
    "Multistart",
    "Products",
    "Result",
    "Solver",
    "State",
    "Status",
    "StrongWolfe",
    "minimize",
    "minimize_batch",
    "multistart",
    "published",
    "sobol_starts",
]
