"""The NumPy interpreter, against XLA."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.optimize import rosen, rosen_der

from jaxcg._src.adapters.scipy import loop
from jaxcg._src.adapters.scipy.interpreter import call_interpreted
from tests.adapters.test_scipy import solve


def assert_alike(ours, theirs):
    for mine, other in zip(*map(jax.tree.leaves, (ours, theirs)), strict=True):
        assert (mine.shape, mine.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(mine, other, rtol=1e-6, atol=1e-12)


def corners(x, counts, matrix):
    return (
        [jnp.maximum(x, 0), jnp.minimum(x, 0), jnp.sign(x), x.max(), x.min(), ~jnp.isfinite(x)],
        [x.astype(jnp.int32), x[0].astype(jnp.int32), x.astype(bool), (x > 0).sum(), x / 0],
        [counts // 2, counts % 3, lax.div(counts, -jnp.int32(2)), lax.rem(counts, jnp.int32(2))],
        [lax.dynamic_update_slice(x, x[:2], (i,), allow_negative_indices=False) for i in counts],
        [matrix @ matrix.T, x[3:] @ matrix, matrix @ x[2:], matrix.sum(1), matrix[::-1, ::2]],
        [jnp.eye(3), jnp.broadcast_to(x[:, None], (2, 5, 3)), *jnp.split(x, [1, 3]), *matrix],
        [x**-2, 2**x, x**0.5, jnp.cumsum(counts), lax.switch(counts[0], [jnp.sin, jnp.abs], x)],
        [lax.rsqrt(x), counts >> 1, counts.astype(jnp.uint32) >> 15],
        lax.while_loop(lambda c: c[0] < counts[2], lambda c: (c[0] + 4, c[1] - x), (counts[0], x)),
    )


def test_corners_of_each_operation():
    x, counts = np.array([np.nan, np.inf, -1e30, -2.7, 0.0]), np.int32([-7, 1, 9])
    operands = x, counts, np.arange(6.0).reshape(2, 3)
    for operand in operands:
        operand.flags.writeable = False
    assert_alike(call_interpreted(corners, *operands), jax.jit(corners)(*operands))


def test_every_trip_of_a_solve(monkeypatch):
    compiled = jax.jit(loop._tell)

    def both(function, *operands):
        ours = call_interpreted(function, *operands)
        if function is loop._tell:
            progress, trial = compiled(*operands)
            assert_alike([ours[0].state.x, ours[1]], [progress.state.x, trial])
            assert ours[0].state.status == progress.state.status
        return ours

    monkeypatch.setattr(loop, "call_interpreted", both)
    assert solve(rosen, -np.ones(4), jac=rosen_der, bounds=[(-0.5, 0.8)], tol=1e-3).success
