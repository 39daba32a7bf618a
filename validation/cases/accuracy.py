"""The accuracy of fixed predictions, whose true measures are sums over a few kinds of subject."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import msengine as ms
from validation import truths
from validation.cases.case import QUIET, Case, Findings, booted
from validation.designs import CLUSTERED, ONSET, REGRESSION, Design
from validation.findings import TIMES, coverage

# The predictions at every time, by x and by `group`, which has no effect.
RISKS = np.array([[0.2, 0.3], [0.4, 0.6]])
_BY_X = Design(effects=REGRESSION.effects, censoring_effect=1.0)
_UNTIL = 4.0


def _predictions(h: ms.Histories) -> pd.Series:
    subjects = h.to_frame().drop_duplicates("id")
    return pd.Series(RISKS[subjects["x"], subjects["group"]], index=subjects["id"])


@cache
def _measures(design: Design, state: str, time: float) -> dict[str, float]:
    risk = RISKS.ravel()
    true = np.repeat([truths.occupation(design, state, time, x) for x in (0, 1)], 2)
    pairs = np.outer(true, 1 - true)
    brier = np.mean(true * (1 - true) + (true - risk) ** 2)
    null = true.mean() * (1 - true.mean())
    return {
        "auc": (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum(),
        "brier": brier,
        "brier_gain": 1 - brier / null,
        "observed_expected": true.mean() / risk.mean(),
    }


def scores(design: Design, state: str, h: ms.Histories, seed: int, **options: Any) -> Findings:
    options = (booted(seed) if options.pop("resampled", False) else QUIET) | options
    risks = pd.DataFrame(dict.fromkeys(TIMES, _predictions(h)))
    result = ms.accuracy(
        risks, h, transition=("healthy", state), times=TIMES, calibration_groups=100, **options
    )
    for name in _measures(design, state, TIMES[0]):
        yield from coverage(
            name,
            result,
            lambda row: _measures(design, state, row["time"])[row["measure"]],
            measure=name,
        )
    # Each of the four predictions makes a group of its own.
    highest = result.calibration().to_frame().groupby("time").tail(1)
    yield from coverage(
        "calibration",
        highest.drop(columns=["band_lower", "band_upper"], errors="ignore"),
        lambda row: truths.occupation(design, state, row["time"], 1),
    )


def concordance(design: Design, h: ms.Histories, seed: int) -> Findings:
    """A pair is compared at the rate of the one's onset, while both are healthy and followed."""
    onset, death, _ = design.rates(np.repeat([0, 1], 2))
    leaving = onset + death + design.censoring_rate
    both = leaving[:, None] + leaving
    pairs = onset[:, None] * -np.expm1(-both * _UNTIL) / both
    risk = RISKS.ravel()
    true = (pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum()
    result = ms.concordance(_predictions(h), h, transitions=ONSET, until=_UNTIL, **QUIET)
    return coverage("concordance", result, lambda _: true)


CASES = [
    Case("accuracy", REGRESSION, partial(scores, REGRESSION, "dead")),
    Case("accuracy_transient_clustered", CLUSTERED, partial(scores, CLUSTERED, "ill")),
    Case("accuracy_censoring_model", _BY_X, partial(scores, _BY_X, "dead", censoring_formula="x")),
    Case(
        "accuracy_bootstrap", REGRESSION, partial(scores, REGRESSION, "dead", resampled=True), 300
    ),
    Case("concordance", REGRESSION, partial(concordance, REGRESSION)),
    Case("concordance_clustered", CLUSTERED, partial(concordance, CLUSTERED)),
]
