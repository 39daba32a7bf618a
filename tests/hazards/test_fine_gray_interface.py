"""Who counts in a Fine-Gray model and in Gray's test, and what the user is told."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from commands import planned, run
from competing_data import PEOPLE, mgus2
from helpers import GRAPHS, ILLNESS_DEATH, close, column, histories, quietly, random_cohort

PCM = {"transition": "mgus->pcm"}
TWO_DEATHS = [("H", "I"), ("I", "H"), ("H", "D"), ("I", "D"), ("H", "E"), ("I", "J"), ("J", "E")]


def both(h, transition, **options):
    """The numbers of the model and of the test."""
    with quietly():
        model = ms.fine_gray(h, "x + g", transition=transition, **options)
        test = ms.gray_test(h, by="g", transition=transition, **options)
    return np.concatenate([column(model), column(model, "se"), column(test, "statistic")])


def by_hand(frame, start_in, target, competing):
    """One row for each subject, up to the first entry, a competing state or a gap."""
    rows = []
    for _, own in frame.groupby("id"):
        stays = own[own["from"].isin(start_in).cummax()].to_dict("records")
        for stay, following in zip(stays, [*stays[1:], None], strict=False):
            to = "event" if stay["to"] == target else "other" if stay["to"] in competing else None
            if to or following is None or following["start"] > stay["stop"]:
                rows.append(stays[0] | {"from": "start", "to": to, "stop": stay["stop"]})
                break
    return ms.Histories(pd.DataFrame(rows))


@pytest.mark.parametrize(
    ("graph", "transition", "competing"),
    [
        (ILLNESS_DEATH, "H->I", ["D"]),
        (ILLNESS_DEATH, "H->D", []),
        (TWO_DEATHS, "H->D", ["J", "E"]),
        (TWO_DEATHS, "H->J", ["D", "E"]),
        (TWO_DEATHS, "I->H", ["D", "J"]),
        (GRAPHS[-1], "H->H", ["D"]),
    ],
)
def test_the_outcome_is_the_first_entry_by_any_path(graph, transition, competing):
    frame = random_cohort(1, 300, graph, gaps=True)
    origin, target = transition.split("->")
    wanted = both(by_hand(frame, [origin], target, competing), "start->event")
    close(both(ms.Histories(frame, gaps="allow", transitions=graph), transition), wanted, 1e-10)


def test_those_who_enter_late_on_the_way_count_if_all_begin_in_the_origin():
    frame = random_cohort(2, 300, TWO_DEATHS)
    late = frame[(frame["id"] % 2 == 0) | (frame["start"] >= 2)]
    assert (late.drop_duplicates("id")["from"] == "I").any()
    wanted = both(by_hand(late, ["H", "I"], "D", ["J", "E"]), "start->event")
    close(both(ms.Histories(late), "H->D"), wanted, 1e-10)


def test_from_s_only_those_in_the_origin_are_followed():
    frame = random_cohort(3, 400, TWO_DEATHS)
    there = frame.query("start <= 2.5 < stop and `from` == 'H'")["id"]
    later = frame[frame["id"].isin(there) & (frame["stop"] > 2.5)]
    later = later.assign(start=later["start"].clip(lower=2.5))
    close(both(ms.Histories(frame), "H->D", s=2.5), both(ms.Histories(later), "H->D"), 1e-10)
    model = ms.fine_gray(ms.Histories(frame), "x", transition="H->D", s=2.5)
    assert f"Left out {400 - len(there)} subjects not followed from 'H'." in model.notes
    assert set(column(model.predict(frame[:1], times=4), "s")) == {2.5}


def test_late_entry_to_only_some_of_the_states_at_risk_gets_a_warning():
    h = ms.Histories(random_cohort(4, 300, TWO_DEATHS, late=True))
    with pytest.warns(ms.EstimationWarning, match="enter late only in 'H'.* in 'I'"):
        ms.fine_gray(h, "x", transition="H->D")


def test_a_time_scale_is_read_where_follow_up_begins():
    h = ms.simulate_registry(500, seed=1).add_scale("attained", at_entry="age")
    options = {"transition": "healthy->ill", "s": 1.5}
    wanted = ms.fine_gray(h, "I((age + 1.5)**2)", **options)
    for rows in (h, h.split([1, 2, 3])):
        model = ms.fine_gray(rows, "I(attained**2)", **options)
        close(column(model), column(wanted))
        assert any("'attained' is read once" in note for note in model.notes)


CHANGING = "1,H,,0,2,0,1 | 1,H,I,2,3,1,2 | 2,H,D,0,1,0,1 | 3,H,I,0,4,1,1 | 3,I,D,4,5,0,2"


@pytest.mark.parametrize("option", ["formula", "strata", "censoring_strata", "by"])
def test_a_value_that_changes_during_follow_up_is_refused(option):
    options = {"formula": "1", "transition": "H->I", option: "x"}
    with pytest.raises(ValueError, match=r"'x' changes during follow-up.*subject 1 at time 2"):
        ms.fine_gray(histories(CHANGING, "x", "w"), **options)


def test_a_group_or_a_weight_that_changes_is_refused():
    with pytest.raises(ValueError, match="'x' changes during follow-up"):
        ms.gray_test(histories(CHANGING, "x", "w"), by="x", transition="H->I")
    with pytest.raises(ValueError, match="'w' changes during follow-up"):
        ms.fine_gray(histories(CHANGING, "x", "w", weights="w"), "1", transition="H->I")


def test_values_after_the_first_entry_do_not_matter():
    frame = random_cohort(5, 200, ILLNESS_DEATH)
    ill = frame["from"] == "I"
    changed = frame.assign(x=frame["x"].mask(ill), g=frame["g"].mask(ill, 7))
    close(both(ms.Histories(changed), "H->I"), both(ms.Histories(frame), "H->I"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transition": "pcm->dead"}, "No path leads from 'pcm' to 'dead'"),
        ({"transition": ["mgus->pcm", "mgus->dead"]}, "takes one transition"),
        ({"transition": "mgus->pmc"}, "Did you mean 'pcm'"),
        ({"formula": "age + current_time"}, "no clock such as 'current_time'"),
        ({"formula": {"mgus->pcm": "age"}}, "The formula is one text"),
        ({"formula": "age + offset(male)"}, "takes no offset"),
        ({"s": 10**4}, "Nobody is followed in 'mgus' after s = 10000"),
        ({"s": [0, 1]}, "s must be a finite number"),
        ({"variance": "model"}, "variance='model' is not known"),
        ({"variance": "asymptotic"}, "does not allow for late entry"),
        ({"tied_censoring": "efron"}, "tied_censoring='efron' is not known"),
        ({"censoring_strata": "sexx"}, "Did you mean 'sex'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ms.fine_gray(mgus2("age"), **{"formula": "age"} | PCM | options)


def test_missing_values_are_refused_or_left_out():
    frame = mgus2().to_frame()
    holes = ms.Histories(frame.assign(male=frame["male"].mask(frame["id"] <= 5)))
    with pytest.raises(ValueError, match="'male' is missing in 5 rows"):
        ms.fine_gray(holes, "age", censoring_strata="male", **PCM)
    with pytest.warns(ms.DataWarning, match="Left out 5 subjects"):
        model = ms.fine_gray(holes, "age + male", missing="drop", **PCM)
    wanted = ms.fine_gray(ms.Histories(frame.query("id > 5")), "age + male", **PCM)
    assert_frame_equal(model.to_frame(), wanted.to_frame())


def test_effects_that_cannot_be_estimated_are_missing_with_the_reason():
    frame = mgus2().to_frame()
    frame = frame.assign(spared=(frame["to"] != "pcm") & (frame["id"] % 9 == 0), twin=frame["age"])
    h = ms.Histories(frame)
    for formula, message in (("spared", "no finite estimate"), ("twin", "collinear with 'age'")):
        with pytest.warns(ms.EstimationWarning, match=message):
            model = ms.fine_gray(h, f"age + {formula}", **PCM)
        assert np.isfinite(column(model, "se")).tolist() == [True, False]
    none = h.subset("spared")
    with pytest.warns(ms.EstimationWarning, match="mgus->pcm has no events"):
        assert np.isnan(column(ms.fine_gray(none, "age", **PCM))).all()
    with pytest.warns(ms.EstimationWarning, match="no events at which the groups can be compared"):
        assert np.isnan(column(ms.gray_test(none, by="sex", **PCM), "p_value")).all()
    with pytest.raises(ValueError, match="gives one group"):
        ms.gray_test(none, by="spared", **PCM)
    with pytest.raises(ValueError, match="rho lies within"):
        ms.gray_test(h, by="sex", rho=-100, **PCM)


def test_a_model_without_events_or_of_one_subject_predicts_what_it_can():
    frame = mgus2().to_frame()
    for rows, risk in (
        (frame.query("to != 'pcm'"), 0),
        (frame.query("to == 'pcm'")[:1], 1 - 1 / np.e),
    ):
        with quietly():
            model = ms.fine_gray(ms.Histories(rows, transitions=mgus2().transitions), "age", **PCM)
            close(column(model.predict(PEOPLE, times=400, extend=True)), risk)


def with_early_subjects(*stays):
    """A cohort that enters at time 5, and that with these (to, stop) from time 0."""
    frame = random_cohort(6, 100, [("H", "I"), ("H", "D")])
    frame[["start", "stop"]] += 5
    early = pd.DataFrame(stays, columns=["to", "stop"]).assign(start=0, x=3, g=0, **{"from": "H"})
    everybody = pd.concat([early.assign(id=-1 - early.index), frame], ignore_index=True)
    return ms.Histories(frame), ms.Histories(everybody)


def test_a_thin_start_under_late_entry_gets_a_warning():
    later, h = with_early_subjects(("D", 1), (None, 6))
    with pytest.warns(ms.EstimationWarning, match="Few are at risk .* up to time 1.*Give s="):
        ms.fine_gray(h, "x", transition="H->I")
    assert ms.fine_gray(h, "x", transition="H->I", s=5).summary()["competing"].item() == (
        ms.fine_gray(later, "x", transition="H->I").summary()["competing"].item()
    )


def test_subjects_who_all_leave_before_others_enter_are_not_carried_on():
    later, h = with_early_subjects(("D", 1))
    with pytest.warns(ms.EstimationWarning, match="before others entered at time 5"):
        model = ms.fine_gray(h, "x", transition="H->I")
    wanted = ms.fine_gray(later, "x", transition="H->I", tied_censoring="after")
    assert_frame_equal(model.to_frame(), wanted.to_frame())
    with pytest.warns(ms.EstimationWarning) as caught:
        ms.gray_test(h, by="g", transition="H->I")
    assert "(first: g = 0, at time 5)" in str(caught[0].message)


def test_predictions_end_with_follow_up():
    model = ms.fine_gray(mgus2(), "age", strata="male", **PCM)
    with pytest.warns(ms.EstimationWarning, match="past the end of follow-up"):
        assert np.isnan(column(model.predict(PEOPLE, times=500))).all()
    last = model.predict(PEOPLE).to_frame().groupby("profile")["estimate"].max()
    close(column(model.predict(PEOPLE, times=500, extend=True)), last)


def test_standardising_a_loaded_model_needs_a_population(tmp_path):
    model = ms.fine_gray(mgus2(), "age + male", **PCM)
    model.save(tmp_path / "model")
    loaded = ms.load(tmp_path / "model")
    with pytest.raises(ValueError, match="Give a population="):
        loaded.standardize({"male": 1}, times=120)
    risks = loaded.standardize({"male": 1}, times=120, population=PEOPLE[1:]).to_frame()
    wanted = model.predict(PEOPLE[1:], times=120).to_frame()
    assert_frame_equal(risks.iloc[:, 1:], wanted.iloc[:, 1:])


def test_standardising_keeps_to_the_beginning_of_the_fit():
    model = ms.fine_gray(mgus2("age"), "male", s=600, **PCM)
    with pytest.raises(ValueError, match=r"counts from 600.*fit it with s=720"):
        model.standardize({"male": 1}, s=720)
    with pytest.warns(ms.EstimationWarning, match="at s = 600, without the 1,2.. who enter later"):
        model.standardize({"male": 1}, s=600, from_state="mgus", times=900)


def test_the_standardised_time_is_the_area_under_the_incidence():
    model = ms.fine_gray(mgus2(), "age + male", **PCM)
    monthly = column(model.standardize({"male": 1}, times=np.arange(120)))
    close(
        column(model.standardize({"male": 1}, times=120, quantity="time_in_state")),
        monthly.sum(),
        1e-5,
    )


def test_the_wald_test_and_the_curve_of_ratios_follow_from_the_table():
    model = ms.fine_gray(mgus2(), "age + male", **PCM)
    row = model.to_frame().iloc[0]
    close(column(model.test("age"), "p_value"), row["p_value"])
    curve = model.hazard_ratios("age", reference=60, values=[70]).to_frame()
    limits = ["estimate", "lower", "upper"]
    close(curve[limits].iloc[0], np.exp(10 * row[limits].astype(float)))
    assert model.plot().get_xlabel() == "Subdistribution hazard ratio"


def test_a_saved_model_holds_no_times_of_subjects_and_checks_what_it_reads(tmp_path):
    ms.fine_gray(mgus2("untied"), "age", **PCM).save(tmp_path / "model")
    baseline = ms.load(tmp_path / "model")._record.hazards.fits[0].baselines[0].baseline
    influence = baseline.influence
    assert set(influence.outcomes.stop) == set(range(1, 1385))
    for wrong in ({"unit": influence.unit + 1}, {"size": influence.size[1:]}, {"variance": "x"}):
        with pytest.raises(ValueError, match="do not fit together"):
            replace(influence, **wrong).check(baseline.times.size, 1)


def test_a_plan_fits_each_cause_and_keeps_the_groups_of_the_test_together(tmp_path):
    plan = """
    input.path = "registry.parquet"
    [[analysis]]
    name = "model"
    function = "fine_gray"
    formula = "age"
    transition = ["healthy->ill", "healthy->dead"]
    [[analysis]]
    name = "test"
    function = "gray_test"
    by = "region"
    transition = "healthy->ill"
    """
    run("run", planned(tmp_path, plan, n=300), "--out", tmp_path / "out")
    h = ms.read(tmp_path / "registry.parquet")
    wanted = [column(ms.fine_gray(h, "age", transition=("healthy", to))) for to in ("ill", "dead")]
    close(pd.read_csv(tmp_path / "out/tables/model.csv")["estimate"], np.ravel(wanted))
    test = ms.gray_test(h, by="region", transition="healthy->ill")
    close(pd.read_csv(tmp_path / "out/tables/test.csv")["statistic"], column(test, "statistic"))


def test_the_command_writes_coefficients_and_predictions(tmp_path):
    mgus2().to_frame().to_csv(tmp_path / "mgus.csv", index=False)
    PEOPLE.to_csv(tmp_path / "people.csv", index=False)
    command = ["fine-gray", str(tmp_path / "mgus.csv"), "--formula", "age + male"]
    command += ["--transition", "mgus->pcm", "--censoring-strata", "old", "--s", "6"]
    model = ms.fine_gray(mgus2(), "age + male", censoring_strata="old", s=6, **PCM)
    predict = ["--predict", str(tmp_path / "people.csv"), "--times", "60,120"]
    predicted = model.predict(PEOPLE.set_axis([1, 2]), times=[60, 120])
    for more, wanted in (([], model), (predict, predicted)):
        table = pd.read_csv(io.StringIO(run(*command, *more).stdout))
        assert_frame_equal(table, wanted.to_frame(), check_dtype=False)
