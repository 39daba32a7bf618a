"""A known rate that changes in steps."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from msengine.data.sample import CURRENT_TIME
from msengine.data.times import as_numbers


@dataclass(frozen=True)
class Piecewise:
    """A rate that is constant between breaks: one more rate than breaks, on a scale or clock."""

    breaks: Sequence[float]
    rates: Sequence[float]
    _: KW_ONLY
    scale: str = CURRENT_TIME

    def __post_init__(self) -> None:
        breaks, rates = as_numbers("breaks", self.breaks), as_numbers("rates", self.rates)
        if rates.size != breaks.size + 1 or (rates < 0).any() or (np.diff(breaks) <= 0).any():
            raise ValueError(
                "Piecewise needs rising breaks, and one more rate than breaks, none of them "
                "negative."
            )
