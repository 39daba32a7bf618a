"""Surveys, prevalent cohorts and life tables, and the populations that they come from."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import augmented_design as design
import msengine as ms
from helpers import close, column
from naive import markov

PAIRS, STATES = [(0, 1), (1, 2), (0, 3), (1, 3), (2, 3)], ["healthy", "ps", "psa", "dead"]
DEATH_RATES = design.MORTALITY.set_index(["age", "period", "sex"])["rate"].to_dict()


def true_life(sex, birth):
    """The generator by age, and the ages at which it changes."""

    def q_at(age):
        period = np.clip((age + birth) // 20 * 20, 1920, 2000)
        death, band = DEATH_RATES[min(age // 10 * 10, 90), period, sex], (age > 30) + int(age > 60)
        moves = np.array([design.ONSET[band], design.PROGRESSION[band]])
        rates = [
            *moves * np.exp(np.multiply(sex, design.EFFECTS)),
            death,
            *[design.RATIO * death] * 2,
        ]
        return markov.generator(PAIRS, rates, 4)

    return q_at, [*range(10, 100, 10), *(np.arange(1940, 2020, 20) - birth)]


def test_the_augmented_likelihood_matches_its_equations():
    samples, total = design.sources(1, (60, 40, 40)), 0
    for sample in samples:
        for _, own in sample.to_frame().groupby("id"):
            first, life = own.iloc[0], true_life(*own[["sex", "birth"]].iloc[0])
            rows = [(0, [0], False)]
            rows += [
                (first[f"onset_{s}"], [k], True)
                for k, s in enumerate(STATES)
                if f"onset_{s}" in own
            ]
            for time, state in zip(own["time"], own["state"], strict=True):
                rows.append(
                    (time, [STATES.index(state)] if state in STATES else [0, 1, 2], state == "dead")
                )
            sampled = [0, 1, 2] if sample is samples[0] else [STATES.index(first["state"])]
            selection = markov.chance(*life, [rows[0], (first["time"], sampled, False)])
            total += np.log(markov.chance(*life, rows) / selection)
    likelihood = design.fit(samples)._data[0].likelihood
    close(likelihood(design.TRUTH[:-1], likelihood.weights())[0], total, 1e-9)


def test_sources_of_the_published_sizes_recover_the_truth():
    model, newdata = design.fit(design.sources(0)), design.SEXES.assign(birth=[1940, 1970])
    assert (np.abs(column(model) - design.TRUTH) < 3.5 * column(model, "se")).all()
    for predict in (
        lambda m: m.cumulative_incidence(newdata, times=[40, 80]).to_frame(),
        lambda m: m.population_prevalence(design.SEXES, births=(1921, 2009)),
    ):
        ours, truth = predict(model), predict(design.PROCESS)
        assert ((ours["estimate"] - truth["estimate"]).abs() < 3.5 * ours["se"]).all()
    counts = model.observed_expected()
    assert ((counts["observed"] - counts["expected"]).abs() < 4 * counts["expected"] ** 0.5).all()
    assert model.hazard_ratios()["term"].iloc[-1] == "mortality_ratio"


@pytest.mark.slow
def test_a_survey_alone_does_not_identify_mortality():
    survey = design.sources(2, (3000, 5, 5))[0]
    with pytest.warns(ms.EstimationWarning, match="cannot identify.*Intercept on healthy->dead"):
        model = ms.panel(survey, transitions=design.TRANSITIONS)
    assert np.isnan(column(model, to="dead")).all()
    with pytest.warns(ms.EstimationWarning, match="unidentified"):
        assert np.isnan(column(model.predict(times=50), to="dead")).all()


def test_population_prevalence_against_quadrature_and_simulation():
    births, men = pd.Series([1, 3, 2], index=[1925, 1960, 2005]), design.SEXES[:1]
    ours = design.PROCESS.population_prevalence(men, births=births)["estimate"]

    def alive(birth, state):
        chances = markov.probabilities(*true_life(0, birth), 0, 2005 - birth)
        return chances[0, state] * np.interp(birth, births.index, births)

    counts = [quad(alive, 1925, 2005, (k,), points=range(1930, 2005, 5))[0] for k in range(3)]
    close(ours, np.divide(counts, sum(counts)), 1e-9)
    population = design.PROCESS.simulate_population(men, n=100_000, births=births, seed=1)
    seen = ms.sample_survey(population, date=2005).to_frame()["state"]
    close(seen.value_counts(normalize=True)[STATES[:3]], ours, 0.003)


def test_incidence_and_survivors_in_closed_form():
    process = ms.MarkovProcess({"H->I": 0.1, "H->D": 0.05, "I->D": 0.3})
    close(column(process.cumulative_incidence(times=4), to="I"), 2 / 3 * (1 - np.exp(-0.6)))
    ill, healthy = np.exp(-0.3 * 6), np.exp(-0.15 * 6)
    wanted = 0.1 * ill / (healthy + 0.1 / 0.15 * (healthy - ill))
    close(column(process.survivor_intensities(times=[4, 10], alive_at=10)), [wanted, 0.1])
    stepped = ms.MarkovProcess({"H->D": ms.Piecewise([2], [0, 0.5])})
    close(stepped.sojourn_times()["estimate"], 4, 1e-11)
    close(stepped.life_expectancy(horizon=1.5)["estimate"], 1.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ms.LifeTable(design.MORTALITY[1:], transition="a->b", by="sex"),
            "0 rows for sex = 0, age = 0",
        ),
        (lambda: ms.LifeTable(design.MORTALITY, transition="a->b"), "2 rows for age = 0"),
        (lambda: design.PROCESS.predict(design.SEXES, times=1), "newdata needs 'birth'"),
        (
            lambda: design.PROCESS.predict(pd.DataFrame({"sex": [2], "birth": 0}), times=1),
            "no 'sex' = 2",
        ),
        (lambda: design.PROCESS.population_prevalence(design.SEXES), "give births="),
        (lambda: ms.MarkovProcess({"a->b": 1, "b->a": 1}).life_expectancy(), "never end"),
        (lambda: ms.MarkovProcess({"a->b": -1}), "a->b is negative"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_onset_must_fit_the_visits():
    frame = pd.DataFrame({"id": 5, "time": [40, 45], "state": "ps", "onset": 42})
    cohort = ms.PrevalentCohort(frame, initial_state="healthy", onsets={"ps": "onset"})
    with pytest.raises(ms.HistoryError, match="Subject 5 is in ps at 40 and enters ps at 42"):
        ms.panel(cohort, transitions=design.TRANSITIONS)


def test_a_survey_of_the_diseased_is_conditioned_on_disease():
    # With 1 -> 2 at the rate of 0 -> 1, the odds of 2 against 1 at age t are (e^t - 1 - t) / t.
    frame = pd.DataFrame({"id": range(4), "time": 1.0, "state": [1, 1, 1, 2]})
    survey = ms.Survey(frame, initial_state=0, among=[1, 2])
    model = ms.panel(survey, transitions=[(0, 1), (1, 2)], shared="Intercept")
    with pytest.raises(ValueError, match=r"Subject 3 is in a state that the survey did not sample"):
        ms.panel(ms.Survey(frame, initial_state=0, among=1), transitions=[(0, 1), (1, 2)])
    rate = column(model.intensities())
    close((np.expm1(rate) - rate) / rate, 1 / 3, 1e-9)


def test_a_mortality_ratio_is_observed_over_expected_deaths():
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "time": [40, 60, 45, 55]})
    visits = ms.Visits(frame.assign(state=["ill", "dead", "worse", "dead"]), exact="dead")
    rates = pd.DataFrame({"age": [0, 50], "rate": [0.01, 0.03]})
    table = ms.LifeTable(rates, transition="well->dead", period=None)
    deaths = ["well->dead", "ill->dead", "worse->dead"]
    for common, wanted in ((True, [2 / 0.6] * 2), (False, [1 / 0.4, 1 / 0.2])):
        model = ms.panel(visits, transitions=deaths, life_table=table, common_ratio=common)
        close(model.hazard_ratios()["estimate"], wanted, 1e-8)
