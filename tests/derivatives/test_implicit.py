"""Derivatives through `minimize`, against closed forms and finite differences."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg


def solve(fun, x0, *args, **options):
    # Without memory the loop compiles fastest, and derivatives do not depend on the method.
    return jaxcg.minimize(fun, x0, args, **{"method": "hz", **options})


def logarithm(x, c):
    """Least at x = log c, where its value is the sum of c - c log c."""
    return jnp.sum(jnp.exp(x) - c * x)


def in_both_modes(function, *inputs):
    """The output, and its Jacobian by forward and by reverse mode, from a single solve."""

    def both(*inputs):
        output, push = jax.linearize(function, *inputs)
        return output, jax.jacfwd(push, argnums)(*inputs), jax.jacrev(push, argnums)(*inputs)

    argnums = tuple(range(len(inputs))) if len(inputs) > 1 else 0
    return jax.jit(both)(*inputs)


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


def test_ridge_penalty_matches_finite_differences():
    rng = np.random.default_rng(0)
    data, labels = rng.normal(size=(40, 5)), rng.choice([-1.0, 1.0], 40)

    def loss(w, rows):
        return jnp.mean(jnp.logaddexp(0, -labels[rows] * (data[rows] @ w)))

    @jax.jit
    def held_out(penalty):
        def fun(w):
            return loss(w, slice(30)) + penalty * w @ w

        return loss(jaxcg.minimize(fun, jnp.zeros(5), tol=1e-12).x, slice(30, None))

    difference = (held_out(0.1 + 1e-5) - held_out(0.1 - 1e-5)) / 2e-5
    assert_allclose(jax.grad(held_out)(0.1), difference, rtol=1e-6)


def test_second_order_under_lax_map():
    def total(cs):
        result = jax.lax.map(lambda c: solve(logarithm, 0.0, c, tol=1e-11), cs)
        return jnp.sum(result.x + 10 * result.fun)

    c = np.array([2.0, 5.0])
    assert_allclose(jax.jit(jax.hessian(total))(c), np.diag(-1 / c**2 - 10 / c), atol=1e-8)


@pytest.mark.parametrize("form", ["forward", True, "function"])
def test_forms_of_jac(form):
    def gradient(x, c):
        return jnp.exp(x) - c

    def both(x, c):
        return logarithm(x, c), gradient(x, c)

    def total(c):
        jac = gradient if form == "function" else form
        result = solve(both if form is True else logarithm, jnp.zeros(2), c, jac=jac, tol=1e-11)
        return jnp.sum(result.x) + result.fun

    c = np.array([2.0, 3.0])
    assert_allclose(jax.grad(total)(c), 1 / c - np.log(c))


def test_pytree_with_complex_mixed_and_fixed_leaves():
    def answer(p):
        def fun(x, c):
            gap = x["z"] - c**2  # weighted unevenly, so that the Hessian is not complex-linear
            skewed = gap.real**2 + 3 * gap.imag**2 + gap.real * gap.imag
            return skewed + jnp.sum((x["w"] - x["z"].imag) ** 2)

        x0 = {"z": jnp.array(0j), "w": jnp.zeros(1, jnp.float32), "f": jnp.sin, "e": jnp.zeros(0)}
        x = solve(fun, x0, jax.lax.complex(*p), tol=1e-5).x
        return jnp.stack([x["z"].real, x["z"].imag, x["w"][0]])

    for jacobian in in_both_modes(answer, jnp.array([1.0, 2.0]))[1:]:
        assert_allclose(jacobian, [[2, -4], [4, 2], [4, 2]], rtol=1e-5)


def test_a_hundred_thousand_unknowns():
    n = 100_000
    signal, weights = np.random.default_rng(0).normal(size=(2, n))

    def smooth(y):
        return solve(lambda x: jnp.sum((x - y) ** 2) + 4 * jnp.sum(jnp.diff(x) ** 2), 0 * y).x

    bands = np.array([np.full(n, -4.0), np.r_[5, np.full(n - 2, 9.0), 5]])
    expected = scipy.linalg.solveh_banded(bands, weights)
    assert_allclose(jax.grad(lambda y: weights @ smooth(y))(signal), expected, atol=1e-10)


def test_only_what_is_used_is_compiled():
    def run(c):
        return solve(logarithm, jnp.zeros(2), c)

    c = jnp.array([2.0, 3.0])
    plain = count_loops(run, c)
    assert count_loops(jax.grad(lambda c: run(c).fun), c) == plain
    assert count_loops(jax.jacfwd(lambda c: run(c).fun), c) == plain
    assert count_loops(jax.grad(lambda c: run(c).x[0]), c) > plain


def test_bad_hessian_spoils_x_but_not_fun():
    singular, saddle, flat, sound = range(4)

    def member(kind, c):
        def fun(x):
            u, v = x[0] - c, x[1] - c
            forms = [(x[0] + 2 * x[1] - 3) ** 2 + (c - 1) * (x[0] - 1), u * v - v**2, u**4 + v**2]
            return jnp.stack([*forms, u**2 + v**2])[kind] + 3 * c

        result = solve(fun, jnp.ones(2))
        return result.x[0], result.fun

    kinds = jnp.array([singular, saddle, flat, sound])
    _, *modes = in_both_modes(lambda c: jax.vmap(member, (0, None))(kinds, c), 1.0)
    for x, value in modes:
        assert_allclose(x, [np.nan, np.nan, np.nan, 1])
        assert_allclose(value, 3)


def test_unconverged_solve_gives_nan_unless_the_tangent_is_zero():
    def fields(c, x0):
        result = solve(lambda x: (logarithm(x, c), x), x0, has_aux=True, maxiter=1)
        return result.x, result.fun, result.jac, result.aux

    c, zero, cancelling = jnp.array([2.0, 30.0]), jnp.zeros(2), jnp.array([1.0, -1.0])
    push = jax.jit(lambda *dots: jax.jvp(fields, (c, zero), dots)[1])
    output, pull = jax.vjp(fields, c, zero)
    nothing = jax.tree.map(jnp.zeros_like, output)
    spoiled = [push(cancelling, zero), push(zero, cancelling), pull((cancelling, *nothing[1:]))]
    spoiled.append(pull((zero, jnp.array(1.0), zero, zero)))
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(spoiled))
    assert all((leaf == 0).all() for leaf in jax.tree.leaves([push(zero, zero), pull(nothing)]))


def test_failed_members_spoil_only_their_own_derivatives():
    def total(c, weights):
        def member(x0, scale):
            result = solve(lambda x: logarithm(x, scale * c), x0, tol=1e-11)
            return result.x + result.fun

        values = jax.vmap(member)(jnp.array([0, jnp.nan, 0]), jnp.array([1, 1, jnp.nan]))
        return jnp.sum(jnp.where(weights, values, 0))

    @jax.jit
    def derivatives(weights):
        return in_both_modes(lambda c: jax.grad(total)(c, weights), 2.0)

    first, second = 1 / 2 - np.log(2), -1 / 4 - 1 / 2
    assert_allclose(derivatives(np.array([True, False, False])), [first, second, second])
    assert np.isnan(derivatives(np.array([True, True, False]))).all()


def test_batch_over_a_parameter_of_aux_alone():
    def total(scales):
        def member(scale):
            result = solve(lambda x: ((x - 3) ** 2, scale * x), 0.0, has_aux=True)
            return result.aux + result.x

        return jnp.sum(jax.vmap(member)(scales))

    assert_allclose(jax.grad(jax.jit(total))(jnp.ones(2)), [3, 3])


@pytest.mark.float32
def test_ill_conditioned_float32():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
    dense = (rotation * np.logspace(0, 5, 30)) @ rotation.T
    graded = np.diag(np.logspace(0, 8, 30))

    @jax.jit
    def derivative(matrix, pull):
        def answer(c):
            return solve(lambda x: x @ matrix @ x / 2 - c * pull @ x, jnp.zeros(30)).x

        return jnp.stack(in_both_modes(answer, 0.0)[1:])

    expected = np.linalg.solve(dense, np.ones(30))
    assert abs(derivative(dense, np.ones(30)) - expected).max() < 0.02 * abs(expected).max()
    assert_allclose(derivative(graded, np.diag(graded)), 1, rtol=0.02)
    assert_allclose(derivative(np.eye(30), np.full(30, 1e-30)), 1e-30, rtol=1e-5)
