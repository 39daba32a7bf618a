"""A program imports only what it uses, and finds everything all the same."""

import ast
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import msengine as ms
from msengine.cli.main import main
from msengine.data import early_censoring
from msengine.direct.solver import LINKS
from msengine.io.dates import UNITS
from msengine.nonparametric.methods import METHODS
from msengine.storage import schema

SAVED = Path(__file__).parent / "saved" / "1"
HEAVY = {"numba", "numpy", "pandas", "scipy", "formulaic", "matplotlib", "pyarrow"}


def modules_after(code, *arguments):
    """Of a fresh process."""
    report = "import json, sys; print(json.dumps(list(sys.modules)))"
    command = [sys.executable, "-c", f"import sys\n{code}\n{report}", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(json.loads(done.stdout.splitlines()[-1]))


def test_the_package_and_every_help_import_nothing_heavy():
    code = """
import msengine as ms
from msengine.cli.main import main
assert set(ms.__all__) < set(dir(ms))
assert ms.exceptions.DataWarning is ms.DataWarning
assert not hasattr(ms, "coxx")
for words in [["--help"], ["--version"], *([name, "--help"] for name in main.commands)]:
    assert main(words, standalone_mode=False) == 0
"""
    assert not modules_after(code) & HEAVY


def test_checking_data_and_reading_a_saved_result_need_no_kernels(tmp_path):
    file = tmp_path / "stays.csv"
    file.write_text("id,from,to,start,stop\n1,a,b,0,1\n2,a,,0,2\n")
    code = """
import msengine as ms
from msengine.cli.main import main
main(["check", sys.argv[1]], standalone_mode=False)
assert len(ms.load(sys.argv[2]).to_frame())
"""
    found = modules_after(code, file, SAVED / "occupation.msengine")
    assert not found & {"numba", "scipy", "formulaic", "matplotlib"}


def test_an_estimator_imports_no_other_family():
    found = modules_after("from msengine import transition_probabilities")
    others = {f"msengine.{name}" for name in ("hazards", "direct", "markov", "simulation", "batch")}
    assert not found & (others | {"formulaic", "matplotlib"})


def test_threads_and_a_star_get_every_name():
    modules_after("""
from concurrent.futures import ThreadPoolExecutor
import msengine as ms
with ThreadPoolExecutor(8) as pool:
    found = list(pool.map(lambda name: getattr(ms, name), ms.__all__))
from msengine import *
assert found == [globals()[name] for name in ms.__all__]
""")


def test_type_checkers_see_the_same_names_from_the_same_modules():
    tree = ast.parse(Path(ms.__file__).read_text(encoding="utf-8"))
    declared = {
        alias.name: node.module
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.startswith("msengine")
        for alias in node.names
    }
    assert declared == {name: getattr(ms, name).__module__ for name in ms.__all__}


def test_each_saved_type_is_found_by_a_process_that_has_imported_nothing():
    # Forgetting msengine's modules is as good as a new process, which would import Numba again.
    code = """
for tags in sys.argv[1:]:
    for name in [name for name in sys.modules if name.partition(".")[0] == "msengine"]:
        del sys.modules[name]
    from msengine.storage.classes import binding_of
    for tag in tags.split():
        assert binding_of(tag).tag == tag
"""
    families = [family.KINDS for family in vars(schema).values() if hasattr(family, "UPGRADES")]
    assert {tag for kinds in families for tag in kinds} == set(schema.KINDS)
    modules_after(code, *map(" ".join, families))


def test_a_fresh_process_saves_a_model_that_it_has_unpickled(tmp_path):
    model = ms.load(SAVED / "poisson.msengine")
    (tmp_path / "pickled").write_bytes(pickle.dumps(model))
    code = "import pickle; pickle.load(open(sys.argv[1], 'rb')).save(sys.argv[2])"
    modules_after(code, tmp_path / "pickled", tmp_path / "saved")
    assert ms.load(tmp_path / "saved").to_frame().equals(model.to_frame())


@pytest.mark.parametrize(
    ("command", "option", "choices"),
    [
        ("probabilities", "method", METHODS),
        ("regress", "link", LINKS),
        ("check", "unit", UNITS),
        ("check", "early_censoring", early_censoring.CHOICES),
    ],
)
def test_the_command_line_spells_out_the_choices_of_the_library(command, option, choices):
    (param,) = [param for param in main.commands[command].params if param.name == option]
    assert list(param.type.choices) == list(choices)
