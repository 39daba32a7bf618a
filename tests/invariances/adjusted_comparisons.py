"""The entries for comparisons by weighting."""

import msengine as ms
from invariances.entries import DRAWN, Estimator, bootstrap, calls, curves, needs_data, table

DIAGNOSTICS = calls("balance", "summary", "weights")


def weighted(d):
    options = {"treatment": d.name("place"), "treatment_formula": d.formula("age + sex")}
    return options | {"from_state": "H"} | curves(d)


def robust(d):
    formulas = {"outcome_formula": d.formula("age"), "censoring_formula": d.formula("sex")}
    return weighted(d) | formulas


ADJUSTED_COMPARISONS = [
    Estimator(
        ms.adjusted_probabilities,
        options=lambda d: weighted(d) | {"truncate": 0.9, "among": d.formula("place == 'south'")},
        answers=table() | DIAGNOSTICS,
        exempt=[needs_data("weights")],
    ),
    Estimator(
        ms.adjusted_probabilities,
        "doubly_robust",
        lambda d: robust(d) | {"quantity": "time_in_state"},
        table(power=1),
    ),
    Estimator(
        ms.adjusted_probabilities,
        "bootstrap",
        lambda d: robust(d) | {"bootstrap": bootstrap()},
        exempt=[DRAWN],
    ),
]
