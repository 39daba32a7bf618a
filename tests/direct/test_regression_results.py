"""Predictions, standardised curves, tests and messages of the regressions."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import msengine as ms
from helpers import ILLNESS_DEATH, close, column, draws_of, quietly, random_cohort
from real_data import colon

TIMES = [730, 1825]
NEW = pd.DataFrame(
    {"age": [50, 70], "sex": [0, 1], "rx": ["Obs", "Lev+5FU"]}, index=["young", "old"]
)
X = np.array([[1, 50, 0, 0, 0], [1, 70, 1, 0, 1]])


def fit(h=None, formula="age + sex + rx", **options):
    return ms.direct_regression(
        h or colon(), formula, **{"transition": "healthy->dead", "times": TIMES} | options
    )


def test_predictions_follow_the_coefficients_and_their_replicates():
    booted = fit(bootstrap=ms.Bootstrap(50, seed=1))
    predicted = booted.predict(NEW)
    assert column(predicted, "profile").tolist() == ["young", "young", "old", "old"]
    close(column(predicted), expit(X @ column(booted).reshape(5, 2)).ravel())
    close(
        predicted.replicates(),
        expit(X @ booted.replicates().to_numpy().reshape(50, 5, 2)).reshape(50, 4),
    )
    assert (column(predicted, "band_lower") <= column(predicted, "lower")).all()


@pytest.mark.slow
@pytest.mark.parametrize("constant", [None, "x"])
def test_errors_of_derived_curves_are_the_jackknife(constant):
    frame = random_cohort(1, 40, ILLNESS_DEATH, tied=False, weights=True)

    def curves(data):
        model = ms.direct_regression(
            ms.Histories(data, weights="w"),
            "x + g",
            transition="H->D",
            times=[3, 4],
            constant=constant,
        )
        standard = model.standardize({"g": [0, 1]})
        predicted = model.predict(pd.DataFrame({"x": [0, 1], "g": 1}))
        with quietly():  # Forty subjects have too few events for limits.
            ratio = ms.contrast(standard, reference={"g": 0}, kind="ratio")
            difference = ms.contrast(predicted, reference={"profile": 0})
        return pd.concat([result.to_frame() for result in (standard, predicted, ratio, difference)])

    base = curves(frame)
    nudged = [
        curves(frame.assign(w=frame["w"] * (1 + 1e-5 * (frame["id"] == i))))["estimate"]
        for i in range(40)
    ]
    close(
        base["se"],
        np.linalg.norm((np.array(nudged) - base["estimate"].to_numpy()) / 1e-5, axis=0),
        rtol=1e-3,
    )


def test_standardised_curves_average_each_replicate_over_its_own_sample():
    boot = ms.Bootstrap(20, seed=1)
    booted, people = fit(bootstrap=boot), colon().to_frame().drop_duplicates("id")
    standard = booted.standardize({"rx": ["Obs", "Lev+5FU"]})
    x = np.column_stack([np.ones(929), people["age"], people["sex"], np.zeros((929, 2))])
    close(column(standard, rx="Obs"), expit(x @ column(booted).reshape(5, 2)).mean(axis=0))
    each = expit(x @ booted.replicates().to_numpy().reshape(20, 5, 2))
    close(
        standard.replicates().iloc[:, :2],
        np.einsum("ri,rit->rt", draws_of(boot, colon()), each) / 929,
    )


def test_multiplier_errors_of_standardised_curves_match_the_jackknife():
    settings = ({}, {"bootstrap": ms.Bootstrap(3000, seed=1, kind="multiplier")})
    close(
        *(column(fit(**options).standardize({"sex": [0, 1]}), "se") for options in settings),
        rtol=0.05,
    )


def test_effect_tests_tell_absent_constant_and_varying_effects_apart():
    frame = ms.simulate_registry(30_000, seed=3).to_frame()
    frame["noise"] = np.random.default_rng(1).normal(size=30_001)[frame["id"]]
    model = fit(
        ms.Histories(frame), "age + smoker + noise", times=np.arange(1, 13), constant="smoker"
    )
    tests = model.test_effects()
    p = tests.to_frame().set_index(["term", "hypothesis"])["p_value"]
    assert max(p["age", "zero"], p["age", "constant"], p["smoker", "zero"]) == 1 / 1001
    assert min(p["noise", "zero"], p["noise", "constant"]) > 0.05
    assert ("smoker", "constant") not in p
    assert len(tests.plot().figure.axes) == 4


def test_a_long_path_says_where_it_has_inference():
    with quietly():
        thinned = fit(times=None, inference_times=7)
        chosen = fit(times=None, inference_times=[400, 800.2])
    assert np.isfinite(column(thinned, "se", term="age")).sum() == 7
    assert "at 7 of the" in repr(thinned)
    close(chosen.to_frame()["se"].dropna(), column(fit(times=[400, 800.2]), "se"), 1e-9)


def test_extreme_censoring_weights_are_reported():
    with pytest.warns(ms.EstimationWarning, match="censoring weights exceed 20 from time"):
        fit(times=[730, 3200], formula="sex")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "agee"}, "uses 'agee'.*Did you mean 'age'"),
        ({"formula": "y ~ age"}, "covariates alone"),
        ({"formula": "age +* sex"}, "cannot be read"),
        ({"formula": "log(sex)"}, r"'log\(sex\)' is -inf for subject 3"),
        ({"formula": "center(nodes)"}, "'nodes' is missing in 18 rows"),
        ({"transition": "ill->healthy"}, "nothing to model"),
        ({"transition": "healthy->Dead"}, "Did you mean 'dead'"),
        ({"transition": "dead"}, "Write a transition as"),
        ({"link": "logistic"}, "Did you mean 'logit'"),
        ({"constant": "height"}, "no term 'height'"),
        ({"constant": "Intercept"}, "intercept must be free"),
        ({"s": 1000}, "s = 1000 is after time 730"),
        ({"times": [1, np.nan]}, "must be finite"),
        ({"inference_times": "some"}, "inference_times is"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_new_data_must_fit_the_coding():
    model = fit(formula="bs(age, df=3) + C(sex) + rx")
    close(column(model.predict(NEW))[2:], column(model.predict(NEW[1:])))
    for new, message in [
        (NEW.drop(columns="age"), "lack 'age'"),
        (NEW.assign(rx="obs"), "row 'young'.*Did you mean 'Obs'"),
        (NEW.assign(sex=2), "knows only 0 and 1"),
        (NEW.assign(age="old"), "'age' must hold numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(new)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_pseudo_regression_of_time_in_state_recovers_the_group_means(link):
    options = {"times": [1000, 2000], "state": "healthy", "quantity": "time_in_state"}
    model = ms.pseudo_regression(colon(), "sex", link=link, constant=False, **options)
    values = ms.pseudo_values(colon(), **options).to_frame()
    groups = values.merge(colon().to_frame().drop_duplicates("id")[["id", "sex"]]).groupby(
        ["sex", "time"]
    )["estimate"]
    predicted = model.predict(pd.DataFrame({"sex": [0, 1]}))
    close(column(predicted), groups.mean(), rtol=1e-9)
    close(column(predicted, "se"), groups.std(ddof=0) / np.sqrt(groups.size()), rtol=1e-8)


def test_pseudo_regression_recomputes_its_values_in_each_resample():
    frame, boot = random_cohort(5, 150, ILLNESS_DEATH), ms.Bootstrap(4, seed=1)
    options = {"transition": "H->D", "s": 1, "times": [3, 4]}
    booted = ms.pseudo_regression(ms.Histories(frame), "x", bootstrap=boot, **options)
    for counts, replicate in zip(
        draws_of(boot, ms.Histories(frame)), booted.replicates().to_numpy(), strict=True
    ):
        drawn = ms.Histories(frame.assign(w=counts[frame["id"]]), weights="w")
        close(replicate, column(ms.pseudo_regression(drawn, "x", **options)), 1e-6)
