"""A long chain with several readers is computed once, and gives what NumPy gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg._src.backend import shared_values
from jaxcg._src.support.jax_internals import IS_TESTED

pytestmark = pytest.mark.skipif(not IS_TESTED, reason="this JAX gets no rewrites")


def three_readers(library, links, x):
    chain = library.abs(x)
    for link in range(1, links):
        chain = library.maximum(chain, 0.1 * link) if link % 2 else chain * x
    return [chain + 1, chain * 3, chain > 0.3]


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "in jit"])
@pytest.mark.parametrize(("links", "is_stored"), [(2, False), (shared_values.SHORTEST_CHAIN, True)])
def test_only_a_long_chain_is_stored(wrap, links, is_stored):
    closed = jax.make_jaxpr(wrap(lambda x: three_readers(jnp, links, x)))(0.0)
    jaxpr, lanes = shared_values.computed_once(closed.jaxpr), np.linspace(-1, 1, 16)
    compiled = jax.jit(jax.vmap(lambda x: jax.core.eval_jaxpr(jaxpr, [], x))).lower(lanes).compile()
    assert (compiled.as_text().count(" abs(") == 1) == is_stored
    np.testing.assert_allclose(compiled(lanes), three_readers(np, links, lanes), 1e-14)
