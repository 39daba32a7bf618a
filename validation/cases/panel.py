"""Markov models for states seen at visits, in surveys and in prevalent cohorts."""

from functools import partial

import numpy as np
import pandas as pd

import msengine as ms
from validation import truths
from validation.cases import predictions
from validation.cases.case import EXPOSED, QUIET, Case, Findings, booted
from validation.designs import (
    CLUSTERED,
    DIRECT_DEATH,
    FAMILY_SIZE,
    LATER_DEATH,
    LEVELS,
    ONSET,
    REGRESSION,
    TRANSITIONS,
)
from validation.findings import coverage, size

_coefficient = partial(truths.coefficient, REGRESSION)
_DESIGN = {"weights": "weight", "cluster": "cluster"}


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


def _with_design(source: ms.Visits, random: np.random.Generator, size: int) -> pd.DataFrame:
    """Its rows with unequal weights, in clusters of so many consecutive subjects."""
    frame = source.to_frame()
    weights = random.choice([1.0, 3.0], frame["id"].max() + 1)
    return frame.assign(weight=weights[frame["id"]], cluster=frame["id"] // size)


def _in_clusters(random: np.random.Generator, n: int, count: int | None = None) -> ms.Visits:
    """The families, or else so many centres that hold whole families."""
    size = FAMILY_SIZE * (1 if count is None else -(-n // (FAMILY_SIZE * count)))
    frame = _with_design(CLUSTERED.visits(random, n), random, size)
    return ms.Visits(frame, exact="dead", **_DESIGN)


def _oversampled(random: np.random.Generator, n: int) -> ms.Visits:
    """All who are ever seen ill, and a third of the others. Without weights it is biased."""
    frame = REGRESSION.visits(random, 3 * n).to_frame()
    weight = np.where(np.bincount(frame["id"], frame["state"] == "ill") > 0, 1.0, 3.0)
    sampled = np.flatnonzero(random.random(weight.size) * weight < 1)[:n]
    frame = frame.assign(weight=weight[frame["id"]])[frame["id"].isin(sampled)]
    return ms.Visits(frame, exact="dead", weights="weight")


def _cross_sections_in_families(random: np.random.Generator, n: int) -> list:
    survey, cohort = (
        _with_design(source, random, FAMILY_SIZE) for source in CLUSTERED.cross_sections(random, n)
    )
    common = _DESIGN | {"initial_state": "healthy", "birth": "birth"}
    return [
        ms.Survey(survey, **common),
        ms.PrevalentCohort(cohort, onsets={"ill": "onset"}, exact="dead", **common),
    ]


def weighted(visits: ms.Visits, seed: int) -> Findings:
    model = _fit(visits)
    yield from coverage("coefficient", model, _coefficient, term="x")
    yield from size("test", model.test(transitions=DIRECT_DEATH))
    yield from predictions.probabilities(REGRESSION, model)


CASES = [
    Case("panel_model", REGRESSION.visits, model_based),
    Case("panel_robust", REGRESSION.visits, robust),
    Case("panel_multiplier", REGRESSION.visits, multiplier),
    Case("panel_augmented", REGRESSION.cross_sections, augmented),
    Case("panel_weighted", _oversampled, weighted),
    Case("panel_clustered", _in_clusters, weighted),
    Case("panel_few_clusters", partial(_in_clusters, count=10), weighted),
    Case("panel_clustered_multiplier", _in_clusters, multiplier),
    Case("panel_clustered_augmented", _cross_sections_in_families, augmented),
]
