"""Illness-death samples, drawn with NumPy alone so that they share no code with the library."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

import msengine as ms

STATES = ("healthy", "ill", "dead")
ONSET, DIRECT_DEATH, LATER_DEATH = TRANSITIONS = ("healthy->ill", "healthy->dead", "ill->dead")
LEVELS = (0.2, 0.1, 0.3)
FAMILY_SIZE = 4


@dataclass(frozen=True)
class Design:
    """Each of TRANSITIONS has the rate level * exp(effect * x).

    x is 0 or 1. `group` (0 or 1), `site` (0, 1 or 2) and `z` (uniform on -1 to 1) have no effect.
    """

    effects: tuple[float, float, float] = (0.0, 0.0, 0.0)
    onset_effect: float = 0.0  # of the time of illness on ill->dead; not Markov unless 0
    censoring_rate: float = 0.1
    censoring_effect: float = 0.0  # of x
    late_share: float = 0.0  # who enter at a time uniform on (0, 2), if still alive
    clustered: bool = False  # families with correlated times, and unequal sampling weights
    frailty_variance: float = 0.0
    tie_step: float = 0.0
    exposed_families: int = 0  # that alone have x = 1, unless 0

    def rates(self, x: float | np.ndarray) -> list:
        return [level * np.exp(b * x) for level, b in zip(LEVELS, self.effects, strict=True)]

    def lives(self, random: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        """Covariates, and the uncensored times of leaving health and of death."""
        family = np.arange(n) // FAMILY_SIZE
        owner = family if self.clustered else np.arange(n)
        x, group = random.integers(2, size=(2, n))[:, owner]
        if self.exposed_families:
            x = (family < self.exposed_families).astype(int)
        waits = random.exponential(size=(3, n))
        if self.clustered:  # A Gaussian copula leaves each subject's own distribution as it is.
            own, common = random.normal(size=(2, 3, n))
            waits = -log_ndtr((own + common[:, family]) / np.sqrt(2))
        if variance := self.frailty_variance:
            waits /= random.gamma(1 / variance, variance, n)[family]
        onset, direct, later = waits / self.rates(x)
        leaves, falls_ill = np.minimum(onset, direct), onset < direct
        dies = leaves + falls_ill * later * np.exp(-self.onset_effect * np.minimum(leaves, 20))
        return {
            "id": np.arange(n),
            "family": family,
            "x": x,
            "group": group,
            "site": random.integers(3, size=n),
            "z": random.uniform(-1, 1, n),
            "leaves": leaves,
            "dies": dies,
        }

    def __call__(self, random: np.random.Generator, n: int) -> ms.Histories:
        lives = self.lives(random, 2 * n if self.late_share else n)
        size = lives["id"].size
        lives["entry"] = random.uniform(0, 2, size) * (random.random(size) < self.late_share)
        lives = _first(lives, lives["dies"] > lives["entry"], n)
        entry, leaves, dies = (lives.pop(name) for name in ("entry", "leaves", "dies"))
        rate = self.censoring_rate * np.exp(self.censoring_effect * lives["x"])
        end = entry + random.exponential(1 / rate)
        falls_ill = dies > leaves
        if step := self.tie_step:
            leaves, dies, end = (np.ceil(t / step) * step for t in (leaves, dies, end))
            dies = dies + step * falls_ill
        start = np.concatenate([entry, np.maximum(entry, leaves)])
        event = np.concatenate([leaves, dies])
        stop = np.minimum(event, np.tile(end, 2))
        target = np.concatenate([np.where(falls_ill, 1, 2), np.full(n, 2)])
        if self.clustered:
            lives["weight"] = random.choice([1.0, 3.0], n)
        columns = {name: np.tile(values, 2) for name, values in lives.items()}
        columns |= {
            "from": pd.Categorical.from_codes(np.repeat([0, 1], n), STATES),
            "to": pd.Categorical.from_codes(np.where(event == stop, target, -1), STATES),
            "start": start,
            "stop": stop,
        }
        units = {"cluster": "family", "weights": "weight"} if self.clustered else {}
        frame = pd.DataFrame(_first(columns, start < stop, 2 * n))
        return ms.Histories(frame, transitions=TRANSITIONS, time_tolerance=0, **units)

    def visits(self, random: np.random.Generator, n: int) -> ms.Visits:
        """States at the times 0 to 5, and exact times of death."""
        lives = self.lives(random, n)
        time = np.minimum(np.arange(6.0)[:, None], lives["dies"])
        step, subject = np.nonzero(np.arange(6)[:, None] - 1 < lives["dies"])
        return ms.Visits(_seen(lives, subject, time[step, subject]), exact="dead")

    def cross_sections(self, random: np.random.Generator, n: int) -> list:
        """A survey of the living, and a cohort of the ill followed for 3 years; n / 2 in each."""
        lives = self.lives(random, 8 * n)
        age = lives["age"] = random.uniform(1, 6, 8 * n)
        alive, surveyed = lives["dies"] > age, lives["id"] < 2 * n
        living = _first(lives, alive & surveyed, n // 2)
        ill = _first(lives, alive & ~surveyed & (lives["leaves"] < age), n // 2)
        survey = _seen(living, np.arange(living["id"].size), living["age"])
        twice = np.tile(np.arange(ill["id"].size), 2)
        times = np.concatenate([ill["age"], np.minimum(ill["age"] + 3, ill["dies"])])
        cohort = _seen(ill, twice, times).assign(onset=ill["leaves"][twice])
        common = {"initial_state": "healthy", "birth": "birth"}
        return [
            ms.Survey(survey.assign(birth=2000.0), **common),
            ms.PrevalentCohort(
                cohort.assign(birth=2000.0), onsets={"ill": "onset"}, exact="dead", **common
            ),
        ]


def _first(columns: dict, kept: np.ndarray, n: int) -> dict:
    at = np.flatnonzero(kept)[:n]
    return {name: values[at] for name, values in columns.items()}


def _seen(lives: dict, subject: np.ndarray, time: np.ndarray) -> pd.DataFrame:
    state = (time >= lives["leaves"][subject]).astype(int) + (time >= lives["dies"][subject])
    columns = {name: lives[name][subject] for name in ("id", "x", "group")}
    return pd.DataFrame(columns | {"time": time, "state": np.array(STATES, object)[state]})


EFFECTS = (0.5, 0.0, 0.4)
MARKOV = Design()
NON_MARKOV = Design(onset_effect=0.3)
LATE_ENTRY = Design(late_share=0.5)
TIED = Design(tie_step=0.5)
REGRESSION = Design(EFFECTS)
NON_MARKOV_REGRESSION = Design(EFFECTS, onset_effect=0.3)
DEPENDENT_CENSORING = Design(EFFECTS, censoring_effect=0.7)
CLUSTERED = Design(EFFECTS, clustered=True)
FRAIL = Design(EFFECTS, frailty_variance=0.5)
