"""The entries for Cox and additive models."""

import msengine as ms
from invariances.entries import (
    DRAWN,
    HAZARDS,
    LEARNED_FROM_ALL,
    MID_STAY,
    NO_WEIGHTS,
    PREDICT,
    PREDICTIONS,
    RECURRENT,
    UNWEIGHTED,
    Answer,
    Estimator,
    bootstrap,
    calls,
    covariates,
    needs_data,
    per_unit_of_time,
    table,
)

COX = calls("to_frame", "summary") | PREDICT
COX_CHECKS = calls("test", "markov_test", "test_proportionality", "residuals") | {
    "residuals schoenfeld": Answer(lambda model, _: model.residuals("schoenfeld"))
}
PROPORTIONALITY = {
    "proportionality by rank": Answer(lambda model, _: model.test_proportionality("rank")),
    "proportionality by time": Answer(lambda model, _: model.test_proportionality("identity")),
}
HAZARD_RATIOS = {
    "hazard_ratios": Answer(
        lambda model, d: model.hazard_ratios(d.name("age"), reference=55, values=[30, 50, 70])
    )
}


def spline(**smoothing):
    return lambda d: {
        "formula": {"H->D": d.formula("age + sex")},
        "splines": {d.name("age"): ms.PSpline(**smoothing)},
    }


HAZARD_MODELS = [
    Estimator(ms.cox, "offset", lambda d: covariates(d, "sex + offset(age / 50)"), COX | HAZARDS),
    Estimator(
        ms.cox,
        "efron",
        lambda d: covariates(d, "age + I(age**2) + sex"),
        COX | PREDICTIONS | HAZARDS | COX_CHECKS | HAZARD_RATIOS,
        exempt=[needs_data(*COX_CHECKS)],
    ),
    Estimator(
        ms.cox,
        "strata",
        lambda d: covariates(d) | {"strata": d.name("place"), "ties": "breslow"},
        COX | HAZARDS | PROPORTIONALITY,
        cohorts=RECURRENT,
        exempt=[needs_data(*PROPORTIONALITY)],
    ),
    Estimator(
        ms.cox,
        "shared",
        lambda d: covariates(d) | {"shared": [d.formula("age")], "proportional": ["H->D", "I->D"]},
        COX,
    ),
    Estimator(
        ms.cox,
        "reset",
        lambda d: (
            covariates(d) | {"clock": {"H->I": "forward", "H->D": "forward", "I->D": "reset"}}
        ),
        COX | PREDICTIONS | MID_STAY,
    ),
    Estimator(
        ms.cox,
        "clocks",
        lambda d: {
            "formula": {
                "H->I": d.formula("age"),
                "H->D": d.formula("sex"),
                "I->D": "entry_time + C(time_in_state)",
            },
            "time_steps": {"time_in_state": d.lasting([2])},
        },
        COX,
        exempt=[per_unit_of_time("entry_time")],
    ),
    Estimator(
        ms.cox,
        "moving_clock",
        lambda d: {"formula": {"H->I": "1", "H->D": d.formula("sex"), "I->D": "time_in_state"}},
        table() | PREDICT,
        exempt=[per_unit_of_time("time_in_state")],
    ),
    Estimator(
        ms.cox,
        "spline_df",
        spline(df=3),
        calls("to_frame", "smoothing") | HAZARD_RATIOS,
        exempt=[LEARNED_FROM_ALL, needs_data("smoothing")],
    ),
    Estimator(
        ms.cox,
        "spline_aic",
        spline(smoothing="aic"),
        calls("to_frame", "smoothing") | HAZARD_RATIOS,
        exempt=[LEARNED_FROM_ALL, needs_data("smoothing")],
        tolerance=1e-5,  # A minimum is flat, so its place has half the digits of the criterion.
    ),
    Estimator(
        ms.cox,
        "frailty",
        lambda d: {"formula": {"H->D": d.formula("sex")}, "frailty": d.name("ward")},
        calls("to_frame", "summary", "frailties"),
        cohorts=UNWEIGHTED,
        exempt=[NO_WEIGHTS, needs_data("frailties")],
    ),
    Estimator(
        ms.cox,
        "bootstrap",
        lambda d: covariates(d) | {"bootstrap": bootstrap()},
        calls("to_frame", "replicates") | PREDICT,
        exempt=[DRAWN],
    ),
    Estimator(
        ms.additive,
        options=lambda d: covariates(d) | {"times": d.times},
        answers=calls("to_frame", "summary", "test") | PREDICTIONS | HAZARDS,
        exempt=[needs_data("test")],
    ),
    Estimator(
        ms.additive,
        "robust",
        lambda d: covariates(d) | {"times": d.times, "variance": "robust"},
        calls("to_frame", "summary", "test") | PREDICT,
        exempt=[needs_data("test")],
    ),
    Estimator(
        ms.additive,
        "bootstrap",
        lambda d: covariates(d) | {"times": d.times, "bootstrap": bootstrap("multiplier")},
        table() | PREDICT,
        exempt=[DRAWN],
    ),
]
