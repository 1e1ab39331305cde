"""A batch reads large arguments where they are."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg._src.batch import borrowing


def test_a_large_argument_comes_back_uncopied():
    args = (jnp.ones(3), jnp.arange(borrowing.FEWEST_ELEMENTS))
    output = jax.jit(lambda args: borrowing.leave_out([args[1], args[0], -args[1]], args))(args)
    same, small, computed = borrowing.put_back(output, args)
    assert same.unsafe_buffer_pointer() == args[1].unsafe_buffer_pointer()
    np.testing.assert_array_equal(small, 1)
    np.testing.assert_array_equal(computed, -args[1])


def test_large_arguments_are_read_afresh_on_every_call():
    def fun(x, label, samples, shared):
        return jnp.mean((x - samples) ** 2) - 2 * x * shared[len(label)]

    rng = np.random.default_rng(0)
    samples = rng.normal(size=(13, borrowing.FEWEST_ELEMENTS // 8))
    shared = rng.normal(size=borrowing.FEWEST_ELEMENTS).astype(">f8")
    for _ in range(2):
        args = ("ab", samples, shared)
        results = jaxcg.minimize_batch(fun, np.zeros(1), args, in_axes=(None, 0, None), method="hz")
        np.testing.assert_allclose(results.x, samples.mean(1) + shared[2], atol=1e-6)
        samples += 1
        shared *= 2
