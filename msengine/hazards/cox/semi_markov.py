"""Predictions when hazards depend on the time of entry to a state, by sums over a lattice."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msengine.data.graph import Pair
from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE
from msengine.data.sorting import sums_by
from msengine.hazards.cox.lattices import LARGEST_PREDICTOR, Spacing, lattices, offsets
from msengine.hazards.cox.stays import Stay
from msengine.hazards.jump_gradients import ProfileGradients
from msengine.hazards.profiles import PredictionRequest
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.hazards.lattice_steps import DURATION, ENTRY, TIME, Lattice
from msengine_kernels.hazards.semi_markov_prediction import occupy, sensitivities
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

    @property
    def clock(self) -> int:
        """The factor that holds the baseline."""
        return DURATION if self.stay.reset else TIME

    @property
    def varies(self) -> list[bool]:
        return [shift is not None or at == self.clock for at, shift in enumerate(self.shifts)]


class LatticeSums:
    """The mass in each state on one lattice, which begins when the starting state was entered."""

    def __init__(self, stays: list[Stay], request: PredictionRequest, spacing: Spacing) -> None:
        self._request = request
        self._spacing = spacing
        self._report = spacing.point(request.times - request.entered)
        self._start = int(spacing.point(request.s - request.entered))
        self._points = int(self._report[-1]) + 1
        self._placed = [self._place(stay) for stay in sorted(stays, key=lambda stay: stay.pair)]
        origins, targets = np.array([placed.stay.pair for placed in self._placed], dtype=np.int32).T
        self._lattice = Lattice(
            factors=np.array([placed.factors for placed in self._placed]),
            varies=np.array([placed.varies for placed in self._placed]),
            first_exit=np.searchsorted(origins, np.arange(request.states + 1)).astype(np.int32),
            target=targets.copy(),
            origin=request.origin,
            start=self._start,
            exponential=request.exponential,
        )
        self._inflow, self._occupied = np.zeros((2, request.states, self._points))
        occupy(self._lattice, self._inflow, self._occupied)

    def _place(self, stay: Stay) -> _Placed:
        request = self._request
        at, first = offsets(stay, request)
        # The points past the last report are left out by the jumps' placed cells, and not by their
        # times, so that an estimate is the same with and without later ones.
        nearest = np.rint(np.minimum(at[first:] / self._spacing.step, self._points))
        cell = np.maximum(nearest.astype(np.int64), 1 if stay.reset else self._start + 1)
        cell = cell[: np.searchsorted(cell, self._points)]
        window = slice(first, first + cell.size)
        summed = sums_by(cell, stay.jump[window], self._points)
        elapsed = self._spacing.step * np.arange(self._points, dtype=np.float64)
        shifts = [
            stay.shift(CURRENT_TIME, request.entered + elapsed),
            stay.shift(TIME_IN_STATE, elapsed),
            stay.shift(ENTRY_TIME, request.entered + elapsed),
        ]
        factors = np.ones((3, self._points))
        for factor, shift in zip(factors, shifts, strict=True):
            if shift is not None:
                factor *= np.exp(np.minimum(shift @ stay.beta, LARGEST_PREDICTOR))
        factors[DURATION if stay.reset else TIME] *= stay.ratio(request, LARGEST_PREDICTOR) * summed
        return _Placed(stay, window, cell, summed, shifts, factors)

    def _reward(self, time: int) -> Floats:
        """What the mass at each point adds to the estimate at a report time."""
        request = self._request
        if not request.areas:
            return np.eye(1, self._points, self._report[time])[0]
        edges = np.arange(self._points + 1) - (0.0 if self._spacing.exact else 0.5)
        edges = request.entered + self._spacing.step * edges
        return np.diff(request.clock(np.clip(edges, request.s, request.times[time])))

    def estimates(self) -> Floats:
        """The probabilities or their integrals, (states, times)."""
        times = range(self._report.size)
        return np.column_stack([self._occupied @ self._reward(time) for time in times])

    def add_gradient(self, worth: Floats, times: Positions, gradient: Floats) -> None:
        """Add to (parameters, outputs), for up to LANES sums with the weights (outputs, states)."""
        points = int(self._report[times.max()]) + 1
        rewards = np.zeros((self._request.states, points, LANES))
        for lane, (of_states, time) in enumerate(zip(worth, times, strict=True)):
            states = np.flatnonzero(of_states)
            rewards[states, :, lane] = np.outer(of_states[states], self._reward(time)[:points])
        lattice = self._lattice._replace(factors=self._lattice.factors[..., :points].copy())
        slopes = np.zeros((*lattice.factors.shape, LANES))
        work = np.zeros((2 * len(rewards) + len(slopes), points, LANES))
        sensitivities(lattice, self._inflow[:, :points].copy(), rewards, work, slopes)

        for placed, in_logs in zip(self._placed, slopes[..., : times.size], strict=True):
            stay = placed.stay
            in_coefficients = gradient[: stay.x.size]
            in_coefficients += np.outer(stay.x, in_logs[placed.clock].sum(axis=0))
            for shift, slope in zip(placed.shifts, in_logs, strict=True):
                if shift is not None:
                    in_coefficients += shift[:points].T @ slope
            cell = placed.cell[: np.searchsorted(placed.cell, points)]
            sizes = np.where(placed.summed > 0, placed.summed, 1.0)[cell, None]
            in_jumps = gradient[stay.parameters][placed.window]
            in_jumps[: cell.size] += in_logs[placed.clock][cell] / sizes

    def stranded(self, state: int, time: int) -> float:
        """The share of a state's mass at a report time that is there only for want of data.

        Past the longest stay that was seen, the hazard is 0. This is the mass that would have
        left since then at the stay's mean hazard.
        """
        request = self._request
        exits = [placed for placed in self._placed if placed.stay.pair[0] == state]
        longest = min((placed.stay.longest for placed in exits), default=np.inf)
        horizon = request.times[time] - request.entered
        occupied = self._occupied[state, self._report[time]]
        if not 0 < longest < horizon or occupied < _NEGLIGIBLE_MASS:
            return 0.0
        length = int(self._spacing.point(longest))
        entries = self._points - length
        stretch = np.ones(self._points)
        if not request.exponential:  # A product step keeps 1 - a, and not exp(-a), of the mass.
            leaving = np.sum(
                [placed.factors[DURATION] for placed in exits if placed.stay.reset], axis=0
            )
            leaving = np.clip(leaving, 1e-300, 1 - 1e-16)
            stretch = -np.log1p(-leaving) / leaving
        hazard = np.zeros(entries)  # over the longest stay, by the point of entry
        for placed in exits:
            by_time = np.where(np.arange(self._points) > self._start, placed.factors[TIME], 0.0)
            by_duration = np.append(0.0, placed.factors[DURATION, 1 : length + 1])
            if placed.stay.reset:
                by_duration *= stretch[: length + 1]
            hazard += placed.factors[ENTRY, :entries] * np.correlate(by_time, by_duration)
        overrun = np.maximum(horizon - longest - self._spacing.step * np.arange(entries), 0.0)
        would_leave = np.exp(-hazard) * -np.expm1(-hazard * overrun / longest)
        return float(self._inflow[state, :entries] @ would_leave / occupied)


class Served(NamedTuple):
    """The sums on one lattice, and the report times that they serve."""

    sums: LatticeSums
    spacing: Spacing
    times: Positions


def lattice_sums(stays: list[Stay], request: PredictionRequest) -> list[Served]:
    served = []
    for spacing, times in lattices(stays, request):
        sums = LatticeSums(stays, request._replace(times=request.times[times]), spacing)
        served.append(Served(sums, spacing, times))
    return served


class SemiMarkovGradients(ProfileGradients[list[Served]]):
    """Of the state probabilities or their integrals, by a backward pass over each lattice."""

    def __init__(
        self,
        stay_of: Callable[[Pair, int], Stay],
        parameters: int,
        known: Bools,
        request: PredictionRequest,
    ) -> None:
        """`stay_of` gives a transition's hazard for a profile."""
        super().__init__(parameters, known, request.states, request.times.size)
        self._stay_of = stay_of
        self._request = request

    def prepare(self, profile: int) -> list[Served]:
        stays = [self._stay_of(pair, profile) for pair in self._request.factors]
        return lattice_sums(stays, self._request)

    def add_gradient(
        self, prepared: list[Served], curves: Positions, times: Positions, gradient: Floats
    ) -> None:
        worth = np.eye(self._request.states)[curves]
        for sums, _, served in prepared:
            outputs = slice(*np.searchsorted(times, [served[0], served[-1] + 1]))
            if times[outputs].size:
                sums.add_gradient(worth[outputs], times[outputs] - served[0], gradient[:, outputs])
