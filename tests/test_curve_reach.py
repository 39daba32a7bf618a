"""Curves say where they outrun their data, and do not depend on what else was asked for."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import ILLNESS_DEATH, close, column, histories, quietly, random_cohort
from weighted_estimators import ESTIMATORS, PROFILES, direct, pseudo

# Nobody is at risk on (41, 50].
LATE = "1,A,D,39,41 | 2,A,,39,40 | 3,A,D,50,56 | 4,A,D,50,58 | 5,A,,51,60 | 6,A,D,52,62"
# The ill are followed to 4, and the healthy to 9.
SHORT = "1,H,I,0,1 | 1,I,D,1,3 | 2,H,I,0,2 | 2,I,,2,4 | 3,H,D,0,6 | 4,H,,0,9"
NO_TIMES = ("occurrence_exposure", "person_time", "logrank", "markov_test")
CURVES = {
    **{
        name: estimator
        for name, estimator in ESTIMATORS.items()
        if not name.startswith(("direct", "pseudo", "censoring", *NO_TIMES))
    },
    "direct": lambda h, times: direct(h, times=times).predict(PROFILES),
    "direct cox": lambda h, times: direct(h, times=times, censoring_formula="x").predict(PROFILES),
    "standardised": lambda h, times: direct(h, times=times).standardize({"g": [0, 1]}),
    "pseudo": lambda h, times: pseudo(h, times=times, constant=False).predict(PROFILES),
}


@pytest.fixture(scope="module")
def cut_short():
    """Follow-up ends at 6, with subjects left in both living states."""
    frame = random_cohort(3, 300, ILLNESS_DEATH, tied=False)
    frame = frame[frame["start"] < 6]
    ended = frame.assign(to=frame["to"].where(frame["stop"] < 6), stop=frame["stop"].clip(upper=6))
    return ms.Histories(ended)


@pytest.mark.parametrize("name", CURVES)
def test_a_value_does_not_depend_on_the_other_times(cut_short, name):
    with quietly():
        alone = CURVES[name](cut_short, times=[4])
        among = CURVES[name](cut_short, times=[40, 1.6, 4, *np.linspace(2.1, 5.9, 6)])
    for values in {"estimate", "se"} & set(alone.to_frame()):
        assert np.isfinite(column(alone, values)).any()
        close(column(among, values, time=4), column(alone, values), 1e-9)
    if name not in ("gap times", "state_counts"):  # Those are a lower bound, and plain counts.
        assert np.isnan(column(among, time=40)).all()


def test_a_prediction_does_not_depend_on_the_other_profiles(cut_short):
    for regression in (direct, pseudo):
        fit = regression(cut_short, formula="scale(x) + C(g)")
        for values in ("estimate", "se"):
            wanted = column(fit.predict(PROFILES), values, profile=1)
            close(column(fit.predict(PROFILES.tail(1)), values), wanted)


def test_panel_predictions_depend_on_neither():
    generator = np.random.default_rng(1)
    visits = pd.DataFrame({"id": np.repeat(range(200), 3), "time": np.tile([0, 1, 2.5], 200)})
    visits["state"] = generator.choice(["a", "b"], 600, p=[0.6, 0.4])
    visits["state"] = visits["state"].where(generator.random(600) < 0.5).ffill().fillna("a")
    visits["x"] = generator.normal(size=200).repeat(3)
    visits["g"] = visits["id"] % 2
    fit = partial(ms.panel, ms.Visits(visits), transitions=["a->b", "b->a"], breaks=[1.5], by="g")
    model = fit("scale(x)")
    among = model.predict(PROFILES, times=[500, 0.1, 2])
    for other in (model, fit("x")):
        alone = other.predict(PROFILES.tail(1), times=2)
        for values in ("estimate", "se"):
            close(column(among, values, profile=1, time=2), column(alone, values), 1e-6)


def test_hazards_warn_across_an_empty_risk_set(tmp_path):
    h = histories(LATE)
    h.to_frame().to_parquet(tmp_path / "late.parquet")
    for data in (h, ms.scan(tmp_path / "late.parquet")):
        ms.nelson_aalen(data, times=[41])
        with pytest.warns(ms.EstimationWarning, match=r"at risk in 'A' on \(41, 50\]"):
            ms.nelson_aalen(data, times=[55])
        with pytest.warns(ms.EstimationWarning, match="Consider s >= 50"):
            ms.transition_probabilities(data, s=45, times=[57])
        ms.transition_probabilities(data, s=50, times=[57])
    ms.smoothed_hazards(h, times=[56], bandwidth=3)
    with pytest.warns(ms.EstimationWarning, match="too low at time 52"):
        ms.smoothed_hazards(h, times=[52, 56], bandwidth=3)


def test_a_state_that_is_empty_without_late_entry_is_ordinary():
    ms.nelson_aalen(histories("1,H,I,0,1 | 1,I,D,1,2 | 2,H,I,0,3 | 2,I,D,3,4"))


def test_curves_say_when_they_outlast_their_own_subjects():
    h = histories(SHORT)
    for estimator in (
        partial(ms.transition_probabilities, s=2.5, from_state="I"),
        partial(ms.time_in_state, s=2.5, from_state="I"),
        partial(ms.nelson_aalen, transitions="I->D"),
    ):
        estimator(h, times=[4])
        with pytest.warns(ms.EstimationWarning, match="followed to 4; .* stand at time 8"):
            estimator(h, times=[4, 8])
