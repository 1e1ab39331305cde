"""Each rule for beta, alone and inside the solver, against the paper's formulas."""

import jax
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg._src.algorithm.beta import RULES
from jaxcg._src.algorithm.method import as_method, rule_of
from tests import common, reference

FORMULAS = reference.RULES | reference.PUBLISHED
NAMES = [*FORMULAS, "hybrid"]


def rule_named(name):
    return rule_of(jaxcg.published(name) if name in reference.PUBLISHED else as_method(name))


def any_rule(index):
    """A rule of the user's own, which lets one compiled solver run every named one."""
    return lambda products: lax.switch(index, [rule_named(name) for name in NAMES], products)


def random_vectors():
    """(g, g0, d) of mixed sizes, where `d` went downhill and nothing else is assumed."""
    rng = np.random.default_rng(0)
    for _ in range(300):
        g, g0, d = rng.normal(size=(3, 3)) * 10 ** rng.uniform(-1, 1, (3, 1))
        yield g, g0, -np.sign(g0 @ d) * d


def beta_of(name, g, g0, d):
    y = g - g0
    products = jaxcg.Products(
        grad_squared=g @ g,
        old_grad_squared=g0 @ g0,
        grad_dot_change=g @ y,
        change_squared=y @ y,
        slope=g @ d,
        old_slope=g0 @ d,
    )
    return float(rule_named(name)(products))


@jax.jit
def walk_with(index, x0, which):
    method = jaxcg.Method(any_rule(index), restart=False, memory=0)
    return common.walk(jaxcg.Solver(common.landscape, method=method, tol=1e-4), x0, which)


@jax.jit
def solve_exactly(index):
    search = jaxcg.StrongWolfe(c1=1e-11, c2=1e-10)
    method = jaxcg.Method(any_rule(index), search, restart=False, memory=0)
    return jaxcg.minimize(common.quadratic, np.ones(common.N), method=method)


def test_every_rule_has_a_reference():
    assert set(RULES) == {*reference.RULES, "hybrid"}


@pytest.mark.parametrize("name", FORMULAS)
def test_rule_matches_its_formula(name):
    for g, g0, d in random_vectors():
        assert beta_of(name, g, g0, d) == pytest.approx(FORMULAS[name](g, g0, d, g - g0), rel=1e-8)


def test_hybrid_is_the_conjugate_sign_with_a_floor():
    ours = np.array([beta_of("hybrid", *vectors) for vectors in random_vectors()])
    plain = np.array([reference.conjugate(g, g0, d, g - g0) for g, g0, d in random_vectors()])
    positive = plain > 0
    assert 20 < positive.sum() < 280
    np.testing.assert_allclose(ours[positive], plain[positive], rtol=1e-8)
    assert np.all((plain[~positive] * (1 + 1e-8) <= ours[~positive]) & (ours[~positive] <= 0))
    assert np.any(ours > plain / 2 + np.abs(plain) * positive)


@pytest.mark.parametrize("name", ["M3", "M4", "hybrid"])
def test_descent_bound_on_random_vectors(name):
    for g, g0, d in random_vectors():
        assert g @ (-g + beta_of(name, g, g0, d) * d) <= -7 / 8 * (g @ g) * (1 - 1e-12)


@pytest.mark.parametrize("name", ["M3", "M4", "hybrid"])
@pytest.mark.parametrize("which", range(len(common.LANDSCAPES)))
def test_descent_bound_along_real_runs(name, which):
    for x0 in common.random_starts(5):
        path = common.trim(walk_with(NAMES.index(name), x0, which))
        slopes = np.sum(path.jac * path.direction, axis=1)
        assert np.all(slopes <= -7 / 8 * np.sum(path.jac**2, axis=1) * (1 - 1e-9))


@pytest.mark.parametrize("name", FORMULAS)
def test_solver_turns_as_the_formula_says(name):
    path = common.trim(walk_with(NAMES.index(name), common.START, 0))
    np.testing.assert_array_equal(path.direction[0], -path.jac[0])
    for k in range(1, len(path.x)):
        g = path.jac[k]
        wanted = reference.direction(FORMULAS[name], g, path.jac[k - 1], path.direction[k - 1])
        wanted = wanted if g @ wanted < 0 else -g
        assert np.linalg.norm(path.direction[k] - wanted) <= 1e-7 * np.linalg.norm(wanted)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("M2", "M3", "M4")])
def test_conjugate_rules_end_a_quadratic_in_n_steps(name):
    result = solve_exactly(NAMES.index(name))
    assert result.success
    assert result.nit == common.N


@pytest.mark.parametrize("name", ["M3", "M4"])
def test_printed_rules_lose_conjugacy(name):
    # The counts themselves depend on rounding, and so on the processor.
    count = reference.exact_iterations(
        FORMULAS[name], np.diag(common.CURVATURES), np.ones(common.N)
    )
    assert count > 10 * common.N
    result = solve_exactly(NAMES.index(name))
    assert result.success
    assert result.nit > 10 * common.N


@pytest.mark.parametrize("beta", [np.nan, np.inf, 1e6, -1e6])
def test_wild_rule_still_goes_downhill(beta):
    path = common.trim(walk_with_constant(beta))
    assert np.all(np.sum(path.jac * path.direction, axis=1) < 0)
    assert path.fun[-1] < path.fun[0]


@jax.jit
def walk_with_constant(beta):
    solver = jaxcg.Solver(common.rosenbrock, method=jaxcg.Method(lambda _: beta, memory=0))
    return common.walk(solver, common.START, steps=6)


def test_name_means_that_rule_without_memory():
    assert as_method("dk") == jaxcg.Method("dk", memory=0)
    assert as_method(None) == jaxcg.Method("hybrid", memory="auto")
