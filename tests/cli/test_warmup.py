"""Filling the kernel cache ahead of time."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import msengine_kernels
from commands import run
from msengine_kernels.caching import KernelCache

# This shares the suite's cache, so it compiles only what no other test needs.
REACHED = """
import json, sys
from numba.core.dispatcher import Dispatcher
from msengine.cli.examples import EXAMPLES

for example in EXAMPLES.values():
    example()

def compiled_in(names):
    return [value for value in names if isinstance(value, Dispatcher)]

modules = [own for name, own in sys.modules.items() if name.startswith("msengine_kernels")]
waiting = [own for module in modules for own in compiled_in(vars(module).values()) if own.overloads]
reached = set()
while waiting:  # A kernel that comes from the cache has its callees within it.
    function = waiting.pop().py_func
    if function not in reached:
        reached.add(function)
        waiting += compiled_in(map(function.__globals__.get, function.__code__.co_names))
print(json.dumps([f"{own.__module__.split('.')[-1]}.{own.__name__}" for own in reached]))
"""

# The command with two examples, which compile one small kernel for two types.
SHORT_WARMUP = """
import numpy as np
from msengine.cli import examples, main
from msengine_kernels.resampling.deviations import add_deviations

def doubles():
    add_deviations(np.ones((1, 1)), np.ones(1), np.zeros((3, 1)))

def singles():
    add_deviations(np.ones((1, 1), np.float32), np.ones(1), np.zeros((3, 1)))

if __name__ == "__main__":
    examples.EXAMPLES = {"doubles": doubles, "singles": singles}
    main.main(["warmup", "--processes", "2"])
"""


def short_warmup(folder, prefix=()):
    (folder / "script.py").write_text(SHORT_WARMUP)
    variables = {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [*prefix, sys.executable, folder / "script.py"]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.slow
def test_the_examples_reach_every_kernel():
    kernels = {
        f"{path.stem}.{node.name}"
        for path in Path(msengine_kernels.__file__).parent.rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if "kernel" in map(ast.unparse, getattr(node, "decorator_list", []))
    }
    done = subprocess.run([sys.executable, "-c", REACHED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "estimate.integrate" in kernels
    missed = kernels - set(json.loads(done.stdout))
    assert not missed, f"Add calls that reach {missed} to msengine/cli/examples.py."


@pytest.mark.slow
def test_it_fills_the_cache_and_says_where(tmp_path):
    done = short_warmup(tmp_path)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    lines = done.stderr.splitlines()
    assert lines[0] == f"Filling the kernel cache in {tmp_path / 'cache'}."
    assert sorted(line.split(": ")[1] for line in lines[1:-1]) == ["doubles", "singles"]
    assert list(tmp_path.glob("cache/*/deviations.add_deviations*.nbc"))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_is_an_error(tmp_path):
    done = short_warmup(tmp_path, ["sh", "-c", 'ulimit -f 4 && exec "$@"', "sh"])
    assert done.returncode == 1
    assert f"Error: Kernels could not be stored in {tmp_path / 'cache'}." in done.stderr
    assert done.stderr.count("NUMBA_CACHE_DIR") == 1


def test_no_folder_to_write_to_is_an_error_before_any_work(monkeypatch):
    monkeypatch.setattr(KernelCache, "cache_path", None)
    (line,) = run("warmup", code=1).stderr.splitlines()
    assert line.startswith("Error: No folder for the kernel cache can be written. Set NUMBA_CACHE")
