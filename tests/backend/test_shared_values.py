"""A long chain with several readers is computed once, and gives what NumPy gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg._src.backend import shared_values, single_kernel
from jaxcg._src.backend.shared_values import SHORTEST_IN_KERNEL, SHORTEST_IN_LANES
from jaxcg._src.support.jax_internals import IS_TESTED

pytestmark = pytest.mark.skipif(not IS_TESTED, reason="this JAX gets no rewrites")


def three_readers(library, links, x):
    chain = library.abs(x)
    for link in range(1, links):
        chain = library.maximum(chain, 0.1 * link) if link % 2 else chain * x
    return [chain + 1, chain * 3, chain > 0.3]


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "in jit"])
@pytest.mark.parametrize(("links", "is_stored"), [(2, False), (SHORTEST_IN_LANES, True)])
def test_only_a_long_chain_is_stored(wrap, links, is_stored):
    closed = jax.make_jaxpr(wrap(lambda x: three_readers(jnp, links, x)))(0.0)
    jaxpr, lanes = shared_values.in_lanes(closed.jaxpr), np.linspace(-1, 1, 16)
    compiled = jax.jit(jax.vmap(lambda x: jax.core.eval_jaxpr(jaxpr, [], x))).lower(lanes).compile()
    assert (compiled.as_text().count(" abs(") == 1) == is_stored
    np.testing.assert_allclose(compiled(lanes), three_readers(np, links, lanes), 1e-14)


@pytest.mark.parametrize(("shape", "is_stored"), [((), True), ((3,), False)])
def test_a_kernel_stores_only_numbers_even_in_a_loop(shape, is_stored):
    def step(library, carry):
        first, second, _ = three_readers(library, SHORTEST_IN_KERNEL, carry[0] * carry[1])
        return first / 9, second / 9

    def twice(x):
        return jax.lax.fori_loop(0, 2, lambda _, carry: step(jnp, carry), (x, x))

    x = np.full(shape, -0.9)
    compiled = jax.jit(lambda x: single_kernel.as_one_kernel(twice, x)).lower(x).compile()
    assert (compiled.as_text().count(" abs(") == 1) == is_stored
    np.testing.assert_allclose(compiled(x), step(np, step(np, (x, x))), 1e-14)
