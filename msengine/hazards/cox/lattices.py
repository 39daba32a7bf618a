"""Which lattice of times serves a prediction that is not Markov.

The choice follows from the report time and the model alone, so that an estimate does not depend
on the other times that were asked for.
"""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE
from msengine.hazards.cox.stays import Stay
from msengine.hazards.profiles import PredictionRequest
from msengine_kernels.compiling import Floats, Positions

LEAST_STEPS = 2000  # up to a report time, where times are rounded
LARGEST_PREDICTOR = 100.0
_MOST_EXACT_STEPS = 8000
_ON_A_POINT = 1e-7  # of a step
_MOST_HALVINGS = 2
_TOLERATED_BIAS = 0.01  # in the mean length of a stay


class Spacing(NamedTuple):
    step: float
    exact: bool  # Every jump lies on a point.
    too_coarse: list[int]  # the states whose stays are too short for this step

    def point(self, elapsed: Floats | float) -> Positions:
        """The last point that is reached so long after the first."""
        nudge = _ON_A_POINT if self.exact else 0.5
        return np.asarray(np.floor(np.asarray(elapsed) / self.step + nudge).astype(np.int64))


def offsets(stay: Stay, request: PredictionRequest) -> tuple[Floats, int]:
    """The jump times from the lattice's first point on, and the first jump that counts."""
    if stay.reset:
        return stay.time, 0
    return stay.time - request.entered, int(np.searchsorted(stay.time, request.s, side="right"))


def lattices(stays: list[Stay], request: PredictionRequest) -> Iterator[tuple[Spacing, Positions]]:
    """Each lattice, with the report times that it serves.

    Early times share an exact one. For the others, the span up to the last jump is halved or
    doubled until it just covers the time, and that is cut into equal steps.
    """
    horizons = request.times - request.entered
    jumps = np.unique(
        np.concatenate([at[first:] for at, first in (offsets(stay, request) for stay in stays)])
    )
    # If a time has an exact lattice, so has every earlier one.
    exact = bisect_left(horizons, True, key=lambda horizon: _exact_step(jumps, horizon) is None)
    if exact:
        common = _exact_step(jumps, horizons[exact - 1])
        assert common is not None
        yield Spacing(common, exact=True, too_coarse=[]), np.arange(exact)
    if exact == horizons.size:
        return
    doublings = np.ceil(np.log2(horizons[exact:] / jumps[-1]) - 1e-9)
    for count in np.unique(doublings):
        served = exact + np.flatnonzero(doublings == count)
        span = jumps[-1] * 2.0**count
        for halvings in range(_MOST_HALVINGS + 1):
            step = span / (2 * LEAST_STEPS * 2**halvings)
            too_coarse = _short_stays(stays, request, span, step)
            if not too_coarse:
                break
        yield Spacing(step, exact=False, too_coarse=too_coarse), served


def _exact_step(jumps: Floats, horizon: float) -> float | None:
    """A step that every jump up to the horizon is a multiple of, if few enough of them reach it."""
    jumps = jumps[: np.searchsorted(jumps, horizon * (1 + 1e-12), side="right")]
    if not jumps.size:
        return float(horizon) or 1.0
    gaps = np.diff(jumps, prepend=0.0)
    least = gaps[gaps > 1e-9 * horizon].min(initial=horizon)
    steps = least / np.arange(1, int(_MOST_EXACT_STEPS * least / horizon) + 1)

    def misses(multiples: Floats) -> Floats:
        return np.asarray(np.abs(multiples - np.rint(multiples)))

    for step in steps[misses(jumps[-1] / steps) < _ON_A_POINT]:
        if misses(jumps / step).max() < _ON_A_POINT:
            return float(step)
    return None


def _ratios_on_entry(
    stay: Stay, request: PredictionRequest, elapsed: Floats, step: float
) -> Floats:
    """What multiplies the baseline in the first step of stays that begin so long after the start.

    The readings of the clocks in `stay.x` are arbitrary, and must not decide on the lattice.
    """
    readings = {
        CURRENT_TIME: request.entered + elapsed,
        ENTRY_TIME: request.entered + elapsed,
        TIME_IN_STATE: np.full(elapsed.size, step),
    }
    predictor = np.full(elapsed.size, stay.x @ stay.beta)
    for clock, values in readings.items():
        if elapsed.size and (shift := stay.shift(clock, values)) is not None:
            predictor += shift @ stay.beta
    return np.asarray(request.factors[stay.pair] * np.exp(np.minimum(predictor, LARGEST_PREDICTOR)))


def _short_stays(
    stays: list[Stay], request: PredictionRequest, span: float, step: float
) -> list[int]:
    """The states whose stays the lattice draws out too much, as none lasts less than a step.

    With a hazard h for a step, a stay gains the share h / 2 of its length on a forward clock. On
    a reset clock only those shorter than half a step gain, which makes h² / 2. A product step
    adds up the jumps at a point where it should multiply them, which costs h / 2 in any stay.
    """
    forward, reset = np.zeros((2, request.states))
    for stay in stays:
        at, first = offsets(stay, request)
        last = np.searchsorted(at, step if stay.reset else span, side="right")
        # Every time that this lattice serves lies past half its span.
        elapsed = np.full(last, span / 4) if stay.reset else at[first:last]
        ratios = _ratios_on_entry(stay, request, np.minimum(elapsed, span / 2), step)
        hazard = ratios @ stay.jump[first:last]
        if stay.reset:
            reset[stay.pair[0]] += hazard
        else:
            forward[stay.pair[0]] += hazard * step / span
    entered = np.isin(np.arange(request.states), [stay.pair[1] for stay in stays])
    bias = (forward + reset) / 2
    if request.exponential:
        bias = np.where(entered, (forward + reset**2) / 2, 0.0)
    return np.flatnonzero(bias > _TOLERATED_BIAS).tolist()
