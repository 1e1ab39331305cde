"""Derivatives of solutions that lie on their bounds, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxcg
from tests.derivatives.common import solve


def test_every_field_in_parameters_and_bounds():
    matrix = np.eye(5) + 0.2
    pull = np.array([-5.0, 9, 1, -5, 9])
    lower, upper = np.array([0, -np.inf, -np.inf, 1, 1]), np.array([np.inf, 2, np.inf, 1, 1])

    def outputs(x, pull):
        return x @ matrix @ x / 2 - pull @ x, jnp.sum(x**3) * pull[0]

    def fields(pull, lower, upper):
        result = solve(outputs, jnp.zeros(5), pull, lower=lower, upper=upper, has_aux=True)
        return jnp.hstack([result.x, result.fun, result.aux, result.jac])

    def closed_form(pull, lower, upper):
        x = jnp.array([lower[0], upper[1], 0, lower[3], upper[4]])
        x = x.at[2].set((pull[2] - matrix[2] @ x) / matrix[2, 2])
        return jnp.hstack([x, *outputs(x, pull), matrix @ x - pull])

    expected = jax.jit(jax.jacfwd(closed_form, (0, 1, 2)))(pull, lower, upper)
    jacobian = jax.jit(jax.jacfwd(fields, (0, 1, 2)))(pull, lower, upper)
    assert_allclose(jacobian, expected, atol=1e-5)


def test_second_derivatives_in_a_shared_bound_under_lax_map():
    def total(p):
        def fun(x):  # x[0] is held at the bound, and x[1] = log(c) + x[0]
            return jnp.exp(x[1] - x[0]) - p[0] * (x[1] - x[0]) + (x[0] + 1) ** 3

        result = solve(fun, jnp.ones(2), lower=p[1], tol=1e-10)
        return result.fun + result.x[1] ** 2

    def closed_form(p):
        return p[0] - p[0] * jnp.log(p[0]) + (p[1] + 1) ** 3 + (jnp.log(p[0]) + p[1]) ** 2

    p = jnp.array([2.0, 0.5])
    hessian = jax.jit(jax.hessian(lambda p: jax.lax.map(total, p[None])[0]))(p)
    assert_allclose(hessian, jax.jit(jax.hessian(closed_form))(p), rtol=1e-6)


def test_multistart_with_shared_and_own_bounds():
    def fun(x, c):  # least at c; `logaddexp` has a custom rule
        return jnp.sum(jnp.logaddexp(x - c, c - x))

    def fields(centres, lower, uppers):
        options = {"in_axes": 0, "lower": lower, "upper": uppers, "method": "hz", "tol": 1e-10}
        found = jaxcg.multistart(fun, jnp.zeros((1, 2)), centres, **options)
        return jnp.hstack([found.results.x.ravel(), found.results.fun, found.best.x])

    def closed_form(centres, lower, uppers):
        x = jnp.clip(centres, lower, uppers)
        return jnp.hstack([x.ravel(), jax.vmap(fun)(x, centres), x[1]])

    inputs = np.array([[-3, 4], [0.5, 2.5]]), -1.0, np.array([[1.0, 1], [2, 2]])
    ours, expected = (jax.jit(jax.jacrev(f, (0, 1, 2)))(*inputs) for f in (fields, closed_form))
    for pair in zip(ours, expected, strict=True):
        assert_allclose(*pair, atol=1e-8)


def test_infinite_slope_on_a_bound_spoils_only_the_derivative_in_that_bound():
    def fields(c, lower):
        def fun(x):
            return c * jnp.sum(jnp.sqrt(x) * np.array([1, 0])) + (jnp.sum(x) - c) ** 2 + c**2

        result = solve(fun, jnp.array([0.0, 1.0]), lower=lower)
        return jnp.hstack([result.x, result.fun])

    by_c, by_lower = jax.jit(jax.jacrev(fields, (0, 1)))(2.0, jnp.zeros(2))
    assert_allclose(by_c, [0, 1, 4], atol=1e-6)
    assert_allclose(by_lower[:, 1], 0)
    assert_allclose(by_lower[:, 0], [1, -1, np.nan])
