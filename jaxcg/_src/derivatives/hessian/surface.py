"""What the linear solves know of the objective, and what they answer."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxcg._src.derivatives.reals import Reals

Map = Callable[[Reals], Reals]


class Surface(NamedTuple):
    """The objective near the solve's answer, with zeros for the variables that cannot move."""

    x: Reals
    expand: Callable[[Reals], tuple[Reals, Map]]
    """The gradient at a point, and the product with the Hessian there."""
    preconditioner: Map | None
    epsilon: float
    """The relative rounding error of the gradient."""
    like: Array
    """A scalar of the problem, which tells the `shard_map` axes that split its vectors."""
    factor: Array | None = None
    """The solve's `B`, where `B'B` estimates the inverse Hessian. It may be far off, or zero."""

    @property
    def tolerance(self) -> float:
        """The largest relative error of an answer, and the share of `b` that it may leave out."""
        return 1e-3 if self.epsilon < 1e-15 else max(0.03, 20 * self.epsilon)


class Answer(NamedTuple):
    v: Reals
    """NaN if it failed a test."""
    is_idle: list[Array]
    """The variables whose row of the Hessian is zero. Their entries of `b` are left out."""
