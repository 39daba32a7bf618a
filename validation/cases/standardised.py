"""Standardised risks and times in state, in illness-death samples with a confounded treatment."""

from collections.abc import Callable
from functools import partial
from typing import Any

import msengine as ms
from validation.cases.adjusted import RIGHT, Confounded, comparisons
from validation.cases.case import QUIET, Case, Findings, booted
from validation.findings import TIMES

_PLAIN = Confounded()


def standardised(
    estimator: Callable, kind: str | None, options: dict[str, Any], h: ms.Histories, seed: int
) -> Findings:
    resamples = 400 if kind == "multiplier" else 200
    model = estimator(
        h, f"x + {RIGHT}", **QUIET if kind is None else booted(seed, resamples, kind=kind)
    )
    risks = model.standardize({"x": [0, 1]}, times=TIMES, from_state="healthy", **options)
    return comparisons(risks, options)


def _by_arm(h: ms.Histories, _: str, **options: Any) -> ms.CoxModel:
    return ms.cox(h, RIGHT, strata="x", **options)


def _case(
    name: str,
    design: Confounded = _PLAIN,
    estimator: Callable = ms.cox,
    kind: str | None = None,
    trials: int = 1000,
    **options: Any,
) -> Case:
    return Case(
        f"standardised_{name}", design, partial(standardised, estimator, kind, options), trials
    )


CASES = [
    _case("cox"),
    _case("treated_time", among="x == 1", quantity="time_in_state"),
    _case("landmark", Confounded(late_share=0.5), s=0.5),
    _case("clustered", Confounded(clustered=True)),
    _case("arms_as_strata", estimator=_by_arm),
    _case("multiplier", Confounded(censoring_effect=1.0), kind="multiplier", trials=300),
    _case("resample", kind="resample", trials=100),
    _case("poisson", estimator=ms.poisson),
    _case(
        "weibull", estimator=partial(ms.parametric, family="weibull"), kind="multiplier", trials=300
    ),
]
