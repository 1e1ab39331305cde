"""Choose between the dense and the iterative solve, by size and by how the second fares."""

import jax.numpy as jnp
from jax import Array

from jaxcg._src.backend.control_flow import only_if
from jaxcg._src.derivatives.hessian import blocks, dense, iterative
from jaxcg._src.derivatives.hessian.surface import Answer, Surface
from jaxcg._src.derivatives.reals import Reals
from jaxcg._src.support import jaxprs, vectors
from jaxcg._src.support.jax_internals import eval_jaxpr

ALWAYS_DENSE_UP_TO = 32
DENSE_UP_TO = 2048
# Rounding makes conjugate gradients need several times n steps on an ill-conditioned matrix.
STEPS_PER_UNKNOWN = 10
SPARE_STEPS = 1000
# How many entries the Hessians of a batch may have at one time. A dense solve holds ten copies.
ENTRIES_AT_ONCE = 2**22


def solve(surface: Surface, b: Reals) -> Answer:
    """Zero for a zero `b`, whatever `H` is. NaN in an idle variable that `b` pushes."""
    n, like = vectors.size(b), surface.like
    if n > DENSE_UP_TO or vectors.is_split(b, like):
        answer, _ = iterative.solve(surface, b, min(STEPS_PER_UNKNOWN * n + SPARE_STEPS, 2**31 - 1))
    elif n <= ALWAYS_DENSE_UP_TO:
        answer = _dense(surface, b)
    else:
        # The Hessian costs n to 7 n products and a factorisation, so a few n are tried first.
        answer, is_sure = iterative.solve(surface, b, 2 * n)
        answer = only_if(~is_sure, lambda _: _dense(surface, b), answer)
    is_zero = ~vectors.any_leaf(lambda leaf: leaf != 0, b, like)
    v = [
        jnp.where(is_idle & (push != 0), jnp.nan, jnp.where(is_zero | is_idle, 0, leaf))
        for leaf, is_idle, push in zip(*answer, b, strict=True)
    ]
    return answer._replace(v=v)


def _dense(surface: Surface, b: Reals) -> Answer:
    problem, jaxpr, structure = jaxprs.trace(lambda b: dense.solve(surface, b), b)

    def run(problem: list[Array], b: Reals) -> Answer:
        return structure.unflatten(eval_jaxpr(jaxpr, problem, *b))

    width = max(ENTRIES_AT_ONCE // vectors.size(b) ** 2, 1)
    return blocks.at_most(width, run)(list(map(jnp.asarray, problem)), b)
