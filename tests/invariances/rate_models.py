"""The entries for Poisson and parametric models."""

import msengine as ms
from invariances.entries import (
    DENSITY,
    DRAWN,
    MID_STAY,
    PREDICT,
    PREDICTIONS,
    SMOOTH_HAZARDS,
    Answer,
    Change,
    Estimator,
    Exempt,
    bootstrap,
    calls,
    covariates,
    from_start,
    needs_data,
    per_unit_of_time,
    table,
)

RATES = (
    table()
    | calls("summary")
    | PREDICT
    | {
        "rates": Answer(
            lambda model, d: model.rates(
                d.profiles.assign(current_time=d.at(2), time_in_state=d.lasting(1))
            ),
            power=-1,
        )
    }
)
INTENSITIES = {
    "intensities": Answer(lambda model, d: model.intensities(d.profiles, **from_start(d)), power=-1)
}
SPLINE = {"family": "royston_parmar", "knots": 1}
ACCELERATED = {"H->I": "generalized_gamma", "H->D": "loglogistic", "I->D": "lognormal"}
TEST_OF_AGE = {"test": Answer(lambda model, d: model.test(d.formula("age")))}
LOG_RATE = [per_unit_of_time("Intercept|log_constant|slope"), DENSITY]
RECORDS = Exempt(
    [Change.SPLIT_ROWS],
    "A deviance is taken against one rate for each record.",
    columns=("records", "deviance", "null_deviance", "df_residual"),
)
RATE_AT_ZERO = Exempt([Change.ORIGIN], "The intercept is the rate at time 0.", terms="Intercept")
POWER_OF_TIME = Exempt([Change.ORIGIN], "A power of time has an origin.")

RATE_MODELS = [
    Estimator(
        ms.poisson,
        "breaks",
        lambda d: covariates(d) | {"breaks": d.at([2, 4])},
        RATES | PREDICTIONS | SMOOTH_HAZARDS | INTENSITIES | TEST_OF_AGE | calls("hazard_ratios"),
        exempt=[*LOG_RATE, RECORDS, needs_data("test")],
    ),
    Estimator(
        ms.poisson,
        "splines",
        lambda d: covariates(d, "sex") | {"splines": {d.name("attained"): 3}},
        RATES | calls("knots", durations=True),
        data=lambda d: d.with_scale,
        exempt=[*LOG_RATE, RECORDS],
    ),
    Estimator(
        ms.poisson,
        "knots",
        lambda d: covariates(d, "sex") | {"splines": {"current_time": d.at([1, 3, 6])}},
        table() | PREDICT,
        exempt=[*LOG_RATE, RECORDS],
    ),
    Estimator(
        ms.poisson,
        "clocks",
        lambda d: {
            "formula": {"H->I": "current_time", "H->D": "1", "I->D": "time_in_state"},
            "split": d.at(range(12)),
        },
        RATES | MID_STAY,
        exempt=[*LOG_RATE, per_unit_of_time("time"), RATE_AT_ZERO, RECORDS],
    ),
    Estimator(
        ms.poisson,
        "bootstrap",
        lambda d: covariates(d) | {"bootstrap": bootstrap()},
        RATES,
        exempt=[*LOG_RATE, RECORDS, DRAWN],
    ),
    Estimator(
        ms.parametric,
        "weibull",
        covariates,
        RATES | TEST_OF_AGE,
        exempt=[*LOG_RATE, needs_data("test"), POWER_OF_TIME],
    ),
    Estimator(
        ms.parametric,
        "weibull_reset",
        lambda d: covariates(d) | {"scale": "time_in_state"},
        RATES,
        exempt=LOG_RATE,
    ),
    Estimator(
        ms.parametric,
        "gompertz",
        lambda d: covariates(d) | {"family": "gompertz"},
        RATES,
        exempt=[*LOG_RATE, RATE_AT_ZERO],
    ),
    Estimator(
        ms.parametric,
        "royston_parmar",
        lambda d: covariates(d, "sex + age:log(current_time)") | SPLINE,
        RATES | calls("knots", durations=True),
        exempt=[per_unit_of_time("Intercept|^[^:]*age[^:]*$"), DENSITY, POWER_OF_TIME],
    ),
    Estimator(
        ms.parametric,
        "accelerated",
        lambda d: covariates(d) | {"family": ACCELERATED, "time_scale": {"I->D": "time_in_state"}},
        RATES | calls("time_ratios"),
        exempt=[*LOG_RATE, POWER_OF_TIME],
    ),
]
