"""Whatever `jax.jit(jax.grad(f))` accepts can be minimised, in a batch too, and differentiated."""

import functools

import pytest

from tests.breadth import checks
from tests.breadth.families import FAMILIES

problem_of = functools.cache(checks.Problem)


@pytest.mark.parametrize("check", [checks.solve, checks.batch, checks.derivative])
@pytest.mark.parametrize("family", FAMILIES)
def test_family(family, check):
    check(problem_of(family))
