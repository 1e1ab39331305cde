"""Trace an objective afresh on every call, and still compile it once.

Users of SciPy, and of optax outside `jit`, expect a function to see today's globals, and they make
new closures freely. So a function is known here by the program that it traces to.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxcg._src.core.objective import Objective, Problem
from jaxcg._src.support.compile_cache import CAPACITY
from jaxcg._src.support.vectors import Vector

# Their rules are new functions in every trace, and are never used: the gradient is already taken.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


@dataclasses.dataclass(frozen=True)
class _Program:
    key: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False)


def retrace(problem: Problem, x: Vector, args: tuple[Any, ...]) -> Objective:
    """The objective, with the very jaxpr of an earlier one that was the same program.

    Call it only outside `jit` and the other transformations.
    """
    try:
        objective = _trace_with_open_floats(problem, x, args)
    except Exception:  # the function may need a float's value; any other error comes again
        if not any(isinstance(leaf, float) for leaf in jax.tree.leaves(args)):
            raise
        objective, _ = problem.trace(x, None, args)
    jaxpr = objective.jaxpr
    with contextlib.suppress(TypeError):  # a part that cannot be hashed costs a compile
        jaxpr = _first_seen(_Program(_describe(jaxpr), jaxpr))
    return Objective(list(map(jnp.asarray, objective.parameters)), jaxpr, objective.structure)


def _trace_with_open_floats(problem: Problem, x: Vector, args: tuple[Any, ...]) -> Objective:
    """Make parameters of the floats and JAX arrays in `args`, so no value enters the program."""
    leaves, structure = jax.tree.flatten(args)
    numbers = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, float | jax.Array)}
    if not numbers:
        return problem.trace(x, None, args)[0]
    traced = []

    def trace(tracers: dict[int, Any]) -> None:
        opened = jax.tree.unflatten(
            structure, [tracers.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        objective, _ = problem.trace(x, None, opened)
        values = {id(tracers[i]): number for i, number in numbers.items()}
        parameters = [values.get(id(leaf), leaf) for leaf in objective.parameters]
        traced.append(dataclasses.replace(objective, parameters=parameters))

    jax.make_jaxpr(trace)(numbers)
    return traced[0]


@functools.lru_cache(maxsize=CAPACITY)
def _first_seen(program: _Program) -> Jaxpr:
    return program.jaxpr


def _describe(jaxpr: Jaxpr) -> Hashable:
    """All that decides what `jaxpr` computes. Its printed form leaves out inner constants."""
    names: dict[Any, int] = {}

    def atoms(variables: Any) -> Hashable:
        return tuple(
            (
                v.aval,
                _contents(v.val) if isinstance(v, Literal) else names.setdefault(v, len(names)),
            )
            for v in variables
        )

    parts: list[Hashable] = [atoms(jaxpr.constvars), atoms(jaxpr.invars)]
    for equation in jaxpr.eqns:
        options = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES:
            options = {"call_jaxpr": options["call_jaxpr"]}
        settings = _describe_option(sorted(options.items()))
        parts.append(
            (equation.primitive, settings, atoms(equation.invars), atoms(equation.outvars))
        )
    return (*parts, atoms(jaxpr.outvars))


def _describe_option(option: Any) -> tuple[Any, ...]:
    if hasattr(option, "eqns"):  # a jaxpr, open or closed
        constants = tuple(map(_contents, getattr(option, "consts", ())))
        return _describe(getattr(option, "jaxpr", option)), constants
    if isinstance(option, tuple | list):
        return tuple(map(_describe_option, option))
    if isinstance(option, np.ndarray | jax.Array):
        return _contents(option)
    return type(option), option


def _contents(value: Any) -> tuple[Any, ...]:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
