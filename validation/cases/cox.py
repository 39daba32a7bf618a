"""Cox models: coefficients, tests, predictions, splines and frailty."""

from dataclasses import replace
from functools import partial

import msengine as ms
from validation import truths
from validation.cases import predictions
from validation.cases.case import BOTH, QUIET, Case, Findings, booted
from validation.designs import (
    CLUSTERED,
    FRAIL,
    LATER_DEATH,
    NON_MARKOV_REGRESSION,
    ONSET,
    REGRESSION,
    Design,
)
from validation.findings import TIMES, coverage, size

SPLINES = {
    "df": ms.PSpline(df=4),
    "mixed": ms.PSpline(smoothing="mixed"),
    "aic": ms.PSpline(smoothing="aic"),
}


def _effects(design: Design, model: ms.CoxModel) -> Findings:
    return coverage("coefficient", model, partial(truths.coefficient, design), term="x")


def tests(h: ms.Histories, seed: int) -> Findings:
    model = ms.cox(h, {LATER_DEATH: "x + group + z"}, **QUIET)
    yield from _effects(REGRESSION, model)
    yield from size("terms", model.test(["group", "z"]))
    yield from size("markov_test", model.markov_test())
    for transform in ("km", "identity", "log", "rank"):
        result = model.test_proportionality(transform)
        for term in ("x", "(all)"):
            yield from size(f"proportionality {transform}", result, term=term)


def predicted(h: ms.Histories, seed: int) -> Findings:
    model = ms.cox(h, "x", **QUIET)
    yield from _effects(REGRESSION, model)
    yield from predictions.probabilities(REGRESSION, model)
    yield from predictions.time_in_state(REGRESSION, model)
    yield from predictions.cumulative_hazards(REGRESSION, model)


def clustered(h: ms.Histories, seed: int) -> Findings:
    model = ms.cox(h, {ONSET: "x + group"}, **QUIET)
    yield from _effects(CLUSTERED, model)
    yield from size("terms", model.test("group"))
    yield from size("proportionality", model.test_proportionality(), term="(all)")


def non_markov(h: ms.Histories, seed: int) -> Findings:
    formulas = {ONSET: "x", "healthy->dead": "x", LATER_DEATH: "x + entry_time"}
    model = ms.cox(h, formulas, clock="reset", **QUIET)
    truth = partial(truths.coefficient, NON_MARKOV_REGRESSION)
    yield from coverage("coefficient", model, truth, term="entry_time")
    yield from predictions.probabilities(NON_MARKOV_REGRESSION, model)


def resample(h: ms.Histories, seed: int) -> Findings:
    model = ms.cox(h, {ONSET: "x"}, **booted(seed, 100))
    yield from _effects(REGRESSION, model)
    hazards = model.cumulative_hazards(BOTH, times=TIMES)

    def truth(x: int, row: dict) -> float:
        return truths.rate(REGRESSION, row, x) * row["time"]

    yield from coverage("cumulative_hazards", hazards, partial(truth, 1), profile=1)
    difference = ms.contrast(hazards, reference={"profile": 0})
    yield from coverage("contrast", difference, lambda row: truth(1, row) - truth(0, row))


def multiplier(h: ms.Histories, seed: int) -> Findings:
    return _effects(REGRESSION, ms.cox(h, {ONSET: "x"}, **booted(seed, kind="multiplier")))


def _no_effect_of_z(name: str, model: ms.CoxModel, **options: str) -> Findings:
    ratios = model.hazard_ratios("z", reference=0, values=[0.7], **options)
    return coverage(name, ratios, lambda row: 1.0)


def spline(choice: str, h: ms.Histories, seed: int) -> Findings:
    model = ms.cox(h, {ONSET: "x + z"}, splines={"z": SPLINES[choice]}, **QUIET)
    yield from size("linearity", model.smoothing())
    yield from size("no effect", model.test("z"))
    for variance in ("model", "sandwich"):
        yield from _no_effect_of_z(f"hazard_ratios {variance}", model, variance=variance)


def spline_bootstrap(h: ms.Histories, seed: int) -> Findings:
    options = booted(seed, kind="multiplier")
    model = ms.cox(h, {ONSET: "x + z"}, splines={"z": SPLINES["aic"]}, **options)
    return _no_effect_of_z("hazard_ratios", model)


def spline_clustered(h: ms.Histories, seed: int) -> Findings:
    for choice in ("df", "mixed"):
        model = ms.cox(h, {ONSET: "x + z"}, splines={"z": SPLINES[choice]}, **QUIET)
        yield from size(f"no effect {choice}", model.test("z"))
        yield from _no_effect_of_z(f"hazard_ratios {choice}", model)


def frailty(h: ms.Histories, seed: int) -> Findings:
    model = ms.cox(h, {ONSET: "x + group"}, frailty="family", **QUIET)
    yield from _effects(FRAIL, model)
    yield from size("terms", model.test("group"))


def no_frailty(h: ms.Histories, seed: int) -> Findings:
    model = ms.cox(h, {ONSET: "x"}, frailty="family", **QUIET)
    return size("variance is 0", model.summary(), "frailty_p_value")


CASES = [
    Case("cox_tests", REGRESSION, tests),
    Case("cox_predictions", REGRESSION, predicted),
    Case("cox_clustered", CLUSTERED, clustered),
    *(
        Case(
            f"cox_clustered_{count}_exposed", replace(CLUSTERED, exposed_families=count), clustered
        )
        for count in (5, 13)
    ),
    Case("cox_non_markov", NON_MARKOV_REGRESSION, non_markov, 300),
    Case("cox_resample", REGRESSION, resample, 300),
    Case("cox_multiplier", REGRESSION, multiplier),
    Case("frailty_effects", FRAIL, frailty),
    Case("frailty_test", REGRESSION, no_frailty),
    *(Case(f"spline_{choice}", REGRESSION, partial(spline, choice)) for choice in SPLINES),
    Case("spline_bootstrap", REGRESSION, spline_bootstrap),
    Case("spline_clustered", CLUSTERED, spline_clustered),
]
