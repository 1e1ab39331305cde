"""`scipy_method`: the solver as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcg._src.adapters.scipy.loop import Report, Settings, run_compiled, run_on_host
from jaxcg._src.adapters.scipy.objective import ScipyObjective
from jaxcg._src.algorithm.line_search import StrongWolfe
from jaxcg._src.algorithm.method import Method
from jaxcg._src.algorithm.status import Status
from jaxcg._src.algorithm.stopping import pack_limits
from jaxcg._src.core.variables import Constant

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# SciPy's codes and words, since callers test for both.
_PRECISION_LOSS = "Desired error not necessarily achieved due to precision loss."
_OUTCOMES = {
    Status.SUCCESS: (0, "Optimization terminated successfully."),
    Status.MAXITER: (1, "Maximum number of iterations has been exceeded."),
    Status.UNBOUNDED: (2, "The function looks unbounded below."),
    Status.NONFINITE_START: (3, "NaN result encountered."),
    Status.NONFINITE: (3, "NaN result encountered."),
    Status.STOPPED: (99, "`callback` raised `StopIteration`."),
}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    norm: float = np.inf,
    maxiter: int | None = None,
    disp: bool = False,
    return_all: bool = False,
    c1: float = StrongWolfe.c1,
    c2: float = StrongWolfe.c2,
    eps: Any = 2.0**-26,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    jit: bool = True,
    **unknown: Any,
) -> "OptimizeResult":
    """Pass this as `method` to `scipy.optimize.minimize`, in place of "CG".

    The options, statuses and callbacks are those of SciPy's CG, and the work is in float64. A
    function that JAX can trace is called once, and runs compiled with its exact gradient. Any other
    is called with NumPy arrays, as is every function under the option `jit=False`.

    Example:
        >>> import jaxcg
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=jaxcg.scipy_method)
        >>> result.success, result.x.round(3).tolist()
        (True, [1.0, 1.0])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # slow to import

    _check_unused(bounds, constraints, hess, hessp)
    if unknown:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    if np.iscomplexobj(x0) or not np.size(x0):
        raise ValueError("x0 must hold one real number or more. For complex x0 use jaxcg.minimize.")
    x = np.array(x0, np.float64).ravel()
    gtol = next(float(given) for given in (gtol, tol, 1e-5) if given is not None)
    if not gtol >= 0:
        raise ValueError(f"gtol must be at least 0, got {gtol}.")
    # The core's 2-norm bounds the higher norms only.
    limits = pack_limits(
        gtol if norm >= 2 else 0.0, 0.0, 200 * x.size if maxiter is None else maxiter, None
    )
    settings = Settings(
        Method(line_search=StrongWolfe(c1=c1, c2=c2)), limits, gtol, Constant(float(norm))
    )
    differences = {"abs_step": eps}
    if finite_diff_rel_step is not None:
        differences = {"rel_step": finite_diff_rel_step}
    if workers is not None:
        differences["workers"] = workers
    objective = ScipyObjective(fun, jac, args if isinstance(args, tuple) else (args,), differences)
    notify, path, nit = _wrap(callback), [x], 0

    with jax.enable_x64(True):
        traced = objective.trace(x) if jit else None
        if traced is None:
            reports = run_on_host(objective, settings, x)
        else:
            reports = run_compiled(traced, settings, x, callback is not None or return_all)
        for report in reports:
            if report.nit == nit:
                continue
            nit = report.nit
            if return_all:
                path.append(report.x)
            try:
                notify(OptimizeResult(x=report.x.copy(), fun=report.fun[()]))
            except StopIteration:
                report = report._replace(status=Status.STOPPED)
                break

    result = OptimizeResult(_summarise(report), **({"allvecs": path} if return_all else {}))
    if disp:
        _display(result)
    return result


def _check_unused(bounds: Any, constraints: Any, hess: Any, hessp: Any) -> None:
    is_free = constraints is None or (isinstance(constraints, tuple | list) and not constraints)
    if bounds is not None or not is_free:
        raise ValueError(
            f"jaxcg cannot handle {'bounds' if is_free else 'constraints'}. Change variables so "
            'that every x is allowed, or use method="L-BFGS-B" (bounds) or "SLSQP".'
        )
    for name, given in (("hess", hess), ("hessp", hessp)):
        if given is not None:
            message = f"Method jaxcg does not use Hessian information ({name})."
            warnings.warn(message, RuntimeWarning, stacklevel=4)


def _wrap(callback: Callable[..., Any] | None) -> Callable[[Any], Any]:
    """SciPy tells the two forms of callback apart by the name of the parameter."""
    if callback is None:
        return lambda result: None
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some builtins have no signature
        names = set()
    if names == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x)


def _summarise(report: Report) -> dict[str, Any]:
    status, message = _OUTCOMES.get(report.status, (2, _PRECISION_LOSS))
    outcome = {"status": status, "success": status == 0, "message": message}
    return report._asdict() | outcome | {"fun": report.fun[()]}


def _display(result: "OptimizeResult") -> None:
    from scipy.optimize import OptimizeWarning

    if result.success:
        print(result.message)
    else:
        warnings.warn(result.message, OptimizeWarning, stacklevel=4)
    print(f"         Current function value: {result.fun:f}")
    print(f"         Iterations: {result.nit}")
    print(f"         Function evaluations: {result.nfev}")
    print(f"         Gradient evaluations: {result.njev}")
