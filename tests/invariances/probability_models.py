"""The entries for direct and pseudo-value regression."""

import msengine as ms
from invariances.entries import (
    DRAWN,
    POOLED_OVER_TIMES,
    Answer,
    Change,
    Estimator,
    Exempt,
    bootstrap,
    calls,
    curves,
    drawn,
    needs_data,
    table,
)

REGRESSION_FIT = table() | {
    "predict": Answer(lambda fit, d: fit.predict(d.profiles)),
    "standardize": Answer(lambda fit, d: fit.standardize({d.name("sex"): [0, 1]})),
}
TEST_EFFECTS = {"test_effects": Answer(lambda fit, _: fit.test_effects(bootstrap("multiplier")))}
OVER_ALL_TIMES = Exempt(
    [Change.OTHER_TIMES],
    "It is about all times at once.",
    answers=("summary", "test", "test_effects"),
)


def direct(d, formula="age + sex"):
    return {"formula": d.formula(formula), "transition": "H->D"} | curves(d)


def pseudo(d):
    return {"formula": d.formula("age + sex"), "state": "D", "times": d.times}


PROBABILITY_MODELS = [
    Estimator(
        ms.direct_regression,
        options=lambda d: direct(d) | {"censoring_strata": d.name("place")},
        answers=REGRESSION_FIT
        | TEST_EFFECTS
        | calls("summary", "test")
        | {"weights": Answer(lambda fit, d: fit.weights(d.at(3)))},
        exempt=[
            needs_data("standardize", "test", "test_effects", "weights"),
            drawn("test", "test_effects"),
            OVER_ALL_TIMES,
        ],
    ),
    Estimator(
        ms.direct_regression,
        "censoring_model",
        lambda d: direct(d) | {"censoring_formula": d.formula("age"), "equation": "likelihood"},
        REGRESSION_FIT | calls("censoring_model"),
        exempt=[needs_data("standardize", "censoring_model")],
    ),
    Estimator(
        ms.direct_regression,
        "bootstrap",
        lambda d: direct(d) | {"constant": d.formula("age"), "bootstrap": bootstrap()},
        REGRESSION_FIT,
        exempt=[DRAWN, POOLED_OVER_TIMES, needs_data("standardize")],
    ),
    Estimator(
        ms.pseudo_regression,
        options=pseudo,
        answers=REGRESSION_FIT | calls("summary", "test"),
        exempt=[POOLED_OVER_TIMES, needs_data("standardize")],
    ),
    Estimator(
        ms.pseudo_regression,
        "time_in_state",
        lambda d: pseudo(d) | {"quantity": "time_in_state", "constant": False},
        table(power=1) | {"predict": Answer(lambda fit, d: fit.predict(d.profiles), power=1)},
    ),
]
