"""Contrasts between the profiles of each model, from its linearisation and without refits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import msengine as ms
from validation import truths
from validation.cases.case import BOTH, QUIET, Case, Findings, booted
from validation.designs import CLUSTERED, REGRESSION, TRANSITIONS, Design
from validation.findings import TIMES, coverage


def _compared(design: Design, risks: ms.Result) -> Findings:
    def dead(row: dict, x: int) -> float:
        return truths.occupation(design, "dead", row["time"], x)

    difference = ms.contrast(risks, reference={"profile": 0})
    yield from coverage("difference", difference, lambda row: dead(row, 1) - dead(row, 0))
    ratio = ms.contrast(risks, reference={"profile": 0}, kind="ratio")
    yield from coverage("ratio", ratio, lambda row: dead(row, 1) / dead(row, 0))


def _of_model(design: Design, model: Any) -> Findings:
    risks = model.predict(BOTH, times=TIMES, from_state="healthy")
    return _compared(design, risks.select(to_state="dead"))


def analytic(design: Design, estimator: Callable, data: Any, seed: int) -> Findings:
    return _of_model(design, estimator(data, "x", **QUIET))


def multiplier(h: ms.Histories, seed: int) -> Findings:
    return _of_model(CLUSTERED, ms.cox(h, "x", **booted(seed, 400, kind="multiplier")))


def direct(h: ms.Histories, seed: int) -> Findings:
    fit = ms.direct_regression(h, "x", transition="healthy->dead", times=TIMES, **QUIET)
    return _compared(REGRESSION, fit.predict(BOTH))


_ADDITIVE = partial(ms.additive, times=TIMES)
_PANEL = partial(ms.panel, transitions=TRANSITIONS)

CASES = [
    Case("profiles_cox", REGRESSION, partial(analytic, REGRESSION, ms.cox)),
    Case("profiles_cox_clustered", CLUSTERED, partial(analytic, CLUSTERED, ms.cox)),
    Case("profiles_cox_multiplier", CLUSTERED, multiplier, 300),
    Case("profiles_additive", REGRESSION, partial(analytic, REGRESSION, _ADDITIVE)),
    Case("profiles_additive_clustered", CLUSTERED, partial(analytic, CLUSTERED, _ADDITIVE)),
    Case("profiles_poisson_clustered", CLUSTERED, partial(analytic, CLUSTERED, ms.poisson)),
    Case("profiles_panel", REGRESSION.visits, partial(analytic, REGRESSION, _PANEL)),
    Case("profiles_direct", REGRESSION, direct),
]
