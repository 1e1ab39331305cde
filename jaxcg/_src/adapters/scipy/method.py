"""`scipy_method`: the solver as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcg._src.adapters.scipy.bounds import clip, read_bounds
from jaxcg._src.adapters.scipy.checked import run_checked
from jaxcg._src.adapters.scipy.differences import Differences
from jaxcg._src.adapters.scipy.inverse_hessian import inverse_hessian
from jaxcg._src.adapters.scipy.loop import Settings, run_on_host
from jaxcg._src.adapters.scipy.objective import ScipyObjective
from jaxcg._src.adapters.scipy.result import display, summarise
from jaxcg._src.algorithm.line_search import StrongWolfe
from jaxcg._src.algorithm.method import Method
from jaxcg._src.algorithm.status import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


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
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    ftol: float = 0.0,
    maxfun: float | None = None,
    maxcor: int | None = None,
    maxls: int = StrongWolfe.max_trials,
    iprint: Any = None,
    jit: bool = True,
    **unknown: Any,
) -> "OptimizeResult":
    """Pass this as `method` to `scipy.optimize.minimize`, in place of "CG", "BFGS" or "L-BFGS-B".

    The options, bounds, statuses and callbacks are SciPy's, and the work is in float64. A function
    that JAX can trace runs compiled with its exact gradient, provided that it agrees with its
    trace. Any other is called with NumPy arrays, as is every function under the option
    `jit=False`. `hess`, `hessp` and `iprint` are accepted and not used.

    Example:
        >>> import jaxcg
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=jaxcg.scipy_method)
        >>> result.success, result.x.round(3).tolist()
        (True, [1.0, 1.0])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # slow to import

    if not (constraints is None or (isinstance(constraints, tuple | list) and not constraints)):
        raise ValueError(
            "jaxcg cannot handle constraints. Use bounds, change variables so that every x is "
            'allowed, or use method="SLSQP".'
        )
    if unknown:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    if np.iscomplexobj(x0) or not np.size(x0):
        raise ValueError("x0 must hold one real number or more. For complex x0 use jaxcg.minimize.")
    x = np.array(x0, np.float64).ravel()
    gtol = next(float(given) for given in (gtol, tol, 1e-5) if given is not None)
    _check_at_least(0, gtol=gtol, ftol=ftol, maxfun=maxfun)
    _check_at_least(1, maxcor=maxcor, maxls=maxls)
    line_search = StrongWolfe(c1=c1, c2=c2, max_trials=int(maxls))
    notify, nit = _wrap(callback), 0

    with jax.enable_x64(True):
        box = read_bounds(bounds, x)
        settings = Settings(
            Method(line_search=line_search, memory="auto" if maxcor is None else int(maxcor)),
            box,
            gtol,
            float(ftol or 0),
            float(norm),
            maxiter=200 * x.size if maxiter is None else maxiter,
            maxfev=np.inf if maxfun is None else max(1, maxfun),
        )
        differences = Differences(box, x.size, eps, finite_diff_rel_step, workers)
        args = args if isinstance(args, tuple) else (args,)
        objective, path = ScipyObjective(fun, jac, args, differences), [clip(box, x)]
        if jit:
            reports = run_checked(objective, settings, path[0], callback is not None or return_all)
        else:
            reports = run_on_host(objective, settings, path[0])
        for report in reports:
            if report.nit == nit:
                continue
            nit = report.nit
            if return_all:
                path.append(report.x)
            try:
                notify(OptimizeResult(x=report.x.copy(), fun=report.fun))
            except StopIteration:
                report = report._replace(status=Status.STOPPED)
                break

    result = OptimizeResult(summarise(report), hess_inv=inverse_hessian(report.memory, x.size))
    if return_all:
        result["allvecs"] = path
    if disp:
        display(result)
    return result


def _check_at_least(least: int, **options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not value >= least:
            raise ValueError(f"{name} must be at least {least}, got {value}.")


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
