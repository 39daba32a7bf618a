"""Direct and pseudo-value regression. x is binary, so the model holds under every link."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logit, ndtri

import msengine as ms
from validation import truths
from validation.cases.case import EXPOSED, QUIET, Case, Findings, booted
from validation.designs import CLUSTERED, DEPENDENT_CENSORING, Design
from validation.designs import NON_MARKOV_REGRESSION as DESIGN
from validation.findings import POINTWISE_TIMES, TIMES, coverage, size

LINKS = {
    "logit": logit,
    "probit": ndtri,
    "cloglog": lambda p: np.log(-np.log1p(-p)),
    "cauchit": lambda p: np.tan(np.pi * (p - 0.5)),
    "log": np.log,
    "identity": lambda p: p,
}


def _dead(design: Design, x: int, row: dict) -> float:
    return truths.occupation(design, "dead", row["time"], x)


def _effect(design: Design, link: str = "logit") -> Callable[[dict], float]:
    return lambda row: LINKS[link](_dead(design, 1, row)) - LINKS[link](_dead(design, 0, row))


def _fit(h: ms.Histories, formula: str = "x + group", **options) -> ms.DirectFit:
    options = QUIET | {"times": POINTWISE_TIMES} | options
    return ms.direct_regression(h, formula, transition="healthy->dead", **options)


def variances(h: ms.Histories, seed: int) -> Findings:
    for variance in ("jackknife", "asymptotic", "fixed_weights"):
        yield from coverage(variance, _fit(h, variance=variance), _effect(DESIGN), term="x")


def links(h: ms.Histories, seed: int) -> Findings:
    for link in LINKS:
        fit = _fit(h, link=link, equation="likelihood", times=[4])
        yield from coverage(link, fit, _effect(DESIGN, link), term="x")


def censoring(h: ms.Histories, seed: int) -> Findings:
    for option in ("censoring_strata", "censoring_formula"):
        fit = _fit(h, **{option: "x"})
        yield from coverage(option, fit, _effect(DEPENDENT_CENSORING), term="x")


def after_the_fit(design: Design, h: ms.Histories, seed: int, *, kind: str = "") -> Findings:
    fit = _fit(h, times=TIMES, **(booted(seed, 199, kind=kind) if kind else {}))
    yield from coverage("effect", fit, _effect(design), term="x")
    yield from coverage("predict", fit.predict(EXPOSED), partial(_dead, design, 1))
    standardised = fit.standardize({"x": [0, 1]})
    yield from coverage("standardize", standardised, partial(_dead, design, 1), x=1)
    difference = ms.contrast(standardised, reference={"x": 0})
    yield from coverage("contrast", difference, _effect(design, "identity"))
    yield from size("pointwise", fit, term="group")
    replicates = None if kind else booted(seed, 199, kind="multiplier")["bootstrap"]
    yield from size("test_effects", fit.test_effects(replicates), term="group")


def constant_effect(h: ms.Histories, seed: int) -> Findings:
    return coverage("constant", _fit(h, constant="group"), lambda row: 0.0, term="group")


def pseudo(h: ms.Histories, seed: int, *, bootstrap: bool = False) -> Findings:
    options = {"times": POINTWISE_TIMES, "constant": False} | (booted(seed) if bootstrap else QUIET)
    fit = ms.pseudo_regression(h, "x + group", state="dead", link="logit", **options)
    yield from coverage("probability", fit, _effect(DESIGN), term="x")
    if bootstrap:
        return
    replicates = booted(seed, 199, kind="multiplier")["bootstrap"]
    yield from size("test_effects", fit.test_effects(replicates), term="group")

    def time_gained(row: dict) -> float:
        base, other = (truths.time_in_state(DESIGN, "ill", row["time"], x) for x in (0, 1))
        return other - base

    options |= {"state": "ill", "quantity": "time_in_state", "link": "identity"}
    yield from coverage(
        "time_in_state", ms.pseudo_regression(h, "x", **options), time_gained, term="x"
    )


CASES = [
    Case("direct_variances", DESIGN, variances),
    Case("direct_links", DESIGN, links),
    Case("direct_censoring", DEPENDENT_CENSORING, censoring),
    Case("direct_constant", DESIGN, constant_effect),
    Case("direct_clustered", CLUSTERED, partial(after_the_fit, CLUSTERED)),
    Case("direct_resample", DESIGN, partial(after_the_fit, DESIGN, kind="resample")),
    Case("direct_multiplier", DESIGN, partial(after_the_fit, DESIGN, kind="multiplier")),
    Case("pseudo_sandwich", DESIGN, pseudo),
    Case("pseudo_bootstrap", DESIGN, partial(pseudo, bootstrap=True), 300),
]
