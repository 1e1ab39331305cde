"""Solve with a family of functions, and compare with what plain `jit` says of the answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxcg
from tests.breadth.families import CENTRE

TOL = 1e-9
CENTRES = CENTRE + np.array([[0.0], [0.01], [-0.01]])
START = CENTRE + 0.02


class Problem:
    """A bowl about `centre`, which the family bends too little to move its minimum far."""

    def __init__(self, family):
        def fun(x, centre):
            terms = family(x)
            bends = sum(jnp.mean(jnp.sin(term)) for term in terms)
            return jnp.sum((x - centre) ** 2) + bends / 1000, terms

        self.fun = fun
        self.plainly = jax.jit(jax.value_and_grad(fun, has_aux=True))
        self.minimize = functools.partial(jaxcg.minimize, fun, START, has_aux=True, tol=TOL)

    def gradient(self, x, centre=CENTRE):
        return np.asarray(self.plainly(np.asarray(x), centre)[1])

    def assert_solved(self, result, centre):
        (value, terms), gradient = self.plainly(result.x, centre)
        assert result.success, result.message
        assert np.linalg.norm(gradient) < 2 * TOL
        assert_allclose(result.fun, value, 1e-10)
        for index, (ours, theirs) in enumerate(zip(result.aux, terms, strict=True)):
            assert_allclose(ours, theirs, 1e-10, 1e-12, err_msg=f"term {index}")


def solve(problem):
    problem.assert_solved(problem.minimize(CENTRE), CENTRE)


def batch(problem):
    results = jaxcg.minimize_batch(
        problem.fun, START[None], CENTRES, in_axes=0, has_aux=True, tol=TOL
    )
    for index, centre in enumerate(CENTRES):
        problem.assert_solved(jax.tree.map(lambda stack, i=index: stack[i], results), centre)


def derivative(problem):
    x, pull = jax.vjp(lambda centre: problem.minimize(centre).x, CENTRE)
    steps = 1e-5 * np.eye(6)
    hessian = np.array([problem.gradient(x + h) - problem.gradient(x - h) for h in steps]) / 2e-5
    assert abs(hessian - 2 * np.eye(6)).max() > 1e-4, "the family has no say"
    assert_allclose(pull(jnp.ones(6))[0], np.linalg.solve(hessian, np.full(6, 2.0)), 1e-7)
