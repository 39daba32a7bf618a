"""What a case is, and the options that cases share."""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import msengine as ms
from validation.findings import Finding

Findings = Iterator[Finding]
QUIET = {"threads": 1, "progress": False}
EXPOSED = pd.DataFrame({"x": [1], "group": 0, "z": 0.0})
BOTH = pd.DataFrame({"x": [0, 1], "group": 0, "z": 0.0})  # so a row's profile is its x
RESAMPLES: ContextVar[int | None] = ContextVar("resamples", default=None)  # overrides each case's


class Case(NamedTuple):
    name: str
    sample: Callable[[np.random.Generator, int], Any]
    analyse: Callable[[Any, int], Findings]  # takes the sample and a seed for resampling
    trials: int = 1000


def booted(seed: int, n_resamples: int = 200, **options: str) -> dict[str, Any]:
    return QUIET | {"bootstrap": ms.Bootstrap(RESAMPLES.get() or n_resamples, seed=seed, **options)}
