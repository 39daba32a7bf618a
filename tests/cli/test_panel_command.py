"""`msengine panel` and plans give what `ms.panel` does."""

import io

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from commands import run

RATES = {"well->ill": 0.2, "well->dead": 0.05, "ill->dead": 0.3}
MOVES = ("--transitions", ",".join(RATES))
SEEN = {"exact": "dead", "sets": {"any living state": ["well", "ill"]}}
SEEN_FLAGS = ("--exact", "dead", "--sets", "any living state=well,ill")
PEOPLE = pd.DataFrame({"x": [0, 1]}, index=[1, 2])  # A file numbers its profiles from 1.


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("panel")
    lives = ms.MarkovProcess(RATES).simulate_population(
        PEOPLE, n=2000, births=(0, 5), until=10, seed=1
    )
    samples = {
        "visits": ms.sample_cohort(lives, date=5, state="well", n=400, visit_every=1, seed=1),
        "cohort": ms.sample_cohort(lives, date=5, state="ill", n=200, seed=1),
        "survey": ms.sample_survey(lives, date=5, n=400, seed=1),
    }
    for name, sample in samples.items():
        frame = sample.to_frame().eval("w = 1 + id % 3").eval("site = id % 31")
        frame.to_csv(folder / f"{name}.csv", index=False)
    PEOPLE.to_csv(folder / "people.csv", index=False)
    (folder / "deaths.csv").write_text("age,rate\n0,0.05\n")
    return folder


def assert_prints(outcome, result):
    assert_frame_equal(
        pd.read_csv(io.StringIO(outcome.stdout)), result.to_frame(), check_dtype=False
    )


def weighted_model(folder, formula="x", **options):
    visits = ms.read(folder / "visits.csv", layout="visits", weights="w", cluster="site", **SEEN)
    return ms.panel(visits, formula, transitions=list(RATES), **options)


def command(folder, *flags, code=0):
    design = ("--weights", "w", "--cluster", "site")
    return run("panel", folder / "visits.csv", *MOVES, *SEEN_FLAGS, *design, *flags, code=code)


def test_coefficients_with_labels_and_files(folder):
    outcome = command(
        folder,
        *("--formula", "x", "--formula", "well->dead: 1", "--shared", "x"),
        *("--breaks", "well->ill: 4,6", "--birth", "birth", "--label", "x=Exposed"),
        *(
            "--table",
            folder / "table.md",
            "--save",
            folder / "model",
            "--plot",
            folder / "plot.png",
        ),
    )
    formulas = {"well->ill": "x", "ill->dead": "x"}
    model = weighted_model(folder, formulas, shared="x", breaks={"well->ill": [4, 6]})
    assert_prints(outcome, model)
    assert_frame_equal(ms.load(folder / "model").to_frame(), model.to_frame())
    assert "corrected for the number of clusters" in outcome.stderr
    assert "Exposed" in (folder / "table.md").read_text(encoding="utf-8")
    assert (folder / "plot.png").stat().st_size > 5000


def test_predictions_with_a_bootstrap(folder):
    outcome = command(
        folder,
        *("--formula", "x", "--predict", folder / "people.csv", "--times", "3,5", "--s", "1"),
        *("--from-state", "ill", "--bootstrap", "4", "--seed", "1"),
    )
    model = weighted_model(folder, bootstrap=ms.Bootstrap(4, seed=1))
    assert_prints(outcome, model.predict(PEOPLE, times=[3, 5], s=1, from_state="ill"))


def test_an_export_withholds_what_rests_on_few(folder):
    table = pd.read_csv(io.StringIO(command(folder, "--export", "100").stdout))
    assert table.set_index(["from", "to"])["estimate"].notna().to_dict() == {
        ("well", "ill"): True,
        ("well", "dead"): False,
        ("ill", "dead"): False,
    }


def test_a_cohort_with_a_life_table(folder):
    outcome = run(
        *("panel", folder / "cohort.csv", *MOVES, *SEEN_FLAGS, "--formula", "x"),
        *("--layout", "cohort", "--initial-state", "well", "--onsets", "ill=onset_ill"),
        *("--life-table", folder / "deaths.csv", "--life-table-transition", "well->dead"),
    )
    cohort = ms.read(
        folder / "cohort.csv",
        layout="cohort",
        initial_state="well",
        onsets={"ill": "onset_ill"},
        **SEEN,
    )
    table = ms.LifeTable(folder / "deaths.csv", transition="well->dead")
    assert_prints(outcome, ms.panel(cohort, "x", transitions=list(RATES), life_table=table))


def test_a_survey_by_group_with_rates_by_period(folder):
    outcome = run(
        *("panel", folder / "survey.csv", "--transitions", "well->ill,ill->dead", "--by", "x"),
        *("--layout", "survey", "--initial-state", "well", "--among", "well,ill"),
        *("--birth", "birth", "--period-breaks", "well->ill: 3"),
        *("--life-table", folder / "deaths.csv", "--life-table-transition", "ill->dead"),
    )
    model = ms.panel(
        ms.read(folder / "survey.csv", layout="survey", initial_state="well", birth="birth"),
        transitions=["well->ill", "ill->dead"],
        period_breaks=[3],
        life_table=ms.LifeTable(folder / "deaths.csv", transition="ill->dead"),
        by="x",
    )
    assert_prints(outcome, model)


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--times", "5"], 2, "only with --predict"),
        (["--among", "ill"], 2, "--among does not go with --layout visits"),
        (["--layout", "cohort"], 2, "needs --initial-state"),
        (["--sets", "alive"], 2, "--sets takes LABEL=STATE,STATE"),
        (["--breaks", "soon"], 2, "soon"),
        (["--life-table-by", "sex"], 2, "needs both --life-table and"),
        (["--period-breaks", "7"], 1, "--birth"),
        (["--time-column", "day"], 1, "--time-column"),
    ],
)
def test_mistakes_are_named_by_their_flags(folder, flags, code, message):
    assert message in command(folder, *flags, code=code).stderr


def test_faulty_profiles_are_found_before_the_bootstrap(folder):
    flags = ("--predict", folder / "deaths.csv", "--times", "5", "--bootstrap", "1000000")
    assert "'x'" in command(folder, "--formula", "x", *flags, code=1).stderr


def test_a_plan_takes_weights_and_clusters_and_simulates(folder):
    (folder / "plan.toml").write_text(f"""
[input]
path = "visits.csv"
layout = "visits"
exact = "dead"
sets = {{"any living state" = ["well", "ill"]}}
weights = "w"
cluster = "site"
[[analysis]]
name = "fit"
function = "panel"
formula = "x"
transitions = {list(RATES)}
[[analysis.then]]
function = "simulate_counts"
newdata = [{{x = 0}}, {{x = 1}}]
n = 1000
times = [5]
seed = 1
""")
    run("run", folder / "plan.toml", "--out", folder / "out")
    model = weighted_model(folder)
    counts = ms.simulate_counts(model, PEOPLE, n=1000, times=[5], seed=1)
    for name, result in {"fit": model, "fit.simulate_counts": counts}.items():
        table = pd.read_csv(folder / "out" / "tables" / f"{name}.csv")
        assert_frame_equal(table, result.to_frame(), check_dtype=False)
