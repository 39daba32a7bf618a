"""The entries for time in state that is discounted and valued. The rate is per unit of time."""

import msengine as ms
from invariances.entries import Answer, Estimator, covariates, curves, needs_data, table

QALYS = {"H": 1, "I": 0.6}
SIGNED = {"H": -0.5, "I": 2, "D": 0.25}


def worth(d, values=QALYS):
    return {"discount": 0.1 / d.unit, "state_values": values}


def in_state(d, values=QALYS):
    return worth(d, values) | {"quantity": "time_in_state"}


def _predicted(model, d):
    return model.time_in_state(d.profiles, s=d.at(1), times=d.times, **worth(d))


def _standardised(model, d):
    return model.standardize({d.name("sex"): [0, 1]}, **curves(d), **in_state(d, SIGNED))


PREDICTED = {"time_in_state": Answer(_predicted, power=1)}

DISCOUNTED = [
    Estimator(
        ms.time_in_state,
        "discounted",
        lambda d: curves(d) | worth(d),
        table(power=1),
        tolerance=1e-6,  # Where a variance cancels to 0, the error is the root of its rounding.
    ),
    Estimator(
        ms.cox,
        "discounted",
        covariates,
        PREDICTED | {"standardize": Answer(_standardised, power=1)},
        exempt=[needs_data("standardize")],
    ),
    Estimator(
        ms.parametric,
        "discounted",
        lambda d: covariates(d) | {"time_scale": "time_in_state"},
        PREDICTED,
    ),
    Estimator(
        ms.pseudo_regression,
        "discounted",
        lambda d: covariates(d) | in_state(d, SIGNED) | {"times": d.times, "constant": False},
        table(power=1),
    ),
]
