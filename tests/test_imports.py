"""Imports run one way, from the command line down to the kernels."""

import ast
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A package may import from its own line, and from the lines below.
LAYERS = [
    {"cli"},
    {"batch"},
    {"simulation"},
    {"markov", "regression"},
    {"nonparametric"},
    {"inference", "results"},
    {"io"},
    {"data", "formulas"},
    {"exceptions"},
]
DEPTH = {package: depth for depth, layer in enumerate(LAYERS) for package in layer}


def imported(folder):
    """Every module that is imported, inside functions too, and where."""
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = "." * node.level + f"{node.module}." if hasattr(node, "module") else ""
                for alias in node.names:
                    yield (prefix + alias.name).split("."), f"{path.name}:{node.lineno}"


@pytest.mark.parametrize(
    "package", [path.parent.name for path in sorted(ROOT.glob("msengine/*/__init__.py"))]
)
def test_no_package_imports_from_above(package):
    allowed = {name for name, depth in DEPTH.items() if depth >= DEPTH[package]}
    if package == "cli":
        allowed.add("")  # the public interface
    for name, place in imported(ROOT / "msengine" / package):
        assert name[0], f"{place} has a relative import"
        assert name[0] != "msengine" or "".join(name[1:2]) in allowed, f"{place} imports {name}"


def test_kernels_stand_on_numba_and_numpy_alone():
    roots = {name[0] for name, _ in imported(ROOT / "kernels")} - sys.stdlib_module_names
    assert roots == {"llvmlite", "msengine_kernels", "numba", "numpy"}
