"""The options that go by the same name in every estimator."""

import inspect

import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from commands import run

WITH_VARIANCE = [
    function
    for function in map(vars(ms).get, ms.__all__)
    if inspect.isfunction(function)
    and function.__module__.startswith("msengine.nonparametric")
    and "variance" in inspect.signature(function).parameters
]


@pytest.fixture(scope="module")
def registry():
    frame = ms.simulate_registry(300, seed=1).to_frame()
    return frame.assign(weight=1 + frame["id"] % 3, family=frame["id"] // 4)


@pytest.mark.parametrize("design", [{}, {"weights": "weight", "cluster": "family"}], ids=str)
@pytest.mark.parametrize("estimator", WITH_VARIANCE, ids=lambda function: function.__name__)
def test_the_default_variance_is_auto_and_means_the_jackknife(registry, estimator, design):
    h = ms.Histories(registry, **design)
    options = {"breaks" if estimator is ms.occurrence_exposure else "times": [2, 5]}
    options = {"quantiles": [0.1, 0.2]} if estimator is ms.time_to_state else options
    assert inspect.signature(estimator).parameters["variance"].default == "auto"
    auto = estimator(h, **options)
    jackknife = estimator(h, variance="jackknife", **options)
    assert_frame_equal(auto.to_frame(), jackknife.to_frame(), check_exact=True)
    assert auto.notes == jackknife.notes
    with pytest.raises(ValueError, match="The choices are 'auto', 'jackknife'"):
        estimator(h, variance="exact", **options)


def test_auto_serves_histories_on_disk(registry, tmp_path):
    registry.to_parquet(tmp_path / "registry.parquet")
    on_disk = ms.state_occupation(ms.scan(tmp_path / "registry.parquet"), times=5, variance="auto")
    in_memory = ms.state_occupation(ms.Histories(registry), times=5, variance="jackknife")
    assert_frame_equal(on_disk.to_frame(), in_memory.to_frame())
    assert on_disk.notes == in_memory.notes


def test_state_counts_takes_its_time_scale_by_either_name(registry):
    h = ms.Histories(registry).add_scale("attained", at_entry=50)
    counts = ms.state_counts(h, [52, 55], time_scale="attained").to_frame()
    assert counts["count"].tolist() == ms.state_counts(h, [2, 5]).to_frame()["count"].tolist()
    assert_frame_equal(ms.state_counts(h, [52, 55], scale="attained").to_frame(), counts)
    with pytest.raises(ValueError, match="Give only time_scale="):
        ms.state_counts(h, 52, time_scale="attained", scale="attained")


def test_the_command_line_takes_auto(registry, tmp_path):
    registry.to_csv(tmp_path / "registry.csv", index=False)
    for variance in ("auto", "jackknife"):
        options = ("--times", "5", "--variance", variance, "--out", tmp_path / f"{variance}.csv")
        run("probabilities", tmp_path / "registry.csv", *options)
    table = (tmp_path / "auto.csv").read_text()
    assert ",se," in table
    assert table == (tmp_path / "jackknife.csv").read_text()
