"""A loop that takes its value and gradient from the state follows a loss that changes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg


def ridge(w, X, y, penalty):
    return jnp.mean((X @ w - y) ** 2) + penalty * w @ w


def stage(optimizer, loss):
    """Forty updates on one set of data."""

    @jax.jit
    def run(w, state, **data):
        def step(carry, _):
            w, state = carry
            value, grad = optax.value_and_grad_from_state(loss)(w, state=state, **data)
            updates, state = optimizer.update(
                grad, state, w, value=value, grad=grad, value_fn=loss, **data
            )
            return (optax.apply_updates(w, updates), state), optax.tree.get(state, "nfev")

        return jax.lax.scan(step, (w, state), length=40)

    return run


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_new_data_and_penalties_are_followed_for_one_evaluation_at_rest(dtype):
    optimizer, rng = jaxcg.conjugate_gradient(), np.random.default_rng(0)
    run = stage(optimizer, ridge)
    for _ in range(20):
        X, size = rng.normal(size=(50, 4)), 10 ** rng.uniform(-3, 3)
        first, second = size * (X @ rng.normal(size=(4, 2)) + rng.normal(size=(50, 2))).T
        w = jnp.zeros(4, dtype)
        state = optimizer.init(w)
        for y, penalty in [(first, 0.01), (first, 1), (second, 1), (second, 0.9), (-second, 0.9)]:
            (w, state), nfev = run(w, state, X=dtype(X), y=dtype(y), penalty=dtype(penalty))
            exact = np.linalg.solve(X.T @ X / 50 + penalty * np.eye(4), X.T @ y / 50)
            np.testing.assert_allclose(w, exact, atol=2e-3 * size)
        for _ in range(3):
            (w, state), nfev = run(w, state, X=dtype(X), y=dtype(y), penalty=dtype(penalty))
        assert (np.diff(nfev) == 1).all()


def test_a_change_that_leaves_the_value_alone_is_followed_within_mask_and_bounds():
    def tilted(w, tilt):
        return jnp.sum(w**2 - 2 * tilt * w)

    mask = optax.stateless(lambda updates, _: updates * jnp.array([0, 1, 1]))
    optimizer, w = optax.chain(mask, jaxcg.conjugate_gradient(upper=2)), jnp.zeros(3)
    run, state = stage(optimizer, tilted), optimizer.init(w)
    for tilt, expected in [([0.0, 0, 0], [0, 0, 0]), ([1.0, 1, 3], [0, 1, 2])]:
        (w, state), _ = run(w, state, tilt=np.array(tilt))
        np.testing.assert_allclose(w, expected, atol=1e-6)


def test_an_update_that_moves_does_not_look_for_a_change():
    """XLA runs what it has moved out of a loop even if the loop makes no trip."""
    optimizer = jaxcg.conjugate_gradient()

    def update(w, state, value, grad):
        return optimizer.update(
            grad, state, w, value=value, grad=grad, value_fn=lambda w: jnp.sum(jnp.tan(w) ** 2)
        )

    w = jnp.ones(2000)
    text = jax.jit(update).lower(w, optimizer.init(w), w[0], w).compile().as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def always_run(name):
        called = re.findall(r"(?:calls|to_apply)=%([\w.-]+)", bodies[name])
        return bodies[name] + "".join(map(always_run, called))

    assert " tan(" in text
    assert " tan(" not in always_run(re.search(r"ENTRY %(\S+)", text)[1])
