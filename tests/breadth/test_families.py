"""Whatever `jax.jit(jax.grad(f))` accepts can be minimised, in a batch too, and differentiated."""

import functools

import jax
import pytest

from jaxcg._src.support.jax_internals import IS_TESTED
from tests.breadth import checks
from tests.breadth.families import CENTRE, FAMILIES, arithmetic

problem_of = functools.cache(checks.Problem)


@pytest.mark.parametrize("check", [checks.solve, checks.batch, checks.derivative])
@pytest.mark.parametrize("family", FAMILIES)
def test_family(family, check):
    check(problem_of(family))


@pytest.mark.skipif(not IS_TESTED, reason="this JAX gets no kernel")
def test_arithmetic_is_one_kernel():
    """A new version of JAX may give a common function, or its gradient, a new primitive."""
    assert "xla_cpu_small_call" in jax.jit(problem_of(arithmetic).minimize).lower(CENTRE).as_text()
