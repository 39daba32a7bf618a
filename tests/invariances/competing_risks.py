"""The entries for Fine-Gray models and Gray's test."""

import msengine as ms
from invariances.entries import (
    COMMON_START,
    COMPARES_GROUPS,
    DRAWN,
    RECURRENT,
    SIMPLE,
    Answer,
    Change,
    Estimator,
    Exempt,
    bootstrap,
    calls,
    covariates,
    needs_data,
    table,
)

INCIDENCE = {
    "predict": Answer(lambda model, d: model.predict(d.profiles, times=d.times)),
    "standardize": Answer(
        lambda model, d: model.standardize({d.name("sex"): [0, 1]}, times=d.times)
    ),
}
WITHOUT_DATA = needs_data("standardize")
CHECKS = calls("test", "test_proportionality")


def illness(**options):
    return lambda d: covariates(d) | {"transition": "H->I"} | options


def gray_test(variant, rho, cohorts):
    return Estimator(
        ms.gray_test,
        variant,
        lambda d: {"by": d.name("arm"), "strata": d.name("sex"), "transition": "H->I", "rho": rho},
        table() | calls("details", totals=("observed", "expected")),
        cohorts=cohorts,
        exempt=[
            COMPARES_GROUPS,
            Exempt([Change.WEIGHT_SCALE], "It is that of a total.", columns=("variance",)),
        ],
    )


COMPETING_RISKS = [
    Estimator(
        ms.fine_gray,
        options=illness(),
        answers=calls("to_frame", "summary", "hazard_ratios") | INCIDENCE | CHECKS,
        cohorts=RECURRENT,
        exempt=[needs_data(*CHECKS), WITHOUT_DATA],
    ),
    Estimator(
        ms.fine_gray,
        "strata",
        lambda d: illness(s=d.at(0.5), strata=d.name("place"), censoring_strata=d.name("sex"))(d),
        table() | INCIDENCE,
        exempt=[WITHOUT_DATA],
    ),
    Estimator(
        ms.fine_gray,
        "asymptotic",
        illness(variance="asymptotic"),
        table() | INCIDENCE,
        cohorts=COMMON_START,
        exempt=[WITHOUT_DATA],
    ),
    Estimator(
        ms.fine_gray,
        "bootstrap",
        illness(bootstrap=bootstrap()),
        calls("to_frame", "replicates") | INCIDENCE,
        exempt=[DRAWN, WITHOUT_DATA],
    ),
    Estimator(
        ms.fine_gray,
        "multiplier",
        illness(bootstrap=bootstrap("multiplier")),
        table() | INCIDENCE,
        exempt=[DRAWN, WITHOUT_DATA],
    ),
    gray_test("robust", 1, {}),
    gray_test("simple", -1, SIMPLE),
]
