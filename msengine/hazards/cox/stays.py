"""The hazards of one profile under a Cox model, as functions of its parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msengine.data.graph import Pair
from msengine.hazards.jump_gradients import ProfileHazard
from msengine.hazards.profiles import PredictionRequest
from msengine_kernels.compiling import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class ProportionalHazard(ProfileHazard):
    """A baseline's jumps times exp(x'b), where x stays the same during a stay."""

    time: Floats
    size: Floats
    ratio: float
    x: Floats  # over all coefficients
    parameters: slice  # of the baseline's jumps, among all

    def add_gradient(self, slopes: Floats, gradient: Floats) -> None:
        gradient[: self.x.size] += np.outer(self.x, self.size @ slopes)
        gradient[self.parameters] += self.ratio * slopes

    def along(self, shifts: Floats) -> Floats:
        in_logs = shifts[:, : self.x.size] @ self.x
        return self.ratio * shifts[:, self.parameters].T + np.outer(self.size, in_logs)


class Stay(NamedTuple):
    """A hazard that may depend on when the stay began. Vectors run over all coefficients."""

    pair: Pair
    reset: bool
    parameters: slice  # of the baseline's jumps, among all
    time: Floats
    jump: Floats
    x: Floats
    beta: Floats
    longest: float  # the longest stay that was seen on a reset clock, and otherwise infinity
    # What the readings of a clock add to x, or None if the formula does not use that clock.
    shift: Callable[[str, Floats], Floats | None]

    def ratio(self, request: PredictionRequest, most: float) -> float:
        """What multiplies the baseline. The linear predictor is cut off at `most`."""
        return float(request.factors[self.pair] * np.exp(min(float(self.x @ self.beta), most)))
