"""What numbers, terms, profiles and times are called, and how labels reach every result."""

import inspect
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from commands import planned, run
from helpers import close
from msengine.data.naming import Naming
from msengine.results.report import Report, naming_of, readable

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
ILL = "healthy->ill"
TIMES = "\N{MULTIPLICATION SIGN}"


@cache
def plain():
    frame = ms.simulate_registry(600, seed=1).to_frame()
    number = frame["id"]
    frame["grade"] = 2 + number % 2
    frame["tall"] = number % 3 == 0
    frame["a:b"] = np.array(["x]:y", "u", "v[T.w]"])[number % 5 % 3]
    frame["band"] = pd.cut(frame["age"], [-np.inf, 50, 70, np.inf], right=False)
    return ms.Histories(frame)


def labelled():
    return plain().label(
        columns={"age": "Age", "sex": "Sex"},
        levels={"sex": {0: "female", 1: "male"}},
        states={"ill": "Diagnosed"},
        time_unit="years",
    )


def terms(model):
    return model.table().to_frame()["Term"].tolist()


BANDS = ["under 50 (reference)", "50 to 70 against under 50", "70 and over against under 50"]
TERMS = {
    "C(grade)": ["grade: 2 (reference)", "grade: 3 against 2"],
    "C(grade, contr.treatment(3))": ["grade: 3 (reference)", "grade: 2 against 3"],
    "tall": ["tall: no (reference)", "tall: yes against no"],
    "C(tall)": ["tall: no (reference)", "tall: yes against no"],
    "smoker": ["smoker: 0 (reference)", "smoker: 1 against 0"],
    "sex:age": [f"(Sex: male against female) {TIMES} Age"],
    "I(age > 60)": ["Age > 60: no (reference)", "Age > 60: yes against no"],
    "I(age / 10) + I(age**2)": ["Age, per 10", "Age, squared"],
    "np.log(age) + scale(bmi)": ["log(Age)", "bmi, per standard deviation"],
    "bs(age, df=3)": [f"Age, spline term {k}" for k in (1, 2, 3)],
    "`a:b`": ["a:b: u (reference)", "a:b: v[T.w] against u", "a:b: x]:y against u"],
    "band": [f"band: {words}" for words in BANDS],
    "C(np.digitize(age, [50, 70]))": [f"Age: {words}" for words in BANDS],
}


@pytest.mark.parametrize("formula", TERMS)
def test_terms_read_as_words_also_after_saving(formula, tmp_path):
    model = ms.cox(labelled(), formula, transitions=ILL)
    assert terms(model) == TERMS[formula]
    model.save(tmp_path / "model")
    assert repr(ms.load(tmp_path / "model")) == repr(model)


def test_models_of_the_last_release_read_as_words():
    model = ms.load(Path(__file__).parents[1] / "saved/1/cox_bootstrap.msengine")
    assert "place: south against north" in repr(model)
    relabelled = model.label(columns={"place": "Region"}, levels={"place": {"north": "N"}})
    assert "Region: N (reference)" in relabelled._repr_html_()
    assert "Region" not in repr(model)


def direct(link):
    return lambda h, formula: ms.direct_regression(h, formula, transition=ILL, times=5, link=link)


RATIOS = [
    ("Hazard ratio", ms.cox),
    ("Rate ratio", ms.poisson),
    ("Hazard ratio", lambda h, formula: ms.parametric(h, formula, family="weibull")),
    ("Odds ratio", direct("logit")),
    ("Risk ratio", direct("log")),
    ("Subdistribution hazard ratio", direct("cloglog")),
]


@pytest.mark.parametrize(("name", "fit"), RATIOS)
def test_models_show_ratios_and_keep_their_logs(name, fit):
    model = fit(labelled(), "sex")
    assert name in repr(model)
    assert name in model._repr_html_()
    assert f"{name} (95% CI)" in model.table().to_frame()
    assert_frame_equal(model.to_frame(), fit(plain(), "sex").to_frame())
    limits = ["estimate", "lower", "upper"]
    logs = model.to_frame().query("term == 'sex'")[limits]
    close(readable(model).query("term == 'sex'")[limits], np.exp(logs))


def test_other_links_are_not_exponentiated_and_selections_keep_their_scale():
    model = direct("identity")(plain(), "sex")
    assert naming_of(model).estimate == "Risk difference"
    assert_frame_equal(readable(model), model.to_frame())
    assert "Odds ratio" in repr(direct("logit")(plain(), "sex").select(term="sex"))


def test_the_heading_has_the_level_of_confidence():
    model = ms.cox(plain(), "sex", confidence_level=0.9)
    assert "Hazard ratio (90% CI)" in repr(model)


def test_a_model_without_ratios_shows_its_coefficients():
    model = ms.poisson(plain().add_scale("age", at_entry="age"), "1", breaks={"age": [50, 70]})
    assert "Coefficient of the log rate" in repr(model)
    assert "age: 70 and over against under 50" in repr(model)
    assert "inf]" not in repr(model)


def test_profiles_read_by_their_values_and_never_by_other_columns():
    people = pd.DataFrame({"age": 60, "sex": [0, 1], "patient": ["P7", "P8"]})
    risks = ms.cox(labelled(), "age + sex").predict(people, times=5, from_state="healthy")
    assert "Sex = male" in repr(risks)
    assert "Predicted at Age = 60." in repr(risks)
    assert "P7" not in repr(naming_of(risks))
    assert set(risks.to_frame()["profile"]) == {0, 1}
    difference = ms.contrast(risks, reference={"profile": 0})
    assert repr(difference).startswith("Difference against Sex = female")
    assert naming_of(difference).estimate == "Difference in probability"


def test_profiles_that_differ_in_their_stratum_or_not_at_all_are_told_apart():
    people = pd.DataFrame({"age": 60, "sex": [0, 1, 1]})
    naming = naming_of(ms.cox(plain(), "age", strata="sex").predict(people, times=5))
    names = [naming.value("profile", row) for row in range(3)]
    assert names == ["sex = 0", "sex = 1 (profile 1)", "sex = 1 (profile 2)"]


def test_units_reach_times_durations_and_rates():
    h = labelled().subset("age > 40").split([2])
    means = ms.time_in_state(h, times=5, by="sex")
    assert naming_of(means).axis == "Time (years)"
    assert "Mean time (years; 95% CI)" in means.table().to_frame()
    ratio = ms.contrast(means, reference={"sex": 0}, kind="ratio")
    assert naming_of(ratio).estimate == "Ratio of mean time"
    assert Naming(naming_of(means).labels, "Rate").estimate == "Rate (per year)"
    on_age = h.add_scale("age", at_entry="age").on_scale("age")
    assert naming_of(ms.nelson_aalen(on_age, times=70)).axis == "Age (years)"


def test_dates_bring_their_unit(tmp_path):
    frame = pd.DataFrame({"id": [1, 2], "in": "2020-01-01", "out": "2021-01-01"})
    frame["died"] = ["2020-06-01", None]
    frame.to_csv(tmp_path / "dates.csv", index=False)
    options = {"entry": "in", "exit": "out", "events": {"dead": "died"}, "initial": "alive"}
    h = ms.read(tmp_path / "dates.csv", layout="wide", origin="entry", unit="days", **options)
    assert naming_of(ms.nelson_aalen(h)).axis == "Time (days)"
    dated = frame.astype(dict.fromkeys(["in", "out", "died"], "datetime64[s]"))
    assert "Time (years)" in repr(ms.nelson_aalen(ms.Histories.from_dates(dated, **options)))


def test_bands_of_a_scale_read_as_words_and_keep_their_values():
    h = plain().add_scale("age", at_entry="age")
    frame = ms.person_time(h, {"age": [50, 70]})
    assert frame["age"][0] == -np.inf
    shown = ms.format_table(frame, h).to_frame()["age"].tolist()
    assert shown[1:4] == ["under 50", "50 to 70", "70 and over"]
    by_cut = ms.nelson_aalen(plain(), by="band", times=5)
    assert "under 50" in repr(by_cut)
    assert Naming().value("x", pd.Interval(-np.inf, 50.0)) == "up to 50"


def test_whatever_makes_a_result_from_data_or_from_a_result_hands_on_the_labels():
    public = [getattr(ms, name) for name in ms.__all__]
    classes = [thing for thing in public if inspect.isclass(thing)]
    reports = "|".join(kind.__name__ for kind in classes if issubclass(kind, Report))
    functions = [thing for thing in public if inspect.isfunction(thing)]
    functions += [
        method
        for kind in classes
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_")
    ]
    makers = [
        function
        for function in functions
        if re.search(rf"\b({reports})\b", str(inspect.signature(function).return_annotation))
    ]
    assert len(makers) > 50
    makers.remove(ms.export)  # It takes the labels of its result itself, and only the safe ones.
    assert [each.__qualname__ for each in makers if not hasattr(each, "__wrapped__")] == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"agee": "Age"}}, "Did you mean 'age'"),
        ({"columns": {"age": 3}}, "must be some text"),
        ({"columns": ["age"]}, "as a dict"),
        ({"levels": {"sex": {"F": "female"}}}, "none of the levels 'F'"),
        ({"levels": {"sex": {0: "a", 1: "a"}}}, "could not be told apart"),
        ({"states": {"il": "Ill"}}, "Did you mean 'ill'"),
        ({"time_unit": 365}, "a word such as"),
    ],
)
def test_faulty_labels_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        plain().label(**options)


PLAN = """
[input]
path = "registry.parquet"
[labels]
time_unit = "years"
levels.sex = {0 = "female", 1 = "%s"}
[[analysis]]
function = "cox"
formula = "sex"
by = "region"
save = true
"""


def test_a_plan_labels_its_models_anew_when_the_labels_change(tmp_path):
    for word in ("male", "men"):
        run("run", planned(tmp_path, PLAN % word, n=300))
        saved = next((tmp_path / "plan-results/models/cox").iterdir())
        assert f"sex: {word} against female" in repr(ms.load(saved))
    faulty = planned(tmp_path, PLAN.replace("levels.sex", "levels.sexx") % "male", n=300)
    assert "labels: There is no column 'sexx'" in run("run", faulty, code=1).stderr


def test_a_command_shows_ratios_and_writes_their_logs(tmp_path):
    ms.simulate_registry(300, seed=1).to_frame().to_csv(tmp_path / "h.csv", index=False)
    labels = ["--label", "sex=Sex", "--label-level", "sex:1=male", "--label-level", "sex:0=female"]
    command = ["cox", tmp_path / "h.csv", "--formula", "sex", *labels]
    outcome = run(*command, "--label-state", "ill=Diagnosed", "--table", tmp_path / "t.md")
    assert outcome.stdout.startswith(
        "from,to,term,estimate,se,lower,upper,p_value\nhealthy,ill,sex"
    )
    assert "'estimate' is the log hazard ratio" in outcome.stderr
    for text in (outcome.stderr, (tmp_path / "t.md").read_text(encoding="utf-8")):
        assert "Sex: male against female" in text
        assert "Diagnosed" in text
    assert "COLUMN:VALUE=TEXT" in run(*command, "--label-level", "sex=1", code=2).stderr
    assert "must end in" in run(*command, "--table", tmp_path / "t.csv", code=1).stderr


def test_a_profile_on_a_banded_scale_reads_by_its_own_value():
    h = plain().add_scale("age", at_entry="age")
    model = ms.poisson(h, "1", breaks={"age": [50, 70]})
    risks = model.predict(pd.DataFrame({"age": [55, 75]}), times=1)
    assert naming_of(risks).value("profile", 0) == "age = 55"


def test_standardised_ratios_read_by_their_bands():
    h = plain().add_scale("age", at_entry="age")
    table = ms.LifeTable(pd.DataFrame({"age": [0], "rate": [0.02]}), period=None)
    ratios = ms.standardized_ratios(h, table, breaks={"age": [50, 70]})
    assert ratios.table().to_frame()["age"].tolist() == ["under 50", "50 to 70", "70 and over"]
    assert "-inf" not in repr(ratios)
