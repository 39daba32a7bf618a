"""A known rate that changes in steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msengine.data.sample import CURRENT_TIME
from msengine.data.times import as_numbers
from msengine.data.wording import either


@dataclass(frozen=True, init=False)
class Piecewise:
    """A rate that is constant between breaks.

    Parameters
    ----------
    breaks : list
        The rising times at which the rate changes.
    rates : list
        One more than there are breaks.
    time_scale : str
        The scale or clock that the breaks are on, by default "current_time". `scale` is its older
        name.
    """

    breaks: Sequence[float]
    rates: Sequence[float]
    scale: str

    def __init__(
        self,
        breaks: Sequence[float],
        rates: Sequence[float],
        scale: str | None = None,
        *,
        time_scale: str | None = None,
    ) -> None:
        cuts = as_numbers("breaks", breaks)
        levels = as_numbers("rates", rates)
        if levels.size != cuts.size + 1 or (levels < 0).any() or (np.diff(cuts) <= 0).any():
            raise ValueError(
                "Piecewise needs rising breaks, and one more rate than breaks, none of them "
                "negative."
            )
        scale = either("time_scale", time_scale, "scale", scale, CURRENT_TIME)
        object.__setattr__(self, "breaks", breaks)
        object.__setattr__(self, "rates", rates)
        object.__setattr__(self, "scale", scale)

    @property
    def time_scale(self) -> str:
        return self.scale
