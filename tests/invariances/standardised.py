"""The entries for standardised curves of hazard models."""

import msengine as ms
from invariances.entries import (
    DRAWN,
    RECURRENT,
    Answer,
    Change,
    Estimator,
    Exempt,
    bootstrap,
    covariates,
    curves,
    needs_data,
)


def _standardised(model, d, **options):
    return model.standardize({d.name("sex"): [0, 1]}, **curves(d) | options)


def _time_of_the_old(model, d):
    risks = _standardised(model, d, quantity="time_in_state", among=d.formula("age > 50"))
    return ms.contrast(risks, reference={d.name("sex"): 0})


OF_SAMPLE = {
    "standardize": Answer(_standardised),
    "standardize time": Answer(_time_of_the_old, power=1),
}
GIVEN = {"standardize given": Answer(lambda m, d: _standardised(m, d, population=d.profiles))}
EXEMPT = [
    needs_data(*OF_SAMPLE),
    Exempt([Change.OTHER_PROFILES], "They are the population.", answers=tuple(GIVEN)),
]

STANDARDISED = [
    Estimator(
        ms.cox,
        "standardised",
        lambda d: covariates(d) | {"strata": d.name("place")},
        OF_SAMPLE | GIVEN,
        cohorts=RECURRENT,
        exempt=EXEMPT,
    ),
    Estimator(
        ms.cox,
        "standardised_bootstrap",
        lambda d: covariates(d) | {"bootstrap": bootstrap()},
        {"standardize": OF_SAMPLE["standardize"]} | GIVEN,
        exempt=[*EXEMPT, DRAWN],
    ),
    Estimator(
        ms.additive,
        "standardised",
        lambda d: covariates(d) | {"times": d.times},
        OF_SAMPLE | GIVEN,
        exempt=EXEMPT,
    ),
    Estimator(
        ms.poisson,
        "standardised",
        lambda d: covariates(d) | {"breaks": d.at([2, 4])},
        {"standardize": OF_SAMPLE["standardize"]},
        exempt=EXEMPT,
        tolerance=1e-4,  # Derivatives are taken in steps, which follow the report times.
    ),
]
