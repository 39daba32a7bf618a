"""Predictions from cumulative hazards that are step functions, as in Cox and additive models."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.wording import shown
from msengine.hazards.jump_gradients import CumulativeGradients, MarkovGradients, ProfileHazard
from msengine.hazards.markov_sweep import LaneRatios, MarkovSweep, SharedJumps, Swept
from msengine.hazards.profiles import Estimates, Hazards, PredictionRequest, Wanted
from msengine.hazards.standardising.averager import Averager
from msengine.hazards.standardising.jump_blocks import StepHazard
from msengine.hazards.standardising.jump_means import ProfileKind, jump_averager
from msengine.inference.batches import stop_if_abandoned
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.simd.lanes import LANES


class JumpHazards(Hazards):
    """Model-based variances are carried forward with the estimates, for all times in one pass.

    Robust ones, and all covariances, come from the gradients.
    """

    proportional: ClassVar[bool]  # A profile multiplies all jumps of a transition by one ratio.
    covariance: Floats  # of all coefficients

    @abstractmethod
    def shared_jumps(self, pair: Pair, profile: int, low: float, high: float) -> SharedJumps:
        """Those in (low, high], for the profile's kind."""

    @abstractmethod
    def ratios(self, pair: Pair, profiles: Positions, low: float, high: float) -> LaneRatios:
        """For LANES profiles of one kind. Threads call this, so it leaves no notes."""

    @abstractmethod
    def of_profile(self, pair: Pair, profile: int, low: float, high: float) -> ProfileHazard:
        """The jumps in (low, high] for one profile, as a function of the parameters."""

    @abstractmethod
    def step_hazard(self, pair: Pair, profile: int, low: float, high: float) -> StepHazard:
        """The jumps in (low, high] for the profile's kind, and what all profiles make of them."""

    def markov(self, pairs: Iterable[Pair]) -> bool:
        return True

    def _by_kind(self, pairs: Iterable[Pair]) -> list[Positions]:
        """The profiles whose hazards are known."""
        known = self.known_for_all(pairs)
        kinds = self.kinds()
        return [np.flatnonzero(known & (kinds == kind)) for kind in pd.unique(kinds[known])]

    def _batches_by_kind(self, pairs: Iterable[Pair]) -> Iterator[list[Positions]]:
        """Those, up to LANES at a time."""
        for alike in self._by_kind(pairs):
            yield [alike[first : first + LANES] for first in range(0, alike.size, LANES)]

    def averager(self, request: PredictionRequest) -> Averager | None:
        pairs = request.factors
        if not self.markov(pairs):
            return None
        span = request.s, request.times[-1]
        kinds = [
            ProfileKind(alike, [self.step_hazard(pair, alike[0], *span) for pair in pairs])
            for alike in self._by_kind(pairs)
        ]
        return jump_averager(
            request, kinds, profiles=self.profiles, parameters=self.parameters, runner=self.runner
        )

    def _carries_variances(self, wanted: Wanted) -> bool:
        return wanted is Wanted.ERRORS and not self.units_per_error

    def cumulative(self, pair: Pair, times: Floats, wanted: Wanted) -> Estimates:
        values = np.full((self.profiles, times.size), np.nan)
        variance = values.copy() if self._carries_variances(wanted) else None
        for batches in self._batches_by_kind([pair]):
            jumps = self.shared_jumps(pair, batches[0][0], -np.inf, times[-1])
            reached = np.searchsorted(jumps.time, times, side="right")
            for profiles in batches:
                stop_if_abandoned()
                ratios = self.ratios(pair, np.resize(profiles, LANES), -np.inf, times[-1])
                sizes = jumps.size[:, None] * ratios.size[:, : profiles.size]
                values[profiles] = _sums_up_to(sizes, reached).T
                if variance is not None:
                    of_lanes = self._cumulative_variances(jumps, ratios, reached)
                    variance[profiles] = of_lanes[: profiles.size]
        if wanted is Wanted.NOTHING:
            return Estimates(values)
        return Estimates(values, CumulativeGradients(self, self.known(pair), pair, times), variance)

    def _cumulative_variances(
        self, jumps: SharedJumps, ratios: LaneRatios, reached: Positions
    ) -> Floats:
        """(LANES, times), where each time has reached so many jumps."""
        variance = _sums_up_to((jumps.noise[:, None] * ratios.noise) ** 2, reached).T
        if jumps.coefficients.size:
            covariance = self.covariance[np.ix_(jumps.coefficients, jumps.coefficients)]
            totals = _sums_up_to(jumps.size[:, None], reached)
            means = _sums_up_to(jumps.size[:, None] * jumps.mean, reached)
            for lane in range(LANES):
                slope = ratios.size[0, lane] * (totals * ratios.design[:, lane] - means)
                variance[lane] += ((slope @ covariance) * slope).sum(axis=1)
        return variance

    def occupy(self, request: PredictionRequest, wanted: Wanted) -> Estimates:
        times = request.times
        carried = self._carries_variances(wanted)
        values: Floats = np.full((self.profiles, request.states, times.size), np.nan)
        variance = values[:, : request.curves].copy() if carried else None
        curves = np.array(request.quantity.curves(request.reached.tolist()))
        for batches in self._batches_by_kind(request.factors):
            sweep = MarkovSweep(
                request,
                [
                    self.shared_jumps(pair, batches[0][0], request.s, times[-1])
                    for pair in request.factors
                ],
                self.covariance if carried else None,
                proportional=self.proportional,
            )
            outcomes = self.runner.map(partial(self._sweep, sweep, request), batches, "Profiles")
            for profiles, swept in zip(batches, outcomes, strict=True):
                values[profiles] = 0.0
                values[np.ix_(profiles, request.reached)] = swept.values[: profiles.size]
                if variance is not None:
                    variance[profiles] = 0.0
                    variance[np.ix_(profiles, curves)] = swept.variance[: profiles.size]
                self.problems += [
                    f"The hazard increment out of {shown(self.graph.states[state])} exceeds 1 at "
                    f"time {shown(time)}. step='exponential' keeps probabilities in [0, 1]."
                    for state, time in swept.overdrawn.items()
                ]
        values = values.reshape(-1, times.size)
        if wanted is Wanted.NOTHING:
            return Estimates(values)
        gradients = MarkovGradients(self, self.known_for_all(request.factors), request)
        return Estimates(
            values, gradients, None if variance is None else variance.reshape(-1, times.size)
        )

    def _sweep(self, sweep: MarkovSweep, request: PredictionRequest, profiles: Positions) -> Swept:
        stop_if_abandoned()
        lanes = np.resize(profiles, LANES)
        return sweep.predict(
            [self.ratios(pair, lanes, request.s, request.times[-1]) for pair in request.factors]
        )


def _sums_up_to(values: Floats, counts: Positions) -> Floats:
    """The sums of so many first rows."""
    return np.cumsum(np.concatenate([np.zeros((1, *values.shape[1:])), values]), axis=0)[counts]
