"""Why a solve stopped, and what to do about it."""

import enum
import re
from typing import Any, NamedTuple

import numpy as np


class Coded(enum.IntEnum):
    @property
    def code(self) -> np.int32:
        """As it stands in an array."""
        return np.int32(self)


class Status(Coded):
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
    PLATEAU = 10
    INFEASIBLE = 11


class Report(NamedTuple):
    """What a result keeps beside its public fields. Pickles hold these numbers in this order."""

    tol: Any
    norm: Any = None
    """Of the gradient, without the part that bounds hold. An old pickle lacks it."""
    is_default: Any = False
    """Whether the user set no tolerance, so that success means that f has stopped falling."""
    dense_may_help: Any = False
    nan_argument: Any = -1
    """The place in `args` of one that holds a NaN, if the start failed and that is known."""
    product_epsilon: Any = 0
    """The rounding of the objective's matrix products, if the user has chosen coarse ones."""
    start_value: Any = None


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
        "|g| = {norm:.3g}). {cause}"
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
        "The bounds, or the limits of a constraint, hold no point: somewhere lower > upper, or one "
        "is NaN. Nothing was evaluated. Call it outside jit for an error that names the leaf."
    ),
    Status.PLATEAU: (
        "Stopped on a plateau at f = {fun:.6g}: f has stopped responding to {idle}, though "
        "elsewhere it does respond. Start nearer the answer, or give bounds."
    ),
    Status.INFEASIBLE: (
        "Found no point that meets the constraints: no move from here lessens the violation. "
        "Check that they agree with each other and with the bounds, or try another start."
    ),
}

_CHECKED = (
    "Converged: f = {fun:.6g} has stopped falling, and a check in {dtype} found nothing left to "
    "gain. |g| = {norm:.3g}."
)
_COARSE = (
    " Matrix products in fun round at {product_epsilon:.1g}, as their precision or "
    'jax_default_matmul_precision asks. For more digits, set that to "highest".'
)
_FALLING = "|g| is only {norm:.3g}, but f was not shown to have stopped falling"
_BAD_START = (
    "Look for a NaN in the data, choose an x0 inside the domain of f, or scale f down if it "
    "overflows."
)
_BAD_DATA = "The likely cause is that args[{:.0f}] holds a NaN: drop or fill in the missing values."
_STIFF = ' So slow a solve is likely stiff: try method=jaxcg.Method(memory="dense").'


def explain(status: Status, report: Report, precision: Any, **numbers: Any) -> str:
    """The message. `numbers` has fun, nit, nfev, violation, and the names idle and unmet."""
    template = MESSAGES[status]
    if report.norm is None:
        template = re.sub(r"[:,] \|g\| = \S+\}( is \w+ the tolerance \S+\})?", "", template)
    elif report.is_default and status == Status.SUCCESS:
        template = _CHECKED
    elif 0 < report.norm <= report.tol:
        template = template.replace(_GAP, _FALLING)
    if report.dense_may_help and status in (Status.MAXITER, Status.MAXFEV):
        template += _STIFF
    if numbers["unmet"] and status != Status.INVALID_BOUNDS:
        template += " Not met, by up to {violation:.3g}: {unmet}."
    if report.product_epsilon:
        template += _COARSE
    cause = _BAD_START if report.nan_argument < 0 else _BAD_DATA.format(report.nan_argument)
    remedy = "loosen tol, set rtol or rescale the problem"
    if precision.bits < 64:
        remedy = "loosen tol, set rtol, or use float64 (jax_enable_x64 and a float64 x0)"
    numbers |= report._asdict()
    return template.format(dtype=precision.dtype, remedy=remedy, cause=cause, **numbers)
