"""What `adjusted_probabilities` tells its user: diagnostics, warnings, errors, plots and files."""

import io
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from commands import planned, run
from helpers import close, column


@cache
def stays():
    frame = ms.simulate_registry(600, seed=1).to_frame()
    luck = np.random.default_rng(1).logistic(size=600)[frame["id"] - 1]
    return frame.assign(treated=1 * (luck + (frame["age"] - 60) / 15 > 0), luck=luck)


def adjusted(frame=None, treatment="treated", data=None, **options):
    h = ms.Histories(stays() if frame is None else frame, **data or {})
    defaults = {"treatment_formula": "age + sex", "times": [2, 5]}
    return ms.adjusted_probabilities(h, treatment, **defaults | options)


def test_columns_balance_and_effective_sizes():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = adjusted()
    keys = ["treated", "s", "from"]
    assert list(result.to_frame()) == [*keys, "to", "time", "estimate", "se", "lower", "upper"]
    assert list(result.weights()) == [*keys, "id", "propensity", "weight"]
    people = stays().drop_duplicates("id").merge(result.weights()[["id", "weight", "propensity"]])
    close(people["weight"] * people["propensity"], 1)
    arms = [own for _, own in people.groupby("treated")]
    close(result.summary()["subjects"], [len(own) for own in arms])
    sizes = [own["weight"].sum() ** 2 / (own["weight"] ** 2).sum() for own in arms]
    close(result.summary()["effective_size"], sizes, 1e-9)
    for row in result.balance().itertuples():
        spread = np.sqrt(np.mean([own[row.term].var(ddof=0) for own in arms]))
        close(row.before, np.diff([own[row.term].mean() for own in arms]) / spread)
        means = [np.average(own[row.term], weights=own["weight"]) for own in arms]
        close(row.after, np.diff(means) / spread)
    assert result.balance()["term"].tolist() == ["age", "sex"]


@pytest.mark.parametrize(
    ("written", "treated"),
    [
        (lambda x: x == 1, True),
        (lambda x: x.astype("boolean"), True),
        (lambda x: x.map({0: "no", 1: "yes"}), "yes"),
        (lambda x: pd.Categorical.from_codes(x, ["placebo", "drug"]), "drug"),
        (lambda x: x + 0.5, 1.5),
    ],
)
def test_the_treatment_may_have_any_type(written, treated):
    frame = stays().assign(treated=written(stays()["treated"]))
    found = adjusted(frame, among=f"treated == {treated!r}", outcome_formula="age")
    close(column(found), column(adjusted(among="treated == 1", outcome_formula="age")), 1e-9)
    assert found.balance()["treated"].tolist() == [treated] * 2


def test_levels_choose_and_order_the_arms():
    frame = stays().assign(treated=stays()["treated"].mask(stays()["id"] % 5 == 0, 2))
    frame["age"] = frame["age"].mask(frame["treated"] == 2)  # Those left out need no covariates.
    found = adjusted(frame, levels=["1", 0])
    wanted = adjusted(frame.query("treated < 2"))
    assert found.summary()["treated"].tolist() == [1, 0]
    close(column(found, "se", treated=0), column(wanted, "se", treated=0), 1e-10)
    assert "Left out 120 subjects with another level of 'treated'." in found.notes


def test_a_category_that_a_subset_took_out_is_not_missed():
    frame = stays().assign(treated=pd.Categorical(stays()["id"] % 3))
    h = ms.Histories(frame).subset("treated != 1")
    result = ms.adjusted_probabilities(h, "treated", treatment_formula="age", times=2)
    assert result.summary()["treated"].tolist() == [0, 2]


BAD_DATA = {
    r"changes during follow-up for \d+ subjects \(first: subject": {
        "treated": lambda f: f["from"] == "ill"
    },
    "Nobody has the level 2 of 'treated'. To": {
        "treated": lambda f: pd.Categorical(f["treated"], [0, 1, 2])
    },
    "two levels of 'treated', and there is only 1": {"treated": 1},
    "Cut a continuous treatment": {"treated": lambda f: f["bmi"]},
    "no finite estimate for 'age'.*separation": {"treated": lambda f: f["age"] > 60},
    "no finite estimate for 'sex'.*nobody with treated = 1 resembles": {
        "treated": lambda f: f["treated"] * f["sex"]
    },
    "'treated' is missing in": {"treated": lambda f: f["treated"].mask(f["id"] == 3)},
    "Nobody is under observation in 'healthy' and 'ill' at s = 0": {
        "start": lambda f: f["start"] + 9,
        "stop": lambda f: f["stop"] + 9,
    },
}


@pytest.mark.parametrize("message", BAD_DATA)
def test_bad_data_get_a_clear_error(message):
    with pytest.raises(ValueError, match=message):
        adjusted(stays().assign(**BAD_DATA[message]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": "treatd"}, "Did you mean 'treated'"),
        ({"treatment": ["treated"]}, "the name of one column"),
        ({"treatment": "weight"}, "Rename the column 'weight'"),
        ({"levels": [0, 2]}, "Nobody has the level 2 of 'treated'. The levels are 0 and 1"),
        ({"by": "treated"}, "Leave it out of by"),
        ({"by": "copy"}, "For copy = 0, s = 0, from = 'healthy': Nobody has the level 1"),
        ({"among": "treated == 2"}, "Nobody meets the condition"),
        ({"treatment_formula": "age + treated"}, "Leave out the treatment itself"),
        ({"from_state": "ill"}, "Nobody is under observation in 'ill'"),
        ({"truncate": 10}, "truncate is a quantile"),
        ({"quantity": "risk"}, "The choices are"),
        ({"outcome_formula": {"healthy->ill": "agee"}}, "Did you mean 'age'"),
        ({"outcome_formula": {"healthy->ill": "age"}}, "need 'healthy->dead' and 'ill->dead'. Add"),
    ],
)
def test_bad_options_get_a_clear_error(options, message):
    with pytest.raises(ValueError, match=message):
        adjusted(stays().eval("copy = treated").assign(weight=1), **options)


@pytest.mark.filterwarnings("ignore:.*overlap poorly")
@pytest.mark.parametrize("absent", [0, 1])
def test_separation_outside_the_target_population_only_gives_weights_of_zero(absent):
    """Whether the level without any treated is the reference or not."""
    frame = stays().assign(treated=stays()["treated"] * (stays()["sex"] != absent))
    options = {"among": "treated == 1"}
    wanted = adjusted(frame.query("sex != @absent"), treatment_formula="age", **options)
    found = adjusted(frame, **options)
    for name in ("estimate", "se"):
        close(column(found, name), column(wanted, name), 1e-7)
    resampled = adjusted(frame, bootstrap=ms.Bootstrap(8, seed=1), **options)
    assert (resampled.usable_replicates() == 8).all()


def test_poor_overlap_is_a_warning_and_a_rare_treatment_is_not():
    frame = stays().assign(treated=lambda f: 1 * (f["luck"] + (f["age"] - 60) / 3 > 0))
    with pytest.warns(ms.EstimationWarning, match=r"overlap poorly: \d+ subjects"):
        adjusted(frame)
    rare = adjusted(
        stays().assign(treated=lambda f: 1 * (f["id"] % 40 == 0)), treatment_formula="sex"
    )
    assert not any("overlap" in note for note in rare.notes)


def test_late_entrants_are_left_out_until_the_landmark_has_them():
    late = stays().assign(start=lambda f: f["start"].clip(lower=0.5 * (f["id"] % 2)))
    late = late.query("start < stop")
    with pytest.warns(ms.DataWarning, match=r"Left out \d+ subjects who enter after s = 0"):
        found = adjusted(late)
    assert_frame_equal(found.to_frame(), adjusted(stays().query("id % 2 == 0")).to_frame())
    options = {"s": 1, "from_state": "healthy"}
    assert_frame_equal(adjusted(late, **options).to_frame(), adjusted(**options).to_frame())


def test_a_treatment_may_change_before_the_landmark_and_confounders_after_it():
    rows = ms.Histories(stays()).split([1, 3]).to_frame()
    changing = rows.assign(treated=rows["treated"] * (rows["start"] >= 1))
    changing["age"] = changing["age"].mask(changing["start"] >= 3)
    options = {
        "s": 1,
        "from_state": "healthy",
        "outcome_formula": "age",
        "censoring_formula": "age",
    }
    assert_frame_equal(adjusted(changing, **options).to_frame(), adjusted(**options).to_frame())


def test_a_start_that_was_not_asked_for_is_left_out_if_it_cannot_be_compared():
    with pytest.warns(ms.EstimationWarning, match="from = 'ill'.*no rows from that state"):
        result = adjusted(s=0.04)
    assert set(result.to_frame()["from"]) == {"healthy"}


def test_with_a_censoring_model_follow_up_ends_at_a_gap():
    rows = ms.Histories(stays()).split([1, 2]).to_frame()
    gapped = (rows["id"] % 4 == 0) & (rows["start"] >= 1)
    options = {"censoring_formula": "age", "data": {"gaps": "allow"}}
    with pytest.warns(ms.EstimationWarning, match="a gap ends the follow-up"):
        found = adjusted(rows[~gapped | (rows["start"] >= 2)], **options)
    assert_frame_equal(found.to_frame(), adjusted(rows[~gapped], **options).to_frame())


@pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
@pytest.mark.parametrize("models", [{}, {"outcome_formula": "age", "censoring_formula": "sex"}])
def test_whole_curves_and_times_past_follow_up(models):
    whole = adjusted(times=None, inference_times=5, **models).to_frame().dropna()
    times = whole["time"].unique()
    assert times.size == 5
    asked = adjusted(times=[0, *times, 99], **models).to_frame()
    assert_frame_equal(
        asked.query("0 < time < 99").reset_index(drop=True), whole.reset_index(drop=True)
    )
    assert asked.query("time == 0")["estimate"].tolist() == [1, 0, 0] * 2
    assert (asked.query("time == 0")["se"] == 0).all()
    assert asked.query("time == 99")["estimate"].isna().all()


def test_a_saved_result_keeps_all_but_the_weights(tmp_path):
    result = adjusted(outcome_formula="age", censoring_formula="age")
    result.save(tmp_path / "saved")
    loaded = ms.load(tmp_path / "saved")
    for answer in ("to_frame", "balance", "summary"):
        assert_frame_equal(getattr(loaded, answer)(), getattr(result, answer)())
    ratios = [
        ms.contrast(each, reference={"treated": 0}, kind="ratio") for each in (loaded, result)
    ]
    assert_frame_equal(*(each.to_frame() for each in ratios))
    with pytest.raises(ValueError, match="no subject's weights"):
        loaded.weights()
    assert (tmp_path / "saved").stat().st_size < 8 * 600  # less than a number for each subject


def test_plots():
    result = adjusted(by="smoker")
    assert len(result.plot().figure.axes) == 3
    panels = result.plot(kind="balance").figure.axes
    assert [panel.get_title("left") for panel in panels] == [
        f"smoker = {k}, treated = 1" for k in (0, 1)
    ]
    close(panels[1].lines[-1].get_xdata(), result.balance()["after"][2:])
    with pytest.raises(ValueError, match="no terms"):
        adjusted(treatment_formula="1").plot(kind="balance")


def test_the_command(tmp_path):
    stays().to_parquet(tmp_path / "stays.parquet")
    words = ["adjusted", tmp_path / "stays.parquet", "--treatment", "treated", "--times", "2,5"]
    words += ["--treatment-formula", "age + sex"]
    files = ["--balance", tmp_path / "balance.csv", "--balance-plot", tmp_path / "balance.png"]
    done = run(*words, "--reference", "0", "--contrast", "ratio", *files)
    wanted = ms.contrast(adjusted(), reference={"treated": 0}, kind="ratio")
    close(pd.read_csv(io.StringIO(done.stdout))["se"], column(wanted, "se"))
    close(pd.read_csv(tmp_path / "balance.csv")["after"], adjusted().balance()["after"])
    assert (tmp_path / "balance.png").exists()
    assert "effective_size" in done.stderr
    assert "Nobody has the level '3'" in run(*words, "--reference", "3", code=1).stderr
    assert "needs --reference" in run(*words, "--contrast", "ratio", code=2).stderr

    words += ["--outcome-formula", "age"]
    done = run(*words, "--outcome-formula", "ill->dead: sex")
    formulas = {"healthy->ill": "age", "healthy->dead": "age", "ill->dead": "sex"}
    wanted = adjusted(outcome_formula=formulas)
    close(pd.read_csv(io.StringIO(done.stdout))["estimate"], column(wanted))
    assert "one common" in run(*words, "--outcome-formula", "sex", code=2).stderr


PLAN = """
[input]
path = "registry.parquet"
[[analysis]]
name = "risks"
function = "adjusted_probabilities"
treatment = "smoker"
treatment_formula = "age + sex"
outcome_formula = "age"
among = "{among}"
times = [5]
[[analysis.then]]
function = "balance"
[[analysis.then]]
function = "contrast"
reference = {{smoker = 0}}
"""


def test_a_plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("msengine.batch.jobs._picture", lambda _: None)
    run("run", planned(tmp_path, PLAN.format(among="smoker == 1"), n=600))
    wanted = adjusted(treatment="smoker", outcome_formula="age", among="smoker == 1", times=5)
    tables = tmp_path / "plan-results" / "tables"
    close(pd.read_parquet(tables / "risks.balance.parquet")["after"], wanted.balance()["after"])
    difference = ms.contrast(wanted, reference={"smoker": 0})
    close(pd.read_parquet(tables / "risks.contrast.parquet")["se"], column(difference, "se"))
    refused = run("run", planned(tmp_path, PLAN.format(among="age.to_csv('x') == 1")), code=1)
    assert "to_csv" in refused.stderr
    assert not list(tmp_path.glob("x"))
