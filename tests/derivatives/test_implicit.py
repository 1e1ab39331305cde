"""Derivatives through `minimize`, against closed forms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from tests.derivatives.common import in_both_modes, solve


def logarithm(x, c):
    """Least at x = log c, where its value is the sum of c - c log c."""
    return jnp.sum(jnp.exp(x) - c * x)


def count_loops(function, *operands):
    return len(re.findall(r" while\(", jax.jit(function).lower(*operands).compile().as_text()))


def test_every_field_in_args_closures_and_start():
    def fields(a, b, x0):
        def fun(x, a, label, count):
            return logarithm(x, a * b), {"square": a * x**2, "count": count + 1}

        result = solve(fun, x0, a, "label", jnp.int32(2), has_aux=True, tol=1e-11)
        return result.x, result.fun, result.jac, result.aux["square"]

    a, b = np.array([2.0, 3.0]), 1.5
    log = np.log(a * b)
    for x, fun, jac, aux in in_both_modes(fields, a, b, np.zeros(2))[1:]:
        assert_allclose(x[0], np.diag(1 / a), atol=1e-9)
        assert_allclose(x[1], 1 / b)
        assert_allclose(fun[0], -b * log)
        assert_allclose(fun[1], -a @ log)
        assert_allclose(aux[0], np.diag(log**2 + 2 * log), atol=1e-9)
        assert_allclose(aux[1], 2 * a * log / b)
        for zero in (*jac, x[2], fun[2], aux[2]):
            assert_array_equal(zero, 0)


@pytest.mark.parametrize("jac", ["forward", lambda x, c: jnp.exp(x) - c], ids=["forward", "given"])
def test_second_derivative_of_the_value_with_other_forms_of_jac(jac):
    def value(c):
        return solve(logarithm, 0.0, c, jac=jac, tol=1e-11).fun

    assert_allclose(jax.jit(jax.grad(jax.grad(value)))(2.0), -1 / 2)


def test_pytree_with_complex_mixed_and_fixed_leaves():
    def answer(p):
        def fun(x, c):
            gap = x["z"] - c**2  # weighted unevenly, so that the Hessian is not complex-linear
            skewed = gap.real**2 + 3 * gap.imag**2 + gap.real * gap.imag
            return skewed + jnp.sum((x["w"] - x["z"].imag) ** 2)

        x0 = {"z": jnp.array(0j), "w": jnp.zeros(1, jnp.float32), "f": jnp.sin, "e": jnp.zeros(0)}
        x = solve(fun, x0, jax.lax.complex(*p), tol=1e-5).x
        return jnp.stack([x["z"].real, x["z"].imag, x["w"][0]])

    jacobian = jax.jit(jax.jacrev(answer))(jnp.array([1.0, 2.0]))
    assert_allclose(jacobian, [[2, -4], [4, 2], [4, 2]], rtol=1e-5)


def test_a_hundred_thousand_unknowns():
    n = 100_000
    signal, weights = np.random.default_rng(0).normal(size=(2, n))

    def smooth(y):
        return solve(lambda x: jnp.sum((x - y) ** 2) + 4 * jnp.sum(jnp.diff(x) ** 2), 0 * y).x

    bands = np.array([np.full(n, -4.0), np.r_[5, np.full(n - 2, 9.0), 5]])
    expected = scipy.linalg.solveh_banded(bands, weights)
    assert_allclose(jax.jit(jax.grad(lambda y: weights @ smooth(y)))(signal), expected, atol=1e-10)


def test_derivative_of_the_value_compiles_no_linear_solve():
    def run(c):
        return solve(logarithm, jnp.zeros(2), c)

    c = jnp.array([2.0, 3.0])
    assert count_loops(jax.grad(lambda c: run(c).fun), c) == count_loops(run, c)


def test_bad_hessian_spoils_x_but_not_fun():
    singular, saddle, flat, sound = range(4)

    def member(kind, c):
        def fun(x):
            u, v = x[0] - c, x[1] - c
            forms = [(x[0] + 2 * x[1] - 3) ** 2 + (c - 1) * (x[0] - 1), u * v - v**2, u**4 + v**2]
            return jnp.stack([*forms, u**2 + v**2])[kind] + 3 * c

        result = solve(fun, jnp.ones(2), tol=1e-8)  # the default test would leave the saddle
        return result.x[0], result.fun

    kinds = jnp.array([singular, saddle, flat, sound])
    _, *jacobians = jax.vmap(lambda kind: in_both_modes(lambda c: member(kind, c), 1.0))(kinds)
    for x, value in jacobians:
        assert_allclose(x, [np.nan, np.nan, np.nan, 1])
        assert_allclose(value, 3)


def test_batch_over_a_parameter_of_aux_alone():
    def total(scales):
        def member(scale):
            result = solve(lambda x: ((x - 3) ** 2, scale * x), 0.0, has_aux=True)
            return result.aux + result.x

        return jnp.sum(jax.vmap(member)(scales))

    # JAX raises if a tangent is batched and its output is not.
    assert jax.eval_shape(jax.grad(jax.jit(total)), jnp.ones(2)).shape == (2,)


def test_unconverged_solve_gives_nan_unless_the_tangent_is_zero():
    def fields(c, x0):
        result = solve(lambda x: (logarithm(x, c), x), x0, has_aux=True, maxiter=1)
        return result.x, result.fun, result.jac, result.aux

    c, zero, cancelling = jnp.array([2.0, 30.0]), jnp.zeros(2), jnp.array([1.0, -1.0])
    push = jax.jit(lambda *dots: jax.jvp(fields, (c, zero), dots)[1])
    pull = jax.jit(lambda cotangents: jax.vjp(fields, c, zero)[1](cotangents))
    nothing = (zero, jnp.zeros(()), zero, zero)
    spoiled = [push(cancelling, zero), push(zero, cancelling), pull((cancelling, *nothing[1:]))]
    spoiled.append(pull((zero, jnp.ones(()), zero, zero)))
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(spoiled))
    assert all((leaf == 0).all() for leaf in jax.tree.leaves([push(zero, zero), pull(nothing)]))


def test_failed_members_spoil_only_their_own_derivatives():
    def total(c, weights):
        def member(x0, scale):
            # The second leaf has a constant Hessian, which reverse over reverse must also take.
            result = solve(lambda x: logarithm(x[0], scale * c) + x[1] ** 2, (x0, 0.0), tol=1e-11)
            return result.x[0] + result.fun

        values = jax.vmap(member)(jnp.array([0, jnp.nan, 0]), jnp.array([1, 1, jnp.nan]))
        return jnp.sum(jnp.where(weights, values, 0))

    @jax.jit
    def derivatives(weights):
        return jax.value_and_grad(jax.grad(total))(2.0, weights)

    first, second = 1 / 2 - np.log(2), -1 / 4 - 1 / 2
    assert_allclose(derivatives(np.array([True, False, False])), [first, second])
    assert np.isnan(derivatives(np.array([True, True, False]))).all()
