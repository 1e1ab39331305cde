"""`history`, `callback` and `progress`."""

import re
import signal
import sys
import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from jaxcg._src.algorithm.limits import pack_limits
from jaxcg._src.core import loop
from jaxcg._src.core.objective import Problem
from jaxcg._src.core.options import Options
from jaxcg._src.monitoring import compiled_loop, progress_bars, stretches, watched_solve

START = np.array([-1.2, 1.0])
SCALE = np.array([0.01, 1.0])


def rosenbrock(x):
    # Division by a constant rounds differently from division by an operand.
    return jnp.sum(jnp.stack([x[1] - x[0] ** 2, 1 - x[0]]) ** 2 / SCALE)


def solve(x0=START, **options):
    return jaxcg.minimize(rosenbrock, x0, method="fr", **options)


def assert_same(left, right):
    jax.tree.map(assert_array_equal, replace(left, history=None), replace(right, history=None))


def test_with_everything_off_the_program_is_the_bare_loop():
    def bare(x, c):
        options = Options(
            Problem(lambda x: c * rosenbrock(x)), "fr", pack_limits(None, 0, 50, None)
        )
        iteration, x = jax.jit(lambda limits: options._replace(limits=limits).prepare(x, None, ()))(
            options.limits
        )
        return loop.solve(iteration, x)[0]

    def full(x, c):
        return jaxcg.minimize(lambda x: c * rosenbrock(x), x, method="fr", maxiter=50)

    def operations(function):
        text = jax.jit(function).lower(START, 2.0).compile().as_text()
        return sorted(re.findall(r" = .*? ([a-z-]+)\(", text))

    assert operations(full) == operations(bare)


def test_history_and_callback_describe_the_iterates():
    seen = []
    result = solve(callback=seen.append, history=5000)
    nit, rows = int(result.nit), jax.device_get(result.history)
    assert [it.nit for it in seen] == list(range(1, nit + 1))
    assert result.success

    x = np.array([START, *(it.x for it in seen)])
    grad = np.array([scipy.optimize.rosen_der(point) for point in x])
    squares = np.sum(grad**2, axis=1)
    assert_allclose([it.jac for it in seen], grad[1:], atol=1e-11)
    assert_allclose(rows.fun[: nit + 1], scipy.optimize.rosen(x.T), atol=1e-12)
    assert_allclose(rows.grad_norm[: nit + 1], np.sqrt(squares), atol=1e-11)
    assert_array_equal(rows.nfev[: nit + 1], [1, *(it.nfev for it in seen)])
    assert_allclose(rows.beta[:2], [0, squares[1] / squares[0]])
    direction = np.zeros(2)
    for k in range(nit):
        direction = rows.beta[k] * direction - grad[k]
        assert_allclose(x[k] + rows.step[k + 1] * direction, x[k + 1], atol=1e-9)
    assert np.isnan(np.array(rows[:4])[:, nit + 1 :]).all()
    assert not rows.nfev[nit + 1 :].any()


def test_a_short_history_keeps_the_first_rows_under_vmap():
    batch = jax.vmap(lambda x: solve(x, history=4))(np.array([START, [1.0, 1.0]]))
    whole = solve(callback=lambda _: None, history=5000).history
    assert batch.success.all()
    assert_allclose([column[0] for column in batch.history], np.array(whole)[:, :4], rtol=1e-8)
    assert_array_equal(batch.history.fun[1], [0, np.nan, np.nan, np.nan])


def raise_stop(iterate):
    if iterate.nit == 3:
        raise StopIteration


@pytest.mark.parametrize("callback", [lambda it: it.nit == 3, raise_stop])
def test_callback_stops_the_run(callback):
    assert_same(solve(callback=callback), replace(solve(maxiter=3), status=Status.STOPPED))


def test_only_a_boolean_stops_and_an_ending_outranks_it():
    # With a tolerance the end is known at its step. The default test may search once more first.
    last = solve(tol=1e-8).nit
    assert solve(tol=1e-8, callback=lambda it: 1).nit == last
    assert solve(tol=1e-8, callback=lambda it: it.nit == last).success
    assert solve(callback=lambda it: True, maxiter=1).status == Status.MAXITER


def test_no_step_means_no_call():
    seen = []
    assert solve(np.ones(2), callback=seen.append).success
    assert solve(callback=seen.append, maxiter=0).status == Status.MAXITER
    assert not seen


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_exceptions_reach_the_caller(error):
    def fail(_):
        raise error

    with pytest.raises(error):
        solve(callback=fail)


def test_a_fresh_callback_compiles_nothing(compiles):
    solve(callback=lambda _: None)
    compiles.clear()
    solve(callback=lambda _: False)
    assert not compiles
    jax.jit(lambda x: x + 1)(0)
    assert compiles


def test_callback_and_bar_under_jit_and_vmap(capsys):
    seen = []

    def watch(it):
        assert it.x["kind"] == "fixed"
        seen.append((int(it.aux), int(it.nit)))
        if it.aux == 3:
            raise ValueError("from the callback")
        return it.aux == 1 and it.nit == 3

    @jax.jit
    @jax.vmap
    def run(x0, member):
        def fun(x):
            return rosenbrock(x["at"]), member

        options = {"method": "fr", "has_aux": True, "callback": watch, "progress": True}
        result = jaxcg.minimize(fun, {"at": x0, "kind": "fixed"}, **options)
        return result.nit, result.status

    starts = np.array([START, START, [1.0, 1.0]])
    for _ in range(2):
        seen.clear()
        nit, status = jax.device_get(run(starts, np.arange(3)))
        assert status.tolist() == [Status.SUCCESS, Status.STOPPED, Status.SUCCESS]
        assert nit[1:].tolist() == [3, 0]
        assert sorted(seen) == [(i, k + 1) for i in range(3) for k in range(nit[i])]
        assert f"{nit[0]}/{nit[0]}" in capsys.readouterr().err
    with pytest.raises(Exception, match="from the callback"):
        jax.block_until_ready(run(starts, np.full(3, 3)))


def test_a_watched_solve_has_derivatives():
    seen = []

    def answer(c):
        options = {"method": "fr", "callback": seen.append, "history": 3}
        return jaxcg.minimize(lambda x: jnp.exp(x) - c * x, 0.0, **options).x

    assert_allclose(jax.grad(answer)(4.0), 1 / 4, rtol=1e-6)
    assert [it.nit for it in seen] == list(range(1, max(len(seen), 1) + 1))


@pytest.mark.parametrize("limits", [{}, {"maxiter": 7}, {"maxfev": 20}])
def test_progress_leaves_the_iterates_alone(limits, capsys):
    result = solve(progress=True, **limits)
    assert_same(result, solve(**limits))
    assert f"{result.nit}/{result.nit}" in capsys.readouterr().err


def test_ctrl_c_returns_the_point_reached_and_warns_each_time(monkeypatch):
    show = progress_bars.SolveBar.show

    def interrupt(bar, summary, ended):
        if summary.nit > 1:
            signal.raise_signal(signal.SIGINT)
        show(bar, summary, ended)

    monkeypatch.setattr(progress_bars.SolveBar, "show", interrupt)
    monkeypatch.setattr(stretches, "LARGEST_GROWTH", 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        results = [solve(progress=True) for _ in range(2)]
    assert [(w.category, w.filename) for w in caught] == 2 * [(RuntimeWarning, __file__)]
    assert "interrupted after 2 iterations" in str(caught[0].message)
    for result in results:
        assert_same(result, replace(solve(maxiter=2), status=Status.STOPPED))


def test_ctrl_c_before_any_point_is_raised(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(watched_solve, "_stretch", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve(progress=True)


def test_stretches_settle_at_a_tenth_of_a_second(monkeypatch):
    bar, nit, counts = compiled_loop._TimedBar(), 1, []
    monkeypatch.setattr(compiled_loop, "perf_counter", lambda: nit / 1000)
    for _ in range(7):
        counts.append(bar.show(stretches.Summary(True, nit, 10_000, 0.0, 0.0)))
        nit += counts[-1]
    bar.show(stretches.Summary(False, nit, 10_000, 0.0, 0.0))
    assert_allclose(counts, [1, 4, 16, 64, 100, 100, 100], rtol=0.02)


def test_progress_without_tqdm(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        solve(progress=True)


@pytest.mark.parametrize(
    "option",
    [{"history": True}, {"history": -1}, {"history": 0.0}, {"callback": 3}, {"progress": "yes"}],
)
def test_misuse_names_the_option(option):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(option))} must"):
        solve(**option)
