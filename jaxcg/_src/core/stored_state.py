"""`State` as plain dicts, so that its pickles name no private class.

Only the public fields outlive a change of `LAYOUT`. A `Solver` then starts afresh from `x`.
"""

import dataclasses
from typing import Any

from jaxcg._src.algorithm.direction import Direction
from jaxcg._src.algorithm.factor import Factor
from jaxcg._src.algorithm.lagrangian import Rows
from jaxcg._src.algorithm.memory import Limited, Memoryless, Newest
from jaxcg._src.core.paths import Clearance

# Raise it whenever a private field of `State`, or of a record in it, changes.
LAYOUT = 7
PUBLIC: tuple[str, ...] = ("variables", "fixed", "fun", "grad", "aux", "nit", "nfev", "status")
PUBLIC += ("multipliers", "violation")

_RECORDS = (Clearance, Direction, Factor, Limited, Memoryless, Newest)
# These hold the user's own pytrees, or a dict that is no record.
_VECTORS: tuple[str, ...] = ("vector", "pairs", "scales", "workspace", "is_idle", "start")
_VECTORS += ("level_size", "folded", "anchor")


def flatten(state: Any) -> dict[str, Any]:
    """The fields of `state`, with each record as a dict of its own fields and its "kind"."""

    def plain(name: str, value: Any) -> Any:
        is_record = hasattr(value, "_asdict") or dataclasses.is_dataclass(value)
        if name == "rows":
            return tuple(map(tuple, value))
        if name in PUBLIC + _VECTORS or not is_record:
            return value
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return {"kind": type(value).__name__} | {k: plain(k, v) for k, v in fields.items()}

    return {"layout": LAYOUT} | {k: plain(k, v) for k, v in state._asdict().items()}


def rebuild(
    stored: dict[str, Any], names: tuple[str, ...], records: tuple[type, ...]
) -> dict[str, Any]:
    """Undo `flatten`. The private fields of another layout become None."""
    kinds = {kind.__name__: kind for kind in _RECORDS + records}

    def record(name: str, value: Any) -> Any:
        if name == "rows":
            return tuple(Rows(*part) for part in value)
        if name in PUBLIC + _VECTORS or not isinstance(value, dict):
            return value
        return kinds[value["kind"]](**{k: record(k, v) for k, v in value.items() if k != "kind"})

    kept = names if stored.get("layout") == LAYOUT else PUBLIC
    return {name: record(name, stored.get(name)) if name in kept else None for name in names}
