"""The solver's memory as `hess_inv`: an array as from BFGS, or an operator as from L-BFGS-B."""

from typing import Any

import numpy as np

from jaxcg._src.algorithm.factor import Factor
from jaxcg._src.algorithm.memory import Limited

# Past this many unknowns, spreading pairs into a matrix would take longer than many a solve.
SPREAD_UP_TO = 512


class InverseHessian(np.ndarray):
    """An array that also answers to the methods of L-BFGS-B's operator."""

    is_operator = False
    """Whether `*` multiplies a vector, as for L-BFGS-B. Slices and copies do not inherit it."""

    def todense(self) -> np.ndarray:
        return np.array(self)

    def matvec(self, x: Any) -> np.ndarray:
        return np.asarray(self) @ x

    matmat = rmatvec = rmatmat = __call__ = matvec

    def __mul__(self, other: Any) -> Any:
        return self.matvec(other) if self.is_operator and np.ndim(other) else super().__mul__(other)

    def __array_wrap__(self, array: np.ndarray, context: Any = None, scalar: bool = False) -> Any:
        """What is computed from it is a plain array."""
        return array[()] if scalar else np.asarray(array)

    def __reduce__(self) -> Any:
        """A pickle names nothing private."""
        return np.asarray(self).__reduce__()


def inverse_hessian(memory: Any, size: int, hess_inv0: np.ndarray | None, is_operator: bool) -> Any:
    from scipy.optimize import LbfgsInvHessProduct

    if isinstance(memory, Factor):
        basis = np.asarray(memory.basis)
        matrix = basis.T @ basis
    elif hess_inv0 is not None:
        # The stored changes are already times `hess_inv0`, so one map takes both to its units.
        root = np.linalg.cholesky(hess_inv0)
        pairs = (np.linalg.solve(root, rows.T).T for rows in _pairs(memory, size))
        matrix = root @ _spread(*pairs) @ root.T
    elif size > SPREAD_UP_TO:
        return LbfgsInvHessProduct(*_pairs(memory, size))
    else:
        matrix = _spread(*_pairs(memory, size))
    inverse = ((matrix + matrix.T) / 2).view(InverseHessian)
    inverse.is_operator = is_operator
    return inverse


def _spread(moves: np.ndarray, changes: np.ndarray) -> np.ndarray:
    from scipy.optimize import LbfgsInvHessProduct

    # SciPy's product starts from the identity, and the solver's from this multiple of it.
    scale = moves[-1] @ changes[-1] / (changes[-1] @ changes[-1]) if len(moves) else 1
    return scale * LbfgsInvHessProduct(moves, scale * changes).todense()


def _pairs(memory: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The moves and the gradient's changes, oldest first."""
    if not isinstance(memory, Limited):
        return np.empty((0, size)), np.empty((0, size))
    curvatures = np.asarray(memory.curvatures)
    slots = np.roll(np.arange(len(curvatures)), -int(memory.slot))
    slots, pairs = slots[curvatures[slots] > 0], np.asarray(memory.pairs)
    return pairs[slots], pairs[slots + len(curvatures)]
