"""The layers in docs/development.md name every module, and imports point only upwards."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "jaxcg" / "_src"
MODULES = {path.stem for path in SOURCE.glob("*.py")} - {"__init__"}


def layers():
    text = (ROOT / "docs" / "development.md").read_text().split("## Layout")[1]
    rows = [line.split("|")[2] for line in text.splitlines() if line.startswith("| ")]
    return {name: rank for rank, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}


def imports(module):
    found = set()
    for node in ast.walk(ast.parse((SOURCE / f"{module}.py").read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxcg._src"):
            inner = node.module.split(".")[2:]
            found.update(inner or (alias.name for alias in node.names))
    return found


def test_no_module_imports_from_a_lower_layer():
    rank = layers()
    assert set(rank) == MODULES
    assert not [(m, used) for m in MODULES for used in imports(m) if rank[used] > rank[m]]


def test_imports_have_no_cycle():
    order = list(graphlib.TopologicalSorter({m: imports(m) for m in MODULES}).static_order())
    assert order.index("line_search") < order.index("iteration") < order.index("minimize")
