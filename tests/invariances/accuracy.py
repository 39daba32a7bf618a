"""The entries for the accuracy of predictions. A model is fitted to the same study, by arm."""

import msengine as ms
from invariances.entries import DRAWN, Estimator, bootstrap, calls, curves, table

ACCURACY_TABLES = table() | calls("calibration", "summary")


def cox_models(d):
    formulas = {"small": "sex", "large": "age + sex"}
    return {
        name: ms.cox(d.histories, d.formula(formula), by=d.name("arm"))
        for name, formula in formulas.items()
    }


def judged(d, transition="H->D"):
    return {"h": d.histories, "transition": transition, "calibration_groups": 3} | curves(d)


ACCURACY = [
    Estimator(
        ms.accuracy,
        options=lambda d: judged(d, "H->I") | {"censoring_strata": d.name("place")},
        answers=ACCURACY_TABLES,
        data=cox_models,
    ),
    Estimator(
        ms.accuracy,
        "censoring_model",
        lambda d: judged(d) | {"censoring_formula": d.formula("age")},
        ACCURACY_TABLES,
        data=lambda d: ms.poisson(d.histories, d.formula("age + sex"), by=d.name("arm")),
    ),
    Estimator(
        ms.accuracy,
        "bootstrap",
        lambda d: judged(d) | {"s": d.at(0), "measures": "auc", "bootstrap": bootstrap()},
        data=lambda d: d.name("age"),
        exempt=[DRAWN],
    ),
    Estimator(
        ms.concordance,
        options=lambda d: {"h": d.histories, "strata": d.name("place"), "until": d.at(5)},
        data=cox_models,
    ),
    Estimator(
        ms.concordance,
        "reset",
        lambda d: {"h": d.histories, "clock": "reset", "until": d.lasting(3)},
        data=lambda d: d.name("age"),
    ),
]
