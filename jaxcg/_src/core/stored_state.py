"""`State` as plain dicts, so that its pickles name no private class."""

from typing import Any

import numpy as np

from jaxcg._src.algorithm.curvature import Factor
from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.interpolation import Trial
from jaxcg._src.algorithm.line_search import Line, Search
from jaxcg._src.algorithm.memory import Dense, Limited, Newest
from jaxcg._src.algorithm.stopping import Convergence

# Pickles hold these names, so a class that is renamed keeps its key.
_KINDS: dict[str, Any] = {
    "Convergence": Convergence,
    "Dense": Dense,
    "Direction": Direction,
    "Factor": Factor,
    "Limited": Limited,
    "Line": Line,
    "Newest": Newest,
    "Search": Search,
    "Trial": Trial,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}
# These hold the user's own pytrees, whose dicts are not records.
_USERS = ("variables", "fixed", "grad", "aux", "vector", "pairs")


def flatten(fields: dict[str, Any]) -> dict[str, Any]:
    """`fields`, with each record as a dict of its own fields and its "kind"."""

    def plain(value: Any) -> Any:
        if type(value) not in _NAMES:
            return value
        return {"kind": _NAMES[type(value)], **flatten(value._asdict())}

    return {name: plain(value) for name, value in fields.items()}


def rebuild(fields: dict[str, Any]) -> dict[str, Any]:
    """Undo `flatten`."""

    def record(name: str, value: Any) -> Any:
        if name in _USERS or not isinstance(value, dict):
            return value
        return _KINDS[value["kind"]](**_added(value) | rebuild(value))

    return {name: record(name, value) for name, value in fields.items() if name != "kind"}


def _added(record: dict[str, Any]) -> dict[str, Any]:
    """The fields that older pickles lack, as they are before anything is known."""
    if record["kind"] == "Line":
        zero = np.zeros_like(record["value"])
        return {"grain": zero, "is_blind": np.zeros_like(zero, bool)}
    if record["kind"] == "Convergence":
        zero, count = np.zeros_like(record["norm"]), np.zeros_like(record["failures"])
        flags = {"calm": count, "quiet": count, "is_confirmed": np.zeros_like(count, bool)}
        return {"left": zero, "grain": zero, **flags}
    return {}
