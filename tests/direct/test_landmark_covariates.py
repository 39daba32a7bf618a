"""Direct and pseudo-value regression read time scales at s, under one coding."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, quietly

both = pytest.mark.parametrize("regression", [ms.direct_regression, ms.pseudo_regression])
ILL = {"transition": "ill->dead", "times": [9, 11]}


@pytest.fixture(scope="module")
def h():
    rows = ms.simulate_registry(2500, seed=1).to_frame()
    rows["decade"] = 10.0 * (rows["age"] > 60)
    onset = rows["start"].where(rows["from"] == "ill")
    rows = rows.assign(age_at_6=rows["age"] + 6, decade_at_6=rows["decade"] + 6, ill_at_6=6 - onset)
    return (
        ms.Histories(rows)
        .add_scale("attained", at_entry="age")
        .add_scale("coarse", at_entry="decade")
        .add_scale("ill_for", since="ill")
    )


def same(ours, theirs):
    for name in ("estimate", "se"):
        assert np.isfinite(column(theirs, name)).any()
        close(column(ours, name), column(theirs, name), 1e-9, 1e-8)


@both
@pytest.mark.parametrize("formula", ["{} + sex", "np.log({})", "center({})", "bs({}, df=3)"])
def test_a_scale_is_its_reading_at_s(h, regression, formula):
    wanted = regression(h, formula.format("age_at_6"), s=6, **ILL)
    for data in (h, h.split([1, 5.5, 6, 7])):
        fit = regression(data, formula.format("attained"), s=6, **ILL)
        same(fit, wanted)
    profile = pd.DataFrame({"attained": [70], "age_at_6": 70, "sex": 1})
    same(fit.predict(profile), wanted.predict(profile))


@both
def test_a_scale_from_a_state_and_standardised_curves(h, regression):
    fit = regression(h, "ill_for + attained + sex", s=6, **ILL)
    wanted = regression(h, "ill_at_6 + age_at_6 + sex", s=6, **ILL)
    same(fit, wanted)
    same(fit.standardize({"sex": [0, 1]}), wanted.standardize({"sex": [0, 1]}))
    same(fit.standardize({"ill_for": [1, 3]}), wanted.standardize({"ill_at_6": [1, 3]}))
    with pytest.raises(ValueError, match="'ill_for' is missing"):
        regression(h, "ill_for", s=6, transition="healthy->dead", times=9)


@both
def test_groups_by_a_scale(h, regression):
    fit = regression(h, "sex", s=6, by="coarse", **ILL)
    same(fit, regression(h, "sex", s=6, by="decade_at_6", **ILL))
    assert fit.to_frame()["coarse"].unique().tolist() == [6, 16]


def test_the_censoring_model_and_its_strata(h):
    options = {"s": 6, "formula": "sex", **ILL}
    fit = ms.direct_regression(h, censoring_formula="np.log(attained)", **options)
    same(fit, ms.direct_regression(h, censoring_formula="np.log(age_at_6)", **options))
    fit = ms.direct_regression(h, censoring_strata="coarse", **options)
    same(fit, ms.direct_regression(h, censoring_strata="decade", **options))


def test_each_landmark_has_its_own_readings(h):
    options = {"formula": "attained + ill_for", "censoring_formula": "ill_for", "by": "coarse"}
    together = ms.direct_regression(h, s=[6, 4], **options, **ILL)
    for s in (4, 6):
        alone = ms.direct_regression(h, s=s, **options, **ILL)
        same(together.select(s=s), alone)
        same(together.standardize({"ill_for": 1}).select(s=s), alone.standardize({"ill_for": 1}))


def test_landmarks_and_groups_share_one_coding(h):
    options = {"s": [4, 6], "by": "sex", **ILL}
    centred = ms.direct_regression(h, "center(attained)", **options)
    plain = ms.direct_regression(h, "attained", **options)
    shift = column(centred, term="Intercept") - column(plain, term="Intercept")
    centres = shift / column(plain, term="attained")
    close(centres, np.full(8, centres[0]), 1e-6)


def test_the_time_axis_itself_is_constant_at_s(h):
    with quietly():
        fit = ms.direct_regression(
            h.on_scale("attained"), "attained + sex", transition="healthy->dead", s=60.1, times=65
        )
    assert any("'attained' is constant" in note for note in fit.notes)


def test_pseudo_values_start_where_the_first_complete_subject_does(h):
    rows = h.to_frame()
    early = rows.head(1).assign(id=-1, start=-1.0, sex=np.nan)
    late = rows.assign(sex=rows["sex"].where(rows["id"] % 7 > 0))
    options = {"formula": "sex", "state": "dead", "times": 9, "missing": "drop"}
    with quietly():
        fit = ms.pseudo_regression(ms.Histories(pd.concat([early, late])), **options)
    same(fit, ms.pseudo_regression(ms.Histories(late.dropna(subset="sex")), **options))
