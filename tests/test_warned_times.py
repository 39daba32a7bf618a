"""A warning concerns only the times that were asked for, in every estimator."""

import functools
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from msengine.exceptions import collecting_warnings

EARLY = [2.0, 3.0]
LATE = [2.0, 3.0, 9.0, 13.0]
PROFILE = pd.DataFrame({"x": [1]})
TO_ILL = "healthy->ill"


@functools.cache
def frame():
    """Sound up to time 5. Then risk sets thin out and run empty, and a few enter late."""
    rng = np.random.default_rng(1)
    rows = []
    for subject in range(1500):
        ill, dead = np.cumsum(rng.exponential([5, 4]))
        end = rng.uniform(5, 7)
        x = subject % 2
        if ill > end:
            rows.append((subject, 0, end, "healthy", None, x))
        elif subject % 3 == 0:
            rows.append((subject, 0, ill, "healthy", "dead", x))
        else:
            rows.append((subject, 0, ill, "healthy", "ill", x))
            rows.append((subject, ill, min(dead, end), "ill", "dead" if dead < end else None, x))
    rows += [(1500, 0, 5.5, "healthy", None, 0), (1500, 6, 7.5, "healthy", "ill", 0)]
    for k in range(12):
        rows.append((1501 + k, 8, 8.5 + k / 4, "healthy", ("ill", "dead", None)[k % 3], k % 2))
    table = pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to", "x"])
    entry = table.groupby("id")["start"].transform("min")
    return table.assign(age=60 + entry, entered=2000 + entry)


@functools.cache
def study():
    with collecting_warnings():
        return ms.Histories(frame(), gaps="allow")


@functools.cache
def from_the_start():
    with collecting_warnings():
        return ms.Histories(frame().query("id <= 1500"), gaps="allow")


@functools.cache
def model(estimator):
    with collecting_warnings():  # A fit uses all of the follow-up.
        return estimator(study(), "x")


def against_population(estimator, **options):
    """The table ends with the year that time 5 ends."""
    cells = [(age, year, 0.02) for age in range(50, 90) for year in range(2000, 2005)]
    table = ms.LifeTable(pd.DataFrame(cells, columns=["age", "period", "rate"]), per=1)

    def call(times):
        h = study().add_scale("attained", at_entry="age")
        h = h.add_scale("year", at_entry="entered")
        return estimator(h, table, age="attained", period="year", times=times, **options)

    return call


def on_disk(times):
    with TemporaryDirectory() as folder:
        frame().query("id != 1500").to_parquet(file := Path(folder) / "study.parquet")
        return ms.state_occupation(ms.scan(file, part_rows=800), times=times)


def plainly(estimator, *arguments, data=study, **options):
    return lambda times: estimator(data(), *arguments, times=times, **options)


def predicted(estimator, method="predict"):
    return lambda times: getattr(model(estimator), method)(PROFILE, times=times)


CALLS = {
    "aalen_johansen": plainly(ms.transition_probabilities),
    "landmark": plainly(ms.transition_probabilities, s=1, method="landmark"),
    "state_occupation": plainly(ms.state_occupation, by="x"),
    "on_disk": on_disk,
    "prevalence": plainly(ms.prevalence, state="ill"),
    "time_in_state": plainly(ms.time_in_state),
    "mean_events": plainly(ms.mean_events),
    "ever_visited": plainly(ms.ever_visited, state="ill"),
    "nelson_aalen": plainly(ms.nelson_aalen),
    "smoothed_hazards": plainly(ms.smoothed_hazards),
    "additive": plainly(ms.additive, "x"),
    "direct_regression": plainly(ms.direct_regression, "x", transition=TO_ILL),
    "pseudo_regression": plainly(ms.pseudo_regression, "x", state="ill", data=from_the_start),
    "adjusted": plainly(
        ms.adjusted_probabilities,
        "x",
        treatment_formula="1",
        censoring_formula="1",
        data=from_the_start,
    ),
    "cox": predicted(ms.cox),
    "additive_prediction": predicted(ms.additive),
    "poisson": predicted(ms.poisson),
    "standardize": lambda times: model(ms.cox).standardize({"x": [0, 1]}, times=times),
    "accuracy": lambda times: ms.accuracy(
        model(ms.cox), from_the_start(), transition=TO_ILL, times=times
    ),
    "net_survival": against_population(ms.net_survival),
    "expected_survival": against_population(ms.expected_survival, method="ederer2"),
    "life_years_lost": against_population(ms.life_years_lost),
}


def warnings_of(call, *arguments, **options):
    with collecting_warnings() as warned:
        call(*arguments, **options)
    return warned


@pytest.mark.parametrize("name", CALLS)
def test_trouble_after_the_last_time_gives_no_warning(name):
    assert warnings_of(CALLS[name], EARLY) == []
    assert warnings_of(CALLS[name], LATE)


def test_an_empty_risk_set_is_told_from_its_start_on_and_without_times():
    def is_told(times):
        warned = warnings_of(ms.state_occupation, study(), times=times)
        return any("last subject at risk in 'healthy' left at time 7.5" in each for each in warned)

    # The layout is kept between calls, so the first call must not decide for the others.
    assert [is_told(times) for times in ([7.4], [7.5], None, [7.4])] == [False, True, True, False]


def test_a_quantile_is_warned_of_what_comes_before_it():
    assert warnings_of(ms.time_to_state, study(), state="ill", quantiles=[0.25]) == []
    warned = warnings_of(ms.time_to_state, study(), state="ill", quantiles=[0.25, 0.99])
    assert any("last subject at risk" in each for each in warned)


def test_additive_events_that_are_not_used_are_told_up_to_the_last_time():
    def is_told(times):
        warned = warnings_of(ms.additive, study(), "x", transitions=TO_ILL, times=times)
        return any("are not used" in each for each in warned)

    assert (is_told([7.4]), is_told([7.6]), is_told(None)) == (False, True, True)
