"""Fast nonlinear conjugate gradients for JAX."""

from jaxcg._src.batch import minimize_batch
from jaxcg._src.beta import Products
from jaxcg._src.iteration import State
from jaxcg._src.line_search import StrongWolfe
from jaxcg._src.method import Method, published
from jaxcg._src.minimize import minimize
from jaxcg._src.multistart import Minimum, Multistart, multistart, sobol_starts
from jaxcg._src.optax_adapter import conjugate_gradient
from jaxcg._src.optax_state import ConjugateGradientState
from jaxcg._src.result import Result
from jaxcg._src.scipy_adapter import scipy_method
from jaxcg._src.solver import Solver
from jaxcg._src.status import Status

__all__ = [
    "ConjugateGradientState",
    "Method",
    "Minimum",
    "Multistart",
    "Products",
    "Result",
    "Solver",
    "State",
    "Status",
    "StrongWolfe",
    "conjugate_gradient",
    "minimize",
    "minimize_batch",
    "multistart",
    "published",
    "scipy_method",
    "sobol_starts",
]
