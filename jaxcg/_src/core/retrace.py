"""Trace an objective afresh on every call, and still compile it once.

A function is known here by the program that it traces to. That serves an object whose contents
cannot be read, and users of SciPy and of optax outside `jit`, who expect a function to see today's
globals and make new closures freely. Use it only outside `jit` and the other transformations.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg._src.core.objective import Objective, Problem
from jaxcg._src.core.variables import as_arrays, is_array
from jaxcg._src.support import fingerprint
from jaxcg._src.support.compile_cache import CAPACITY, call_traced, is_interpreted
from jaxcg._src.support.jax_internals import Jaxpr, lowered
from jaxcg._src.support.vectors import Vector

# NumPy arrays stay as they are, for NumPy code. They become parameters all the same.
_ATTEMPTS = ((jax.Array, float), ())


class Retraced(NamedTuple):
    """Stands in for a `Problem` that has been traced."""

    objective: Objective
    """With None for each parameter that is a leaf of `(fixed, args)`."""
    positions: dict[int, int]
    """Which leaf each of those is."""

    def trace(self, x: Vector, fixed: Any, args: tuple[Any, ...]) -> tuple[Objective, Vector]:
        leaves, parameters = jax.tree.leaves((fixed, args)), list(self.objective.parameters)
        for index, position in self.positions.items():
            parameters[index] = leaves[position]
        return dataclasses.replace(self.objective, parameters=parameters), x


def retrace(problem: Problem, x: Vector, args: tuple[Any, ...]) -> Objective:
    """The objective, with the very jaxpr of an earlier one that was the same program."""
    if is_interpreted():
        return problem.trace(as_arrays(x), None, args)[0]
    objective = call_traced(lambda args: _trace(problem, x, None, args), args, attempts=_ATTEMPTS)
    return jax.tree.map(jnp.asarray, objective)


def restate(options: Any, x: Vector, fixed: Any, args: Any, *rest: Any) -> tuple[Any, ...]:
    """The `in_doubt` of `call_compiled`, for operands that begin with these four."""
    objective = _trace(options.problem, as_arrays(x), fixed, args)
    where = {id(leaf): i for i, leaf in enumerate(jax.tree.leaves((fixed, args)))}
    parameters = dict(enumerate(objective.parameters))
    positions = {i: where[id(leaf)] for i, leaf in parameters.items() if id(leaf) in where}
    others = [None if i in positions else leaf for i, leaf in parameters.items()]
    problem = Retraced(dataclasses.replace(objective, parameters=others), positions)
    return options._replace(problem=problem), x, fixed, arrays_only(args), *rest


def arrays_only(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The leaves of `args`, with False in place of each that is no array of numbers."""
    return tuple(leaf if is_array(leaf) else False for leaf in jax.tree.leaves(args))


def _trace(problem: Problem, x: Vector, fixed: Any, args: tuple[Any, ...]) -> Objective:
    objective, _ = problem.trace(x, fixed, args)
    jaxpr = lowered(objective.jaxpr)  # a high primitive holds functions, new in every trace
    with contextlib.suppress(TypeError):  # a part that cannot be hashed costs a compile
        jaxpr = _first_seen(_Program(fingerprint.describe_program(jaxpr), jaxpr))
    return dataclasses.replace(objective, jaxpr=jaxpr)


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=CAPACITY)
def _first_seen(program: _Program) -> Jaxpr:
    return program.jaxpr
