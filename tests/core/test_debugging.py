"""JAX's debugging switches speak of the user's code, and never of the solver's own NaNs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcg

pytestmark = pytest.mark.float32


def bowl(x):
    return jnp.sum((x - 2) ** 2)


@pytest.fixture
def checks():
    """Set for the process, so that a batch's threads have them too."""
    for name in ("jax_debug_nans", "jax_debug_infs"):
        jax.config.update(name, True)
    yield
    for name in ("jax_debug_nans", "jax_debug_infs"):
        jax.config.update(name, False)


def test_unset_limits_and_unused_history_trip_no_check(checks):
    def solve(limit):
        return jaxcg.minimize(bowl, 0.0, method="hz", maxiter=limit, history=20)

    results = jax.vmap(solve)(jnp.array([20, 50]))
    found = jaxcg.multistart(bowl, np.zeros((2, 1)), method="hz", history=20)
    for result in (results, found.best):
        assert_allclose(result.x, 2, atol=1e-3)
        assert np.isnan(result.history.fun).any()


def test_a_nan_from_the_objective_is_reported_and_can_be_found(checks):
    def cone(x):
        return jnp.sqrt(x**2)

    with pytest.raises(FloatingPointError, match="gradient of fun"):
        jaxcg.minimize(cone, 0.0, method="hz")
    with jax.disable_jit(), pytest.raises(FloatingPointError, match="encountered in"):
        jaxcg.minimize(cone, 0.0, method="hz")


def test_with_jit_disabled_the_objective_may_look_at_its_numbers(checks):
    seen = []

    def branching(x):
        seen.append(float(jax.lax.stop_gradient(x)))
        return bowl(x) if x > 1 else 3 - 2 * x

    with jax.disable_jit():
        result = jaxcg.minimize(branching, -5.0, lower=0.0, method="hz")
    assert_allclose(result.x, 2, atol=1e-3)
    assert len(seen) == result.nfev + 1  # one more shows the types
    assert min(seen) == 0
    with jax.disable_jit():
        results = jaxcg.minimize_batch(
            branching, np.zeros(2), upper=np.array([0.5, 9]), method="hz"
        )
    assert_allclose(results.x, [0.5, 2], atol=1e-3)


def test_with_jit_disabled_the_optimizer_calls_the_function_for_each_trial():
    calls, x, optimizer = [], jnp.zeros(()), jaxcg.conjugate_gradient("hz")

    def loss(x):
        calls.append(x)
        return bowl(x)

    with jax.disable_jit():
        grad, state = jax.grad(bowl)(x), optimizer.init(x)
        update, state = optimizer.update(grad, state, x, value=bowl(x), grad=grad, value_fn=loss)
    assert bowl(optax.apply_updates(x, update)) < bowl(x)
    assert len(calls) == state.nfev + 1 > 1  # one more is the trace
