"""Markov models for states seen at visits, in surveys and in prevalent cohorts."""

from functools import partial

import numpy as np
import pandas as pd

import msengine as ms
from validation import truths
from validation.cases import predictions
from validation.cases.case import EXPOSED, QUIET, Case, Findings, booted
from validation.designs import DIRECT_DEATH, LATER_DEATH, LEVELS, ONSET, REGRESSION, TRANSITIONS
from validation.findings import coverage, size

_coefficient = partial(truths.coefficient, REGRESSION)


def _fit(visits: ms.Visits, **options) -> ms.PanelModel:
    return ms.panel(visits, "x", transitions=TRANSITIONS, **QUIET | options)


def _years_ill(row: dict) -> float:
    onset, direct, later = REGRESSION.rates(1)
    return onset / (onset + direct) / later


def model_based(visits: ms.Visits, seed: int) -> Findings:
    model = _fit(visits)
    yield from coverage("coefficient", model, _coefficient, term="x")
    yield from size("coefficient", model, term="x", to="dead", **{"from": "healthy"})
    ratios = model.hazard_ratios()
    yield from coverage("hazard_ratios", ratios, lambda row: np.exp(_coefficient(row)), to="ill")
    rates = model.intensities(EXPOSED)
    yield from coverage("intensities", rates, lambda r: truths.rate(REGRESSION, r, 1), to="ill")
    yield from predictions.probabilities(REGRESSION, model)


def robust(visits: ms.Visits, seed: int) -> Findings:
    return coverage("coefficient", _fit(visits, variance="robust"), _coefficient, term="x")


def multiplier(visits: ms.Visits, seed: int) -> Findings:
    model = _fit(visits, **booted(seed, 100, kind="multiplier"))
    yield from coverage("coefficient", model, _coefficient, term="x")
    yield from predictions.probabilities(REGRESSION, model)
    years = model.life_expectancy(EXPOSED, from_state="healthy")
    yield from coverage("life_expectancy", years, _years_ill, to="ill")


def augmented(sources: list, seed: int) -> Findings:
    mortality = pd.DataFrame({"age": [0], "period": [1900], "rate": [LEVELS[1]]})
    table = ms.LifeTable(mortality, transition=DIRECT_DEATH)
    formulas = {ONSET: "x", LATER_DEATH: "x"}
    model = ms.panel(sources, formulas, transitions=TRANSITIONS, life_table=table, **QUIET)
    return coverage("coefficient", model, _coefficient, term="x")


CASES = [
    Case("panel_model", REGRESSION.visits, model_based),
    Case("panel_robust", REGRESSION.visits, robust),
    Case("panel_multiplier", REGRESSION.visits, multiplier),
    Case("panel_augmented", REGRESSION.cross_sections, augmented),
]
