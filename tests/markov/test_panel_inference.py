"""Contrasts, tests and integrals of panel models, against closed forms and matrix exponentials."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.integrate import quad_vec
from scipy.linalg import expm

import msengine as ms
from helpers import close, column, quietly
from naive import markov

RATES = {"well->ill": 0.2, "well->dead": 0.05, "ill->dead": 0.3}
PAIRS = [(0, 1), (0, 2), (1, 2)]
PEOPLE = pd.DataFrame({"x": [0, 1]})
FIRST = {"profile": 0}


@cache
def yearly_visits(n):
    process = ms.MarkovProcess(RATES, rate_ratios={"x": {"well->ill": 1.6, "ill->dead": 1.3}})
    lives = process.simulate_population(PEOPLE, n=n, births=(0, 1e-3), until=5.5, seed=1)
    frame = ms.sample_cohort(lives, date=0.01, state="well", visit_every=1, seed=1).to_frame()
    frame = frame[frame["state"] != "any living state"]
    return frame.assign(g=frame["id"] // 2 % 2, z=np.sin(frame["id"]))


def fit(formula="x", n=400, **options):
    visits = ms.Visits(yearly_visits(n), exact="dead")
    return ms.panel(visits, formula, transitions=list(RATES), threads=1, **options)


def reloaded(result, folder):
    result.save(folder / "saved")
    return ms.load(folder / "saved")


def generator(theta, x):
    return markov.generator(PAIRS, np.exp(theta.reshape(3, 2) @ [1, x]), 3)


def derivatives(function, theta, step):
    changes = [
        function(theta + move) - function(theta - move) for move in step * np.eye(theta.size)
    ]
    return np.array(changes) / (2 * step)


@cache
def twin_covariances():
    """The inverse information and the sandwich of `fit()`, from differences of each subject's."""
    frame = yearly_visits(400)
    frame = frame.assign(code=frame["state"].map({"well": 0, "ill": 1, "dead": 2}))
    steps = frame.assign(
        origin=frame.groupby("id")["code"].shift(), length=frame.groupby("id")["time"].diff()
    ).dropna(subset="origin")
    x, origin, target = steps[["x", "origin", "code"]].to_numpy(int).T
    length = steps["length"].to_numpy()
    subject = pd.factorize(steps["id"])[0]

    def logliks(theta):
        q = np.array([generator(theta, 0), generator(theta, 1)])
        values, vectors = np.linalg.eig(q)
        decays = np.exp(values[x] * length[:, None])
        chances = np.einsum("nak,nk,nkb->nab", vectors[x], decays, np.linalg.inv(vectors)[x])
        chances[:, :, 2] = np.einsum("nak,nk->na", chances, q[x, :, 2])  # Deaths are timed exactly.
        return np.bincount(subject, np.log(chances[np.arange(x.size), origin, target].real))

    theta = column(fit())
    scores = derivatives(logliks, theta, 1e-5)
    hessian = derivatives(lambda at: derivatives(logliks, at, 3e-4).sum(axis=1), theta, 3e-4)
    inverse = np.linalg.inv(-hessian)
    return {"auto": inverse, "robust": inverse @ scores @ scores.T @ inverse}


def twin_probabilities(theta, x):
    return expm(3 * generator(theta, x))[0]


def twin_times(theta, x):
    return expm(3 * np.block([[generator(theta, x), np.eye(3)], [np.zeros((3, 6))]]))[0, 3:]


@pytest.mark.parametrize("variance", ["auto", "robust"])
@pytest.mark.parametrize(("kind", "compare"), [("difference", np.subtract), ("ratio", np.divide)])
@pytest.mark.parametrize(
    ("method", "twin"), [("predict", twin_probabilities), ("time_in_state", twin_times)]
)
def test_contrasts_match_the_delta_method_of_the_twin(variance, kind, compare, method, twin):
    model = fit(variance=variance)
    predicted = getattr(model, method)(PEOPLE, s=1, times=4, from_state="well")
    contrast = ms.contrast(predicted, reference=FIRST, kind=kind)

    def wanted(theta):
        return compare(twin(theta, 1), twin(theta, 0))

    slopes = derivatives(wanted, column(model), 1e-5)
    close(column(contrast), wanted(column(model)), 1e-10)
    errors = np.sqrt((slopes.T @ twin_covariances()[variance] @ slopes).diagonal())
    close(column(contrast, "se"), errors, 0, 1e-5)


@pytest.mark.parametrize(("kind", "resamples"), [("resample", 200), ("multiplier", 3000)])
def test_contrasts_agree_with_the_bootstrap(kind, resamples):
    def errors(model):
        risks = model.predict(PEOPLE, times=[1, 3], from_state="well")
        return column(ms.contrast(risks, reference=FIRST), "se")

    booted = fit(shared="x", bootstrap=ms.Bootstrap(resamples, seed=1, kind=kind))
    wanted = errors(fit(shared="x", variance="robust"))
    close(errors(booted), wanted, 0, 3 / np.sqrt(2 * resamples))


def test_multiplier_replicates_of_a_prediction_follow_those_of_the_coefficients():
    model = fit(bootstrap=ms.Bootstrap(40, seed=1, kind="multiplier"))
    wanted = [twin_probabilities(theta, 1) for theta in model.replicates().to_numpy()]
    close(model.predict(PEOPLE[1:], times=3, from_state="well").replicates(), wanted, 1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by": "g", "variance": "robust"},
        {"bootstrap": ms.Bootstrap(5, seed=1)},
        {"bootstrap": ms.Bootstrap(20, seed=1, kind="multiplier")},
    ],
)
def test_contrasts_survive_saving_and_pickling(tmp_path, options):
    def risks(model):
        return model.predict(PEOPLE, times=[1, 3], from_state="well")

    model = fit(**options)
    wanted = ms.contrast(risks(model), reference=FIRST).to_frame()
    assert (wanted["se"] > 0).all()
    for again in (
        risks(reloaded(model, tmp_path)),
        reloaded(risks(model), tmp_path),
        risks(pickle.loads(pickle.dumps(model))),
        pickle.loads(pickle.dumps(risks(model))),
    ):
        assert_frame_equal(ms.contrast(again, reference=FIRST).to_frame(), wanted, rtol=1e-10)


def test_a_ratio_of_intensities_is_the_hazard_ratio_and_groups_are_independent():
    model = fit(by="g")
    hazards = model.cumulative_hazards(PEOPLE, times=2)
    ratios = ms.contrast(hazards, reference=FIRST, kind="ratio").to_frame()
    names = ["estimate", "lower", "upper", "p_value"]
    close(ratios[names], model.hazard_ratios()[names], 0, 1e-7)
    apart = np.hypot(column(hazards, "se", g=0), column(hazards, "se", g=1))
    with pytest.warns(ms.EstimationWarning, match="too small"):
        close(column(ms.contrast(hazards, reference={"g": 0}), "se"), apart)


def stepped_process():
    rates = {
        "well->ill": ms.Piecewise([2], [0.1, 0.4]),
        "well->dead": 0.05,
        "ill->dead": ms.Piecewise([2003], [3.0, 0.2], time_scale="period"),
    }
    return ms.MarkovProcess(rates), pd.DataFrame({"birth": [2000]})


def test_cumulative_hazards_add_up_the_bands():
    process, person = stepped_process()
    hazards = process.cumulative_hazards(person, times=[0, 1, 2, 5])
    close(column(hazards), [0, 0.1, 0.2, 1.4, 0, 0.05, 0.1, 0.25, 0, 3, 6, 9.4])
    chosen = ["ill->dead", "well->ill"]
    close(column(process.cumulative_hazards(person, times=5, transitions=chosen)), [9.4, 1.4])
    close(column(process.intensities(person, times=5, transitions=chosen)), [0.2, 0.4])


@pytest.mark.parametrize("factor", [1, 0.5, 0, 40])
def test_times_in_states_integrate_the_probabilities_under_hazard_factors(factor):
    process, person = stepped_process()

    def q_at(age):
        rates = [0.1 if age <= 2 else 0.4, 0.05, factor * (3.0 if age <= 3 else 0.2)]
        return markov.generator(PAIRS, rates, 3)

    def probabilities(time):
        return markov.probabilities(q_at, [2, 3], 1, time)[:2]

    options = {"s": 1, "times": [1, 2.5, 9], "hazard_factors": {"ill->dead": factor}}
    close(column(process.predict(person, **options), time=9), probabilities(9).ravel())
    years = process.time_in_state(person, **options)
    close(column(years, time=1), 0)
    for time in (2.5, 9):
        wanted = quad_vec(probabilities, 1, time, points=[2, 3], epsrel=1e-11)[0]
        close(column(years, time=time), wanted.ravel(), 1e-10)


def test_no_time_has_passed_at_the_start():
    table = fit().time_in_state(PEOPLE, s=2, times=2).to_frame()
    close(table[["estimate", "se", "lower", "upper"]], 0)


@pytest.mark.parametrize("factors", [0.5, {"ill->dead": -1}, {"ill->dead": np.nan}])
def test_bad_hazard_factors_are_refused(factors):
    with pytest.raises(ValueError, match="hazard_factors"):
        ms.MarkovProcess(RATES).predict(times=1, hazard_factors=factors)


def twice_the_gain(full, restricted):
    return 2 * (full.summary()["loglik"] - restricted.summary()["loglik"])


@pytest.mark.parametrize(
    "options",
    [{}, {"variance": "robust"}, {"bootstrap": ms.Bootstrap(50, seed=1, kind="multiplier")}],
)
def test_the_wald_test_of_one_term_is_that_of_the_table(options):
    model = fit("x + z", by="g", **options)
    tests = model.test("z")
    assert list(tests.to_frame()) == ["g", "from", "to", "test", "statistic", "df", "p_value"]
    close(column(tests, "p_value", test="wald"), column(model, "p_value", term="z"), 1e-9)
    close(tests.details()["se"], column(model, "se", term="z"), 1e-9)


def test_the_wald_test_of_several_terms_uses_their_covariance():
    model = fit()
    theta = column(model)[:2]
    wanted = theta @ np.linalg.solve(twin_covariances()["auto"][:2, :2], theta)
    tests = model.test(["Intercept", "x"], transitions="well->ill")
    close(column(tests, "statistic", test="wald"), wanted, 0, 1e-5)


def test_likelihood_ratios_are_those_of_the_smaller_models():
    breaks = {"well->ill": [1.5, 3]}
    model = fit("x + z", breaks=breaks, by="g")
    covariates = model.test(transitions="well->ill")
    smaller = fit({"well->dead": "x + z", "ill->dead": "x + z"}, breaks=breaks, by="g")
    bands = model.test("time")
    for tests, restricted in ((covariates, smaller), (bands, fit("x + z", by="g"))):
        statistic = column(tests, "statistic", test="likelihood_ratio")
        close(statistic, twice_the_gain(model, restricted), 1e-8)
        assert column(tests, "df").tolist() == [2] * 4
    assert covariates.plot() is not None


def test_a_shared_term_is_tested_on_all_its_transitions():
    model = fit(shared="x")
    statistic = column(model.test(), "statistic", test="likelihood_ratio")
    close(statistic, twice_the_gain(model, fit("1")).repeat(3), 1e-8)


def test_a_mortality_ratio_is_tested_against_one():
    rates = pd.DataFrame({"age": [0], "rate": [0.05]})
    model = fit("1", life_table=ms.LifeTable(rates, transition="well->dead", period=None))
    wanted = column(model, "p_value", term="log_mortality_ratio")
    close(
        np.log(column(model.test("mortality_ratio"), "p_value", test="wald")), np.log(wanted), 1e-7
    )


def test_a_loaded_model_gives_the_wald_tests(tmp_path):
    model = fit("x + z")
    tests = reloaded(model, tmp_path).test()
    wanted = model.test().to_frame().query("test == 'wald'").reset_index(drop=True)
    assert_frame_equal(tests.to_frame(), wanted)
    assert "only the Wald test" in tests.notes[0]


def test_a_term_that_adds_nothing_has_no_test():
    with quietly():
        model = fit({"well->ill": "x + I(2 * x)"})
    with pytest.warns(ms.EstimationWarning, match="Some tests are missing"):
        assert np.isnan(column(model.test("x"), "statistic")).all()
    with quietly():
        assert column(model.test(), "df", test="likelihood_ratio").tolist() == [1]


def test_terms_that_cannot_be_tested_are_refused():
    model = fit({"well->ill": "x"})
    with pytest.raises(ValueError, match=r"no term 'age'.*'x'"):
        model.test("age")
    with pytest.raises(ValueError, match="no covariates"):
        model.test(transitions="ill->dead")


def test_piecewise_takes_its_scale_under_either_name():
    rate = ms.Piecewise([1], [1, 2], time_scale="age")
    assert rate == ms.Piecewise([1], [1, 2], "age") == ms.Piecewise([1], [1, 2], scale="age")
    assert rate.scale == rate.time_scale == replace(rate, rates=[3, 4]).time_scale == "age"
    assert ms.Piecewise([1], [1, 2]).time_scale == "current_time"
    with pytest.raises(ValueError, match="only time_scale"):
        ms.Piecewise([1], [1, 2], scale="age", time_scale="age")
