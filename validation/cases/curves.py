"""Nonparametric curves, their bootstraps, and contrasts between groups."""

from functools import cache, partial

from scipy.optimize import brentq

import msengine as ms
from validation import truths
from validation.cases.case import QUIET, Case, Findings, booted
from validation.designs import CLUSTERED, LATE_ENTRY, MARKOV, NON_MARKOV, ONSET, REGRESSION, Design
from validation.findings import TIMES, coverage, size


def _probabilities(name: str, design: Design, h: ms.Histories, **options) -> Findings:
    result = ms.transition_probabilities(h, s=1, times=TIMES, **QUIET | options)
    return coverage(
        name,
        result,
        lambda row: truths.probability(design, row["from"], "ill", 1, row["time"]),
        to="ill",
    )


def aalen_johansen(design: Design, h: ms.Histories, seed: int) -> Findings:
    for variance in ("jackknife", "greenwood", "aalen"):
        yield from _probabilities(variance, design, h, variance=variance)


def non_markov(h: ms.Histories, seed: int) -> Findings:
    for method in ("landmark", "pepe", "km_complement", "km_weighted"):
        yield from _probabilities(method, NON_MARKOV, h, method=method)


def bootstraps(kind: str, h: ms.Histories, seed: int) -> Findings:
    for interval in ("auto", "normal", "percentile"):
        options = booted(seed, 500, kind=kind, interval=interval)
        yield from _probabilities(interval, MARKOV, h, **options)


def non_markov_bootstraps(h: ms.Histories, seed: int) -> Findings:
    for method in ("landmark", "pepe", "km_complement", "km_weighted"):
        yield from _probabilities(method, NON_MARKOV, h, method=method, **booted(seed))


def summaries(design: Design, h: ms.Histories, seed: int, *, bootstrap: bool = False) -> Findings:
    options = {"times": TIMES} | (booted(seed) if bootstrap else QUIET)
    yield from coverage(
        "occupation",
        ms.state_occupation(h, **options),
        lambda row: truths.occupation(design, "ill", row["time"]),
        to="ill",
    )
    yield from coverage(
        "prevalence",
        ms.prevalence(h, state="ill", **options),
        lambda row: truths.prevalence(design, row["time"]),
    )
    yield from coverage(
        "time_in_state",
        ms.time_in_state(h, from_state="healthy", **options),
        lambda row: truths.time_in_state(design, "ill", row["time"]),
        to="ill",
    )
    yield from coverage(
        "mean_events",
        ms.mean_events(h, transitions=ONSET, **options),
        lambda row: sum(truths.ever_ill(design, row["time"], x) for x in (0, 1)) / 2,
    )


def intensities(h: ms.Histories, seed: int) -> Findings:
    options, rate = QUIET | {"transitions": ONSET}, partial(truths.rate, MARKOV)
    for variance in ("jackknife", "aalen", "greenwood"):
        result = ms.nelson_aalen(h, times=TIMES, variance=variance, **options)
        yield from coverage(f"nelson_aalen {variance}", result, lambda r: rate(r) * r["time"])
    yield from coverage("smoothed", ms.smoothed_hazards(h, times=[0, 2], **options), rate)
    for variance in ("jackknife", "poisson"):
        result = ms.occurrence_exposure(h, breaks=[2, 4], variance=variance, **options)
        for time in (2, 4):  # The last band ends with follow-up, at another time in each trial.
            yield from coverage(f"occurrence_exposure {variance}", result, rate, time=time)


def gap_times(h: ms.Histories, seed: int) -> Findings:
    for name, options in (("jackknife", QUIET), ("bootstrap", booted(seed))):
        result = ms.gap_times(h, gap=2, earlier=[[3]], times=TIMES, **options)
        yield from coverage(name, result, lambda row: truths.two_gaps(NON_MARKOV, 3, row["time"]))


def contrasts(h: ms.Histories, seed: int, *, bootstrap: bool = False) -> Findings:
    options = {"times": TIMES} | (booted(seed) if bootstrap else QUIET)
    real, null = (
        ms.state_occupation(h, by=by, **options).select(to_state="dead") for by in ("x", "group")
    )

    def truth(kind: str, row: dict) -> float:
        base, other = (truths.occupation(REGRESSION, "dead", row["time"], x) for x in (0, 1))
        return other / base if kind == "ratio" else other - base

    for kind in ("difference", "ratio"):
        yield from coverage(
            kind, ms.contrast(real, reference={"x": 0}, kind=kind), partial(truth, kind)
        )
        yield from size(kind, ms.contrast(null, reference={"group": 0}, kind=kind))


@cache
def _quantile(design: Design, level: float) -> float:
    return brentq(lambda t: truths.occupation(design, "dead", t) - level, 1e-6, 50)


def first_visits(design: Design, h: ms.Histories, seed: int) -> Findings:
    yield from coverage(
        "ever_visited",
        ms.ever_visited(h, state="ill", times=TIMES, **QUIET),
        lambda row: sum(truths.ever_ill(design, row["time"], x) for x in (0, 1)) / 2,
    )
    for name, options in (
        ("inverted", QUIET),
        ("resample", booted(seed, interval="percentile")),
        ("multiplier", booted(seed, kind="multiplier")),
    ):
        result = ms.time_to_state(h, state="dead", quantiles=0.25, **options)
        yield from coverage(f"quartile {name}", result, lambda _: _quantile(design, 0.25))
    result = ms.time_to_state(h, state="dead", quantiles=0.25, by="group", **QUIET)
    yield from size("quartile difference", ms.contrast(result, reference={"group": 0}))


CASES = [
    Case("aalen_johansen", LATE_ENTRY, partial(aalen_johansen, LATE_ENTRY)),
    Case("non_markov", NON_MARKOV, non_markov),
    Case("summaries", NON_MARKOV, partial(summaries, NON_MARKOV)),
    Case("summaries_clustered", CLUSTERED, partial(summaries, CLUSTERED)),
    Case("intensities", MARKOV, intensities),
    Case("first_visits", NON_MARKOV, partial(first_visits, NON_MARKOV)),
    Case("gap_times", NON_MARKOV, gap_times),
    Case("bootstrap_resample", MARKOV, partial(bootstraps, "resample")),
    Case("bootstrap_multiplier", MARKOV, partial(bootstraps, "multiplier")),
    Case("bootstrap_non_markov", NON_MARKOV, non_markov_bootstraps),
    Case("bootstrap_clustered", CLUSTERED, partial(summaries, CLUSTERED, bootstrap=True)),
    Case("contrast_analytic", REGRESSION, contrasts),
    Case("contrast_bootstrap", REGRESSION, partial(contrasts, bootstrap=True)),
]
