"""Fine-Gray models and Gray's test."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

import msengine as ms
from validation.cases.case import BOTH, QUIET, Case, Findings, booted
from validation.designs import FAMILY_SIZE, ONSET, STATES, TRANSITIONS
from validation.findings import TIMES, coverage, size

EFFECT = 0.5
_EVER_ILL = 0.5  # where x = 0
_RATE = 0.3


def incidence(time: float | np.ndarray, x: float | np.ndarray) -> float | np.ndarray:
    return 1 - (1 - _EVER_ILL * -np.expm1(-_RATE * time)) ** np.exp(EFFECT * x)


@dataclass(frozen=True)
class Subdistributions:
    """Illness has the cumulative incidence `incidence`, and the others die first.

    `group`, `site` and `z` do not affect it. Those of group 1 who die first die twice as fast,
    so the groups' cause-specific hazards of illness differ.
    """

    censoring_effect: float = 0.0  # of x
    late_share: float = 0.0  # who enter at a time uniform on (0, 2), if still healthy
    clustered: bool = False  # families with correlated times, and unequal sampling weights
    tie_step: float = 0.0

    def __call__(self, random: np.random.Generator, n: int) -> ms.Histories:
        count = 2 * n
        family = np.arange(count) // FAMILY_SIZE
        owner = family if self.clustered else np.arange(count)
        x, group = random.integers(2, size=(2, count))[:, owner]
        own, common = random.normal(size=(2, count))
        luck = ndtr((own + common[owner]) / np.sqrt(2))
        ill = luck < incidence(np.inf, x)
        share = (1 - (1 - luck * ill) ** np.exp(-EFFECT * x)) / _EVER_ILL
        leaves = np.where(ill, -np.log1p(-share) / _RATE, random.exponential(3 / (1 + group)))
        start = random.uniform(0, 2, count) * (random.random(count) < self.late_share)
        end = start + random.exponential(1 / (0.15 * np.exp(self.censoring_effect * x)))
        if step := self.tie_step:
            leaves, end = np.ceil(np.array([leaves, end]) / step) * step
        frame = pd.DataFrame(
            {
                "id": np.arange(count),
                "from": STATES[0],
                "to": pd.Categorical.from_codes(np.where(leaves <= end, 2 - ill, -1), STATES),
                "start": start,
                "stop": np.minimum(leaves, end),
                "x": x,
                "group": group,
                "site": random.integers(3, size=count),
                "z": random.uniform(-1, 1, count),
                "family": family,
                "weight": random.choice([1.0, 3.0], count),
            }
        )
        units = {"cluster": "family", "weights": "weight"} if self.clustered else {}
        return ms.Histories(frame[leaves > start][:n], transitions=TRANSITIONS[:2], **units)


def _estimates(model: ms.FineGrayModel) -> Findings:
    yield from coverage("coefficient", model, lambda row: EFFECT, term="x")
    risks = model.predict(BOTH.assign(site=0), times=TIMES)
    yield from coverage("predict", risks, lambda row: incidence(row["time"], 1), profile=1)
    means = model.standardize({"x": [0, 1]}, times=TIMES)
    yield from coverage("standardize", means, lambda row: incidence(row["time"], 0), x=0)
    yield from coverage(
        "contrast",
        ms.contrast(means, reference={"x": 0}),
        lambda row: incidence(row["time"], 1) - incidence(row["time"], 0),
    )


def fitted(h: ms.Histories, seed: int, **options: str) -> Findings:
    model = ms.fine_gray(h, "x + group + z", transition=ONSET, **options, **QUIET)
    yield from _estimates(model)
    yield from size("terms", model.test(["group", "z"]))
    yield from size("proportionality", model.test_proportionality(), term="x")


def bootstrapped(kind: str, h: ms.Histories, seed: int) -> Findings:
    return _estimates(ms.fine_gray(h, "x + z", transition=ONSET, **booted(seed, kind=kind)))


def gray_test(h: ms.Histories, seed: int) -> Findings:
    for rho in (0, 1):
        test = ms.gray_test(h, by="group", transition=ONSET, rho=rho)
        yield from size(f"two groups, rho = {rho}", test)
    yield from size(
        "three groups, strata", ms.gray_test(h, by="site", strata="x", transition=ONSET)
    )


PLAIN = Subdistributions()
LATE_ENTRY = Subdistributions(late_share=0.5)
CLUSTERED = Subdistributions(clustered=True)
CASES = [
    Case("fine_gray", PLAIN, fitted),
    Case("fine_gray_late_entry", LATE_ENTRY, fitted),
    Case("fine_gray_clustered", CLUSTERED, fitted),
    Case(
        "fine_gray_strata",
        Subdistributions(censoring_effect=0.7),
        partial(fitted, strata="site", censoring_strata="x"),
    ),
    Case("fine_gray_resample", LATE_ENTRY, partial(bootstrapped, "resample"), 300),
    Case("fine_gray_multiplier", PLAIN, partial(bootstrapped, "multiplier")),
    Case("gray_test", PLAIN, gray_test),
    Case("gray_test_ties", Subdistributions(tie_step=0.5), gray_test),
    Case("gray_test_late_entry", LATE_ENTRY, gray_test),
    Case("gray_test_clustered", CLUSTERED, gray_test),
]
