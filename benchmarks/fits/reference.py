"""Minima found and confirmed without jaxcg, by SciPy's trust-exact on exact Hessians.

Run as a module, it stores those of the fits that are named, or of all.
"""

import functools
import json
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.optimize

from benchmarks.fits import suite
from benchmarks.fits.suite import MINIMA, PRECISIONS, Fit


class Polished(NamedTuple):
    x: np.ndarray
    value: float
    left: float  # the decrease that Newton's method still predicts; infinite if not convex there


@functools.lru_cache(maxsize=2)
def _derivatives(fun: Callable) -> tuple[Callable, Callable]:
    return jax.jit(jax.value_and_grad(fun)), jax.jit(jax.hessian(fun))


def _on_host(fit: Fit) -> tuple[Callable, Callable]:
    first, second = _derivatives(fit.fun)

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        with jax.enable_x64(True):
            value, grad = first(np.asarray(x, np.float64), *fit.args)
        return float(value) if np.isfinite(value) else np.inf, np.asarray(grad)

    def hessian(x: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(second(np.asarray(x, np.float64), *fit.args))

    return value_and_grad, hessian


def value(fit: Fit, x: np.ndarray) -> float:
    """In float64, whatever precision found `x`. Infinite where the objective is not finite."""
    return _on_host(fit)[0](x)[0]


def newton(fit: Fit, x: np.ndarray) -> tuple[np.ndarray, float]:
    """Newton's step, and the decrease `g.H^-1 g / 2` that it predicts.

    They are zero and infinity unless the Hessian is positive definite beyond its rounding.
    """
    value_and_grad, hessian = _on_host(fit)
    grad, H = value_and_grad(x)[1], hessian(x)
    if not (np.isfinite(H).all() and np.isfinite(grad).all() and (np.diag(H) > 0).all()):
        return np.zeros_like(grad), np.inf
    scale = np.sqrt(np.diag(H))  # a unit diagonal makes the test independent of the units of x
    curvatures, axes = scipy.linalg.eigh(H / scale / scale[:, None])
    if curvatures[0] <= 10 * np.finfo(float).eps * curvatures[-1]:
        return np.zeros_like(grad), np.inf
    step = -(axes @ (axes.T @ (grad / scale) / curvatures)) / scale
    return step, float(-grad @ step / 2)


def polish(fit: Fit, x: np.ndarray, maxiter: int = 1000) -> Polished:
    """Go downhill from `x` until rounding allows no more."""
    value_and_grad, hessian = _on_host(fit)

    def where_smooth(x: np.ndarray) -> tuple[float, np.ndarray]:
        """SciPy would accept a step whose gradient has overflowed, and then raise."""
        value, grad = value_and_grad(x)
        return (value, grad) if np.isfinite(grad).all() else (np.inf, np.zeros_like(grad))

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(
            where_smooth,
            np.asarray(x, np.float64),
            jac=True,
            # SciPy asks for the Hessian even at a trial that it will reject, and raises on NaN.
            hess=lambda x: np.nan_to_num(hessian(x), posinf=0, neginf=0).clip(-1e100, 1e100),
            method="trust-exact",
            options={"gtol": 1e-100, "maxiter": maxiter, "max_trust_radius": 1e12},
        )
    # A trust region is round, and so can stall short of the end when the units of x differ widely.
    x, lowest = found.x, float(found.fun)
    while True:
        step, left = newton(fit, x)
        if not (trial := value(fit, x + step)) < lowest:
            return Polished(x, lowest, left)
        x, lowest = x + step, trial


def rounding(fit: Fit, x: np.ndarray, precision: str) -> float:
    """The range of the computed value over 100 points that differ from `x` in their last bits."""
    eps = float(np.finfo(precision).eps)
    points = x * (1 + 8 * eps * np.random.default_rng(0).uniform(-1, 1, (100, x.size)))
    with jax.enable_x64(precision == "float64"):
        values = [float(_derivatives(fit.fun)[0](point, *fit.args)[0]) for point in points]
    return max(float(np.ptp(values)), 4 * eps * abs(values[0]))


def store_minima(fits: Iterable[Fit]) -> None:
    minima = json.loads(MINIMA.read_text()) if MINIMA.exists() else {}
    for fit in fits:
        found = polish(fit, fit.x0)
        if not found.left <= 1e-12 * max(1, abs(found.value)):
            raise RuntimeError(f"{fit.name} has not converged: {found.left:.1e} is left.")
        print(f"{fit.name:20} {found.value:<22} left {found.left:.0e}", flush=True)
        noise = {name: float(f"{rounding(fit, found.x, name):.2g}") for name in PRECISIONS}
        minima[fit.name] = {"minimum": found.value, **noise}
        MINIMA.write_text(json.dumps(minima, indent=1) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    store_minima(map(suite.load, sys.argv[1:] or suite.names() + suite.names(held_out=True)))
