"""Small leaves share a vector inside the loop, and nothing outside it can tell."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._src.backend import packing
from jaxcg._src.support import jaxprs


def scalars(count):
    return {f"p{index:03}": np.float64(index) for index in range(count)}


def bowl(x):
    return jnp.sum(jnp.abs(ravel_pytree(x)[0] - 3) ** 2)


def test_the_loop_carries_no_more_for_more_leaves():
    def carried(count):
        jaxpr = jax.make_jaxpr(lambda x: jaxcg.minimize(bowl, x, lower=0.0))(scalars(count)).jaxpr
        return [
            len(eqn.outvars) for eqn in jaxprs.equations(jaxpr) if eqn.primitive.name == "while"
        ]

    assert carried(6) == carried(12) != []


def test_each_of_many_scalars_keeps_its_own_bound():
    x0 = scalars(packing.MANY)
    lower = {name: value if value % 2 else None for name, value in x0.items()}
    result = jaxcg.minimize(bowl, x0, lower=lower, method="hz", tol=1e-8)
    expected = np.array([max(3, bound or 0) for bound in lower.values()])
    assert_allclose(list(result.x.values()), expected, atol=1e-6)
    assert_allclose(list(result.jac.values()), 2 * (expected - 3), atol=1e-6)


def test_a_solver_and_its_preconditioner_see_the_leaves_as_they_were_given():
    shapes = [(), (2,), (2, 3), (0,), (1,), (packing.SMALL + 1,), (), ()]
    x0 = (*(np.full(shape, float(i)) for i, shape in enumerate(shapes)), np.array([1j]))
    seen = []

    def halve(vector):
        seen.append(jax.tree.map(jnp.shape, vector))
        return jax.tree.map(lambda leaf: leaf / 2, vector)

    method = jaxcg.Method(memory=1, preconditioner=halve)
    solver = jaxcg.Solver(lambda x: (bowl(x), x), method=method, has_aux=True, tol=1e-8)
    state = solver.run(solver.init(x0))
    assert packing.Packing.of(jax.tree.map(jnp.asarray, x0)) is not None
    assert set(seen) == {jax.tree.map(jnp.shape, point) for point in (x0, state.x, state.aux)}
    assert len(set(seen)) == 1
    assert_allclose(ravel_pytree(state.x)[0], 3, atol=1e-6)
