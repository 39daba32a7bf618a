"""Early times, at which 200 subjects have had from no event to a few dozen."""

from functools import partial

import numpy as np

import msengine as ms
from validation import truths
from validation.cases.case import EXPOSED, QUIET, Case, Findings, booted
from validation.designs import MARKOV, ONSET, REGRESSION
from validation.findings import coverage, size

EARLY = np.array([0.1, 0.2, 0.4, 0.8, 1.6])  # after the start


def _options(kind: str, seed: int) -> dict:
    return QUIET if kind == "analytic" else booted(seed, kind=kind)


def curves(kind: str, h: ms.Histories, seed: int) -> Findings:
    options = _options(kind, seed)

    def probability(row: dict) -> float:
        return truths.probability(MARKOV, row["from"], row["to"], 1, row["time"])

    for method in ("aalen_johansen", "landmark"):
        result = ms.transition_probabilities(h, s=1, times=1 + EARLY, method=method, **options)
        yield from coverage(method, result, probability, **{"from": "healthy"})
        yield from coverage(method, result, probability, to="dead", **{"from": "ill"})
    result = ms.time_in_state(h, from_state="healthy", times=EARLY, **options)
    yield from coverage(
        "time_in_state", result, lambda r: truths.time_in_state(MARKOV, r["to"], r["time"])
    )
    result = ms.nelson_aalen(h, transitions=ONSET, times=EARLY, **options)
    yield from coverage("nelson_aalen", result, lambda r: truths.rate(MARKOV, r) * r["time"])


def contrasts(kind: str, h: ms.Histories, seed: int) -> Findings:
    options = {"times": EARLY} | _options(kind, seed)
    real, null = (
        ms.state_occupation(h, by=by, **options).select(to_state="dead") for by in ("x", "group")
    )

    def truth(row: dict) -> float:
        base, other = (truths.occupation(REGRESSION, "dead", row["time"], x) for x in (0, 1))
        return other - base

    yield from coverage("difference", ms.contrast(real, reference={"x": 0}), truth)
    yield from size("difference", ms.contrast(null, reference={"group": 0}))


def predictions(kind: str, h: ms.Histories, seed: int) -> Findings:
    model = ms.cox(h, "x", **_options(kind, seed))
    risks = model.predict(EXPOSED, times=EARLY, from_state="healthy")
    yield from coverage(
        "predict", risks, lambda r: truths.occupation(REGRESSION, r["to"], r["time"], 1)
    )
    hazards = model.cumulative_hazards(EXPOSED, times=EARLY, transitions=ONSET)
    yield from coverage("hazards", hazards, lambda r: truths.rate(REGRESSION, r, 1) * r["time"])


CASES = [
    Case(f"early_{analyse.__name__}_{kind}", design, partial(analyse, kind))
    for analyse, design, kinds in (
        (curves, MARKOV, ("analytic", "resample", "multiplier")),
        (contrasts, REGRESSION, ("analytic", "resample")),
        (predictions, REGRESSION, ("analytic", "multiplier")),
    )
    for kind in kinds
]
