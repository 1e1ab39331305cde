"""Each schedule gives the right answers, and a straggler holds up no other member."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._src.algorithm.limits import pack_limits
from jaxcg._src.batch import problems, schedules, vmapped
from jaxcg._src.core.objective import Problem
from jaxcg._src.core.options import Options


def quadratic(x, weights):
    return jnp.sum(weights * (x - 1) ** 2)


def trace(fun, starts, *args, method="hybrid"):
    options = Options(Problem(fun), method, pack_limits(None, 0.0, 10_000, None))
    inputs = problems.stack_inputs(starts, None, args, (0,) * len(args), len(starts))
    return problems.Batch.trace(options, inputs, args)


def straggling(count):
    """Easy quadratics, but for one with condition 1e6 and a NaN start."""
    starts, weights = np.zeros((count, 30)), np.ones((count, 30))
    weights[5], starts[9] = np.logspace(0, 6, 30), np.nan
    return starts, weights


def counting(sizes):
    """`quadratic`, which notes how many points each evaluation was given."""

    def note(points):
        sizes.append(points.size)
        return np.ones(points.shape, bool)

    def fun(x, weights):
        flag = jax.ShapeDtypeStruct((), bool)
        one = jax.pure_callback(note, flag, x[0] > 0, vmap_method="broadcast_all")
        return one * quadratic(x, weights)

    return fun


def check(results):
    good = np.arange(len(results.fun)) != 9
    np.testing.assert_array_equal(results.success, good)
    np.testing.assert_allclose(results.x[good], 1, atol=1e-6)
    assert results.nfev[5] > 30 * np.median(results.nfev)


def test_a_straggler_costs_only_its_own_evaluations():
    sizes = []
    starts, weights = straggling(256)
    results = jaxcg.minimize_batch(counting(sizes), starts, weights, in_axes=0, method="hybrid")
    check(results)
    assert sum(sizes) <= results.nfev.sum() + len(starts) // 8  # padding takes one each


def test_cpu_lanes_leave_a_straggler_to_finish_alone():
    sizes = []
    solve = jax.jit(lambda *stacks: schedules.on_cpu(trace(counting(sizes), *stacks), 16))
    results = jax.block_until_ready(solve(*straggling(256)))
    check(results)
    assert set(sizes) == {1, 16}
    # A lane waits at each decision: after the start, before the check and after it.
    assert sum(sizes) <= results.nfev.sum() + 3 * vmapped.TRIPS_PER_REFILL * 256


def test_accelerator_lanes_are_refilled_beside_a_straggler():
    sizes = []
    solve = jax.jit(lambda *stacks: schedules.on_accelerator(trace(counting(sizes), *stacks), 7))
    results = jax.block_until_ready(solve(*straggling(100)))
    check(results)
    assert len(sizes) < 1.1 * results.nfev[5]


def test_accelerator_keeps_each_members_history():
    starts, weights = np.zeros((4, 2)), np.arange(1.0, 9).reshape(4, 2)
    solve = jax.jit(lambda *stacks: schedules.on_accelerator(trace(quadratic, *stacks), 2, 3))
    results = solve(starts, weights)
    np.testing.assert_allclose(results.x, 1, atol=1e-6)
    np.testing.assert_allclose(results.history.fun[:, 0], weights.sum(1))


def sorting(x):
    return jnp.sum(jnp.sort(x) ** 2)


def printing(x):
    jax.debug.print("{}", x)
    return sorting(x)


@pytest.mark.parametrize(
    ("fun", "unknowns", "count", "in_lanes"),
    [
        (lambda x: jnp.sum(x**2), 4, 4096, False),  # one kernel
        (lambda x: jnp.sum((np.ones((1000, 40)) @ x) ** 2), 40, 4096, True),  # a shared matrix
        (lambda x: jnp.sum(jnp.cumsum(x) ** 2), 4, 4096, jax.__version_info__ < (0, 12)),
        (sorting, 4, 4096, True),
        (sorting, 4, 100, False),
        (sorting, 50_000, 4096, False),
        (printing, 4, 4096, False),
    ],
)
def test_choice_of_schedule(fun, unknowns, count, in_lanes):
    workload = schedules.Workload.of(trace(fun, jnp.ones((2, unknowns))))
    assert (workload.cpu_width(count) > 1) == in_lanes
