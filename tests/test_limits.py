"""Sizes are refused before their memory is taken, and the threads fit the quota."""

import json
import os
import struct
import tracemalloc
import zipfile
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msengine as ms
from commands import SMALL_PLAN, planned, run
from msengine.batch.faults import PlanError
from msengine.batch.plan import read_plan
from msengine.batch.record import earlier_record
from msengine.data import times
from msengine.inference import quotas
from msengine.inference.batches import Runner, usable_cores
from msengine.inference.checkpoints import keeping_batches, resumed
from msengine.io import bounded
from msengine.storage.objects import Allowance


@pytest.fixture(scope="module")
def h():
    return ms.simulate_registry(200, seed=1)


@contextmanager
def within_megabytes(most):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most * 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "estimate",
    [ms.transition_probabilities, ms.markov_test, lambda h, **more: ms.cox(h, "age", **more)],
)
def test_too_many_resamples_are_refused(h, estimate):
    with pytest.raises(ValueError, match="1,000,000,000 resamples"):
        estimate(h, bootstrap=ms.Bootstrap(10**9))


def test_the_bands_of_many_curves_count_towards_the_limit(h):
    with pytest.raises(ValueError, match=r"10,000,000 replicates of 60 estimates need 4\.8 GB"):
        ms.transition_probabilities(h, s=np.arange(10) / 9, times=2, bootstrap=ms.Bootstrap(10**7))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"s": range(10_001)}, "10,001 values of s, and the limit is 10,000"),
        ({"s": range(10**12)}, "1,000,000,000,000 values of s"),
        ({"times": range(10**8 + 1)}, "100,000,001 values of times, and the limit is 100,000,000"),
        ({"s": range(10_000), "times": range(10_001)}, "100,010,000 times over all landmarks"),
    ],
)
def test_too_many_landmarks_or_times_are_refused(h, options, message):
    with within_megabytes(20), pytest.raises(ValueError, match=message):
        ms.transition_probabilities(h, **options)


def test_landmarks_and_times_may_reach_their_limits(h, monkeypatch):
    monkeypatch.setattr(times, "MOST_LANDMARKS", 2)
    monkeypatch.setattr(times, "MOST_TIMES", 6)
    table = ms.transition_probabilities(h, s=[2, 3], times=[4, 5, 6]).to_frame()
    assert len(table[["s", "time"]].drop_duplicates()) == 6


@pytest.mark.parametrize("text", ["0:1:10000001", "5,0:1:10000000", "0:1:" + "9" * 30, "0:inf:3"])
def test_a_written_range_is_counted_before_it_is_listed(text):
    with within_megabytes(1), pytest.raises(ValueError, match="up to 10,000,000 in all"):
        times.parse_times(text)


def test_written_ranges_share_one_limit(monkeypatch):
    monkeypatch.setattr(times, "_MOST_WRITTEN", 5)
    assert times.parse_times("0:1:3,2:3:2") == [0, 0.5, 1, 2, 3]
    with pytest.raises(ValueError, match="up to 5 in all"):
        times.parse_times("0:1:3,2:3:3")


@pytest.mark.parametrize("simulate", [ms.simulate_registry, ms.simulate_azarang])
def test_too_many_simulated_subjects_are_refused(simulate):
    message = "100,000,001 subjects, and the limit is 100,000,000"
    with within_megabytes(1), pytest.raises(ValueError, match=message):
        simulate(10**8 + 1, seed=1)


def test_a_penalised_spline_has_a_limited_number_of_intervals():
    assert ms.PSpline(intervals=500).intervals == 500
    with pytest.raises(ValueError, match="intervals is at most 500, not 501"):
        ms.PSpline(intervals=501)


def test_too_many_parameter_draws_are_refused(h):
    model = ms.poisson(h, "age")
    profile = pd.DataFrame({"age": [60]})
    with within_megabytes(1), pytest.raises(ValueError, match="at most 10,000,000, not 10,000,001"):
        ms.simulate_counts(model, profile, n=10, times=[1], parameter_draws=10**7 + 1, seed=1)


def test_states_are_counted_over_both_columns_and_those_declared():
    def moves(count):
        rows = {"id": range(count), "from": range(count), "to": range(count, 2 * count)}
        return pd.DataFrame(rows).assign(start=0.0, stop=1.0)

    assert len(ms.Histories(moves(100)).states) == 200
    with pytest.raises(ValueError, match="202 states"):
        ms.Histories(moves(101))
    with pytest.raises(ValueError, match="50,000 states"):
        ms.Histories(moves(1), states=range(50_000))
    with pytest.raises(ValueError, match="50,001 states"):
        ms.simulate({(k, k + 1): 1.0 for k in range(50_000)}, n=1, horizon=1)


def extent_of(value):
    if not isinstance(value, list | dict):
        return 0, 0
    inner = [extent_of(own) for own in (value.values() if isinstance(value, dict) else value)]
    values = max(len(inner), 1) + sum(count for count, _ in inner)
    return values, 1 + max((depth for _, depth in inner), default=0)


WORDS = st.text('[]{},"\\a', max_size=5)


@given(st.recursive(WORDS, lambda own: st.lists(own) | st.dictionaries(WORDS, own), max_leaves=9))
def test_json_is_measured_as_it_would_be_parsed(value):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bounded, "_CHUNK", 7)
        assert bounded.json_extent(json.dumps(value).encode()) == extent_of(value)


def archive_of(folder, text, numbers=b"", method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(folder / "saved", "w") as archive:
        archive.writestr("contents.json", text, method)
        archive.writestr("numbers.bin", numbers)
    return folder / "saved"


def saved_tests(*tables):
    fields = [{"title": "", "notes": [], "table": own, "details": None} for own in tables]
    objects = [{"type": "tests", "fields": own} for own in fields]
    return json.dumps({"format": "msengine", "version": 1, "objects": objects})


WIDE = {"table": [[k, {"array": ["int8", [10**5], 0]}, None, "int8"] for k in range(10**4)]}
DAMAGED = {
    "unpacks to": lambda: b" " * 10**8,
    "values, and the limit": lambda: b"[" + b"[]," * 2 * 10**6 + b"[]]",
    "nested 100,000 deep": lambda: b"[" * 10**5,
    "its tables and its size": lambda: saved_tests(WIDE),
    "repeated too often": lambda: saved_tests(0, *([{"object": k}] * 2 for k in range(60))),
    "nested too deeply": lambda: saved_tests(0, *({"object": k} for k in range(200))),
    "S999999999": lambda: saved_tests({"table": [["a", [0], ["b"], "S999999999"]]}),
}


@pytest.mark.parametrize("message", DAMAGED)
def test_a_small_file_cannot_fill_the_memory(tmp_path, message):
    file = archive_of(tmp_path, DAMAGED[message](), bytes(10**5 if "tables" in message else 0))
    with within_megabytes(50), pytest.raises(ValueError, match=f"damaged.*{message}"):
        ms.load(file)


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_false_size_in_the_archive_unpacks_no_more(tmp_path, method):
    file = archive_of(tmp_path, b" " * 2 * 10**7, method=method)
    content = bytearray(file.read_bytes())
    struct.pack_into("<I", content, content.index(b"PK\x01\x02") + 24, 100)
    file.write_bytes(content)
    with within_megabytes(5), pytest.raises(ValueError, match="damaged"):
        ms.load(file)


def test_a_result_that_compresses_too_well_still_loads(tmp_path, h):
    result = ms.nelson_aalen(h, times=[5])
    result._notes = ("a" * 10**8,)
    result.save(tmp_path / "saved")
    assert ms.load(tmp_path / "saved").notes == result.notes


@pytest.mark.filterwarnings("ignore::msengine.EstimationWarning")
def test_many_labels_with_few_numbers_are_well_within_the_allowance(tmp_path, h):
    columns = {f"a long name of column {k}": h.to_frame()["id"] % 40 for k in range(10)}
    many = ms.Histories(h.to_frame().assign(**columns))
    result = ms.transition_probabilities(many, by=list(columns), times=[0], variance=None)
    result.save(file := tmp_path / "saved")
    with zipfile.ZipFile(file) as archive:
        text = archive.read("contents.json")
    size = file.stat().st_size
    allowed, fixed = Allowance.of(size), Allowance.of(0)
    assert len(text) < (allowed.text - fixed.text) / 2
    assert bounded.json_extent(text).values < (allowed.values - fixed.values) / 2


def write_endless_array(file):
    with zipfile.ZipFile(file, "w") as archive, archive.open("arr_0.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(member, header)


@pytest.mark.parametrize(
    "damage",
    [
        write_endless_array,
        lambda file: np.savez_compressed(file, np.zeros(2 * 10**6)),
        lambda file: np.savez(file, np.zeros((1, 1, 1))),
        lambda file: np.savez(file, np.zeros((4, 2, 3), dtype=np.int64)),
        np.savez,
    ],
)
def test_only_a_damaged_batch_is_made_again(tmp_path, damage):
    made = []

    def make(firsts):
        made.extend(firsts)
        return ([np.full((min(4, 10 - first), 2, 3), first + 0.5)] for first in firsts)

    def batches():
        with keeping_batches(tmp_path):
            return np.concatenate([own for (own,) in resumed(make, range(0, 10, 4), [(2, 3)])])

    whole = batches()
    damage(tmp_path / "0-4-4.npz")
    with within_megabytes(5):
        assert np.array_equal(batches(), whole)
    assert made == [0, 4, 8, 4]


@pytest.mark.parametrize(
    "text",
    [
        "[" * 10**5,
        '{"format": "msengine run", "version": 1}',
        '{"format": "msengine run", "version": 1, "input": {"sha256": ""}, "plan": {"sha256": ""},'
        '"versions": {}, "outputs": [1]}',
    ],
    ids=["deep", "empty", "wrong"],
)
def test_a_damaged_record_counts_as_none(tmp_path, text):
    (tmp_path / "record.json").write_text(text)
    assert earlier_record(tmp_path) is None


TOO_MUCH = {
    "a long key": ("a." * 10**5 + "a = 1", "nested over 100"),
    "a long heading": ("[" + "'a' . " * 10**5 + "a]", "nested over 100"),
    "deep lists": ("by = " + "[" * 10**4, "nested over 100"),
    "keys in tables": ("variance = " + ("{" + "a." * 50 + "a = ") * 50 + "1" + "}" * 50, "nested"),
    "a long file": ("#" * 2**24, "16,777,216 bytes"),
    "resamples": ("bootstrap = 1_000_000_000", "1,000,000,000 resamples"),
    "calls": ('[[analysis]]\nfunction = "state_occupation"\ns = "0:1:200000"', "200,000 calls"),
}


@pytest.mark.parametrize("case", TOO_MUCH)
def test_a_plan_past_the_limits_is_refused(tmp_path, case):
    lines, message = TOO_MUCH[case]
    assert (
        message in run("run", planned(tmp_path, SMALL_PLAN + lines, n=50), "--check", code=1).stderr
    )


def test_a_plan_is_measured_wherever_it_is_read(tmp_path):
    (tmp_path / "plan.toml").write_text("a." * 200 + "a = 1")
    with pytest.raises(PlanError, match="nested over 100"):
        read_plan(tmp_path / "plan.toml")


V1 = "rw - cgroup cgroup rw,cpu,cpuacct"
V2 = "rw shared:9 - cgroup2 cgroup2 rw,nsdelegate"


def v1_files(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000\n"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX paths")
@pytest.mark.parametrize(
    ("groups", "top", "kind", "files", "cores"),
    [
        ("0::/", "/", V2, {"cpu.max": "200000 100000\n"}, 2),
        ("0::/", "/", V2, {"cpu.max": "max 100000\n"}, 16),
        ("0::/", "/", V2, {"cpu.max": "10000 100000\n"}, 1),
        ("0::/", "/", V2, {"cpu.max": "6400000 100000\n"}, 16),
        ("0::/", "/", V2, {"cpu.max": "1 0"}, 16),
        ("0::/a/b", "/", V2, {"a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("0::/a", "/", V2, {"b/cpu.max": "100000 100000"}, 16),
        ("4:cpu,cpuacct:/docker/x\n0::/", "/docker/x", V1, v1_files(".", "400000\n"), 4),
        ("4:cpu,cpuacct:/job\n3:cpuset:/\n0::/", "/", V1, v1_files("job", "150000\n"), 2),
        ("4:cpu,cpuacct:/", "/", V1, v1_files(".", "-1\n"), 16),
        ("", "/", "rw - ext4 /dev/sda rw", {}, 16),
    ],
)
def test_the_threads_fit_the_quota(tmp_path, monkeypatch, groups, top, kind, files, cores):
    mounted = tmp_path / "control groups"
    for name, text in files.items():
        (mounted / name).parent.mkdir(parents=True, exist_ok=True)
        (mounted / name).write_text(text)
    (tmp_path / "cgroup").write_text(f"{groups}\n")
    escaped = str(mounted).replace(" ", r"\040")
    (tmp_path / "mountinfo").write_text(f"33 32 0:30 {top} {escaped} {kind}\n")
    monkeypatch.setattr(quotas, "_OWN_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert usable_cores() == Runner().thread_count() == cores
    assert Runner(threads=20).thread_count() == 20


def test_a_mistaken_thread_count_is_capped():
    assert Runner(threads=10**6).thread_count() == max(os.cpu_count(), 64)


def test_a_lexis_diagram_of_more_subjects_than_there_are_shows_all(h):
    scaled = h.add_scale("attained", at_entry="age")
    lines = ms.lexis_diagram(scaled, "attained", "attained", subjects=10**12).collections
    drawn = sum(len(own.get_segments()) for own in lines if hasattr(own, "get_segments"))
    assert drawn == len(h.to_frame())
