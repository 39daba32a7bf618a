"""The jumps of all transitions in order of time, laid out for the kernel of Markov predictions."""

from typing import NamedTuple

import numpy as np

from msengine.hazards.profiles import PredictionRequest
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.hazards.markov_prediction import COLUMNS_AT_ONCE, predict_markov
from msengine_kernels.hazards.markov_steps import Jumps, Ratios
from msengine_kernels.simd.lanes import LANES


class SharedJumps(NamedTuple):
    """What the profiles of one kind share of the jumps of a transition's cumulative hazard."""

    time: Floats
    size: Floats
    noise: Floats  # the standard deviation of the size, given the coefficients
    mean: Floats  # (jumps, columns) d log size / d coefficients is a profile's design less this
    coefficients: Positions  # of the columns, among all
    baseline: int  # Transitions with one baseline share its noise.


class LaneRatios(NamedTuple):
    """What multiplies those jumps for LANES profiles."""

    size: Floats  # (1, LANES) if hazards are proportional, and else (jumps, LANES)
    noise: Floats  # of the same shape
    design: Floats  # (columns, LANES). Only proportional hazards have columns.


class Swept(NamedTuple):
    """The predictions for LANES profiles, in the states that can be reached."""

    values: Floats  # (LANES, states, times)
    variance: Floats  # the same, or of their total value alone, or without any times
    overdrawn: dict[int, float]  # when a product step first takes more out of a state than it has


class MarkovSweep:
    """Predicts for the profiles of one kind. Threads may share it."""

    def __init__(
        self,
        request: PredictionRequest,
        parts: list[SharedJumps],
        covariance: Floats | None,
        *,
        proportional: bool,
    ) -> None:
        """`parts` follow the request's transitions. Without a covariance there are no variances."""
        self._request = request
        self._with_variance = covariance is not None
        self._states = request.reached
        counts = [part.time.size for part in parts]
        time = np.concatenate([[], *(part.time for part in parts)])
        transition = np.repeat(np.arange(len(parts), dtype=np.int32), counts)
        source = np.array([part.baseline for part in parts], dtype=np.int32)[transition]
        order = np.lexsort((source, time))
        time = time[order]
        transition = transition[order]
        opens_step = np.diff(time, prepend=-np.inf) > 0
        ends = np.searchsorted(self._states, list(request.factors)).reshape(-1, 2).astype(np.int32)
        factor = np.array(list(request.factors.values()), dtype=np.float64)[transition]

        with_columns = parts if self._with_variance else []
        used = np.unique([c for part in with_columns for c in part.coefficients]).astype(np.int64)
        self._covariance = (
            np.empty((0, 0)) if covariance is None else covariance[used[:, None], used]
        )
        widest = max((part.coefficients.size for part in with_columns), default=0)
        width = widest + -widest % COLUMNS_AT_ONCE
        mean = np.zeros((time.size, width))
        coefficient = np.zeros((len(parts), width), dtype=np.int32)
        for number, part in enumerate(with_columns):
            columns = slice(part.coefficients.size)
            mean[transition == number, columns] = part.mean
            coefficient[number, columns] = np.searchsorted(used, part.coefficients)

        self._step_times = time[opens_step]
        worth = request.quantity.values
        self._worth = np.empty(0) if worth is None else np.take(worth, self._states)
        self._rows = [1] * len(parts) if proportional else counts
        self._jumps = Jumps(
            time=request.clock(self._step_times),
            first_jump=np.append(np.flatnonzero(opens_step), time.size),
            transition=transition,
            left=ends[transition, 0],
            entered=ends[transition, 1],
            source=source[order],
            row=transition if proportional else order.astype(np.int32),
            size=np.concatenate([[], *(part.size for part in parts)])[order] * factor,
            noise=np.concatenate([[], *(part.noise for part in parts)])[order] * factor,
            mean=mean,
            coefficient=coefficient,
        )

    def _stacked(self, parts: list[LaneRatios]) -> Ratios:
        size = np.empty((sum(self._rows), LANES))
        noise = np.empty_like(size)
        design = np.zeros((*self._jumps.coefficient.shape, LANES))
        first = 0
        for part, rows, columns in zip(parts, self._rows, design, strict=True):
            size[first : first + rows] = part.size
            noise[first : first + rows] = part.noise
            if self._with_variance:
                columns[: len(part.design)] = part.design
            first += rows
        return Ratios(size=size, noise=noise, largest=np.abs(size).max(axis=1), design=design)

    def predict(self, ratios: list[LaneRatios]) -> Swept:
        """From the ratios of each of the request's transitions."""
        request = self._request
        values = np.empty((request.times.size, self._states.size, LANES))
        curves = len(request.quantity.curves(self._states.tolist()))
        variance = np.empty((len(values) if self._with_variance else 0, curves, LANES))
        overdrawn = np.full(self._states.size, np.inf)
        predict_markov(
            self._jumps,
            self._stacked(ratios),
            int(np.searchsorted(self._states, request.origin)),
            request.clock(request.s),
            request.clock(request.times),
            request.exponential,
            request.areas,
            self._worth,
            self._covariance,
            values,
            variance,
            overdrawn,
        )
        ever = overdrawn < np.inf
        times = self._step_times[np.searchsorted(self._jumps.time, overdrawn[ever])]
        when = dict(zip(self._states[ever].tolist(), times.tolist(), strict=True))
        return Swept(values.T, variance.T, when)
