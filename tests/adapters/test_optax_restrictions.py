"""`conjugate_gradient` with frozen parameters and with bounds, against least squares in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg

_rng = np.random.default_rng(0)
A, B = _rng.normal(size=(12, 6)), _rng.normal(size=12)
START = {"a": np.full(2, 0.5), "b": np.full(4, 0.3)}


def flat(params):
    return jnp.concatenate([params["a"], params["b"]])


def loss(params):
    return jnp.sum((A @ flat(params) - B) ** 2)


def stepper(optimizer, first=lambda grad, *_: grad):
    @jax.jit
    def step(params, state, *extra):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            first(grad, *extra), state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    return step


def train(step, params, state, *extra):
    path = []
    for _ in range(40):
        params, state = step(params, state, *extra)
        path.append(flat(params))
    return params, state, np.array(path)


def best_with(is_frozen, x):
    best = np.array(x)
    best[~is_frozen] = np.linalg.lstsq(A[:, ~is_frozen], B - A[:, is_frozen] @ x[is_frozen])[0]
    return best


def test_freeze_earlier_in_a_chain():
    optimizer = optax.chain(optax.freeze({"a": True, "b": False}), jaxcg.conjugate_gradient())
    _, state, path = train(stepper(optimizer), START, optimizer.init(START))
    assert_array_equal(path[:, :2], 0.5)
    assert_allclose(path[-1], best_with(np.arange(6) < 2, flat(START)), atol=1e-7)
    assert np.abs(state[1].grad["a"]).min() > 0.1, "the state keeps the whole gradient"


def test_a_mask_may_change_and_all_zeros_are_a_placeholder():
    def masked(grad, mask):
        return {"a": grad["a"] * mask[:2], "b": grad["b"] * mask[2:]}

    optimizer = jaxcg.conjugate_gradient(jaxcg.Method(memory=4))
    step, params, state = stepper(optimizer, masked), START, optimizer.init(START)
    for _ in range(2):  # fill the memory before anything is frozen
        params, state = step(params, state, np.ones(6))
    for mask in ([1, 0, 1, 1, 0, 1], [0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 1, 1]):
        is_frozen, x = np.equal(mask, 0), np.array(flat(params))
        params, state, path = train(step, params, state, np.float64(mask))
        assert (path[:, is_frozen] == x[is_frozen]).all()
        assert_allclose(path[-1], best_with(is_frozen, x), atol=1e-6)
    path = train(step, START, optimizer.init(START), np.zeros(6))[2]
    assert_allclose(path[-1], np.linalg.lstsq(A, B)[0], atol=1e-6)


@pytest.mark.parametrize("method", [None, "hybrid"])
def test_bounds_hold_after_apply_updates(method):
    low, high = np.array([0.1, 0.1, -0.07, -0.07, -0.07, -0.07]), 1 / 3
    optimizer = jaxcg.conjugate_gradient(method, lower={"a": 0.1, "b": -0.07}, upper=high)
    step, best = stepper(optimizer), scipy.optimize.lsq_linear(A, B, (low, high), "bvls")
    assert 0 < np.count_nonzero(best.active_mask) < 6
    for x0 in np.random.default_rng(1).normal(size=(10, 6)) * 3:
        params = {"a": x0[:2], "b": x0[2:]}
        _, _, path = train(step, params, optimizer.init(params))
        assert ((low <= path) & (path <= high)).all()
        assert_allclose(path[-1], best.x, atol=1e-7)
        assert_array_equal((path[-1] == low) | (path[-1] == high), best.active_mask != 0)


def test_crossed_bounds_name_the_leaf():
    with pytest.raises(ValueError, match=r"params\['b'\]"):
        jaxcg.conjugate_gradient(lower={"a": 0, "b": 2}, upper=1).init(START)


def test_a_dense_matrix_at_any_size_keeps_the_format():
    state = jaxcg.conjugate_gradient(jaxcg.Method(memory="dense")).init(jnp.zeros(50))
    assert state.memory["matrix"].shape == (50, 50)
    assert "pairs" in jaxcg.conjugate_gradient().init(jnp.zeros(50)).memory
