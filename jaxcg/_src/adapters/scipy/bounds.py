"""Read `bounds` in each form that L-BFGS-B takes."""

from typing import Any

import numpy as np

from jaxcg._src.algorithm.box import Box
from jaxcg._src.core import bounds as core_bounds


def read_bounds(bounds: Any, x: np.ndarray) -> Box | None:
    """Two float64 arrays like `x`, or None if no bound is finite."""
    if bounds is None:
        return None
    try:
        if hasattr(bounds, "lb"):
            sides: list[Any] = [np.atleast_1d(bounds.lb), np.atleast_1d(bounds.ub)]
        else:
            sides = list(zip(*bounds, strict=True))
        lower, upper = (
            np.broadcast_to(_as_floats(side, missing), x.shape).copy()
            for side, missing in zip(sides, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds or (min, max) pairs, with None for no bound: "
            f"one for all variables, or one for each of the {x.size} in x0."
        ) from error
    box = core_bounds.read(x, lower, upper)
    return box if np.isfinite([lower, upper]).any() else None


def clip(box: Box | None, x: np.ndarray) -> np.ndarray:
    return x if box is None else np.clip(x, *box)


def _as_floats(side: Any, missing: float) -> np.ndarray:
    if isinstance(side, np.ndarray) and side.dtype.kind in "iuf":
        return side.astype(np.float64)
    return np.array([missing if v is None else float(np.asarray(v).item()) for v in side])
