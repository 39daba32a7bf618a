"""The hazards of one profile, in the form that predictions with gradients start from."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from msengine.data.graph import Pair
from msengine.hazards.cox.linearisation import BaselineKey, Gradient, in_batches
from msengine.hazards.profiles import Question
from msengine_kernels.compiling import Floats, Positions


class Stay(NamedTuple):
    """One transition's hazard for one profile. Vectors run over all coefficients."""

    pair: Pair
    reset: bool
    baseline: BaselineKey
    time: Floats
    jump: Floats
    x: Floats
    beta: Floats
    longest: float  # the longest stay that was seen on a reset clock, and otherwise infinity
    # What the readings of a clock add to x, or None if the formula does not use that clock.
    shift: Callable[[str, Floats], Floats | None]

    def ratio(self, question: Question, most: float) -> float:
        """What multiplies the baseline. The linear predictor is cut off at `most`."""
        return float(question.factors[self.pair] * np.exp(min(float(self.x @ self.beta), most)))


class Outputs(NamedTuple):
    """Up to LANES of the estimates (states, times), in order of time."""

    states: Positions
    times: Positions


Gradients = Iterator[tuple[Outputs, Gradient]]


def outputs_of(question: Question) -> Iterator[Outputs]:
    """The estimates of the states that can be reached. The others are exactly 0."""
    reached = np.unique([question.origin, *(target for _, target in question.factors)])
    times, place = np.divmod(np.arange(reached.size * question.times.size), reached.size)
    for batch in in_batches(times.size):
        yield Outputs(reached[place[batch]], times[batch])
