"""Ratios, tests, hazard curves and contrasts of rate models, also after saving."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import msengine as ms
from helpers import close, column, draws_of
from msengine.storage.schema import rates as schema
from msengine.storage.schema.kinds import Objects

PEOPLE = pd.DataFrame({"sex": [0, 1], "age": [55.0, 68.0]})
ONSET = "healthy->ill"
MODELS = {
    "poisson": lambda h, **options: ms.poisson(h, "sex + age", breaks=[4], **options),
    "weibull": lambda h, **options: ms.parametric(h, "sex", time_scale="time_in_state", **options),
}


@cache
def stays(subjects=600):
    frame = ms.simulate_registry(subjects, seed=2).to_frame().rename(columns={"age": "age0"})
    return frame.assign(w=1 + frame["id"] % 3 / 2, clinic=frame["id"] % 10)


def histories(frame=None, **options):
    return ms.Histories(stays() if frame is None else frame, **options).add_scale(
        "age", at_entry="age0"
    )


def reloaded(result, folder):
    result.save(folder / "result.msengine")
    return ms.load(folder / "result.msengine")


def compared(result, kind="difference"):
    return ms.contrast(result, reference={"profile": 0}, kind=kind)


def risks(model):
    return model.predict(PEOPLE, times=[6], from_state="healthy")


def test_the_exponential_family_is_a_poisson_model_without_bands():
    exponential = ms.parametric(histories(), "sex + age0", family="exponential")
    poisson = ms.poisson(histories(), "sex + age0")
    people = PEOPLE.rename(columns={"age": "age0"})
    for name in ("estimate", "se"):
        close(column(exponential, name), column(poisson, name), 1e-10)
        predictions = [model.predict(people, times=6) for model in (exponential, poisson)]
        close(column(predictions[0], name), column(predictions[1], name), 1e-10)
    close(exponential.summary()["aic"], poisson.summary()["aic"], 1e-8)


def test_time_scale_is_the_new_name_of_scale():
    new = ms.parametric(histories(), "sex", time_scale="age")
    close(column(new), column(ms.parametric(histories(), "sex", scale="age")), 0)
    assert not np.allclose(column(new), column(ms.parametric(histories(), "sex")))
    with pytest.raises(ValueError, match="older name"):
        ms.parametric(histories(), "sex", time_scale="age", scale="age")


@pytest.mark.parametrize(("name", "terms"), [("poisson", ["sex", "age"]), ("weibull", ["sex"])])
def test_ratios_and_the_default_test_cover_the_formula_and_not_the_baseline(name, terms):
    model = MODELS[name](histories())
    logs = model.to_frame().query("term in @terms")
    ratios = model.hazard_ratios()
    assert list(ratios) == ["from", "to", "term", "estimate", "lower", "upper", "p_value"]
    assert ratios["term"].tolist() == terms * 3
    close(ratios[["estimate", "lower", "upper"]], np.exp(logs[["estimate", "lower", "upper"]]))
    pd.testing.assert_frame_equal(model.test().to_frame(), model.test(terms).to_frame())


def test_a_model_without_covariates_has_no_ratios_and_no_default_test():
    model = ms.poisson(histories(), "1", breaks=[4])
    assert model.hazard_ratios().empty
    with pytest.raises(ValueError, match="no covariates to test"):
        model.test()


@pytest.mark.parametrize(
    "options", [{}, {"variance": None}, {"bootstrap": ms.Bootstrap(2, seed=1)}]
)
def test_wald_tests_allow_for_clusters_and_survive_saving(options, tmp_path):
    h = histories(cluster="clinic")
    robust = MODELS["weibull"](h).to_frame().query("term == 'sex'")
    model = MODELS["weibull"](h, **options)
    for tests in (model.test(), reloaded(model, tmp_path).test()):
        close(column(tests, "statistic"), (robust["estimate"] / robust["se"]) ** 2, 1e-9)


def test_a_loaded_model_says_why_it_has_no_likelihood_ratio(tmp_path):
    tests = reloaded(MODELS["weibull"](histories()), tmp_path).test()
    assert set(tests.to_frame()["test"]) == {"wald"}
    assert "only the Wald test" in str(tests)


def test_intensities_are_the_rates_as_all_scales_advance():
    model = ms.poisson(histories(), "sex + time_in_state", breaks=[4], splines={"age": 3})
    curves = model.intensities(PEOPLE, times=[1, 3, 7], s=1).to_frame()
    for time, found in curves.groupby("time"):
        later = PEOPLE.assign(age=PEOPLE["age"] + time - 1, current_time=time)
        wanted = model.rates(later.assign(time_in_state=time - 1))
        names = ["profile", "estimate", "se", "lower", "upper"]
        close(found[names], wanted[names])


@pytest.mark.parametrize("formula", ["sex + age", "sex + np.log(age) + I(age > 57.5)"])
def test_cumulative_hazards_integrate_the_rates(formula):
    model = ms.poisson(histories(), formula, transitions=ONSET, breaks=[4])
    person = PEOPLE[:1]

    def rates(times):
        rows = pd.DataFrame({"sex": 0, "age": 55 + times, "current_time": times})
        return model.rates(rows)["estimate"].to_numpy()

    edges = [(0, 2.5), (2.5, 4), (4, 7)]
    parts = [integrate.fixed_quad(rates, low, high, n=12)[0] for low, high in edges]
    found = model.cumulative_hazards(person, times=[7, 0, 4])
    close(column(found), [sum(parts), 0, sum(parts[:2])], 1e-11)
    later = model.cumulative_hazards(person.assign(age=59), times=7, s=4)
    close(column(later), parts[2], 1e-11)


@pytest.mark.parametrize("shape", [0.15, 1.3, 6])
def test_weibull_hazards_from_zero_and_far_past_the_last_survivor(shape):
    lives = 5 * np.random.default_rng(1).weibull(shape, 300)
    frame = pd.DataFrame({"id": range(300), "from": "a", "to": "d", "start": 0.0, "stop": lives})
    model = ms.parametric(ms.Histories(frame, time_tolerance=0), "1")
    level, power = np.exp(column(model))
    anyone = pd.DataFrame(index=[0])
    times = np.array([0, 1e-4, 1, 60])
    totals = model.cumulative_hazards(anyone, times=times, extend=True)
    close(column(totals), level * times**power, 0, rtol=1e-9)
    at_zero = model.intensities(anyone, times=[0, 1])
    close(column(at_zero), [np.inf if shape < 1 else 0, level * power], 0, rtol=1e-12)


@pytest.mark.parametrize("kind", ["resample", "multiplier"])
def test_a_rising_weibull_rate_starts_from_zero_in_every_replicate(kind):
    bootstrap = ms.Bootstrap(4, seed=1, kind=kind)
    model = ms.parametric(
        histories(), "sex", transitions="healthy->dead", time_scale="age", bootstrap=bootstrap
    )
    close(model.rates(PEOPLE.assign(age=0))[["estimate", "se"]], 0)


def test_hazard_curves_end_with_the_follow_up_and_name_rows_that_lack_values():
    model = MODELS["poisson"](histories(), transitions=ONSET)
    for curves in (model.intensities, model.cumulative_hazards):
        assert column(curves(PEOPLE)).size == 40
        with pytest.warns(ms.EstimationWarning, match="past the end of follow-up"):
            assert np.isnan(column(curves(PEOPLE, times=[1, 99]))).tolist() == [False, True] * 2
        with pytest.warns(ms.EstimationWarning, match="Rows 1 lack a covariate"):
            lacking = curves(PEOPLE.assign(sex=[0, np.nan]), times=1)
        assert np.isnan(column(lacking, "se")).tolist() == [False, True]
        with pytest.raises(ValueError, match="before"):
            curves(PEOPLE, times=1, s=2)


def test_a_transition_without_events_has_no_hazard():
    frame = stays().assign(to=stays()["to"].mask(stays()["from"] == "ill"))
    h = histories(frame, transitions=[ONSET, "healthy->dead", "ill->dead"])
    with pytest.warns(ms.EstimationWarning, match="no events"):
        model = MODELS["poisson"](h)
    for curves in (model.intensities, model.cumulative_hazards):
        close(curves(PEOPLE, times=3, transitions="ill->dead").to_frame()[["estimate", "se"]], 0)


def all_contrasts(model):
    results = [
        risks(model),
        model.cumulative_hazards(PEOPLE, times=[6]),
        model.intensities(PEOPLE, times=[6]),
    ]
    return [compared(result, kind) for result in results for kind in ("difference", "ratio")]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_errors_of_contrasts_equal_a_numerical_jackknife_of_weighted_clusters(name, tmp_path):
    def estimates(clinic, factor):
        frame = stays().assign(w=stays()["w"] * np.where(stays()["clinic"] == clinic, factor, 1))
        model = MODELS[name](histories(frame, weights="w"), variance=None)
        return np.concatenate([column(contrast) for contrast in all_contrasts(model)])

    influence = [(estimates(k, 1 + 1e-4) - estimates(k, 1 - 1e-4)) / 2e-4 for k in range(10)]
    wanted = np.sqrt(np.square(influence).sum(axis=0))
    model = MODELS[name](histories(weights="w", cluster="clinic"))
    for fitted in (model, reloaded(model, tmp_path)):
        errors = np.concatenate([column(contrast, "se") for contrast in all_contrasts(fitted)])
        close(errors, wanted, 0, rtol=1e-5)
    for kept in (reloaded(risks(model), tmp_path), pickle.loads(pickle.dumps(risks(model)))):
        close(column(compared(kept), "se"), wanted[:3], 0, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_errors_of_contrasts_agree_with_the_bootstrap(name):
    analytic = MODELS[name](histories())
    resampled = MODELS[name](histories(), bootstrap=ms.Bootstrap(150, seed=1))
    errors = [column(compared(risks(model)), "se") for model in (analytic, resampled)]
    close(errors[0], errors[1], 0, rtol=0.18)  # Three Monte Carlo errors.


def test_multiplier_replicates_are_the_derivatives_along_the_seeds_draws(tmp_path):
    bootstrap = ms.Bootstrap(20, seed=1, kind="multiplier")
    model = MODELS["poisson"](histories(), bootstrap=bootstrap)
    signs = draws_of(bootstrap, histories())[17]

    def moved(step):
        frame = stays().assign(w=1 + step * signs[pd.factorize(stays()["id"])[0]])
        return MODELS["poisson"](histories(frame, weights="w"), variance=None)

    above = moved(1e-5)
    below = moved(-1e-5)
    for table in (lambda fitted: fitted, risks):
        slope = (column(table(above)) - column(table(below))) / 2e-5
        close(np.asarray(table(model).replicates())[17], column(table(model)) + slope, 1e-7)
    loaded = reloaded(model, tmp_path)
    now = PEOPLE.assign(current_time=2)
    pd.testing.assert_frame_equal(loaded.rates(now), model.rates(now))
    for method in ("predict", "intensities", "cumulative_hazards"):
        tables = [getattr(fitted, method)(PEOPLE, times=[2, 6]) for fitted in (model, loaded)]
        pd.testing.assert_frame_equal(tables[0].to_frame(), tables[1].to_frame())


@pytest.mark.parametrize(
    ("weibull", "shape", "family"),
    [
        (True, ["log_shape"], "weibull"),
        (False, ["slope"], "gompertz"),
        (False, ["slope", "log_constant"], "gompertz_makeham"),
    ],
)
def test_the_first_format_gets_its_families_named(weibull, shape, family):
    names = ["Intercept", "sex", *shape]
    old = {"names": names, "scale": "age", "weibull": weibull, "p": 2, "unit": 8.0}
    new = schema.UPGRADES[1]["parametric_rate"](old, Objects())
    assert new == {"names": names, "family": family, "typical_time": 8.0}
