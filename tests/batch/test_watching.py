"""Callbacks, the bar and Ctrl-C for batches."""

import _thread

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from jaxcg._src.batch import threads
from jaxcg._src.monitoring import progress_bars, stretches


def labelled(x, label):
    return jnp.sum(jnp.arange(1, 6) * (x - label) ** 2), label


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_callback_sees_each_step_and_stops_one_member(wrap, capfd):
    seen = []

    def callback(iterate):
        seen.append((int(iterate.aux), int(iterate.nit)))
        return seen[-1] == (2, 3)

    @wrap
    def solve(labels):
        options = {"has_aux": True, "method": "hybrid", "callback": callback, "progress": True}
        return jaxcg.minimize_batch(labelled, jnp.zeros((1, 5)), labels, in_axes=0, **options)

    results = jax.block_until_ready(solve(jnp.arange(1.0, 4)))
    jax.effects_barrier()
    assert results.status.tolist() == [Status.SUCCESS, Status.STOPPED, Status.SUCCESS]
    steps = {1: 5, 2: 3, 3: 5}
    assert seen == [(label, nit + 1) for label in steps for nit in range(steps[label])]
    assert "3/3" in capfd.readouterr().err


def test_interrupt_keeps_what_was_found(monkeypatch):
    """Steepest descent at condition 1e12 would go on for far longer than any test."""
    pytest.importorskip("tqdm")

    def fun(x, weight):
        return jnp.sum(weight * (x - 1) ** 2)

    class Bar:
        n = calls = 0

        def update(self, count):
            self.n += count
            self.calls += self.n > 0
            if self.calls == 20:
                _thread.interrupt_main()

        def close(self):
            self.is_closed = True

    bar = Bar()
    monkeypatch.setattr(progress_bars, "progress_bar", lambda total, unit: bar)
    monkeypatch.setattr(threads, "count_cores", lambda workload: 2)
    for module in (threads, stretches):
        monkeypatch.setattr(module, "SECONDS_PER_STRETCH", 0.002)
    weights = np.tile(np.logspace(0, 12, 20), (64, 1))
    weights[0] = 1
    steepest = jaxcg.Method(beta=lambda products: 0.0, memory=0)
    options = {"in_axes": 0, "method": steepest, "maxiter": None, "progress": True}
    with pytest.warns(RuntimeWarning, match="63 of 64 problems unfinished") as caught:
        results = jaxcg.minimize_batch(fun, np.zeros((1, 20)), weights, **options)
    assert [warning.filename for warning in caught] == [__file__]

    assert results.status.tolist() == [Status.SUCCESS] + 63 * [Status.STOPPED]
    assert bar.n == 1 and bar.is_closed
    np.testing.assert_allclose(results.x[0], 1)
    begun = np.asarray(results.nfev > 0)
    assert begun[1] and not begun[-1]
    values = np.sum(weights * (results.x - 1) ** 2, axis=1)
    np.testing.assert_allclose(results.fun[begun], values[begun], atol=1e-12)
    assert results.fun[1] < weights[1].sum()
    assert np.isnan(results.fun[~begun]).all() and not results.x[~begun].any()
