"""Royston-Parmar splines and accelerated failure times."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import msengine as ms
from validation import truths
from validation.cases import predictions
from validation.cases.case import BOTH, QUIET, Case, Findings, booted
from validation.designs import CLUSTERED, ONSET, REGRESSION, Design
from validation.findings import POINTWISE_TIMES, TIMES, coverage, size

_COEFFICIENTS = {"Intercept": 1.0, "x": 0.5, "log_sigma": np.log(0.8), "shape_q": -0.5}
# Of (mu - log T) / sigma. The last is Prentice's variable with Q = 0.5, so T has Q = -0.5.
_ERRORS = {
    "lognormal": stats.norm(),
    "loglogistic": stats.logistic(),
    "generalized_gamma": stats.loggamma(4, loc=-2 * np.log(4), scale=2),
}


def _lives(family: str, random: np.random.Generator, n: int) -> ms.Histories:
    """Censored times with a time ratio for x. Half of them enter late."""
    x = random.integers(2, size=2 * n)
    time = np.exp(1.0 + 0.5 * x - 0.8 * _ERRORS[family].rvs(2 * n, random_state=random))
    start = random.uniform(0, 1.5, 2 * n) * random.integers(2, size=2 * n)
    stop = np.minimum(time, start + random.exponential(12, 2 * n))
    rows = {"id": np.arange(2 * n), "from": "alive", "to": np.where(stop == time, "dead", None)}
    frame = pd.DataFrame(rows | {"start": start, "stop": stop, "x": x})
    return ms.Histories(frame[time > start][:n], time_tolerance=0)


def _survival(family: str, time: float, x: int) -> float:
    return float(_ERRORS[family].cdf((1.0 + 0.5 * x - np.log(time)) / 0.8))


def accelerated(family: str, h: ms.Histories, seed: int) -> Findings:
    model = ms.parametric(h, "x", family=family, **QUIET)
    yield from coverage("coefficient", model, lambda row: _COEFFICIENTS[row["term"]])
    predicted = model.predict(BOTH[1:], times=POINTWISE_TIMES)
    yield from coverage("predict", predicted, lambda r: _survival(family, r["time"], 1), to="alive")


def accelerated_bootstrap(h: ms.Histories, seed: int) -> Findings:
    model = ms.parametric(h, "x", family="loglogistic", **booted(seed, 100))
    return coverage("coefficient", model, lambda row: _COEFFICIENTS[row["term"]])


def spline(h: ms.Histories, seed: int) -> Findings:
    model = ms.parametric(h, "x", family="royston_parmar", **QUIET)
    yield from coverage("coefficient", model, partial(truths.coefficient, REGRESSION), term="x")
    yield from size("test", model.test("current_time", transitions=ONSET))
    yield from predictions.probabilities(REGRESSION, model)


def changing_effect(design: Design, h: ms.Histories, seed: int) -> Findings:
    options = QUIET | {"family": "royston_parmar", "knots": 1, "transitions": ONSET}
    model = ms.parametric(h, "x:current_time", **options)
    yield from size("test", model.test("x:current_time"))
    rates = model.intensities(BOTH, times=TIMES)
    ratios = ms.contrast(rates, reference={"profile": 0}, kind="ratio")
    yield from coverage("hazard_ratio", ratios, lambda row: np.exp(design.effects[0]))


CASES = [
    *(
        Case(f"family_{name}", partial(_lives, name), partial(accelerated, name))
        for name in _ERRORS
    ),
    Case("family_bootstrap", partial(_lives, "loglogistic"), accelerated_bootstrap, 300),
    Case("family_spline", REGRESSION, spline),
    Case("family_changing", REGRESSION, partial(changing_effect, REGRESSION)),
    Case("family_clustered", CLUSTERED, partial(changing_effect, CLUSTERED)),
]
