"""Each way to stop, its message, and the printed `Result`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg import Status
from tests.common import rosenbrock, status_of


def edge(x):
    return jnp.sum(jnp.where(x >= 0.5, x, jnp.nan))


def irrational(x):
    """No float makes its gradient zero."""
    return jnp.sum((x * x - 2) ** 2)


FUNCTIONS = (rosenbrock, lambda x: -jnp.sum(x), edge, irrational)


def fun(x, which, sign):
    value, grad = jax.value_and_grad(lambda x: lax.switch(which, FUNCTIONS, x))(x)
    return value, sign * grad


def solve(which=0, x0=(2.0, 2.0), sign=1.0, **limits):
    return jaxcg.minimize(fun, np.array(x0), (np.array(which), sign), jac=True, **limits)


ENDINGS = {
    Status.SUCCESS: ({}, ["Converged", "1e-06"]),
    Status.MAXITER: ({"maxiter": 3}, ["3 iterations", "Raise maxiter"]),
    Status.MAXFEV: ({"maxfev": 5}, ["5 evaluations", "Raise maxfev"]),
    Status.LINE_SEARCH_FAILED: ({"sign": -1.0}, ["f = 401", "Check the gradient"]),
    Status.PRECISION_LIMIT: ({"which": 3, "tol": 0.0}, ["precision of float64", "loosen tol"]),
    Status.UNBOUNDED: ({"which": 1}, ["unbounded below", "sign"]),
    Status.NONFINITE_START: ({"x0": (np.nan, 0.0)}, ["x0", "not finite"]),
    Status.NONFINITE: ({"which": 2}, ["NaN", "domain"]),
}


@pytest.mark.parametrize("status", ENDINGS, ids=lambda status: status.name)
def test_status_is_reached_and_explained(status):
    options, phrases = ENDINGS[status]
    result = solve(**options)
    assert status_of(result) == status
    assert result.success == (status == Status.SUCCESS)
    assert all(phrase in result.message for phrase in phrases), result.message
    if status != Status.UNBOUNDED:
        assert f"|g| = {np.linalg.norm(result.jac):.3g}" in result.message
    assert status.name in repr(result)


def test_remaining_statuses_have_messages():
    # These belong to a `Solver` in progress, to a callback and to traced bounds.
    others = {
        Status.INVALID_BOUNDS: "lower > upper",
        Status.RUNNING: "Still running",
        Status.STOPPED: "Stopped by the callback",
    }
    assert set(Status) == {*ENDINGS, *others}
    for status, phrase in others.items():
        result = solve()._replace(status=np.int32(status))
        assert phrase in result.message and not result.success


def test_batch_message_counts_each_status():
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), solve(), solve(which=1), solve())
    first, second = batch.message.splitlines()
    assert first.startswith("2 of 3 SUCCESS")
    assert second.startswith("1 of 3 UNBOUNDED, such as [1]")
    assert batch.success.tolist() == [True, False, True]
    assert first in repr(batch)


@pytest.mark.parametrize(
    "x", [np.ones(10_000), np.ones((99, 99)), {"w": np.ones(999), "f": abs}, np.float64(1)]
)
def test_printed_result_is_short(x):
    text = str(solve()._replace(x=x))
    assert len(text) < 400
    assert all(f"{name}: " in text for name in ("status", "message", "fun", "x", "nit", "nfev"))


def test_result_is_a_pytree_of_arrays():
    result = solve()
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
    assert jax.device_get(result).message == result.message
    assert "nit" in repr(jax.tree.map(jnp.shape, result))


def test_traced_result_prints_but_has_no_message():
    def inspect(result):
        assert "nit" in repr(result)
        with pytest.raises(TypeError, match="concrete"):
            _ = result.message

    jax.eval_shape(inspect, solve())
