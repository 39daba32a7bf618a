"""Where predictions come from, what users are told, and what is refused."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from helpers import close, column, histories, quietly
from msengine.adjusted.accuracy import hazard_scores

DEATH = {"transition": "healthy->dead", "times": [5]}


@cache
def rows():
    frame = ms.simulate_registry(400, seed=2).to_frame()
    return frame.assign(place=np.where(frame["id"] % 2, "north", "south"), risk=frame["age"] / 200)


@cache
def registry():
    return ms.Histories(rows())


@cache
def model():
    return ms.cox(registry(), "age + sex")


def people(frame):
    return frame.drop_duplicates("id").set_index("id")


def by_id(predictions, **labels):
    table = predictions.select(**labels).to_frame()
    return table.pivot(index="profile", columns="time", values="estimate")


def assert_same(fitted, given, h, **options):
    found, wanted = (ms.accuracy(each, h, **options).to_frame() for each in (fitted, given))
    assert wanted["estimate"].notna().all()
    assert_frame_equal(found, wanted, atol=1e-9)


def test_a_small_case_by_hand():
    """The weights at time 3 are 1, 0, 3/2 and 3/2, and the first and third are cases."""
    h = histories("1,H,D,0,1,.8 | 2,H,,0,2,.5 | 3,H,D,0,3,.2 | 4,H,,0,4,.4", "risk")
    result = ms.accuracy("risk", h, transition="H->D", times=3, calibration_groups=2)
    brier = (0.04 + 1.5 * 0.64 + 1.5 * 0.16) / 4
    close(column(result), [2 / 5, brier, 15 / 64, 1 - brier * 64 / 15, (5 / 8) / 0.475])
    curve = result.calibration().to_frame()
    close(curve[["predicted", "estimate", "subjects"]], [[0.3, 0.5, 2], [0.65, 1, 2]])
    assert result.summary().iloc[0, -4:].tolist() == [4, 2, 1, 1]
    close(column(ms.concordance("risk", h)), 3 / 4)


def test_each_subject_gets_the_fit_of_its_own_group_and_stratum():
    fitted = ms.cox(registry(), "age", by="place", strata="sex")
    subjects = people(rows())
    predictions = fitted.predict(subjects, times=5, from_state="healthy")
    given = pd.concat(
        by_id(predictions, to_state="dead", place=place).loc[own.index]
        for place, own in subjects.groupby("place")
    )
    assert_same(fitted, given, registry(), **DEATH)
    other = ms.Histories(rows().replace({"place": {"north": "east"}}))
    with pytest.raises(ValueError, match="no fit for place = 'east'"):
        ms.accuracy(fitted, other, **DEATH)


def test_a_reset_clock_starts_at_each_subjects_own_entry():
    fitted = ms.cox(registry(), "age", clock="reset")
    ill = rows().query("`from` == 'ill' and start <= 3 < stop").set_index("id")
    options = {"from_state": "ill", "s": 3, "times": 7}
    given = pd.concat(
        by_id(fitted.predict(ill.loc[[subject]], entered=start, **options), to_state="dead")
        for subject, start in ill["start"].items()
    )
    assert_same(fitted, given, registry(), transition="ill->dead", s=3, times=7)


def test_a_time_scale_is_read_at_the_landmark():
    h = registry().subset("id < 30").add_scale("years", at_entry="age")
    fitted = ms.poisson(registry().add_scale("years", at_entry="age"), "years + sex")
    subjects = people(rows().query("id < 30")).eval("years = age + 2")
    given = by_id(fitted.predict(subjects, s=2, times=8, from_state="healthy"), to_state="dead")
    options = {"transition": "healthy->dead", "s": 2, "times": 8}
    found, wanted = (ms.accuracy(each, h, **options) for each in (fitted, given))
    close(column(found), column(wanted), 1e-5)
    with pytest.raises(ValueError, match="lack the time scale 'years'"):
        ms.accuracy(fitted, registry(), **options)


def test_a_fine_gray_model_is_judged_on_having_entered_its_state():
    h = registry()
    options = {"transition": "healthy->ill", "times": [3, 6]}
    fitted = ms.fine_gray(h, "age + sex", transition="healthy->ill")
    given = by_id(fitted.predict(people(rows()), times=[3, 6]), to_state="ill")
    assert_same(fitted, given, h, first_entry=True, **options)
    both = ms.accuracy({"fine_gray": fitted, "cox": model()}, h, **options)
    kept = model().predict(people(rows()), times=[3, 6], hazard_factors={"ill->dead": 0})
    given = by_id(kept, from_state="healthy", to_state="ill")
    close(
        column(both, model="cox"), column(ms.accuracy(given, h, first_entry=True, **options)), 1e-9
    )
    for wrong, message in [
        ({"s": 1}, "predicts from s = 0"),
        ({"transition": "healthy->dead"}, "is of healthy->ill"),
        ({"first_entry": False}, "having entered"),
    ]:
        with pytest.raises(ValueError, match=message):
            ms.accuracy(fitted, h, **options | wrong)
    with pytest.raises(TypeError, match="gives the AUC"):
        ms.concordance(fitted, h)


def test_only_the_transitions_that_matter_need_a_model():
    exits = ms.cox(registry(), "age + sex", transitions=["healthy->ill", "healthy->dead"])
    assert_same(exits, model(), registry(), transition="healthy->healthy", times=5)
    assert_same(exits, model(), registry(), transition="healthy->ill", times=5, first_entry=True)
    with pytest.raises(ValueError, match=r"need 'ill->dead'.*first_entry=True"):
        ms.accuracy(exits, registry(), transition="healthy->ill", times=5)
    assert len(ms.concordance({"a": exits, "b": model()}, registry()).to_frame()) == 4


def test_own_predictions_follow_the_ids_and_the_order_of_the_times():
    risk = people(rows())["risk"]
    assert_same(risk.sample(frac=1, random_state=1), "risk", registry(), **DEATH)
    assert_same(risk.to_numpy(), "risk", registry(), **DEATH)
    found = ms.accuracy(np.c_[risk, risk / 2], registry(), transition="healthy->dead", times=[5, 2])
    close(column(found, time=5), column(ms.accuracy("risk", registry(), **DEATH)))
    assert column(found, "time")[:2].tolist() == [5, 2]
    with pytest.raises(ValueError, match="not sorted by id"):
        ms.accuracy(risk.to_numpy(), ms.Histories(rows()[::-1]), **DEATH)


def test_missing_covariates_leave_out_the_same_subjects_for_all_models():
    lacking = ms.Histories(rows().assign(sex=rows()["sex"].mask(rows()["id"] < 20)))
    models = {"own": people(rows())["risk"], "cox": model()}
    for judge, options in [(ms.accuracy, DEATH), (ms.concordance, {})]:
        with pytest.raises(ValueError, match="missing='drop'"):
            judge(models, lacking, **options)
        with pytest.warns(ms.DataWarning, match="Left out"):
            found = judge(models, lacking, missing="drop", **options)
        wanted = judge(models, registry().subset("id >= 20"), **options)
        assert_frame_equal(found.to_frame(), wanted.to_frame())


@pytest.mark.parametrize("bootstrap", [None, ms.Bootstrap(5), ms.Bootstrap(5, kind="multiplier")])
def test_what_cannot_be_estimated_is_missing_with_a_warning(bootstrap):
    options = {"transition": ["healthy->dead", "ill->dead"], "times": [0, 5, 500]}
    with pytest.warns(ms.EstimationWarning) as caught:
        result = ms.accuracy(model(), registry(), bootstrap=bootstrap, **options)
    told = str(caught[0].message)
    assert "follow-up has ended" in told
    assert "no AUC" in told
    assert "Nobody is in 'ill'" in told
    assert np.isfinite(column(result, measure="auc")).tolist() == [False, True, *[False] * 4]
    assert np.isfinite(column(result, "se", time=5, from_state="healthy")).all()
    assert len(result.plot().figure.axes) == 4
    assert len(result.plot(kind="calibration").figure.axes) == 2
    plt.close("all")
    with pytest.warns(ms.EstimationWarning, match="No pair"):
        nothing = ms.concordance(model(), registry(), until=0, bootstrap=bootstrap)
    assert np.isnan(column(nothing)).all()


def test_a_model_says_nothing_past_its_own_follow_up_unless_it_is_extended():
    early = rows().query("start < 3")
    early = early.assign(to=early["to"].mask(early["stop"] > 3), stop=early["stop"].clip(upper=3))
    models = {"short": ms.cox(ms.Histories(early), "age"), "long": model()}
    with pytest.warns(ms.EstimationWarning, match="extend=True"):
        result = ms.accuracy(models, registry(), **DEATH)
    assert np.isnan(column(result, model="short")).all()
    close(
        column(result, "se", model="long"), column(ms.accuracy(model(), registry(), **DEATH), "se")
    )
    assert np.isfinite(column(ms.accuracy(models, registry(), extend=True, **DEATH))).all()


def test_models_do_not_differ_in_the_score_without_covariates():
    result = ms.accuracy({"own": "risk", "cox": model()}, registry(), **DEATH)
    difference = ms.contrast(result, reference={"model": "own"})
    assert column(difference, "se", measure="null_brier") == 0
    assert (column(difference, "se", measure="auc") > 0).all()
    assert len(difference.plot().get_yticklabels()) == 5  # One time is drawn in rows.
    assert isinstance(result.calibration().select(model="cox", time=5), ms.Calibration)
    assert len(result.calibration().plot().lines) == 3
    plt.close("all")


def test_bands_of_event_times_come_close_to_each_event_time(monkeypatch):
    h = registry().add_scale("years", at_entry="age")
    fitted = ms.poisson(h, "sex", splines={"years": 3})
    exact = ms.concordance(fitted, h)
    monkeypatch.setattr(hazard_scores, "_MOST_PIECES", 0)
    banded = ms.concordance(fitted, h)
    assert "16 bands" in " ".join(banded.notes)
    close(column(banded), column(exact), 0.005)


@pytest.mark.parametrize("name", ["poisson", "parametric", "additive", "panel"])
def test_one_covariate_ranks_alike_in_every_model(name):
    h = registry()
    with quietly():
        if name == "panel":
            opening = people(rows()).reset_index().assign(time=0.0, state="healthy")
            closing = rows().assign(time=rows()["stop"], state=rows()["to"].fillna(rows()["from"]))
            visits = pd.concat([opening, closing])[["id", "time", "state", "age"]]
            fitted = ms.panel(ms.Visits(visits, exact="dead"), "age", transitions=h.transitions)
        else:
            fitted = getattr(ms, name)(h, "age")
    effects = fitted.to_frame().query("term == 'age' and `from` == 'ill'")["estimate"]
    assert effects.median() > 0
    found, wanted = (ms.concordance(each, h, transitions="ill->dead") for each in (fitted, "age"))
    assert_frame_equal(found.to_frame(), wanted.to_frame())


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ("age", {}, "probabilities from 0 to 1"),
        ("place", {}, "must be numbers"),
        ("risc", {}, "risc"),
        ({}, {}, "empty"),
        ("risk", {"times": [2, 5]}, "1 column of predictions for 2 times"),
        ("risk", {"s": [0, 1]}, "one s and one transition"),
        ("risk", {"measures": "AUC"}, "Did you mean 'auc'"),
        ("risk", {"measures": []}, "measures"),
        ("risk", {"calibration_groups": 0}, "calibration_groups"),
        ("risk", {"transition": "dead->ill"}, "nothing to model"),
        ("risk", {"transition": "healthy->healthy", "first_entry": True}, "two different states"),
        (np.full(3, 0.5), {}, "3 predictions for 400 subjects"),
        (pd.Series([0.5, 0.5], index=[1, 1]), {}, "more than once"),
        (pd.Series([0.5], index=[1]), {}, "no finite prediction for 399 subjects"),
    ],
)
def test_bad_input_is_refused(given, options, message):
    with pytest.raises(ValueError, match=message):
        ms.accuracy(given, registry(), **DEATH | options)


def test_a_model_must_suit_the_question():
    h = registry()
    direct = ms.direct_regression(h, "age", **DEATH)
    means = ms.pseudo_regression(h, "age", state="dead", times=[5], quantity="time_in_state")
    for fitted, data, options, message in [
        (direct, h, {"s": 1}, "no fit of healthy->dead at s = 1"),
        (direct, h, {"times": 4}, "no coefficients at time 4"),
        (means, h, {}, "predicts no probability"),
        (model(), ms.Histories(rows().drop(columns="sex")), {}, "lack 'sex'"),
    ]:
        with pytest.raises(ValueError, match=message):
            ms.accuracy(fitted, data, **DEATH | options)
    with pytest.raises(TypeError, match="name them in a dict"):
        ms.accuracy([model(), direct], h, **DEATH)
    with pytest.raises(ValueError, match="no calibration curve"):
        ms.accuracy(direct, h, measures="auc", **DEATH).calibration()
