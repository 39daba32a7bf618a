"""Calls from several threads, after a fork, from a read-only install, and on a shared cache."""

import gc
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info

import msengine as ms
import msengine_kernels
from forks import PATIENCE, in_a_fork
from helpers import ILLNESS_DEATH, close, random_cohort
from msengine.data.histories import sample_of
from msengine.exceptions import collecting_warnings
from msengine.formulas.design import build_design
from msengine.inference.blas import one_blas_thread
from msengine_kernels.compiling import digest_of_sources

TIMES, BOOTSTRAP = [2, 4], ms.Bootstrap(64, seed=1)
CALLS = [
    lambda h: ms.transition_probabilities(h, s=[0, 1], times=TIMES, bootstrap=BOOTSTRAP, threads=2),
    lambda h: ms.state_occupation(h, times=TIMES, by="g", threads=2),
    lambda h: ms.nelson_aalen(h, times=TIMES, bootstrap=BOOTSTRAP, threads=2),
    lambda h: ms.cox(h, "x + C(g)"),
    lambda h: ms.cox(h, "center(x)").predict(pd.DataFrame({"x": [0.0, 1]}), times=TIMES),
    lambda h: ms.cox(h.subset("g == 1"), "center(x)"),
    lambda h: ms.logrank(h, by="g"),
]

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def cohort():
    return ms.Histories(random_cohort(1, 300, ILLNESS_DEATH, tied=False))


def outcome(number, h):
    with collecting_warnings() as warned:
        return CALLS[number](h).to_frame(), warned


def outcomes(h):
    return [outcome(number, h) for number in range(len(CALLS))]


def assert_same(found, wanted):
    for (table, warned), (serial, serial_warned) in zip(found, wanted, strict=True):
        assert_frame_equal(table, serial, check_exact=True)
        assert warned == serial_warned


def blas_threads():
    return [own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"]


@pytest.fixture(scope="module")
def serial():
    return outcomes(cohort())


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.usefixtures("frequent_switches")
@pytest.mark.parametrize("stagger", [0, 2], ids=["the same calls", "different calls"])
def test_threads_that_share_histories_get_the_serial_results(serial, stagger):
    h, together, before = cohort(), threading.Barrier(4), blas_threads()
    rows = h.to_frame()

    def work(thread):
        order = [(number + stagger * thread) % len(CALLS) for number in range(len(CALLS))]
        together.wait(PATIENCE)
        found = {number: outcome(number, h) for number in order}
        return [found[number] for number in sorted(found)]

    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(work, range(4)):
            assert_same(found, serial)
    assert_frame_equal(h.to_frame(), rows, check_exact=True)
    assert blas_threads() == before


def test_threads_can_read_formulas_while_garbage_is_collected():
    h = ms.simulate_registry(50, seed=1)

    ages, long_sum = build_design(sample_of(h), "age").matrix[:, 1], " + ".join(["bmi"] * 40)

    def shift(k, depth=0):
        if depth < k % 5:  # The fault needs threads at different depths of their stacks.
            return shift(k, depth + 1)
        return ages[0] - build_design(sample_of(h), f"I(age - {k}) + I({long_sum})").matrix[0, 1]

    thresholds = gc.get_threshold()
    gc.callbacks.append(lambda *_: time.sleep(1e-5))  # Other threads run in the midst of a parse.
    gc.set_threshold(5, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            close(list(pool.map(shift, range(100))), range(100))
    finally:
        gc.callbacks.pop()
        gc.set_threshold(*thresholds)


def test_blas_gets_its_threads_back_when_the_first_caller_is_not_the_last_to_leave():
    before, first = blas_threads(), one_blas_thread()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(first.__enter__).result()
        with one_blas_thread():
            pool.submit(first.__exit__, None, None, None).result()
            assert 1 in blas_threads()
        assert blas_threads() == before


@needs_fork
def test_a_fork_after_threaded_work_gets_the_same_results(serial):
    h = cohort()
    assert_same(outcomes(h), serial)
    assert_same(in_a_fork(lambda: outcomes(h) + outcomes(cohort())), serial * 2)
    assert_same(outcomes(h), serial)


@needs_fork
def test_a_fork_during_another_thread_s_fit_gets_its_blas_threads_back(serial):
    inside, forked = threading.Event(), threading.Event()

    def fit():
        with one_blas_thread():
            inside.set()
            forked.wait(PATIENCE)

    with ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        pool.submit(fit)
        try:
            assert inside.wait(PATIENCE)
            assert 1 in blas_threads()
            found, after = in_a_fork(lambda: (outcomes(cohort()), blas_threads()))
        finally:
            forked.set()
    assert_same(found, serial)
    assert after == before


@needs_fork
def test_a_fork_within_a_fit_keeps_the_limit():
    with one_blas_thread():
        assert 1 in blas_threads()
        assert in_a_fork(blas_threads) == blas_threads()


# Of all estimates, this one compiles least.
ESTIMATE = """
import json, sys
import numba, pandas as pd
import msengine as ms

rows = {"id": [1, 2, 3], "from": "H", "to": ["D", "D", None], "start": 0, "stop": [1, 2, 3]}
h = ms.Histories(pd.DataFrame(rows))
print("ready", flush=True)
sys.stdin.read()
result = ms.nelson_aalen(h, times=[1, 2], variance=None)
modules = [module for name, module in sys.modules.items() if name.startswith("msengine")]
values = [value for module in modules for value in vars(module).values()]
kernels = {own for own in values if isinstance(own, numba.core.dispatcher.Dispatcher)}
print(json.dumps({
    "estimate": result.to_frame()["estimate"].tolist(),
    "files": [module.__file__ for module in modules],
    "compiled": sum(kernel.stats.cache_misses.total() for kernel in kernels),
    "loaded": sum(kernel.stats.cache_hits.total() for kernel in kernels),
    "caches": [kernel.stats.cache_path for kernel in kernels if kernel.stats.cache_path],
}))
"""


@pytest.fixture
def install(tmp_path):
    """A copy of both packages, with nothing compiled."""
    for package in (ms, msengine_kernels):
        source, ignore = Path(package.__file__).parent, shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, tmp_path / "install" / source.name, ignore=ignore)
    return tmp_path / "install"


def estimates(install, count=1, prefix=(), **variables):
    """The reports of processes that all begin to estimate at the same moment."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    environment = inherited | {k: str(v) for k, v in (variables | {"PYTHONPATH": install}).items()}
    command = [*prefix, sys.executable, "-c", ESTIMATE]
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    processes = [
        subprocess.Popen(command, cwd=install, env=environment, text=True, **pipes)
        for _ in range(count)
    ]
    try:
        assert [process.stdout.readline() for process in processes] == ["ready\n"] * count
        for process in processes:
            process.stdin.close()
        assert [process.wait(PATIENCE) for process in processes] == [0] * count
        reports = [json.load(process.stdout) for process in processes]
    finally:
        for process in processes:
            with process:
                process.kill()
    for report in reports:
        close(report["estimate"], [1 / 3, 1 / 3 + 1 / 2])
        assert all(Path(file).is_relative_to(install) for file in report["files"])
    return reports


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_read_only_install_and_home_compile_in_memory(install):
    # Root writes anywhere, unless it gives up that privilege.
    prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"] * (os.geteuid() == 0)
    if prefix and not shutil.which("setpriv"):
        pytest.skip("root needs setpriv to be bound by permissions")
    (home := install / "home").mkdir()
    paths = {install, *install.rglob("*")}
    for path in paths:
        path.chmod(0o555)
    try:
        probe = 'test -r "$0" && ! mkdir "$0/probe"'
        if subprocess.run([*prefix, "sh", "-c", probe, home], capture_output=True).returncode:
            pytest.skip("permissions are not enforced here")
        (report,) = estimates(install, prefix=prefix, HOME=home)
    finally:
        for path in paths:
            path.chmod(0o755)
    assert report["compiled"] > 0
    assert report["caches"] == []
    assert {install, *install.rglob("*")} == paths


def test_two_processes_fill_one_cache_and_a_third_loads_it(install, tmp_path):
    cache = tmp_path / "cache"
    first, second = estimates(install, 2, NUMBA_CACHE_DIR=cache)
    assert first["compiled"] > 0
    assert second["compiled"] > 0
    assert {file.suffix for file in cache.rglob("*") if file.is_file()} == {".nbi", ".nbc"}
    (third,) = estimates(install, NUMBA_CACHE_DIR=cache)
    assert third["loaded"] > 0
    assert third["compiled"] == 0


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_damaged_cache_is_filled_again(install, tmp_path, suffix):
    cache = tmp_path / "cache"
    estimates(install, NUMBA_CACHE_DIR=cache)
    for file in cache.rglob(f"*{suffix}"):
        file.write_bytes(file.read_bytes()[:40])
    (second,) = estimates(install, NUMBA_CACHE_DIR=cache)
    assert second["compiled"] > 0
    (third,) = estimates(install, NUMBA_CACHE_DIR=cache)
    assert third["compiled"] == 0


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_cache_stops_nothing(install, tmp_path):
    over_quota = ["sh", "-c", 'ulimit -f 4 && exec "$@"', "sh"]
    cache = tmp_path / "cache"
    (report,) = estimates(
        install, prefix=over_quota, NUMBA_CACHE_DIR=cache, PYTHONDONTWRITEBYTECODE=1
    )
    assert report["compiled"] > 0
    assert not list(cache.rglob("*.nbc"))


def test_the_cache_key_follows_imports_and_nothing_else(tmp_path):
    def digest(name, callee, other):
        package = tmp_path / name
        (package / "family").mkdir(parents=True)
        (package / "caller.py").write_text("from msengine_kernels.between import x")
        (package / "between.py").write_text("from msengine_kernels.family.callee import x")
        (package / "family" / "callee.py").write_text(f"x = {callee}")
        (package / "other.py").write_text(f"x = {other}")
        return digest_of_sources(package / "caller.py", package)

    assert digest("first", 1, 1) == digest("second", 1, 2) != digest("third", 2, 1)
