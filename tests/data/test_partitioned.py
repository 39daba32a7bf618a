"""Histories on disk give what those in memory do."""

import gc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import msengine as ms
from helpers import close, cohorts, quietly
from msengine.data.units import Units
from msengine.inference.bootstrap import draw, draw_in_parts
from msengine_kernels.resampling.draws import add_to_cells

ESTIMATORS = [ms.transition_probabilities, ms.state_occupation, ms.nelson_aalen]


def scattered(frame, folder, files=3):
    """With each subject's rows in any of the files."""
    frame = frame.sample(frac=1, random_state=1)
    for k in range(min(files, len(frame))):
        frame[k::files].to_parquet(folder / f"{k}.parquet", index=False)
    return folder


def agree(estimate, on_disk, in_memory, atol=1e-10, **options):
    with quietly():
        tables = [estimate(h, **options).to_frame() for h in (on_disk, in_memory)]
    assert_frame_equal(*tables, rtol=1e-8, atol=atol, check_dtype=False)


@pytest.mark.slow
@settings(max_examples=25)
@given(cohorts(sizes=(5, 40)), st.sampled_from(ESTIMATORS), st.sampled_from([None, "g"]))
def test_any_cohort_in_any_parts(tmp_path_factory, cohort, estimate, by):
    frame, graph = cohort
    options = {"transitions": graph, "weights": "w", "gaps": "allow"}
    on_disk = ms.scan(scattered(frame, tmp_path_factory.mktemp("data")), part_rows=20, **options)
    with quietly():
        tables = [estimate(h, by=by).to_frame() for h in (on_disk, ms.Histories(frame, **options))]
    tables = [
        table.assign(se=table["se"] ** 2).drop(columns=["lower", "upper"]) for table in tables
    ]
    assert_frame_equal(*tables, atol=1e-12, check_dtype=False)


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    frame = ms.simulate_registry(5000, seed=1).to_frame()
    frame[["start", "stop"]] = np.ceil(frame[["start", "stop"]] * 365.25)
    frame["id"] = "P" + frame["id"].astype(str)
    frame.loc[frame["age"] > 80, "sex"] = np.nan
    folder = scattered(frame, tmp_path_factory.mktemp("registry"))
    with quietly():
        return ms.scan(folder, part_rows=1700, zero_length="merge"), ms.read(
            folder, zero_length="merge"
        )


@pytest.mark.slow
@pytest.mark.parametrize("estimate", ESTIMATORS)
@pytest.mark.parametrize(
    "options",
    [
        {"variance": "greenwood"},
        {"variance": "aalen"},
        {"bootstrap": ms.Bootstrap(20, seed=1, interval="percentile")},
        {"bootstrap": ms.Bootstrap(20, seed=1, kind="multiplier")},
    ],
)
def test_variances_and_bands_are_those_of_the_whole(registry, estimate, options):
    agree(estimate, *registry, 1e-8, times=[365, 3000], by="sex", missing="drop", **options)


def test_landmarks_and_the_inferred_graph(registry):
    assert (registry[0].states, registry[0].transitions) == (
        registry[1].states,
        registry[1].transitions,
    )
    assert registry[0].n_subjects == 5000
    agree(ms.transition_probabilities, *registry, s=[0, 500], times=[1000, 20000])


def test_states_that_some_parts_lack(tmp_path):
    frame = pd.DataFrame(
        {"id": range(8), "from": "well", "to": ["dead"] * 5 + [None, "abroad", None]}
    )
    frame = frame.assign(start=0, stop=frame["id"] + 1)
    agree(
        ms.state_occupation, ms.scan(scattered(frame, tmp_path), part_rows=2), ms.Histories(frame)
    )


def test_faults_between_files_are_found_and_the_copy_is_removed(tmp_path):
    frame = ms.simulate_registry(50, seed=1).to_frame()
    (data := tmp_path / "data").mkdir(), (scratch := tmp_path / "scratch").mkdir()
    h = ms.scan(scattered(frame, data), part_rows=20, scratch=scratch)
    with pytest.raises(TypeError, match="in memory"):
        ms.cox(h, "age")
    assert list(scratch.iterdir())
    del h
    gc.collect()
    assert not list(scratch.iterdir())
    frame[frame["id"] == 7][:1].to_parquet(data / "again.parquet", index=False)
    with pytest.raises(ms.HistoryError, match="Subject 7 has rows that overlap"):
        ms.scan(data, part_rows=20)


def test_a_risk_set_that_runs_empty_is_reported(tmp_path):
    frame = pd.DataFrame({"id": [1, 2], "from": "a", "to": "b", "start": [0, 2], "stop": [1, 3]})
    with pytest.warns(ms.EstimationWarning, match="Nobody is left at risk in a state at time 1"):
        ms.transition_probabilities(ms.scan(scattered(frame, tmp_path), part_rows=1))


@given(
    st.lists(st.integers(0, 3000), min_size=1, max_size=5),
    st.sampled_from(["resample", "multiplier"]),
)
def test_draws_in_parts_are_the_draws_of_the_whole(sizes, kind):
    boot, sizes = ms.Bootstrap(seed=3, kind=kind), [*sizes, 1]
    whole = draw(boot, Units(np.empty(0), sum(sizes), None, True), 16).values
    assert np.array_equal(np.concatenate(list(draw_in_parts(boot, 16, sizes))), whole)


@given(st.integers(0, 2**32))
def test_cells_add_up_their_members(seed):
    generator = np.random.default_rng(seed)
    cell, unit = generator.integers(5, size=(2, 30), dtype=np.int32)
    weight, draws = generator.random(30), generator.integers(-1, 4, (5, 16), dtype=np.int8)
    add_to_cells(cell, unit, weight, draws, out := np.zeros((5, 16)))
    close(
        out,
        [
            sum(w * draws[u] * (c == k) for c, u, w in zip(cell, unit, weight, strict=True))
            for k in range(5)
        ],
    )
