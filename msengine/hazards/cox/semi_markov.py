"""Predictions when hazards depend on the time of entry to a state, by sums over a lattice."""

from typing import NamedTuple

import numpy as np

from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE
from msengine.data.sorting import sums_by
from msengine.hazards.cox.lattices import LARGEST_PREDICTOR, Spacing, offsets
from msengine.hazards.cox.linearisation import Gradient
from msengine.hazards.cox.stays import Gradients, Stay, outputs_of
from msengine.hazards.profiles import Question
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.hazards.semi_markov_prediction import (
    DURATION,
    ENTRY,
    TIME,
    Lattice,
    occupy,
    sensitivities,
)
from msengine_kernels.simd.lanes import LANES

_NEGLIGIBLE_MASS = 1e-3


class _Placed(NamedTuple):
    """One transition on the lattice."""

    stay: Stay
    window: slice  # of the jumps that count
    cell: Positions  # the point of each of those
    summed: Floats  # (points,) the jumps at each point
    shifts: list[Floats | None]  # for each factor, what its clock adds to the design at each point
    factors: Floats  # (3, points)


class RenewalSums:
    """The mass in each state on one lattice, which begins when the starting state was entered."""

    def __init__(self, stays: list[Stay], question: Question, spacing: Spacing) -> None:
        self._question = question
        self._spacing = spacing
        self._report = spacing.point(question.times - question.entered)
        self._start = int(spacing.point(question.s - question.entered))
        self._points = int(self._report[-1]) + 1
        self._placed = [self._place(stay) for stay in sorted(stays, key=lambda stay: stay.pair)]
        origins, targets = np.array([own.stay.pair for own in self._placed], dtype=np.int32).T
        self._lattice = Lattice(
            factors=np.array([own.factors for own in self._placed]),
            first_exit=np.searchsorted(origins, np.arange(question.states + 1)).astype(np.int32),
            target=targets.copy(),
            origin=question.origin,
            start=self._start,
            exponential=question.exponential,
        )
        self._inflow, self._occupied = np.zeros((2, question.states, self._points))
        occupy(self._lattice, self._inflow, self._occupied)

    def _place(self, stay: Stay) -> _Placed:
        question = self._question
        at, first = offsets(stay, question)
        # The points past the last report are left out by the jumps' own cells, and not by their
        # times, so that an estimate is the same with and without later ones.
        nearest = np.rint(np.minimum(at[first:] / self._spacing.step, self._points))
        cell = np.maximum(nearest.astype(np.int64), 1 if stay.reset else self._start + 1)
        cell = cell[: np.searchsorted(cell, self._points)]
        window = slice(first, first + cell.size)
        summed = sums_by(cell, stay.jump[window], self._points)
        elapsed = self._spacing.step * np.arange(self._points, dtype=np.float64)
        shifts = [
            stay.shift(CURRENT_TIME, question.entered + elapsed),
            stay.shift(TIME_IN_STATE, elapsed),
            stay.shift(ENTRY_TIME, question.entered + elapsed),
        ]
        factors = np.ones((3, self._points))
        for factor, shift in zip(factors, shifts, strict=True):
            if shift is not None:
                factor *= np.exp(np.minimum(shift @ stay.beta, LARGEST_PREDICTOR))
        factors[DURATION if stay.reset else TIME] *= (
            stay.ratio(question, LARGEST_PREDICTOR) * summed
        )
        return _Placed(stay, window, cell, summed, shifts, factors)

    def _reward(self, time: int) -> Floats:
        """What the mass at each point adds to the estimate at a report time."""
        question = self._question
        if not question.areas:
            return np.eye(1, self._points, self._report[time])[0]
        edges = np.arange(self._points + 1) - (0.0 if self._spacing.exact else 0.5)
        edges = question.entered + self._spacing.step * edges
        return np.diff(np.clip(edges, question.s, question.times[time]))

    def estimates(self) -> Floats:
        """The probabilities or their integrals, (states, times)."""
        times = range(self._report.size)
        return np.column_stack([self._occupied @ self._reward(time) for time in times])

    def gradients(self) -> Gradients:
        for outputs in outputs_of(self._question):
            count = outputs.states.size
            points = int(self._report[outputs.times[-1]]) + 1
            rewards = np.zeros((self._question.states, points, LANES))
            for lane, (state, time) in enumerate(zip(*outputs, strict=True)):
                rewards[state, :, lane] = self._reward(time)[:points]
            lattice = self._lattice._replace(factors=self._lattice.factors[..., :points].copy())
            slopes = np.zeros((*lattice.factors.shape, LANES))
            sensitivities(lattice, self._inflow[:, :points].copy(), rewards, slopes)

            gradient = Gradient(np.zeros((self._placed[0].stay.x.size, count)), {})
            for own, in_logs in zip(self._placed, slopes[..., :count], strict=True):
                stay = own.stay
                gradient.coefficients[:] += np.outer(stay.x, in_logs[TIME].sum(axis=0))
                for shift, slope in zip(own.shifts, in_logs, strict=True):
                    if shift is not None:
                        gradient.coefficients[:] += shift[:points].T @ slope
                cell = own.cell[: np.searchsorted(own.cell, points)]
                sizes = np.where(own.summed > 0, own.summed, 1.0)[cell, None]
                in_jumps = gradient.of_baseline(stay.baseline, stay.time.size)[own.window]
                in_jumps[: cell.size] += in_logs[DURATION if stay.reset else TIME][cell] / sizes
            yield outputs, gradient

    def stranded(self, state: int, time: int) -> float:
        """The share of a state's mass at a report time that is there only for want of data.

        Past the longest stay that was seen, the hazard is 0. This is the mass that would have
        left since then at the stay's mean hazard.
        """
        question = self._question
        exits = [own for own in self._placed if own.stay.pair[0] == state]
        longest = min((own.stay.longest for own in exits), default=np.inf)
        horizon = question.times[time] - question.entered
        occupied = self._occupied[state, self._report[time]]
        if not 0 < longest < horizon or occupied < _NEGLIGIBLE_MASS:
            return 0.0
        length = int(self._spacing.point(longest))
        entries = self._points - length
        stretch = np.ones(self._points)
        if not question.exponential:  # A product step keeps 1 - a, and not exp(-a), of the mass.
            leaving = np.sum([own.factors[DURATION] for own in exits if own.stay.reset], axis=0)
            leaving = np.clip(leaving, 1e-300, 1 - 1e-16)
            stretch = -np.log1p(-leaving) / leaving
        hazard = np.zeros(entries)  # over the longest stay, by the point of entry
        for own in exits:
            by_time = np.where(np.arange(self._points) > self._start, own.factors[TIME], 0.0)
            by_duration = np.append(0.0, own.factors[DURATION, 1 : length + 1])
            if own.stay.reset:
                by_duration *= stretch[: length + 1]
            hazard += own.factors[ENTRY, :entries] * np.correlate(by_time, by_duration)
        overrun = np.maximum(horizon - longest - self._spacing.step * np.arange(entries), 0.0)
        would_leave = np.exp(-hazard) * -np.expm1(-hazard * overrun / longest)
        return float(self._inflow[state, :entries] @ would_leave / occupied)
