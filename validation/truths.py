"""What the estimators aim at, in closed form or by quadrature."""

from collections.abc import Callable
from functools import cache

import numpy as np

from validation.designs import LEVELS, STATES, TRANSITIONS, Design

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


def _integral(function: Callable, low: float, high: float) -> float:
    points = low + (high - low) * (_NODES + 1) / 2
    return float(_WEIGHTS @ [function(u) for u in points] * (high - low) / 2)


def _ill(design: Design, x: int, after: float, before: float, t: float) -> float:
    """The chance to fall ill between two times and be alive at t, if healthy at `after`."""
    onset, direct, later = design.rates(x)

    def density(u: float) -> float:
        dying = later * np.exp(design.onset_effect * u) * (t - u)
        return onset * np.exp(-(onset + direct) * (u - after) - dying)

    return _integral(density, after, before)


@cache
def probability(design: Design, origin: str, target: str, s: float, t: float, x: int = 0) -> float:
    if origin == "healthy":
        healthy, ill = np.exp(-sum(design.rates(x)[:2]) * (t - s)), _ill(design, x, s, t, t)
    else:
        healthy, ill = 0.0, _ill(design, x, 0, s, t) / _ill(design, x, 0, s, s)
    return (healthy, ill, 1 - healthy - ill)[STATES.index(target)]


def occupation(design: Design, state: str, t: float, x: int | None = None) -> float:
    """Given x, or in the whole population."""
    values = (0, 1) if x is None else (x,)
    return sum(probability(design, "healthy", state, 0, t, each) for each in values) / len(values)


def prevalence(design: Design, t: float, x: int | None = None) -> float:
    return occupation(design, "ill", t, x) / (1 - occupation(design, "dead", t, x))


@cache
def time_in_state(design: Design, state: str, t: float, x: int | None = None) -> float:
    return _integral(lambda u: occupation(design, state, u, x), 0, t)


def ever_ill(design: Design, t: float, x: int = 0) -> float:
    onset, direct, _ = design.rates(x)
    return onset / (onset + direct) * -np.expm1(-(onset + direct) * t)


@cache
def two_gaps(design: Design, first: float, second: float) -> float:
    """P(ill by `first`, and dead within `second` of that), for x = 0."""
    onset, direct, later = design.rates(0)

    def density(u: float) -> float:
        dead = -np.expm1(-later * np.exp(design.onset_effect * u) * second)
        return onset * np.exp(-(onset + direct) * u) * dead

    return _integral(density, 0, first)


def rate(design: Design, row: dict, x: int = 0) -> float:
    """The intensity of the transition that a result's row names."""
    return design.rates(x)[_transition(row)]


def coefficient(design: Design, row: dict) -> float:
    """On the log rate. Every other term, shapes and slopes included, is 0."""
    k = _transition(row)
    known = {"x": design.effects[k], "entry_time": design.onset_effect}
    return (known | {"Intercept": np.log(LEVELS[k])}).get(row["term"], 0.0)


def _transition(row: dict) -> int:
    return TRANSITIONS.index(f"{row['from']}->{row['to']}")
