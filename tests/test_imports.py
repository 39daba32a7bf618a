"""Imports run one way, from the command line down to the kernels."""

import ast
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A package may import from itself, and from those before it.
LAYERS = [
    "exceptions",
    "data",
    "io",
    "formulas",
    "storage",
    "plotting",
    "disclosure",
    "results",
    "inference",
    "fitting",
    "nonparametric",
    "hazards",
    "direct",
    "markov",
    "adjusted",
    "simulation",
    "batch",
    "cli",
]


def imported_by(path):
    """Every name that a file imports, inside functions and for type checks too, and where."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = "." * node.level + f"{node.module}." if hasattr(node, "module") else ""
            for alias in node.names:
                yield (prefix + alias.name).split("."), f"{path.name}:{node.lineno}"


def imported(folder):
    return [found for path in folder.rglob("*.py") for found in imported_by(path)]


@pytest.mark.parametrize(
    "package", [path.parent.name for path in sorted(ROOT.glob("msengine/*/__init__.py"))]
)
def test_no_package_imports_from_above(package):
    allowed = set(LAYERS[: LAYERS.index(package) + 1])
    if package == "cli":
        allowed.add("")  # the public interface
    for name, place in imported(ROOT / "msengine" / package):
        assert name[0], f"{place} has a relative import"
        assert name[0] != "msengine" or "".join(name[1:2]) in allowed, f"{place} imports {name}"


def test_no_files_import_each_other():
    files = {
        ".".join(path.relative_to(root).with_suffix("").parts): path
        for root, package in ((ROOT, "msengine"), (ROOT / "kernels", "msengine_kernels"))
        for path in (root / package).rglob("*.py")
    }
    needs = {
        module: {".".join(name[:end]) for name, _ in imported_by(path) for end in (-1, None)}
        & set(files)
        for module, path in files.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) == len(files) > 200


def test_kernels_stand_on_numba_and_numpy_alone():
    roots = {name[0] for name, _ in imported(ROOT / "kernels")} - sys.stdlib_module_names
    assert roots == {"llvmlite", "msengine_kernels", "numba", "numpy"}


def test_kernels_import_each_other_in_the_one_form_that_their_cache_key_follows():
    for path in (ROOT / "kernels").rglob("*.py"):
        for name, place in imported_by(path):
            if name[0] == "msengine_kernels" and name[1:] != ["notices"]:
                assert ROOT.joinpath("kernels", *name[:-1]).with_suffix(".py").is_file(), place


def test_no_test_file_imports_another():
    for name, place in imported(ROOT / "tests"):
        assert not any(part.startswith("test_") for part in name[:-1] or name), place


def test_test_files_have_distinct_names():
    """Without packages, pytest imports each by its name alone."""
    names = [path.name for path in ROOT.glob("tests/**/test_*.py")]
    assert len(names) == len(set(names))
