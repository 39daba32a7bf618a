"""Compiling and caching, on kernels so small that each test can start from nothing."""

import gc
import importlib.util
import io
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core import caching as numba_caching

from msengine_kernels import notices

SOURCE = """
import numpy as np
from msengine_kernels.compiling import helper, kernel

@kernel
def twice(x):
    return 2 * x

@helper
def filled(n, x):
    if n < 0:
        raise ValueError("negative")
    out = np.empty(n)
    for i in range(n):
        out[i] = twice(x)
    return out

@kernel
def outer(n, x):
    return filled(n, x)
"""

pytestmark = pytest.mark.filterwarnings("error")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """A function that gives the kernels as a new process would have them."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(notices, "_given", set())
    monkeypatch.setattr("msengine_kernels.caching.CACHES", [])
    (tmp_path / "tiny.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tiny", module)
        spec.loader.exec_module(module)
        return module

    return load


def forbid_writing(monkeypatch):
    """Numba tries a folder with a temporary file. Permissions would not bind root."""

    def refuse(**_):
        raise PermissionError

    monkeypatch.setattr(numba_caching, "tempfile", SimpleNamespace(TemporaryFile=refuse))


@pytest.mark.parametrize("cached", ["nothing", "twice", "outer"])
def test_helpers_and_kernels_link_whatever_came_from_the_cache(fresh, cached):
    if cached == "twice":
        fresh().twice(1.5)
    if cached == "outer":
        fresh().outer(1, 1.5)
    tiny = fresh()
    assert tiny.outer(3, 1.5).tolist() == [3, 3, 3]
    assert tiny.outer.stats.cache_hits.total() == (cached == "outer")
    with pytest.raises(ValueError, match="negative"):
        tiny.outer(-1, 1.5)


def test_compiling_leaves_the_collector_and_other_users_of_numba_alone(fresh):
    tiny = fresh()
    with pytest.raises(numba.TypingError):
        tiny.twice(None)
    tiny.outer(1, 1.5)
    assert gc.isenabled()
    assert numba.cfunc("int64(int64)")(lambda n: np.empty(n).size).ctypes(4) == 4


def test_a_terminal_is_told_once_and_only_if_something_compiles(fresh, monkeypatch, capsys):
    fresh().twice(1)
    assert tuple(capsys.readouterr()) == ("", "")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    tiny = fresh()
    tiny.twice(1)
    assert terminal.getvalue() == ""
    tiny.twice(1.5)
    tiny.twice(1j)
    assert terminal.getvalue() == notices.COMPILING + "\n"
    assert capsys.readouterr().out == ""


def test_a_cache_that_cannot_be_written_is_read_and_mentioned_once(fresh, monkeypatch, capsys):
    fresh().twice(1)
    forbid_writing(monkeypatch)
    tiny = fresh()
    assert tiny.twice(1) == 2
    assert (tiny.twice.stats.cache_hits.total(), tiny.twice.stats.cache_path) == (1, None)
    assert tuple(capsys.readouterr()) == ("", "")
    assert (tiny.twice(1.5), tiny.twice(1j)) == (3, 2j)
    assert tuple(capsys.readouterr()) == ("", notices.NO_CACHE + "\n")


def test_a_program_without_standard_error_still_runs(fresh, monkeypatch, capsys):
    forbid_writing(monkeypatch)
    monkeypatch.setattr(sys, "stderr", None)
    assert fresh().twice(1) == 2
    assert capsys.readouterr().out == ""


def test_code_that_was_saved_under_another_signature_is_not_run(fresh, tmp_path):
    tiny = fresh()
    tiny.twice(1)
    tiny.twice(1.5)
    for_integers, for_floats = sorted(tmp_path.glob("cache/*/*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert fresh().twice(1.25) == 2.5
    mended = fresh().twice
    assert (mended(1.25), mended.stats.cache_hits.total()) == (2.5, 1)
