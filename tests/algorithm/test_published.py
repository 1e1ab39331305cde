"""`published` is Algorithm 1 to the letter."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from jax import lax

import jaxcg
from tests import common, reference

NAMES = list(reference.PUBLISHED)


@jax.jit
def walk(index, x0, which, unit):
    rules = [jaxcg.published(name).beta for name in NAMES]
    method = dataclasses.replace(
        jaxcg.published("M4"), beta=functools.partial(lax.switch, index, rules)
    )
    solver = jaxcg.Solver(lambda x: unit * common.landscape(x, which), method=method, tol=0.0)
    return common.walk(solver, x0, steps=12)


def steps_of(path):
    moves, directions = np.diff(path.x, axis=0), path.direction[:-1]
    return np.sum(moves * directions, axis=1) / np.sum(directions**2, axis=1)


@pytest.mark.parametrize("name", NAMES)
def test_settings_are_the_papers(name):
    method = jaxcg.published(name)
    search = method.line_search
    assert (search.c1, search.c2, search.step_bounds) == (1e-4, 0.9, (1e-8, 1e8))
    assert not (method.memory or method.restart or method.preconditioner or search.approximate)
    assert dataclasses.replace(method, beta="hs") == dataclasses.replace(
        jaxcg.published("M4"), beta="hs"
    )


@pytest.mark.parametrize("name", NAMES)
def test_each_iteration_follows_algorithm_1(name):
    for which in range(len(common.LANDSCAPES)):
        for x0 in common.random_starts(4):
            path = common.trim(walk(NAMES.index(name), x0, which, 1.0))
            x, f, g, d = path[:4]
            np.testing.assert_array_equal(d[0], -g[0])
            for k, step in enumerate(steps_of(path)):
                np.testing.assert_allclose(x[k + 1], x[k] + step * d[k], atol=1e-12)
                is_clipped = step < 1.001e-8
                assert is_clipped or reference.is_strong_wolfe(
                    f[k], g[k], f[k + 1], g[k + 1], step * d[k], 1e-4, 0.9
                )
                wanted = reference.direction(reference.PUBLISHED[name], g[k + 1], g[k], d[k])
                # The paper is silent on a direction that is not downhill.
                wanted = wanted if wanted @ g[k + 1] < 0 else -g[k + 1]
                assert np.linalg.norm(d[k + 1] - wanted) <= 1e-6 * np.linalg.norm(wanted)


def test_unit_step_is_taken_when_it_is_a_wolfe_step():
    path = common.trim(walk(NAMES.index("M4"), common.START, 1, 0.01))
    assert steps_of(path)[0] == pytest.approx(1)
    assert path.nfev[1] == 2


def test_long_steps_are_clipped():
    path = common.trim(walk(NAMES.index("M4"), common.START, 1, 1e-12))
    np.testing.assert_allclose(steps_of(path), 1e8)


def test_short_steps_are_clipped():
    # Along the stiffest axis, every Wolfe step is shorter than 1e-8, which still lowers f.
    path = common.trim(walk(NAMES.index("M4"), np.eye(common.N)[-1], 1, 1.95e8 / 64), least=1)
    assert steps_of(path)[0] == pytest.approx(1e-8)


def test_clipping_never_ends_above_the_start():
    path = walk(NAMES.index("M4"), common.START, 1, 1e12)
    assert np.all(path.fun <= path.fun[0])


def test_m4_solves_a_problem():
    result = jaxcg.minimize(common.quadratic, common.START, method=jaxcg.published("M4"))
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-6)
