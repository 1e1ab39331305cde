"""Have XLA's CPU backend compute once what several operations read.

It copies a chain of cheap operations into every fusion that uses the result. Each copy must be
compiled, and under `vmap` each is also a loop of its own to be run.
"""

import collections
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.backend import barriers, blocks
from jaxcg._src.support import jax_internals, jaxprs
from jaxcg._src.support.jax_internals import Jaxpr, JaxprEqn

# A shorter chain is quicker to repeat than to store. In a kernel the copies merge again before
# they run, so only their compiling counts.
SHORTEST_IN_LANES, SHORTEST_IN_KERNEL = 8, 32

# XLA stores the results of these anyway.
_ENDS_A_CHAIN = frozenset(
    {"cond", "div", "dot_general", "optimization_barrier", "reduce_sum", "scan", "sqrt", "while"}
)


def in_lanes(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr`, storing the result of each long chain that has several readers."""
    return _stored(SHORTEST_IN_LANES, math.inf, jaxpr) if jax_internals.IS_TESTED else jaxpr


def in_kernel(jaxpr: Jaxpr) -> Jaxpr:
    """The same for single numbers only, since storing an array costs a pass over it."""
    return _stored(SHORTEST_IN_KERNEL, 1, jaxpr)


def _stored(shortest: int, largest: float, jaxpr: Jaxpr) -> Jaxpr:
    operands = [variable for equation in jaxpr.eqns for variable in equation.invars]
    readers = collections.Counter(map(id, [*operands, *jaxpr.outvars]))
    within = functools.partial(jaxprs.map_within, functools.partial(_stored, shortest, largest))
    chains: dict[int, set[int]] = {}
    equations = []
    for position, equation in enumerate(map(within, jaxpr.eqns)):
        if not _is_link(equation):
            equations.append(equation)
            continue
        chain = {position}.union(*(chains.get(id(operand), ()) for operand in equation.invars))
        (result,) = equation.outvars
        is_small = blocks.count_elements(result.aval) <= largest
        if len(chain) >= shortest and readers[id(result)] > 1 and is_small:
            equations += _then_store(equation)
        else:
            chains[id(result)] = chain
            equations.append(equation)
    return jaxprs.with_equations(jaxpr, equations)


def _is_link(equation: JaxprEqn) -> bool:
    if len(equation.outvars) != 1 or equation.primitive.name in _ENDS_A_CHAIN:
        return False
    dtype = getattr(equation.outvars[0].aval, "dtype", jax.dtypes.float0)
    return jnp.issubdtype(dtype, jnp.number) or dtype == jnp.bool_


def _then_store(equation: JaxprEqn) -> list[JaxprEqn]:
    kind = equation.outvars[0].aval
    (store,), between = jax.make_jaxpr(_store)(kind).eqns, jax_internals.Var(kind)
    return [
        equation.replace(outvars=[between]),
        store.replace(invars=[between], outvars=equation.outvars),
    ]


@jax.jit
def _store(array: Array) -> Array:
    return barriers.keep_call(jax.jit(jnp.copy)(array))
