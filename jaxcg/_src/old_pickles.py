"""Keep pickles loading that name modules which have since moved.

Each old module is registered as a stand-in that holds what pickles took from it. Today's pickles
name only `jaxcg` itself, so this table need never grow.
"""

import sys
import types
from typing import Any

from jaxcg._src.algorithm.beta import PUBLISHED_RULES
from jaxcg._src.core.state import State
from jaxcg._src.core.variables import Constant


def _as_dict(name: str, fields: str) -> type:
    """A class that unpickles as the plain form of a record, which `stored_state` reads."""

    def new(_: type, *values: Any) -> dict[str, Any]:
        return {"kind": name, **dict(zip(fields.split(), values, strict=True))}

    return type(name, (), {"__new__": new})


class _State:
    def __new__(cls, *values: Any) -> Any:
        fields = "variables fixed fun grad aux nit nfev status step start_size direction line"
        names = [*fields.split(), "search", "convergence"]
        return State._load(dict(zip(names, values, strict=True)))


def _public(names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split())


_MOVED: dict[str, dict[str, Any]] = {
    "batch": _public("minimize_batch"),
    "beta": {rule.__name__: rule for rule in PUBLISHED_RULES.values()} | _public("Products"),
    "direction": {
        "Direction": _as_dict(
            "Direction", "vector slope grad_squared beta age quadratic_run memory"
        )
    },
    "history": _public("History"),
    "interpolation": {"Trial": _as_dict("Trial", "step value slope")},
    "iteration": {"State": _State},
    "line_search": {
        **_public("StrongWolfe"),
        "Line": _as_dict("Line", "value slope first_step noise ceiling"),
        "Search": _as_dict("Search", "step flatness low other best_step best_value rounds verdict"),
    },
    "memory": {
        "Dense": _as_dict("Dense", "matrix"),
        "Limited": _as_dict("Limited", "pairs inverse gram curvatures projection learnt"),
        "Newest": _as_dict("Newest", "norm_squared"),
    },
    "method": _public("Method published"),
    "monitor": _public("Iterate"),
    "multistart": _public("Minimum Multistart multistart sobol_starts"),
    "objective": {"Problem": _as_dict("Problem", "fun jac has_aux")},
    "optax_adapter": _public("conjugate_gradient"),
    "optax_state": _public("ConjugateGradientState"),
    "result": _public("Result"),
    "scipy_adapter": _public("scipy_method"),
    "setup": {"Setup": _as_dict("Setup", "problem method limits")},
    "status": _public("Status"),
    "stopping": {
        "Progress": _as_dict(
            "Convergence",
            "start_value start_norm norm record_value record_norm record_nfev failures",
        )
    },
    "variables": {"Constant": Constant},
}


def register(public: dict[str, Any]) -> None:
    """`public` supplies the names that the table leaves as None."""
    for old, contents in _MOVED.items():
        name = f"jaxcg._src.{old}"
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update({key: value or public[key] for key, value in contents.items()})
