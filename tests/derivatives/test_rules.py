"""Objectives with `custom_jvp` and `custom_vjp` rules, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

from jaxcg._src.support import jax_internals
from tests.derivatives.common import in_both_modes, solve


def bisect(z):
    """The cube root, by code whose own derivative is zero."""

    def halve(_, ends):
        middle = sum(ends) / 2
        return jnp.where(middle**3 < z, middle, ends[0]), jnp.where(middle**3 < z, ends[1], middle)

    return lax.fori_loop(0, 60, halve, (0.0, 10.0))[0]


by_vjp = jax.custom_vjp(bisect)
by_vjp.defvjp(lambda z: (bisect(z),) * 2, lambda root, g: (g / (3 * root**2),))
by_jvp = jax.custom_jvp(bisect)
by_jvp.defjvp(lambda z, dot: ((root := bisect(*z)), dot[0] / (3 * root**2)))


def fields(cube_root, p):
    """Least where `root` is 1, so that x = 1 / p, fun = -p and aux = p."""

    def fun(x):
        root = cube_root(p * x)
        return p * (root**2 - 2 * root), p * root

    result = solve(fun, 0.6, has_aux=True, tol=1e-10)
    return jnp.stack([result.x, result.fun, result.aux])


def test_rules_hold_in_every_field_and_both_modes():
    def cube_root(z):
        return jnp.sqrt(by_vjp(z) * jax.jit(by_jvp)(z))

    for jacobian in in_both_modes(lambda p: fields(cube_root, p), 2.0)[1:]:
        assert_allclose(jacobian, [-1 / 4, -1, 1], rtol=1e-6)


def test_rule_with_no_second_derivative_spoils_all_but_the_value():
    hidden = jax.custom_vjp(bisect)
    hidden.defvjp(lambda z: (bisect(z), z), lambda z, g: (g / (3 * bisect(z) ** 2),))

    def value_and_x(p):
        result = solve(lambda x: hidden(p * x) ** 2 - p * hidden(p * x) + x**2, 0.6, tol=1e-10)
        return jnp.stack([result.fun, result.x])

    (_, x), slopes = jax.jit(lambda p: jax.jvp(value_and_x, (p,), (1.0,)))(2.0)
    root = np.cbrt(2 * x)
    assert_allclose(slopes, [(2 * root - 2) * root / 6 - root, np.nan], rtol=1e-6)


def test_value_of_a_function_outside_jax():
    def outside(function, z):
        return jax.pure_callback(function, jax.ShapeDtypeStruct((), float), z)

    cosh = jax.custom_vjp(lambda z: outside(np.cosh, z))
    cosh.defvjp(lambda z: (cosh(z), z), lambda z, g: (g * outside(np.sinh, z),))

    def value_and_x(p):
        result = solve(lambda x: p * cosh(x - p), 0.0)
        return result.fun, result.x

    assert_allclose(jax.jit(jax.jacrev(value_and_x))(2.0), [1, np.nan], rtol=1e-6)


def test_rule_that_closes_over_a_parameter():
    def answer(p):
        def fun(x, p):
            scaled = jax.custom_jvp(lambda x: p * jnp.exp(x))
            scaled.defjvp(lambda x, dot: (p * jnp.exp(*x), p * jnp.exp(*x) * dot[0]))
            return scaled(x) - x

        result = solve(fun, 0.0, p, tol=1e-10)
        return result.x + 3 * result.fun

    assert_allclose(jax.jit(jax.grad(answer))(2.0), -1 / 2 + 3 / 2)


def test_ode_fit():
    def rate(end):
        def misfit(rate):
            return (odeint(lambda y, t: -rate * y, 1.0, jnp.arange(2.0))[-1] - end) ** 2

        return solve(misfit, 0.5).x

    assert_allclose(jax.jit(jax.grad(rate))(0.5), -2, rtol=1e-4)


def inverse_of(rising):
    """By bisection, with a rule that does not call its own function."""

    def search(z):
        def halve(_, ends):
            middle = sum(ends) / 2
            is_low = rising(middle) < z
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        return lax.fori_loop(0, 55, halve, (0.0, 10.0))[0]

    inverse = jax.custom_jvp(search)
    inverse.defjvp(lambda z, dot: ((y := search(*z)), dot[0] / jax.grad(rising)(y)))
    return inverse


def test_two_rules_from_one_factory():
    sqrt = inverse_of(jnp.square)
    square = inverse_of(sqrt)

    def answer(p):
        return solve(lambda x: (square(x) - p) ** 2 + (x - 2) ** 2, 1.8, tol=1e-9).x

    assert_allclose(jax.jit(jax.jacfwd(answer))(4.0), 4 / 17, rtol=1e-6)


@pytest.mark.parametrize("form", ["grad", "value_and_grad", "by hand"])
def test_a_gradient_that_the_user_gives_is_right_or_nan(form):
    def fun(x, p):
        return (by_jvp(x) - 2) ** 2 + (x - 8) ** 2 + by_jvp(p + 0 * x) * (x - 7) - 2 * x

    def by_hand(x, p):
        return 2 * (by_jvp(x) - 2) / (3 * by_jvp(x) ** 2) + 2 * (x - 8) + by_jvp(p) - 2

    objective, jac, expected = {
        "grad": (fun, jax.grad(fun), [np.nan, 1 / 12]),
        "value_and_grad": (jax.value_and_grad(fun), True, [np.nan, np.nan]),
        "by hand": (fun, by_hand, [-1 / 12 / (2 + 2 / 144), 1 / 12]),
    }[form]

    def x_and_value(p):
        result = solve(objective, 7.0, p, jac=jac, tol=1e-9)
        return jnp.stack([result.x, result.fun])

    assert_allclose(jax.jit(jax.jacrev(x_and_value))(8.0), expected, rtol=1e-6)


def test_a_rule_that_cannot_be_mended_gives_nan(monkeypatch):
    monkeypatch.setattr(jax_internals, "IS_TESTED", False)

    def slopes(cube_root):
        return jax.jit(jax.jacrev(lambda p: fields(cube_root, p)))(2.0)

    assert_allclose(slopes(by_jvp), [np.nan, -1, np.nan], rtol=1e-6)
    assert_allclose(slopes(lambda z: jnp.cbrt(jax.nn.relu(z))), [-1 / 4, -1, 1], rtol=1e-6)
