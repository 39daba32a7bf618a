"""Weighted and doubly robust comparisons, in illness-death samples with a confounded treatment."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import msengine as ms
from validation.cases.case import QUIET, Case, Findings, booted
from validation.designs import EFFECTS, FAMILY_SIZE, LEVELS, STATES, TRANSITIONS
from validation.findings import TIMES, coverage

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(30)
RIGHT, WRONG = "z + group", "group"


@dataclass(frozen=True)
class Confounded:
    """z (uniform on -1 to 1) and `group` (0 or 1) raise every rate, and the chance that x is 1."""

    censoring_effect: float = 0.0  # of z
    late_share: float = 0.0  # who enter at a time uniform on (0, 2), if still alive
    clustered: bool = False  # families that share z, `group` and x; and sampling weights

    @staticmethod
    def propensity(z: np.ndarray, group: np.ndarray) -> np.ndarray:
        return expit(-0.4 + z + 0.6 * group)

    @staticmethod
    def rates(x: Any, z: np.ndarray, group: np.ndarray) -> np.ndarray:
        shared = 0.8 * z + 0.3 * group - 0.2
        return np.array([a * np.exp(b * x + shared) for a, b in zip(LEVELS, EFFECTS, strict=True)])

    def __call__(self, random: np.random.Generator, n: int) -> ms.Histories:
        family = np.arange(n) // (FAMILY_SIZE if self.clustered else 1)
        z, group = random.uniform(-1, 1, n)[family], random.integers(2, size=n)[family]
        x = (random.random(n)[family] < self.propensity(z, group)).astype(int)
        onset, direct, later = random.exponential(size=(3, n)) / self.rates(x, z, group)
        entry = random.uniform(0, 2, n) * (random.random(n) < self.late_share)
        end = entry + random.exponential(10 / np.exp(0.3 * x + self.censoring_effect * z))
        leaves, falls_ill = np.minimum(onset, direct), onset < direct
        event = np.concatenate([leaves, leaves + falls_ill * later])
        stop = np.minimum(event, np.tile(end, 2))
        target = np.concatenate([np.where(falls_ill, 1, 2), np.full(n, 2)])
        people = {"id": np.arange(n), "family": family, "x": x, "z": z, "group": group}
        people["weight"] = random.choice([1.0, 3.0], n)
        frame = pd.DataFrame({name: np.tile(values, 2) for name, values in people.items()})
        frame["from"] = pd.Categorical.from_codes(np.repeat([0, 1], n), STATES)
        frame["to"] = pd.Categorical.from_codes(np.where(event == stop, target, -1), STATES)
        frame["start"] = np.concatenate([entry, np.maximum(entry, leaves)])
        frame["stop"] = stop
        units = {"cluster": "family", "weights": "weight"} if self.clustered else {}
        frame = frame[frame["start"] < stop]
        return ms.Histories(frame, transitions=TRANSITIONS, time_tolerance=0, **units)


@cache
def truth(state: str, x: int, t: float, *, s: float, treated: bool, area: bool) -> float:
    """Had all who are healthy at s, or the treated among them, been given x from then on."""
    if area:
        at = partial(truth, state, x, s=s, treated=treated, area=False)
        return _WEIGHTS @ [at(u) for u in s + (t - s) * (_NODES + 1) / 2] * (t - s) / 2
    z, group = np.tile(_NODES, 2), np.repeat([0, 1], _NODES.size)
    chance = Confounded.propensity(z, group)
    density = np.tile(_WEIGHTS, 2) * sum(
        share * np.exp(-s * Confounded.rates(own, z, group)[:2].sum(axis=0))
        for own, share in enumerate([(1 - chance) * (not treated), chance])
    )
    onset, direct, later = Confounded.rates(x, z, group)
    healthy = np.exp(-(onset + direct) * (t - s))
    gap = (onset + direct - later) * (t - s)
    growth = np.divide(np.expm1(gap), gap, out=np.ones_like(gap), where=gap != 0)
    ill = onset * (t - s) * healthy * growth
    return density @ (healthy, ill, 1 - healthy - ill)[STATES.index(state)] / density.sum()


def compared(h: ms.Histories, seed: int, *, kind: str | None = None, **options: Any) -> Findings:
    options.setdefault("treatment_formula", RIGHT)
    options |= (
        QUIET if kind is None else booted(seed, 400 if kind == "multiplier" else 200, kind=kind)
    )
    risks = ms.adjusted_probabilities(h, "x", times=TIMES, from_state="healthy", **options)
    return comparisons(risks, options)


def comparisons(risks: ms.Result, options: dict[str, Any]) -> Findings:
    """Of curves for both values of x, which were estimated with these options."""
    risks = risks.select(to_state=["ill", "dead"])
    asked = {"s": options.get("s", 0), "treated": "among" in options, "area": "quantity" in options}

    def true(row: dict, x: int | None = None) -> float:
        return truth(row["to"], row["x"] if x is None else x, row["time"], **asked)

    yield from coverage("risk", risks, true)
    difference = ms.contrast(risks, reference={"x": 0})
    yield from coverage("difference", difference, lambda row: true(row) - true(row, 0))
    ratio = ms.contrast(risks, reference={"x": 0}, kind="ratio")
    yield from coverage("ratio", ratio, lambda row: true(row) / true(row, 0), to="dead")


def _case(name: str, design: Confounded, trials: int = 1000, **options: Any) -> Case:
    return Case(f"adjusted_{name}", design, partial(compared, **options), trials)


_PLAIN = Confounded()
_CENSORED = Confounded(censoring_effect=1.0)
_WRONG_TREATMENT = {"treatment_formula": WRONG, "outcome_formula": RIGHT}
_WRONG_OUTCOME = {"outcome_formula": WRONG}

CASES = [
    _case("weighted", _PLAIN),
    _case("weighted_treated_time", _PLAIN, among="x == 1", quantity="time_in_state"),
    _case("weighted_landmark", Confounded(late_share=0.5), s=0.5),
    _case("weighted_clustered", Confounded(clustered=True)),
    _case("weighted_censoring", _CENSORED, censoring_formula="z"),
    _case("weighted_multiplier", _CENSORED, 300, censoring_formula="z", kind="multiplier"),
    _case("weighted_resample", _PLAIN, 300, kind="resample"),
    _case("robust_multiplier", _PLAIN, 300, outcome_formula=RIGHT, kind="multiplier"),
    _case("robust_wrong_treatment", _PLAIN, 300, **_WRONG_TREATMENT),
    _case("robust_wrong_outcome", _PLAIN, 300, **_WRONG_OUTCOME),
    _case(
        "robust_censored_wrong_treatment", _CENSORED, 300, censoring_formula="z", **_WRONG_TREATMENT
    ),
    _case("robust_censored_wrong_outcome", _CENSORED, 300, censoring_formula="z", **_WRONG_OUTCOME),
]
