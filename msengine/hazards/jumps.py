"""Predictions from cumulative hazards that are step functions, as in Cox and additive models."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from msengine.data.graph import Graph, Pair
from msengine.data.wording import shown
from msengine.hazards.jump_gradients import CumulativeGradients, MarkovGradients, ProfileHazard
from msengine.hazards.profiles import Estimates, Hazards, PredictionRequest, Wanted
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.hazards.markov_prediction import Jumps, predict_markov
from msengine_kernels.simd.lanes import LANES


class LaneJumps(NamedTuple):
    """The jumps of one transition's cumulative hazard for LANES profiles; see `Jumps`."""

    time: Floats
    size: Floats
    noise: Floats
    mean: Floats
    design: Floats
    baseline: int  # Transitions with one baseline share its noise.


class JumpHazards(Hazards):
    """Model-based variances are carried forward with the estimates, for all times in one pass.

    Robust ones, and all covariances, come from the gradients.
    """

    covariance: Floats  # of all coefficients
    parameters: int  # of the fit's linearisation: the coefficients and the jumps

    @abstractmethod
    def known(self, pair: Pair) -> Bools:
        """For which profiles the hazard is estimated."""

    @abstractmethod
    def increments(self, pair: Pair, profiles: Positions, low: float, high: float) -> LaneJumps:
        """In (low, high], for LANES profiles of one kind."""

    @abstractmethod
    def of_profile(self, pair: Pair, profile: int, low: float, high: float) -> ProfileHazard:
        """The jumps in (low, high] for one profile, as a function of the parameters."""

    def kinds(self) -> Positions:
        """Profiles of one kind share their baselines."""
        return np.zeros(self.profiles, dtype=np.int64)

    def markov(self, pairs: Iterable[Pair]) -> bool:
        return True

    def known_for_all(self, pairs: Iterable[Pair]) -> Bools:
        return np.logical_and.reduce([np.ones(self.profiles, dtype=bool), *map(self.known, pairs)])

    def in_lanes(self, pairs: Iterable[Pair]) -> Iterator[tuple[Positions, Positions]]:
        """Batches of the profiles whose hazards are known, as they are and filling the lanes."""
        known = self.known_for_all(pairs)
        kinds = self.kinds()
        for kind in np.unique(kinds[known]):
            alike = np.flatnonzero(known & (kinds == kind))
            for first in range(0, alike.size, LANES):
                stop_if_abandoned()
                batch = alike[first : first + LANES]
                yield batch, np.resize(batch, LANES)

    def _carries_variances(self, wanted: Wanted) -> bool:
        return wanted is Wanted.ERRORS and not self.units_per_error

    def cumulative(self, pair: Pair, times: Floats, wanted: Wanted) -> Estimates:
        values = np.full((self.profiles, times.size), np.nan)
        variance = values.copy() if self._carries_variances(wanted) else None
        for profiles, lanes in self.in_lanes([pair]):
            jumps = self.increments(pair, lanes, -np.inf, times[-1])
            reached = np.searchsorted(jumps.time, times, side="right")
            totals = _sums_up_to(jumps.size[:, : profiles.size], reached)
            values[profiles] = totals.T
            if variance is None:
                continue
            for lane, profile in enumerate(profiles):
                slope = totals[:, [lane]] * jumps.design[:, lane]
                slope -= _sums_up_to(jumps.size[:, [lane]] * jumps.mean, reached)
                variance[profile] = _sums_up_to(jumps.noise[:, lane] ** 2, reached)
                variance[profile] += ((slope @ self.covariance) * slope).sum(axis=1)
        if wanted is Wanted.NOTHING:
            return Estimates(values)
        return Estimates(values, CumulativeGradients(self, self.known(pair), pair, times), variance)

    def occupy(self, request: PredictionRequest, wanted: Wanted) -> Estimates:
        times = request.times
        carried = self._carries_variances(wanted)
        values: Floats = np.full((self.profiles, request.states, times.size), np.nan)
        variance = values.copy() if carried else None
        for profiles, lanes in self.in_lanes(request.factors):
            jumps = self._merged_jumps(request, lanes)
            if not request.exponential:
                self.problems += _steps_too_large(self.graph, jumps)
            lane_values = np.empty((times.size, request.states, LANES))
            lane_variance = np.empty((times.size if carried else 0, request.states, LANES))
            predict_markov(
                jumps,
                request.origin,
                request.s,
                times,
                request.exponential,
                request.areas,
                self.covariance,
                lane_values,
                lane_variance,
            )
            values[profiles] = lane_values.T[: profiles.size]
            if variance is not None:
                variance[profiles] = lane_variance.T[: profiles.size]
        values = values.reshape(-1, times.size)
        if wanted is Wanted.NOTHING:
            return Estimates(values)
        gradients = MarkovGradients(self, self.known_for_all(request.factors), request)
        return Estimates(
            values, gradients, None if variance is None else variance.reshape(values.shape)
        )

    def _merged_jumps(self, request: PredictionRequest, lanes: Positions) -> Jumps:
        """Those of all transitions, in order of time."""
        pairs = list(request.factors)
        parts = [self.increments(pair, lanes, request.s, request.times[-1]) for pair in pairs]
        if not parts:
            coefficients = len(self.covariance)
            parts = [
                LaneJumps(
                    time=np.empty(0),
                    size=np.empty((0, LANES)),
                    noise=np.empty((0, LANES)),
                    mean=np.empty((0, coefficients)),
                    design=np.zeros((coefficients, LANES)),
                    baseline=0,
                )
            ]
        counts = [part.time.size for part in parts]
        transition = np.repeat(np.arange(len(parts), dtype=np.int32), counts)
        source = np.array([part.baseline for part in parts], dtype=np.int32)[transition]
        time = np.concatenate([part.time for part in parts])
        order = np.lexsort((source, time))
        factor = np.array([*request.factors.values(), 1.0])[transition[order], None]
        size = np.concatenate([part.size for part in parts]).take(order, axis=0)
        noise = np.concatenate([part.noise for part in parts]).take(order, axis=0)
        size *= factor
        noise *= factor
        return Jumps(
            time=time[order],
            transition=transition[order],
            source=source[order],
            size=size,
            noise=noise,
            mean=np.concatenate([part.mean for part in parts]).take(order, axis=0),
            design=np.array([part.design for part in parts]),
            ends=np.array(pairs or [(0, 0)], dtype=np.int32),
        )


def _sums_up_to(values: Floats, counts: Positions) -> Floats:
    """The sums of so many first rows."""
    return np.cumsum(np.concatenate([np.zeros((1, *values.shape[1:])), values]), axis=0)[counts]


def _steps_too_large(graph: Graph, jumps: Jumps) -> Iterator[str]:
    origins = jumps.ends[jumps.transition, 0]
    for origin in np.unique(origins):
        times, first = np.unique(jumps.time[origins == origin], return_index=True)
        leaving = np.add.reduceat(jumps.size[origins == origin], first)
        over = (leaving > 1 + 1e-12).any(axis=1)
        if over.any():
            yield (
                f"The hazard increment out of {shown(graph.states[origin])} exceeds 1 at time "
                f"{shown(times[over][0])}. step='exponential' keeps probabilities in [0, 1]."
            )
