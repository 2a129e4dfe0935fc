"""A folder imports only from the rows below its own, and the lower rows know no Pyomo."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

import pyomo_tvint

WITH_PYOMO = ["reports", "solvers", "reading", "modelling"]
WITHOUT_PYOMO = ["methods", "simulation continuous", "problem tape", "subproblem", "runtime"]
ROWS = [*WITH_PYOMO, *WITHOUT_PYOMO, "errors version"]
ROW_OF = {folder: row for row, folders in enumerate(ROWS) for folder in folders.split()}
ROOT = Path(pyomo_tvint.__file__).parent
FOLDERS = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))


def imported_by(path):
    package = ".".join(path.relative_to(ROOT.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_down(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for name in imported_by(path):
            top, second, *_ = [*name.split("."), ""]
            assert top != "pyomo" or folder in WITH_PYOMO, f"{path} imports {name}"
            if top == "pyomo_tvint" and second != folder:
                assert ROW_OF[second] > ROW_OF[folder], f"{path} imports {name}"


@pytest.mark.parametrize(("folder", "depth"), [("methods", 1), ("methods", 2), ("subproblem", 2)])
def test_no_imports_form_a_cycle(folder, depth):
    """Neither among the modules, nor, at the depth 1, among the folder's own entries."""
    modules = {
        path.relative_to(ROOT / folder).with_suffix("").parts: path
        for path in (ROOT / folder).rglob("*.py")
    }
    graph = {module[:depth]: set() for module in modules}
    for module, path in modules.items():
        for name in imported_by(path):
            if name.startswith(f"pyomo_tvint.{folder}."):
                parts = tuple(name.split(".")[2:])
                graph[module[:depth]] |= {parts[:1], parts[:depth]} & graph.keys()
        graph[module[:depth]].discard(module[:depth])
    assert any(graph.values())
    graphlib.TopologicalSorter(graph).prepare()  # raises, and names the cycle
