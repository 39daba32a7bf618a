"""Lives from panel models and known processes, against what those predict."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms
from helpers import close, column, quietly

RATES = {
    "well->ill": ms.Piecewise([50], [0.005, 0.02]),
    "ill->well": 0.05,
    "well->dead": ms.Piecewise([1950.1, 1980.7], [0.02, 0.01, 0.005], time_scale="period"),
    "ill->dead": 0.03,
}
PROCESS = ms.MarkovProcess(RATES, rate_ratios={"x": {"well->ill": 1.5, "ill->dead": 2}})
PEOPLE = pd.DataFrame({"x": [0, 1, 1], "birth": [1905.3, 1921.7, 1940.1], "g": ["b", "a", "b"]})


@cache
def fitted(by=None):
    """With a life table by g, bands of age, and the visits of a cohort."""
    kinds = pd.DataFrame({"x": [0, 1, 0, 1], "g": list("aabb")})
    lives = PROCESS.simulate_population(kinds, n=4000, births=(1900, 1940), until=2000, seed=1)
    frame = ms.sample_cohort(lives, date=1945, state="well", visit_every=5, seed=1).to_frame()
    visits = ms.Visits(
        frame, exact="dead", sets={"any living state": ["well", "ill"]}, birth="birth"
    )
    table = pd.MultiIndex.from_product([list("ab"), [0, 45, 60], [1900, 1970]]).to_frame(
        index=False, name=["g", "age", "period"]
    )
    mortality = ms.LifeTable(
        table.assign(rate=np.linspace(0.005, 0.02, 12)), transition="well->dead", by="g"
    )
    return ms.panel(
        visits,
        {"well->ill": "x"},
        transitions=list(RATES),
        breaks=[50],
        life_table=mortality,
        by=by,
    )


def assert_follows(counts, predicted):
    wanted = predicted["estimate"].to_numpy()
    noise = np.sqrt(wanted * (1 - wanted) / 20_000)
    assert np.abs((column(counts) - wanted) / noise).max() < 4


@pytest.mark.parametrize("model", [lambda: PROCESS, fitted, lambda: fitted("g")])
@pytest.mark.parametrize("start", [{"s": 0, "from_state": "well"}, {"s": 42, "from_state": "ill"}])
def test_lives_follow_the_predicted_probabilities(model, start):
    asked = start | {"times": [48, 55, 80]}
    counts = ms.simulate_counts(model(), PEOPLE, n=60_000, seed=1, **asked)
    predicted = model().predict(PEOPLE, **asked).to_frame().sort_values("profile", kind="stable")
    if "g" in predicted:  # Each profile follows its own group.
        predicted = predicted[predicted["g"] == predicted["profile"].map(PEOPLE["g"])]
    assert_follows(counts, predicted)


def test_a_process_gives_the_lives_of_its_rates_written_out():
    people = PEOPLE.assign(period=PEOPLE["birth"] + 30)
    options = {"n": 3000, "s": 30, "horizon": 90, "censoring": 0.01, "scales": "period", "seed": 1}
    wanted = ms.simulate(RATES, people, **options).to_frame()
    for rates in (ms.MarkovProcess(RATES), RATES | {"well->dead": PROCESS}):
        assert_frame_equal(ms.simulate(rates, people, **options).to_frame(), wanted, rtol=1e-10)


def test_a_very_high_rate_leaves_the_later_bands_their_digits_and_many_profiles_their_own():
    rates = {
        "a->b": 1.0,
        "b->c": ms.Piecewise(np.arange(1, 41) / 10, [1e18, 0, *np.linspace(0.1, 1, 39)]),
    }
    people = pd.DataFrame({"x": np.arange(40_000) % 2})
    process = ms.MarkovProcess(rates, rate_ratios={"x": {"b->c": 2}})
    counts = ms.simulate_counts(process, people, n=40_000, times=[0.5, 3], marginal=True, seed=1)
    predicted = process.predict(people[:2], times=[0.5, 3], from_state="a").to_frame()
    assert_follows(counts, predicted.groupby(["to", "time"])[["estimate"]].mean())


def test_lives_without_a_horizon_last_as_long_as_expected():
    lives = ms.simulate(PROCESS, PEOPLE, n=21_000, s=20, horizon=np.inf, seed=1).to_frame()
    years = lives.groupby("id")["stop"].last() - 20
    expected = PROCESS.life_expectancy(PEOPLE, s=20, from_state="well")
    wanted = expected["estimate"][expected["to"].isna()].mean()
    close(years.mean(), wanted, 4 * years.sem())
    immortal = ms.MarkovProcess({"well->dead": ms.Piecewise([1], [0.1, 0])})
    with pytest.raises(ValueError, match="never end"):
        ms.simulate(immortal, n=10, horizon=np.inf, seed=1)


def test_histories_go_on_from_where_each_was_last_seen():
    past = ms.simulate(PROCESS, PEOPLE, n=90_000, horizon=60, censoring=(0, 70), seed=1)
    future = ms.simulate(PROCESS, past, horizon=80, seed=2).to_frame()
    dead = [rows.query("to == 'dead'").shape[0] for rows in (past.to_frame(), future)]
    wanted = column(PROCESS.predict(PEOPLE, times=80, from_state="well"), to="dead").mean()
    close(sum(dead) / 90_000, wanted, 4 * 0.5 / 300)


def test_a_seed_gives_the_same_lives_on_any_threads_and_after_saving(tmp_path):
    def lives(model, threads):
        return ms.simulate(model, PEOPLE, n=70_000, s=45, horizon=55, seed=1, threads=threads)

    fitted("g").save(tmp_path / "model")
    wanted = lives(fitted("g"), 1).to_frame()
    assert_frame_equal(lives(ms.load(tmp_path / "model"), 2).to_frame(), wanted, check_exact=True)
    assert_frame_equal(lives(pickle.loads(pickle.dumps(fitted("g"))), 2).to_frame(), wanted)


def test_draws_of_the_parameters_give_the_errors_of_the_predictions():
    asked = {"s": 40, "times": 70, "from_state": "well"}
    counts = ms.simulate_counts(fitted(), PEOPLE[:1], n=8000, parameter_draws=60, seed=1, **asked)
    spread = np.sqrt(column(counts, "se") ** 2 - column(counts, "mc_se") ** 2)
    close(spread, column(fitted().predict(PEOPLE[:1], **asked), "se"), 0, 0.3)
    with pytest.raises(ValueError, match="needs a fitted model"):
        ms.simulate_counts(PROCESS, PEOPLE, n=9, times=1, parameter_draws=2)


@pytest.mark.parametrize(
    ("people", "message"),
    [
        (PEOPLE.drop(columns="birth"), "newdata needs 'birth'"),
        (PEOPLE.drop(columns="g"), "fitted by 'g'"),
        (PEOPLE.assign(x=[0, None, 1]), "missing in rows 1"),
        (PEOPLE.assign(g="c"), "no fit for g = 'c'"),
    ],
)
def test_what_a_profile_lacks_is_named(people, message):
    with pytest.raises(ValueError, match=message):
        ms.simulate(fitted("g"), people, horizon=50)


def test_only_the_rates_that_are_used_must_be_known():
    frame = pd.DataFrame({"id": [1, 2, 3, 4], "time": 1, "state": ["ill", *["well"] * 3]})
    with quietly():
        model = ms.panel(ms.Visits(frame, initial_state="well"), transitions=["well->ill", "a->b"])
    with pytest.raises(ValueError, match="rate of a->b is unknown"):
        ms.simulate(model, horizon=1)
    shares = ms.simulate_counts({"well->ill": model}, n=40_000, times=1, seed=1)
    close(column(shares, to="ill"), 0.25, 0.01)


def test_a_population_and_its_samples_keep_the_draws_of_release_0_2():
    births = pd.Series([1, 3, 2], index=[1920, 1950, 1990])
    population = PROCESS.simulate_population(
        pd.DataFrame({"x": [0, 1]}), n=500, births=births, until=2020, seed=1
    )
    lives = population.to_frame()
    survey = ms.sample_survey(population, date=2000, n=50, seed=2).to_frame()
    cohort = ms.sample_cohort(population, date=2000, state="ill", n=10, visit_every=2, seed=3)
    visits = cohort.to_frame()
    assert lives["to"].value_counts().to_dict() == {"dead": 221, "ill": 198, "well": 90}
    assert [len(lives), survey["id"].sum(), len(visits), visits["id"].sum()] == [
        788,
        12593,
        88,
        15232,
    ]
    sums = [lives["birth"], lives["id"] * lives["stop"], survey["time"], visits["time"]]
    wanted = [1540954.571074983, 8101346.160132037, 2028.849725257423, 3807.8616799236206]
    close([values.sum() for values in sums], wanted, 0, 1e-13)
