"""Each way to stop, its message, and the printed `Result`."""

import pickle
from dataclasses import replace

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
    Status.SUCCESS: ({}, ["Converged", "stopped falling"]),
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
    # Other files reach these.
    others = {
        Status.PLATEAU: "plateau",
        Status.INFEASIBLE: "constraints",
        Status.INVALID_BOUNDS: "lower > upper",
        Status.RUNNING: "Still running",
        Status.STOPPED: "Stopped by the callback",
    }
    assert set(Status) == {*ENDINGS, *others}
    for status, phrase in others.items():
        result = replace(solve(), status=np.int32(status))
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
    text = str(replace(solve(), x=x))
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


def test_message_names_the_test_that_passed():
    assert "within the tolerance 0.001" in solve(tol=1e-3).message


def test_message_leaves_out_what_bounds_hold_after_jit_and_pickle():
    def bounded(x0):
        return jaxcg.minimize(lambda x: 500 * x[0] + x[1] ** 2, x0, lower=0.0, maxiter=0)

    results = jax.jit(jax.vmap(bounded))(np.array([[0.0, 1.5], [0.0, 2.0]]))
    assert "|g| = 3 " in results.message
    assert "|g| = 4 " in pickle.loads(pickle.dumps(results[1])).message


def test_a_batch_is_indexed_by_member():
    members = [solve(), solve(which=1), solve(maxiter=3)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members)
    batch = replace(batch, x={"w": batch.x, "f": abs})
    assert len(batch) == 3 and [r.message for r in batch] == [r.message for r in members]
    assert batch[-1].nit == 3 and batch[2].x["f"] is abs
    np.testing.assert_array_equal(batch[..., 2].x["w"], members[2].x)
    for index in (slice(1, None), ~batch.success, [1, 2], np.array([1, 2])):
        assert batch[index].status.tolist() == [Status.UNBOUNDED, Status.MAXITER]
    assert len(batch[batch.nit < 0]) == 0 and "status" in repr(batch[[]])
    assert jax.jit(lambda i: batch[i].nit)(2) == 3
    with pytest.raises(IndexError):
        batch[3]
    with pytest.raises(TypeError, match=r"result\.x"):
        batch["x"]


def test_a_lone_result_has_no_members():
    result = solve()
    assert result
    for misuse in (len, list, lambda result: result[0]):
        with pytest.raises(TypeError, match="one solve"):
            misuse(result)


def test_printing_names_the_values():
    x = {"rate": np.float64(0.25), "peak": {"at": np.array([1.0, 2.0])}, "key": jax.random.key(0)}
    text = str(replace(solve(), x=x))
    assert "rate = 0.25" in text and "peak.at = [1. 2.]" in text
    assert "and 90 more" in str(replace(solve(), x=[np.ones(2)] * 100))


def test_message_names_the_argument_that_holds_a_nan():
    def line(p, t, label, data):
        return jnp.sum((p * t - data["y"]) ** 2)

    t, y = np.arange(3.0), np.array([[0, 1, 2.0], [0, np.nan, 2]])
    lone = jaxcg.minimize(line, 0.0, (t, "run 1", {"y": y[1]}))
    assert "args[2] holds a NaN" in lone.message
    batch = jaxcg.minimize_batch(line, np.zeros(2), (t, "", {"y": y}), in_axes=(None, None, 0))
    assert "args[2] holds a NaN" in batch[1].message and "NaN" not in batch[0].message
    clean = jaxcg.minimize(line, np.nan, (t, "run 1", {"y": y[0]}))
    assert "args[" not in clean.message and "NaN in the data" in clean.message


def test_a_slow_stiff_solve_is_told_of_the_matrix_that_solves_it():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    root = np.geomspace(1, 1e4, 60)[:, None] * rotation

    def stiff(x):
        return jnp.sum((root @ (x - 1)) ** 2)

    def run(memory, maxiter):
        method = jaxcg.Method(memory=memory)
        return jaxcg.minimize(stiff, np.zeros(60), method=method, maxiter=maxiter)

    assert 'memory="dense"' in run(10, 400).message and "dense" not in run(10, 5).message
    assert run("dense", 400).success


def test_rtol_alone_is_purely_relative():
    small, large = (
        jaxcg.minimize(lambda x, c: c * rosenbrock(x), [-1.2, 1.0], scale, rtol=1e-8)
        for scale in (2.0**-60, 1.0)
    )
    assert small.success and small.tol == pytest.approx(2.0**-60 * float(large.tol), abs=0)
    np.testing.assert_allclose(small.x, 1, atol=1e-4)
