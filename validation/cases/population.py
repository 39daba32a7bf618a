"""Comparisons with a population, in cohorts that are drawn with NumPy alone."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

import msengine as ms
from validation.cases.case import QUIET, Case, Findings, booted
from validation.findings import TIMES, coverage, size

AGES = np.array([0, 60, 70, 80, 200.0])
RATES = np.array([0.02, 0.04, 0.08, 0.16])
CUMULATIVE = np.append(0, np.cumsum(RATES * np.diff(AGES)))
TABLE = ms.LifeTable(pd.DataFrame({"age": AGES[:-1], "rate": RATES}))
EXCESS = {"Intercept": np.log(0.1), "x": 0.5, "old": 0.7, "group": 0.0}
OLD = 70  # A third of those who enter, at 50 to 80, are at least so old.
STANDARD = {"50-69": 0.4, "70+": 0.6}
FAMILY_SIZE = 4


def _excess(x: np.ndarray | int, old: np.ndarray | bool) -> np.ndarray:
    return np.exp(EXCESS["Intercept"] + EXCESS["x"] * x + EXCESS["old"] * old)


@dataclass(frozen=True)
class Patients:
    """They die at the table's rates, and of their disease if they have an excess."""

    has_excess: bool = True
    late_share: float = 0.0  # who enter at a time uniform on (0, 2), if still alive
    clustered: bool = False  # families with correlated times, and unequal sampling weights

    def __call__(self, random: np.random.Generator, n: int) -> ms.Histories:
        family = np.arange(n) // FAMILY_SIZE
        age = random.uniform(50, 80, n)
        x, group = random.integers(2, size=(2, n))
        own, common = random.normal(size=(2, 2, n))
        waits = -log_ndtr((own + common[:, family]) / np.sqrt(2) if self.clustered else own)
        other = np.interp(np.interp(age, AGES, CUMULATIVE) + waits[0], CUMULATIVE, AGES) - age
        disease = waits[1] / _excess(x, age >= OLD) if self.has_excess else np.inf
        start = random.uniform(0, 2, n) * (random.random(n) < self.late_share)
        stop = np.minimum(np.minimum(other, disease), start + random.uniform(2, 10, n))
        frame = pd.DataFrame({"id": np.arange(n), "from": "alive", "start": start, "stop": stop})
        frame = frame.assign(
            to=np.where(stop == disease, "disease", np.where(stop == other, "other", None)),
            age=age + start,
            old=1 * (age >= OLD),
            x=x,
            group=group,
            family=family,
            weight=random.uniform(0.5, 2, n),
        )
        design = {"weights": "weight", "cluster": "family"} if self.clustered else {}
        return ms.Histories(frame[stop > start], **design).add_scale("age", at_entry="age")


def _dead(h: ms.Histories) -> dict:
    return QUIET | {"events": list(h.absorbing)}


def _net(time: float, share_of_old: float) -> float:
    young, old = (np.exp(-time * _excess(np.arange(2), old)).mean() for old in (False, True))
    return (1 - share_of_old) * young + share_of_old * old


@cache
def _lost(cause: str, time: float) -> float:
    """By the midpoint rule, over the ages at entry and the times of death."""
    middles = (np.arange(600) + 0.5) / 600
    age = (50 + 30 * middles)[:, None]
    at = time * middles
    expected = np.exp(np.interp(age, AGES, CUMULATIVE) - np.interp(age + at, AGES, CUMULATIVE))
    excess = _excess(np.arange(2)[:, None, None], age >= OLD)
    alive = expected * np.exp(-excess * at)
    disease = time * (alive * excess * (time - at)).mean()
    total = time * (1 - alive.mean())
    population = time * (1 - expected.mean())
    lost = {"disease": disease, "other": total - disease, "total": total, "population": population}
    return (lost | {"excess": total - population})[cause]


def ratios(h: ms.Histories, seed: int) -> Findings:
    result = ms.standardized_ratios(h, TABLE, **_dead(h))
    yield from coverage("ratio", result, lambda _: 1.0)
    yield from size("ratio", result)
    by_group = ms.standardized_ratios(h, TABLE, by="group", **_dead(h))
    yield from size("contrast", ms.contrast(by_group, reference={"group": 0}, kind="ratio"))
    rates = ms.standardized_rates(h, {"50-59": 5, "60-69": 3, "70-79": 2}, **_dead(h))
    yield from coverage("rate", rates, lambda _: RATES[:3] @ [0.5, 0.3, 0.2])


def net_survival(h: ms.Histories, seed: int) -> Findings:
    result = ms.net_survival(h, TABLE, times=TIMES, **_dead(h))
    yield from coverage("net", result, lambda row: _net(row["time"], 1 / 3))
    result = ms.net_survival(h, TABLE, times=TIMES, standard=STANDARD, **_dead(h))
    yield from coverage("standardised", result, lambda row: _net(row["time"], STANDARD["70+"]))


def net_survival_bootstrap(h: ms.Histories, seed: int) -> Findings:
    result = ms.net_survival(h, TABLE, times=TIMES, **_dead(h) | booted(seed, 100))
    return coverage("net", result, lambda row: _net(row["time"], 1 / 3))


def life_years_lost(h: ms.Histories, seed: int) -> Findings:
    table = ms.life_years_lost(h, TABLE, times=4, **QUIET).to_frame()
    table = table.rename(columns={"cause": "to"})
    return coverage("lost", table, lambda row: _lost(row["to"], row["time"]))


def excess_hazards(h: ms.Histories, seed: int) -> Findings:
    merged = h.merge_states({"dead": ["disease", "other"]})
    model = ms.excess_hazards(merged, TABLE, "x + old + group", **QUIET)
    yield from coverage("coefficient", model, lambda row: EXCESS[row["term"]])
    yield from size("test", model.test("group"))


CASES = [
    Case("population_ratios", Patients(has_excess=False), ratios),
    Case("population_ratios_clustered", Patients(has_excess=False, clustered=True), ratios),
    Case("population_net_survival", Patients(), net_survival),
    Case("population_net_survival_late", Patients(late_share=0.5), net_survival),
    Case("population_net_survival_clustered", Patients(clustered=True), net_survival),
    Case("population_net_survival_bootstrap", Patients(), net_survival_bootstrap, 300),
    Case("population_years_lost", Patients(clustered=True), life_years_lost),
    Case("population_excess_hazards", Patients(late_share=0.5), excess_hazards),
    Case("population_excess_hazards_clustered", Patients(clustered=True), excess_hazards),
]
