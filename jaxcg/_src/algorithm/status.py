"""Why a solve stopped, and what to do about it."""

import enum

import numpy as np


class Status(enum.IntEnum):
    """Why a solve stopped. `Result.message` gives the numbers and the advice."""

    RUNNING = -1
    SUCCESS = 0
    MAXITER = 1
    MAXFEV = 2
    LINE_SEARCH_FAILED = 3
    PRECISION_LIMIT = 4
    UNBOUNDED = 5
    NONFINITE_START = 6
    NONFINITE = 7
    STOPPED = 8
    INVALID_BOUNDS = 9

    @property
    def code(self) -> np.int32:
        """As it stands in a `status` array."""
        return np.int32(self)


# A success that rounding decided reports this multiple of |g| as its tolerance.
ROUNDING_MARGIN = 1.001

_GAP = "|g| = {norm:.3g} is above the tolerance {tol:.3g}"

MESSAGES = {
    Status.RUNNING: "Still running after {nit} iterations: " + _GAP + ".",
    Status.SUCCESS: "Converged: |g| = {norm:.3g} is within the tolerance {tol:.3g}.",
    Status.MAXITER: (
        "Reached maxiter after {nit} iterations: " + _GAP + ". Raise maxiter, or rescale the "
        "variables or add a preconditioner."
    ),
    Status.MAXFEV: (
        "Reached maxfev after {nfev} evaluations: " + _GAP + ". Raise maxfev, or loosen tol."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no acceptable step at f = {fun:.6g}: " + _GAP + ". Check the "
        "gradient (jax.test_util.check_grads) and that f is smooth here. If both are right, "
        "{dtype} precision has run out: {remedy}."
    ),
    Status.PRECISION_LIMIT: (
        "Progress ended at the precision of {dtype}: " + _GAP + ". To get a success, {remedy}."
    ),
    Status.UNBOUNDED: (
        "f looks unbounded below: it fell to {fun:.3g} and was still falling. Check its sign, or "
        "add a penalty that bounds it."
    ),
    Status.NONFINITE_START: (
        "The start x0, or f or the gradient's norm there, is not finite (f = {fun:.6g}, "
        "|g| = {norm:.3g}). Choose an x0 inside the domain of f, or scale f down if it overflows."
    ),
    Status.NONFINITE: (
        "Every way on from f = {fun:.6g} met a NaN or an infinity: " + _GAP + ". The minimum may "
        "lie on the edge of the domain of f: give lower and upper bounds, or change variables."
    ),
    Status.STOPPED: (
        "Stopped by the callback or an interrupt after {nit} iterations: " + _GAP + ". "
        "Start again from result.x to go on."
    ),
    Status.INVALID_BOUNDS: (
        "The bounds hold no point: somewhere lower > upper, or one of them is NaN. Nothing was "
        "evaluated. Call it outside jit for an error that names the leaf."
    ),
}

_HELD = "Converged: the part of the gradient that no bound holds is within the tolerance {tol:.3g}."
_ROUNDED = (
    "Converged: the decrease left in f = {fun:.6g} is within the rounding of {dtype}, and so is "
    "|g| = {norm:.3g}."
)
_FALLING = "|g| is only {norm:.3g}, but f was not shown to have stopped falling"


def template(status: Status, norm: float, tol: float) -> str:
    """The message for a solve that ended with a gradient of this whole `norm`."""
    if status != Status.SUCCESS:
        return MESSAGES[status].replace(_GAP, _FALLING if 0 < norm <= tol else _GAP)
    if abs(tol - ROUNDING_MARGIN * norm) < 0.1 * (ROUNDING_MARGIN - 1) * norm:
        return _ROUNDED
    # Only a bound lets a success keep a gradient beyond the tolerance.
    return MESSAGES[status] if norm <= 1.01 * tol else _HELD
