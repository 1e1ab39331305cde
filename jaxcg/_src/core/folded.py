"""A `Solver`'s state keeps its private scalars in one array for each dtype.

Every array that goes into a compiled call and out again costs some microseconds.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._src.core.state import State

_OF_STATE = ("phase", "to_go", "least_norm", "step", "is_cold", "search", "plan")
_OF_PROBES: tuple[str, ...] = ("length", "round", "is_routine", "trial", "is_taken", "test")
_OF_PROBES += ("is_level", "is_plateau", "level_value")


def fold(state: State) -> State:
    groups: dict[str, list[Any]] = {}
    for scalar in jax.tree.leaves(_scalars(state)):
        groups.setdefault(scalar.dtype.name, []).append(scalar)
    state = _with(state, dict.fromkeys(_OF_STATE), dict.fromkeys(_OF_PROBES))
    return state._replace(folded={name: jnp.hstack(group) for name, group in groups.items()})


def unfold(state: State, model: State) -> State:
    """Undo `fold`, if it was done. `model` has the structure and the dtypes that `state` had."""
    if state.folded is None:
        return state
    groups = {name: iter(stack) for name, stack in state.folded.items()}
    scalars = jax.tree.map(lambda scalar: next(groups[scalar.dtype.name]), _scalars(model))
    return _with(state, *scalars)._replace(folded=None)


def _scalars(state: State) -> tuple[dict[str, Any], dict[str, Any]]:
    own = {name: getattr(state, name) for name in _OF_STATE}
    return own, {name: getattr(state.probes, name) for name in _OF_PROBES}


def _with(state: State, own: dict[str, Any], of_probes: dict[str, Any]) -> State:
    assert state.probes is not None
    return state._replace(**own, probes=state.probes._replace(**of_probes))
