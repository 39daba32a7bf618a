import errno
import hashlib
import json
import os
import subprocess
import sys
import time
from html.parser import HTMLParser

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from commands import PLAN, planned, run, tables_in
from msengine.batch import catalogue
from msengine.batch.faults import PlanError
from msengine.batch.plan import read_plan
from msengine.batch.subgroups import load_data
from msengine.inference import resampling
from saved_examples import visits


def table(folder, name):
    return pd.read_parquet(folder / "plan-results" / "tables" / f"{name}.parquet")


def test_tables_models_plots_and_record(tmp_path):
    run("run", planned(tmp_path))
    out = tmp_path / "plan-results"
    south = ms.read(tmp_path / "registry.parquet").subset("region == 'south'")
    wanted = ms.transition_probabilities(
        south, s=[0, 2], times=[4.0, 6, 8], by="region", bootstrap=ms.Bootstrap(48, seed=7)
    ).to_frame()
    assert_frame_equal(
        table(tmp_path, "curves")[len(wanted) :].reset_index(drop=True), wanted, check_exact=True
    )
    text = pd.read_csv(out / "tables/hazards.predict.csv", engine="pyarrow")
    assert_frame_equal(text, table(tmp_path, "hazards.predict"), check_exact=True)
    model = ms.load(out / "models/hazards/002-region-south.msengine")
    assert_frame_equal(model.to_frame(), ms.cox(south, "age + sex").to_frame())
    assert len(list(out.glob("plots/*/*.png"))) == 6
    record = json.loads((out / "record.json").read_text())
    assert (
        record["input"]["sha256"]
        == hashlib.sha256((tmp_path / "registry.parquet").read_bytes()).hexdigest()
    )
    assert (record["seed"], record["status"], record["versions"]["msengine"]) == (
        7,
        "finished",
        ms.__version__,
    )


AGAINST_POPULATION = 'life_table = "rates.csv"\nage = "years"\n'
EVERY_ANALYSIS = {
    **dict.fromkeys(("transition_probabilities", "prevalence", "time_in_state"), "times = [5]"),
    **dict.fromkeys(
        ("mean_events", "nelson_aalen", "smoothed_hazards", "gap_times"), "times = [5]"
    ),
    **dict.fromkeys(("pseudo_values", "state_counts"), "times = [5]"),
    **dict.fromkeys(("occurrence_exposure", "person_time"), "breaks = [5]"),
    "baseline_table": 'by = "sex"\nmedians = ["bmi"]',
    "ever_visited": 'state = "ill"\ns = [0, 2]\ntimes = [5]',
    "time_to_state": "quantiles = [0.1, 0.25]",
    "state_occupation": 's = [0, 2]\ntimes = [5]\nvariance = "none"',
    "logrank": 'by = "sex"\ngroups = "region"',
    "markov_test": "bootstrap = {n_resamples = 30, kind = 'multiplier'}",
    "direct_regression": """formula = "sex"\ntransition = "healthy->dead"\ntimes = [5, 8]
        [[analysis.then]]\nfunction = "standardize"\nvalues = {sex = [0, 1]}
        [[analysis.then]]\nfunction = "contrast"\nof = "standardize"\nreference = {sex = 0}""",
    "pseudo_regression": 'formula = "sex"\nstate = ["ill", "dead"]\ntimes = [5]',
    "cox": 'formula = "bmi"\nsplines = {bmi = {df = 3}}\n[[analysis.then]]\nfunction = "smoothing"',
    "additive": 'formula = "sex"\ntimes = [5]',
    "poisson": """formula = "sex"\nsplines = {years = 3}
        [[analysis.then]]\nfunction = "simulate_counts"\nnewdata = "profiles.csv"
        n = 100\ntimes = [5]""",
    "adjusted_probabilities": 'treatment = "smoker"\ntreatment_formula = "sex"\ntimes = [5]',
    "parametric": 'formula = "sex"',
    "fine_gray": 'formula = "sex"\ntransition = "healthy->ill"',
    "gray_test": 'by = "sex"\ntransition = "healthy->ill"',
    "standardized_rates": 'standard = "who"\nage = "years"\nages = [50, 70]',
    "standardized_ratios": AGAINST_POPULATION,
    "excess_hazards": AGAINST_POPULATION + 'formula = "sex"',
    **dict.fromkeys(
        ("expected_survival", "net_survival", "life_years_lost"), AGAINST_POPULATION + "times = [5]"
    ),
}


def test_every_analysis_of_the_library(tmp_path, monkeypatch):
    monkeypatch.setattr("msengine.batch.jobs._picture", lambda _: None)  # They take the most time.
    assert set(EVERY_ANALYSIS) == set(catalogue.ON_HISTORIES)
    text = PLAN[: PLAN.index("[[")] + '[[prepare]]\nfunction = "subset"\ncondition = "age > 45"\n'
    text += '[[prepare]]\nfunction = "add_scale"\nname = "years"\nat_entry = "age"\n'
    text += "".join(
        f'[[analysis]]\nfunction = "{name}"\n{own}\n' for name, own in EVERY_ANALYSIS.items()
    )
    (tmp_path / "profiles.csv").write_text("sex,years\n1,60\n")
    rates = "".join(f"{age},{1e-4 * 1.07**age:.5f}\n" for age in range(111))
    (tmp_path / "rates.csv").write_text(f"age,rate\n{rates}")
    run("run", planned(tmp_path, text, n=400))
    assert len(tables_in(tmp_path / "plan-results")) == 2 * (len(EVERY_ANALYSIS) + 4)
    assert table(tmp_path, "state_occupation")["s"].unique().tolist() == [0, 2]
    assert len(table(tmp_path, "logrank")) == 6


def test_visits_and_histories_on_disk(tmp_path):
    text = '[input]\npath = "registry.parquet"\n{}\n[[analysis]]\nname = "it"\nby = "sex"\n{}'
    arrows = ["healthy->ill", "healthy->dead", "ill->dead"]
    panel = text.format(
        'layout = "visits"\nexact = "dead"', f'function = "panel"\ntransitions = {arrows}'
    )
    run("run", planned(tmp_path, panel, change=lambda _: visits().to_frame()))
    assert_frame_equal(
        table(tmp_path, "it"), ms.panel(visits(), transitions=arrows, by="sex").to_frame()
    )
    run(
        "run",
        planned(
            tmp_path,
            text.format(
                "partitioned = true\npart_rows = 500", 'function = "nelson_aalen"\ntimes = [5]'
            ),
        ),
    )
    wanted = ms.nelson_aalen(ms.read(tmp_path / "registry.parquet"), times=[5], by="sex")
    assert_frame_equal(table(tmp_path, "it"), wanted.to_frame())


@pytest.mark.parametrize(
    ("changes", "messages"),
    [
        (
            {
                "bootstrap = 48": "botstrap = 48\nmethod = 'landmarc'",
                "seed": "sed",
                '"predict"': '"plot"',
            },
            [
                "4 faults",
                "Did you mean 'bootstrap'",
                "Did you mean 'landmark'",
                "Did you mean 'seed'",
                "'plot' is not",
            ],
        ),
        (
            {"age + sex": "age + sexx", "s = [0, 2]": "from_state = 'il'"},
            ["Did you mean 'sex'", "no state 'il'"],
        ),
        ({"age = 60, ": ""}, ["hazards.predict: The new data lack 'age'"]),
        ({'by = "region"': 'by = "regio"'}, ["no column 'regio'"]),
        ({"age + sex": "I(__import__('os').getcwd())"}, ["is not allowed"]),
        (
            {"[[analysis]]": "[[prepare]]\nfunction = 'subset'\ncondition = '@pd'\n[[analysis]]"},
            ["not a valid"],
        ),
        ({'"curves"': '"../curves"'}, ["names files"]),
        ({'"curves"': '"Hazards"'}, ["comes twice"]),
        ({"registry.parquet": "nothing.csv"}, ["There is no file"]),
        ({"seed = 7": "version = 3"}, ["reads up to 2"]),
        ({"seed = 7": "seed 7"}, ["not TOML", "line 2"]),
    ],
)
def test_the_whole_plan_is_checked_before_any_work(tmp_path, changes, messages):
    text = PLAN
    for old, new in changes.items():
        text = text.replace(old, new)
    said = run("run", planned(tmp_path, text), code=1).stderr
    assert all(message in said for message in messages), said
    assert not (tmp_path / "plan-results").exists()


@pytest.mark.slow
def test_one_failing_group_does_not_lose_the_others(tmp_path):
    def without_one_age(frame):
        return frame.assign(age=frame["age"].mask(frame["id"] == 2))

    plan = planned(tmp_path, change=without_one_age)
    assert "region = 'north'): FAILED. hazards: 'age' is missing" in run("run", plan, code=3).stderr
    assert table(tmp_path, "hazards")["region"].unique().tolist() == ["south"]
    assert table(tmp_path, "curves")["region"].nunique() == 2
    (failure,) = json.loads((tmp_path / "plan-results/record.json").read_text())["failures"]
    assert failure["group"] == {"region": "north"}
    assert "hazards: 1 of 2 already done" in run("run", plan, code=3).stderr


@pytest.mark.slow
def test_a_changed_input_or_plan_is_noticed(tmp_path):
    run("run", planned(tmp_path))
    said = run("run", planned(tmp_path, PLAN.replace('"hazards"', '"ratios"'))).stderr
    assert "the plan" in said
    assert "curves: 2 of 2 already done" in said
    assert not list(tmp_path.rglob("hazards*"))
    before = table(tmp_path, "curves")
    said = run("run", planned(tmp_path, n=800)).stderr
    assert "the input" in said
    assert "already done" not in said
    assert not before.equals(table(tmp_path, "curves"))


@pytest.mark.slow
@pytest.mark.parametrize("room", [3, 11, 15])
def test_after_a_full_disk_the_run_resumes_to_the_same_bytes(tmp_path, monkeypatch, room):
    monkeypatch.setattr("msengine.batch.jobs._picture", lambda _: None)
    plan, writes, batches, draw = planned(tmp_path), [], [], resampling.draw
    run("run", plan, "--out", tmp_path / "whole")

    def fill_up(_):
        writes.append(1)
        if len(writes) > room:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        assert "same command resumes" in run("run", plan, code=1).stderr
    assert not list(tmp_path.rglob("*.unfinished"))
    monkeypatch.setattr(resampling, "draw", lambda *a: batches.append(a[0].n_resamples) or draw(*a))
    run("run", plan)
    assert batches.count(48) == (4 if room == 3 else 0)
    assert tables_in(tmp_path / "plan-results") == tables_in(tmp_path / "whole")


@pytest.mark.slow
def test_after_a_kill_the_run_resumes_to_the_same_bytes(tmp_path):
    plan, out = planned(tmp_path, PLAN.replace("= 48", "= 3000")), tmp_path / "plan-results"
    run("run", plan, "--out", tmp_path / "whole")
    with subprocess.Popen(
        [sys.executable, "-m", "msengine", "run", plan], stderr=subprocess.DEVNULL
    ) as child:
        while child.poll() is None and len(list(out.glob("progress/*/1.batches/*.npz"))) < 2:
            time.sleep(0.002)
        child.kill()
    assert not (out / "report.html").exists()
    for batch in list(out.glob("progress/*/1.batches/*.npz"))[:1]:
        batch.write_bytes(batch.read_bytes()[:200])
    assert "already done" in run("run", plan).stderr
    assert tables_in(out) == tables_in(tmp_path / "whole")


@pytest.mark.slow
def test_labels_stay_text(tmp_path):
    labels = ("<script>alert(1)</script>", '=HYPERLINK("x")', r"$\nosuch$", "../../up")

    def renamed(frame):
        return frame.replace({"from": {"ill": "@<b>$ill^$"}, "to": {"ill": "@<b>$ill^$"}})

    text = 'title = "<i>T</i>"' + PLAN[: PLAN.index('[[analysis]]\nname = "hazards"')]
    run("run", planned(tmp_path, text, regions=labels, change=renamed))
    out, tags, words = tmp_path / "plan-results", [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = words.append
    parser.feed((out / "report.html").read_text(encoding="utf-8"))
    assert not {"script", "b", "i", "link"} & {tag for tag, _ in tags}
    assert all(own["src"].startswith("data:") for _, own in tags if "src" in own)
    assert all(label in "".join(words) for label in labels)
    text = pd.read_csv(out / "tables/curves.csv")
    assert {"'" + labels[1], labels[0]} < set(text["region"])
    assert "'@<b>$ill^$" in set(text["to"])
    assert set(table(tmp_path, "curves")["region"]) == set(labels)
    assert len(list(out.glob("plots/curves/*.png"))) == 4


def with_condition(condition):
    return f'{PLAN}[[prepare]]\nfunction = "subset"\ncondition = {json.dumps(condition)}\n'


@pytest.mark.parametrize(
    "name", ["mother's age", 'height (")', "in\\out", "ends in \\", "'a' #\"b\"", "' + open(1) + '"]
)
def test_a_condition_in_a_plan_takes_any_name_in_backquotes(tmp_path, name):
    text = with_condition(f"`{name}` > 60 and region == 'north' and `{name}` < 70")
    file = planned(tmp_path, text, n=50, change=lambda frame: frame.assign(**{name: frame["age"]}))
    everyone = pd.read_parquet(tmp_path / "registry.parquet")
    wanted = everyone[everyone["age"].between(60, 70) & (everyone["region"] == "north")]
    assert set(load_data(read_plan(file), None).to_frame()["id"]) == set(wanted["id"]) != set()


@pytest.mark.parametrize(
    "condition",
    [
        "`a'` + age.to_csv() + `'`",
        '`a"` + age.to_csv() + `"`',
        "`a\\` + age.to_csv() + `b`",
        "'`' + age.to_csv() + '`'",
        "'\\'`' + age.to_csv() + '`'",
        "`a'`.to_csv()",
        "`a'`(1)",
        "`age > 1",
    ],
)
def test_quotes_in_a_name_hide_nothing_from_the_check_of_a_condition(tmp_path, condition):
    with pytest.raises(PlanError, match=r"not allowed|not a valid"):
        read_plan(planned(tmp_path, with_condition(condition), n=50))
