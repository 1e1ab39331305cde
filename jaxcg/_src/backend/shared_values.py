"""Have XLA's CPU backend compute once what several operations read.

It copies a chain of cheap operations into every loop that uses the result. For single numbers the
copies merge again, but under `vmap` each is a loop of its own, to be compiled and run.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._src.backend import barriers, single_kernel
from jaxcg._src.support import jax_internals
from jaxcg._src.support.jax_internals import Jaxpr, JaxprEqn

# A shorter chain is quicker to repeat than to store.
SHORTEST_CHAIN = 8

# XLA stores the results of these anyway.
_ENDS_A_CHAIN = frozenset({"div", "dot_general", "optimization_barrier", "reduce_sum", "sqrt"})


def computed_once(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr`, storing the result of each long chain that has several readers."""
    if not jax_internals.IS_TESTED or not single_kernel.is_local():
        return jaxpr
    operands = [variable for equation in jaxpr.eqns for variable in equation.invars]
    readers = collections.Counter(map(id, [*operands, *jaxpr.outvars]))
    chains: dict[int, set[int]] = {}
    equations = []
    for position, equation in enumerate(map(_within, jaxpr.eqns)):
        if not _is_link(equation):
            equations.append(equation)
            continue
        chain = {position}.union(*(chains.get(id(operand), ()) for operand in equation.invars))
        result = id(equation.outvars[0])
        if len(chain) >= SHORTEST_CHAIN and readers[result] > 1:
            equations += _then_store(equation)
        else:
            chains[result] = chain
            equations.append(equation)
    return jax_internals.replace(jaxpr, eqns=equations)


def _within(equation: JaxprEqn) -> JaxprEqn:
    inner: Any = equation.params.get("jaxpr")
    if equation.primitive.name != "jit" or len(inner.eqns) <= SHORTEST_CHAIN:
        return equation
    return equation.replace(params=equation.params | {"jaxpr": computed_once(inner)})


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
