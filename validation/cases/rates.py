"""Additive hazards, Poisson and parametric rates, and simulation from a fitted model."""

from functools import partial

import msengine as ms
from validation import truths
from validation.cases import predictions
from validation.cases.case import EXPOSED, QUIET, Case, Findings, booted
from validation.designs import CLUSTERED, ONSET, REGRESSION, Design
from validation.findings import POINTWISE_TIMES, TIMES, coverage, size


def _excess(row: dict) -> float:
    return (truths.rate(REGRESSION, row, 1) - truths.rate(REGRESSION, row, 0)) * row["time"]


def additive(h: ms.Histories, seed: int) -> Findings:
    model = ms.additive(h, "x + group", times=TIMES, **QUIET)
    yield from coverage("coefficient", model, _excess, term="x", to="ill")
    yield from size("coefficient", model, term="group", to="ill")
    yield from size("test", model.test("group"), to="ill")
    yield from predictions.probabilities(REGRESSION, model)


def additive_clustered(h: ms.Histories, seed: int) -> Findings:
    model = ms.additive(h, {ONSET: "x + group"}, times=TIMES, **QUIET)
    yield from coverage("coefficient", model, _excess, term="x")
    yield from size("test", model.test("group"))


def additive_bootstrap(h: ms.Histories, seed: int) -> Findings:
    model = ms.additive(h, "x", transitions=ONSET, times=TIMES, **booted(seed, 100))
    return coverage("coefficient", model, _excess, term="x")


def _inference(name: str, design: Design, model: ms.RateModel) -> Findings:
    yield from coverage(name, model, partial(truths.coefficient, design), to="ill")
    yield from size(name, model.test("group", transitions=ONSET))


def poisson(design: Design, h: ms.Histories, seed: int) -> Findings:
    model = ms.poisson(h, "x + group", transitions=ONSET, **QUIET)
    yield from _inference("coefficient", design, model)
    rates = model.rates(EXPOSED, transitions=ONSET)
    yield from coverage("rates", rates, lambda row: truths.rate(design, row, 1))


def poisson_predictions(h: ms.Histories, seed: int) -> Findings:
    return predictions.probabilities(REGRESSION, ms.poisson(h, "x", **QUIET))


def poisson_curves(h: ms.Histories, seed: int) -> Findings:
    options = QUIET | {"transitions": ONSET, "split": {"current_time": [1, 2, 3, 4, 6, 8]}}
    for name, shape in (("breaks", [2, 4]), ("splines", 3)):
        model = ms.poisson(h, "x", **options, **{name: {"current_time": shape}})
        yield from size(name, model.test("current_time"))


def poisson_bootstrap(h: ms.Histories, seed: int) -> Findings:
    model = ms.poisson(h, "x + group", transitions=ONSET, **booted(seed, 100))
    return _inference("coefficient", REGRESSION, model)


def parametric(h: ms.Histories, seed: int) -> Findings:
    for family in ("weibull", "gompertz"):
        model = ms.parametric(h, "x + group", family=family, transitions=ONSET, **QUIET)
        yield from _inference(family, REGRESSION, model)


def simulated_counts(h: ms.Histories, seed: int) -> Findings:
    options = QUIET | {"times": POINTWISE_TIMES, "from_state": "healthy", "seed": seed}
    model = ms.poisson(h, "x", **QUIET)
    result = ms.simulate_counts(model, EXPOSED, n=20_000, parameter_draws=50, **options)
    return coverage(
        "occupation", result, lambda r: truths.occupation(REGRESSION, "ill", r["time"], 1), to="ill"
    )


CASES = [
    Case("additive_analytic", REGRESSION, additive),
    Case("additive_clustered", CLUSTERED, additive_clustered),
    Case("additive_bootstrap", REGRESSION, additive_bootstrap),
    Case("poisson_model", REGRESSION, partial(poisson, REGRESSION)),
    Case("poisson_clustered", CLUSTERED, partial(poisson, CLUSTERED)),
    Case("poisson_predictions", REGRESSION, poisson_predictions),
    Case("poisson_curves", REGRESSION, poisson_curves),
    Case("poisson_bootstrap", REGRESSION, poisson_bootstrap, 300),
    Case("parametric", REGRESSION, parametric),
    Case("simulated_counts", REGRESSION, simulated_counts, 300),
]
