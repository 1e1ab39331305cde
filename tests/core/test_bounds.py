"""`lower` and `upper`, against closed forms and SciPy."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Method, Status
from jaxcg._src.backend.control_flow import masked
from jaxcg._src.core import loop, paths
from jaxcg._src.core.descent import trip
from jaxcg._src.core.objective import Problem
from jaxcg._src.core.options import Options
from jaxcg._src.core.state import is_running
from jaxcg._src.support import jaxprs
from tests.common import rosenbrock, status_of

INF = np.inf
METHODS = {
    "default": None,
    "pairs": Method(memory=5),
    "newest": Method(memory=1),
    "none": "hybrid",
    "preconditioned": Method(memory=2, preconditioner=lambda g: 0.1 * g),
    "wide": Method(line_search=jaxcg.StrongWolfe(width=2)),
}


def squares(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2)


@pytest.mark.parametrize("name", METHODS)
def test_random_boxes_match_bounded_least_squares(name):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=(30, 12)) * rng.uniform(0.3, 3, 12), 5 * rng.normal(size=30)
        lower = np.where(rng.random(12) < 0.8, rng.normal(size=12) / 3, -INF)
        upper = np.where(rng.random(12) < 0.5, np.maximum(lower, -1) + rng.random(12), INF)
        wanted = scipy.optimize.lsq_linear(*data, (lower, upper), method="bvls", tol=1e-13)
        result = jaxcg.minimize(
            squares, 3 * rng.normal(size=12), data, lower=lower, upper=upper, method=METHODS[name]
        )
        assert result.success
        assert_allclose(result.x, wanted.x, atol=1e-6)
        assert_array_equal(result.x == lower, wanted.active_mask < 0)
        assert_array_equal(result.x == upper, wanted.active_mask > 0)
        assert_allclose(result.jac, jax.grad(squares)(result.x, *data), atol=1e-9)


@pytest.mark.parametrize("name", ["pairs", "newest", "none"])
def test_steps_clear_of_the_bounds_are_those_that_the_masks_would_give(name, monkeypatch):
    """The path leaves one bound, runs clear of all, and meets another."""
    monkeypatch.setattr(paths, "ALWAYS_MASKED", 0)
    options = Options.of(Problem(rosenbrock), METHODS[name], 1e-6, 0.0, None, None)
    x0 = jnp.array([-0.2, 0.3, 0.5, 0.0])
    iteration, x0 = options.within(x0, -0.2, np.array([0.8, 2, 2, 2])).prepare(x0, None, ())

    def both(state, _):
        state = loop.attend(iteration, state)
        once = functools.partial(trip, iteration)
        consts, jaxpr, structure = jaxprs.trace(once, state)
        leaves = jax.core.eval_jaxpr(masked(jaxpr), consts, *jax.tree.leaves(state))
        quick, general = once(state), structure.unflatten(leaves)
        directions = quick.direction.vector, general.direction.vector
        return general, (is_running(state), general.variables, *directions)

    runs, path, *directions = lax.scan(both, iteration.blank(x0), length=120)[1]
    is_inside = np.all((path > -0.2) & (path[:, :1] < 0.8), axis=1)[runs]
    assert is_inside.sum() > 10 and not is_inside[0] and not is_inside[-1]
    assert_allclose(directions[0][runs], directions[1][runs], rtol=1e-6, atol=1e-9)


def bodies(program):
    """The text of each loop's body, with all that it calls."""
    parts = {re.search(r"%(\S+)", part)[1]: part for part in program.split("\n\n") if "%" in part}

    def whole(name):
        called = set(re.findall(r"%([\w.-]+)", parts[name])) & parts.keys() - {name}
        return parts[name] + "".join(map(whole, called))

    return [whole(name) for name in re.findall(r"body=%([\w.-]+)", program)]


@pytest.mark.parametrize("name", ["pairs", "newest"])
def test_the_loop_copies_no_long_array_but_the_trial_point(name):
    def solve(x0):
        return jaxcg.minimize(rosenbrock, x0, lower=0.0, method=METHODS[name]).x

    program = jax.jit(solve).lower(np.zeros(40_000)).compile().as_text()
    (inner,) = (part for part in bodies(program) if " while(" not in part)
    assert "40000]" in inner
    assert re.findall(r"(\S*40000\])\S* copy\(", inner) in ([], ["f64[40000]"])


def variances(x, scales, weights):
    """Even in each x, so its slope at zero vanishes. That is a minimum only if the scale is 0."""
    return weights @ (jnp.log(x**2 + 1) + (1 + scales**2) / (x**2 + 1))


@pytest.mark.parametrize("size", [20, 300])
def test_no_variable_rests_on_a_maximum_at_its_bound(size):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        scales = rng.uniform(0.3, 2, size) * (rng.random(size) < 0.8)
        args = scales, 10 ** rng.uniform(-1, 1, size)
        result = jaxcg.minimize(variances, rng.uniform(1, 5, size), args, lower=0)
        assert result.success
        assert_allclose(result.x, scales, atol=0.02)


def test_a_minimum_with_no_slope_on_a_bound_is_reached_exactly_and_cheaply():
    """Where a column of the data is zero, so are the factor's entries and their slopes."""

    def misfit(x, data):
        return jnp.sum((x[:120].reshape(40, 3) @ x[120:].reshape(3, 20) - data) ** 2)

    for seed in range(3):
        rng = np.random.default_rng(seed)
        data = rng.random((40, 3)) @ rng.random((3, 20)) + rng.random((40, 20))
        data[:, :5] = 0
        result = jaxcg.minimize(misfit, rng.random(180), (data,), lower=0, tol=1e-5)
        assert result.success and result.nfev < 1.7 * result.nit
        assert np.mean(result.x[120:].reshape(3, 20)[:, :5] == 0) > 0.5


def test_a_first_search_follows_the_bends_to_a_corner():
    weights = np.logspace(0, 5, 200)
    result = jaxcg.minimize(lambda x: weights @ x**2, np.full(200, 0.5), lower=0.1)
    assert result.success and result.nit == 1 and np.all(result.x == 0.1)


WEIGHTS = np.array([1.0, -2.0, 0.5])
CASES = {
    "rosenbrock": rosenbrock,
    "linear": lambda x: WEIGHTS @ x,
    "root": lambda x: jnp.sum(jnp.sqrt(x)) + (x[1] - 5) ** 2 - jnp.sqrt(x[1]),
    "entropy": lambda x: jnp.sum(x * jnp.log(x)) + 4 * WEIGHTS @ x,
    "barrier": lambda x: jnp.sum(50 * x - jnp.log(x)),
}
seen = []


def case(x, index):
    # As bits, because the callback's thread does not share the x64 setting.
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.uint32)
    jax.debug.callback(lambda bits: seen.append(np.array(bits).view(np.float64)[:, 0]), bits)
    return lax.switch(index, list(CASES.values()), x)


@pytest.mark.parametrize("method", [None, "hybrid"])
@pytest.mark.parametrize(
    ("name", "x0", "lower", "upper", "answer"),
    [
        ("rosenbrock", [-1.2, 1, 0], -INF, INF, [1, 1, 1]),
        ("rosenbrock", [-1.2, 1, 0], [0.5, 0.25, -INF], [0.5, 0.25, INF], [0.5, 0.25, 0.0625]),
        ("rosenbrock", [-1.2, 1, 0], 0.3, 0.3, 0.3),
        ("linear", [0, 0, 0], 0, 7, [0, 7, 0]),
        ("linear", [100, -100, 0.1], -0.1, 1e6, [-0.1, 1e6, -0.1]),
        ("root", [1, 1, 2], 0, INF, [0, 5, 0]),
        ("entropy", [1, 1, 1], 0, INF, np.exp(-1 - 4 * WEIGHTS)),
        ("entropy", [0, -1, 1], 0, INF, np.exp(-1 - 4 * WEIGHTS)),
        ("barrier", [0, 3, 0.5], 0, 1, 0.02),
    ],
)
def test_awkward_boxes_are_solved_from_inside(method, name, x0, lower, upper, answer):
    lower, upper = np.full(3, lower, float), np.full(3, upper, float)
    seen.clear()
    index = np.array(list(CASES).index(name))
    result = jaxcg.minimize(case, x0, (index,), lower=lower, upper=upper, method=method)
    assert status_of(result) == Status.SUCCESS
    assert_allclose(result.x, answer, rtol=1e-5)
    jax.effects_barrier()
    assert len(seen) == result.nfev and np.all((lower <= seen) & (seen <= upper))
    assert "nan" not in result.message and "inf" not in result.message


def distance(x):
    return sum(jnp.sum(jnp.abs(leaf - 2) ** 2) for leaf in jax.tree.leaves(x) if leaf is not abs)


def test_bounds_are_a_prefix_of_the_start():
    x0 = {"a": np.zeros((2, 2)), "b": (0.0, np.zeros(2)), "f": abs, "z": 0j}
    upper = {"a": np.array([1, 3]), "b": (None, [None, -1]), "f": None, "z": None}
    result = jaxcg.minimize(distance, x0, lower={**upper, "a": None, "b": -5}, upper=upper)
    assert result.success and result.x["f"] is abs
    assert_allclose(result.x["a"], [[1, 2], [1, 2]])
    assert_allclose([result.x["b"][0], *result.x["b"][1], result.x["z"]], [2, 2, -1, 2], atol=1e-7)


def test_new_bounds_compile_nothing(compiles):
    assert jaxcg.minimize(distance, 0, upper=1).x == 1
    compiles.clear()
    assert [float(jaxcg.minimize(distance, 0, upper=u).x) for u in (0, -3, 1.5)] == [0, -3, 1.5]
    assert not compiles


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["known", "traced"])
def test_fine_bounds_on_coarse_variables_are_rounded_inward(wrap):
    solve = wrap(lambda a, b: jaxcg.minimize(distance, np.zeros(3, np.float32), lower=a, upper=b).x)
    lower, upper = np.array([2.1, -INF, 0.1]), np.array([INF, 0.1, 0.1])
    x = np.asarray(solve(lower, upper))
    assert x.dtype == np.float32 and x[0] >= lower[0] and x[1] <= upper[1]
    assert_allclose(x, [2.1, 0.1, 0.1], rtol=2e-7)


def test_traced_bounds_that_hold_no_point_fail_their_member():
    solve = jax.vmap(lambda lower: jaxcg.minimize(distance, 7.0, lower=lower, upper=5))
    results = solve(np.array([3, 6, np.nan]))
    assert results.status.tolist() == [Status.SUCCESS] + 2 * [Status.INVALID_BOUNDS]
    assert results.x.tolist() == [3, 7, 7] and "lower > upper" in results.message


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"lower": {"w": [0, 2], "z": None}, "upper": {"w": 1, "z": None}}, r"x0\['w'\] at \[1\]"),
        ({"lower": {"w": np.nan, "z": None}}, r"x0\['w'\].*NaN"),
        ({"lower": {"w": INF, "z": None}}, r"x0\['w'\].*finite"),
        ({"upper": 1}, r"x0\['z'\] is complex"),
        ({"upper": {"w": np.ones(3), "z": None}}, r"upper for x0\['w'\] has shape \(3,\)"),
        ({"upper": {"w": "one", "z": None}}, r"upper for x0\['w'\] must be"),
        ({"lower": {"v": 0}}, "lower has the key 'v'"),
    ],
)
def test_bad_bounds_name_the_leaf(bounds, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(distance, {"w": np.zeros(2), "z": 0j}, **bounds)


def test_solver_stays_in_the_box():
    solver = jaxcg.Solver(rosenbrock, lower=-0.5, upper=[0.5, None])
    state = solver.init([-3, 1])
    assert state.x.tolist() == [-0.5, 1] and state.nfev == 1
    end = functools.reduce(lambda state, _: solver.step(state), range(60), state)
    assert end.status == Status.SUCCESS and end.x[0] == 0.5
    assert_allclose(end.x[1], 0.25, rtol=1e-6)
