"""Choose between the dense and the iterative solve, by size and by how the second fares."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._src.derivatives.hessian import blocks, dense, iterative
from jaxcg._src.derivatives.hessian.surface import Surface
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


def solve(surface: Surface, b: Reals) -> Reals:
    """`v`, or NaN. Zero for a zero `b`, whatever `H` is."""
    n, like = vectors.size(b), surface.like
    if n > DENSE_UP_TO or vectors.is_split(b, like):
        v = iterative.solve(surface, b, min(STEPS_PER_UNKNOWN * n + SPARE_STEPS, 2**31 - 1)).v
    elif n <= ALWAYS_DENSE_UP_TO:
        v = _dense(surface, b)
    else:
        # The Hessian costs 7 n products, so it is formed once about as many have not been enough.
        # A loop, because under vmap a `cond` would form it even if no member needed it.
        v = lax.while_loop(
            lambda answer: ~answer.is_sure,
            lambda answer: iterative.Answer(_dense(surface, b), answer.is_sure | True),
            iterative.solve(surface, b, 2 * n),
        ).v
    is_zero = ~vectors.any_leaf(lambda leaf: leaf != 0, b, like)
    return [jnp.where(is_zero, 0, leaf) for leaf in v]


def _dense(surface: Surface, b: Reals) -> Reals:
    problem, jaxpr, _ = jaxprs.trace(lambda b: dense.solve(surface, b), b)

    def run(problem: list[Array], b: Reals) -> Reals:
        return eval_jaxpr(jaxpr, problem, *b)

    width = max(ENTRIES_AT_ONCE // vectors.size(b) ** 2, 1)
    return blocks.at_most(width, run)(list(map(jnp.asarray, problem)), b)
