"""Copies of the data go when the process is told to end, and a host's handlers stay."""

import faulthandler
import gc
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import msengine as ms
from forks import PATIENCE, in_a_fork
from msengine.data import leftovers
from msengine.data.partitioned import Scratch

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

HOST = """
import signal, sys, time
from pathlib import Path
import msengine as ms
from msengine.io.atomic import atomic

signal.signal(signal.SIGHUP, signal.SIG_DFL)
{setup}
on_disk = ms.scan("data.parquet", scratch="scratch")
with atomic(Path("scratch", "table.csv")):
    print("ready", flush=True)
    time.sleep({patience})
"""


@pytest.fixture
def default_handling(monkeypatch):
    """As in a process that has no other copies."""
    gc.collect()
    monkeypatch.setattr(leftovers, "_claimed", set())
    monkeypatch.setattr(leftovers, "_installed", {})
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGTERM, before)


@pytest.mark.parametrize(
    ("name", "setup", "code"),
    [
        ("SIGTERM", "", -15),
        ("SIGHUP", "", -1),
        ("SIGTERM", "signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))", 7),
    ],
)
def test_an_ended_process_leaves_no_copy(tmp_path, name, setup, code):
    ms.simulate_registry(100, seed=1).to_frame().to_parquet(tmp_path / "data.parquet")
    (scratch := tmp_path / "scratch").mkdir()
    command = [sys.executable, "-c", HOST.format(setup=setup, patience=PATIENCE)]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "ready\n"
        before = sorted(file.suffix for file in scratch.rglob("*") if file.is_file())
        child.send_signal(getattr(signal, name))
    assert before == [".arrow", ".unfinished"]
    assert child.returncode == code
    assert not list(scratch.iterdir())


@pytest.mark.usefixtures("default_handling")
def test_the_handler_goes_with_the_last_copy(tmp_path):
    first, second = Scratch(tmp_path), Scratch(tmp_path)
    assert first.path.stat().st_mode & 0o777 == 0o700
    del first
    assert callable(signal.getsignal(signal.SIGTERM))
    del second
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.usefixtures("default_handling")
@pytest.mark.parametrize("handler", [signal.SIG_IGN, print])
@pytest.mark.parametrize("host_first", [True, False])
def test_a_host_s_handler_stays(tmp_path, handler, host_first):
    copies = [] if host_first else [Scratch(tmp_path)]
    signal.signal(signal.SIGTERM, handler)
    copies.append(Scratch(tmp_path))
    assert signal.getsignal(signal.SIGTERM) is handler
    copies.clear()
    assert signal.getsignal(signal.SIGTERM) is handler


@pytest.mark.usefixtures("default_handling")
def test_a_handler_that_was_set_in_c_stays(tmp_path):
    with (tmp_path / "log").open("w") as log:
        faulthandler.register(signal.SIGTERM, log)
        try:
            copy = Scratch(tmp_path)
            assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
        finally:
            faulthandler.unregister(signal.SIGTERM)
    assert copy.path.is_dir()


def test_any_thread_can_make_and_drop_a_copy(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: Scratch(tmp_path).path.parent).result() == tmp_path.resolve()
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("default_handling")
def test_a_forked_child_leaves_its_parent_s_copy(tmp_path):
    copies = [Scratch(tmp_path)]
    assert in_a_fork(lambda: copies.clear() or signal.getsignal(signal.SIGTERM)) is signal.SIG_DFL
    assert copies[0].path.is_dir()
