"""Discounted totals over the states, as of utilities and of costs less savings."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import msengine as ms
from validation.cases.adjusted import RIGHT, Confounded, truth
from validation.cases.case import QUIET, Case, Findings, booted
from validation.findings import TIMES, coverage

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_RATE = 0.2
_VALUES = {"utility": {"healthy": 1, "ill": 0.6}, "cost": {"healthy": -20, "ill": 500}}
_ASKED = {"times": TIMES, "from_state": "healthy", "discount": _RATE}

Totals = Callable[..., ms.Result]  # takes state_values=


@cache
def _total(name: str, x: int, t: float, *, treated: bool = False) -> float:
    def flow(u: float) -> float:
        chance = partial(truth, x=x, t=u, s=0, treated=treated, area=False)
        worth = sum(value * chance(state) for state, value in _VALUES[name].items())
        return worth * np.exp(-_RATE * u)

    return _WEIGHTS @ [flow(u) for u in t * (_NODES + 1) / 2] * t / 2


def _compared(totals: Totals) -> Findings:
    for name, values in _VALUES.items():

        def true(row: dict, name: str = name) -> float:
            return _total(name, row["x"], row["time"])

        both = totals(state_values=values)
        yield from coverage(name, both, true)
        difference = ms.contrast(both, reference={"x": 0})
        yield from coverage(
            f"{name} difference", difference, lambda row, f=true: f(row) - f(row | {"x": 0})
        )


def _errors(kind: str | None, seed: int) -> dict[str, Any]:
    return QUIET if kind is None else booted(seed, 400, kind=kind)


def of_the_treated(kind: str | None, h: ms.Histories, seed: int) -> Findings:
    for name, values in _VALUES.items():
        totals = ms.time_in_state(h, by="x", state_values=values, **_ASKED, **_errors(kind, seed))
        yield from coverage(
            name, totals, lambda row, name=name: _total(name, 1, row["time"], treated=True), x=1
        )


def standardised(kind: str | None, h: ms.Histories, seed: int) -> Findings:
    model = ms.cox(h, f"x + {RIGHT}", **_errors(kind, seed))
    return _compared(partial(model.standardize, {"x": [0, 1]}, quantity="time_in_state", **_ASKED))


def weighted(h: ms.Histories, seed: int) -> Findings:
    options = _ASKED | QUIET | {"treatment_formula": RIGHT, "quantity": "time_in_state"}
    return _compared(partial(ms.adjusted_probabilities, h, "x", **options))


CASES = [
    Case("discounted_curves", Confounded(), partial(of_the_treated, None)),
    Case("discounted_bands", Confounded(), partial(of_the_treated, "resample")),
    Case("discounted_standardised", Confounded(), partial(standardised, None), 300),
    Case("discounted_multiplier", Confounded(), partial(standardised, "multiplier"), 300),
    Case("discounted_weighted", Confounded(clustered=True), weighted),
]
