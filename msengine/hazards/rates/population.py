"""The rates of many profiles at once, for their standardisation. Times here count from s."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from msengine.data.new_data import NewData
from msengine.hazards.profiles import LogHazards, PredictionRequest
from msengine.hazards.rates.design import LinearDesign, Moment
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.panels import LARGEST_LOG_RATE
from msengine.hazards.rates.process import Reading, Runs
from msengine_kernels.compiling import Bools, Floats, Positions

_PROBES = np.linspace(0.02, 0.98, 9)  # shares of the span at which profiles are compared
_LEAST_LOG_HAZARD = -12.0  # over the span. Lower ones all give the same predictions.


@dataclass(frozen=True, eq=False)
class ScaleReadings:
    """Of one scale for all profiles, at the start of a stay that begins at s."""

    given: Floats  # (profiles,) Those that are not missing run with time.
    otherwise: Reading | None  # for the others. None if it depends on an earlier stay.

    @cached_property
    def at_start(self) -> Floats:
        default = np.nan if self.otherwise is None else self.otherwise.at_start
        return np.where(np.isfinite(self.given), self.given, default)

    @cached_property
    def with_time(self) -> Bools:
        return np.isfinite(self.given) | self.runs(Runs.WITH_TIME)

    def runs(self, runs: Runs) -> bool:
        """Whether it does so for the profiles without a reading."""
        return self.otherwise is not None and self.otherwise.runs is runs


@dataclass(frozen=True, eq=False, kw_only=True)
class TransitionRate:
    fit: RateFit
    theta: Floats
    factor: float
    parameters: slice  # of the gradient
    state: Hashable  # that it leaves
    scales: dict[str, ScaleReadings]
    is_entered: bool  # A stay in that state can begin after s.

    @property
    def is_markov(self) -> bool:
        return not (self.is_entered and self.fit.has_events) or all(
            scale.with_time.all() for scale in self.scales.values()
        )

    def moment(self, newdata: NewData, profiles: Positions, elapsed: Floats) -> Moment:
        """In a stay that is under way at s, after the times elapsed (k, profiles)."""
        readings = {}
        for name, scale in self.scales.items():
            advance = np.zeros_like(elapsed) if scale.runs(Runs.WITH_ENTRY) else elapsed
            readings[name] = (scale.at_start[profiles] + advance).ravel()
        lives = np.tile(np.arange(profiles.size), len(elapsed))
        return Moment(self._some_of(newdata, profiles), lives, self.state, readings)

    def _some_of(self, newdata: NewData, profiles: Positions) -> NewData:
        """With their design, so that each has one linear predictor for all of its times."""
        design = self.fit.design
        if design.curved:
            return NewData(newdata.frame.take(profiles))
        level, slopes = design.at(newdata, self.state)
        own = LinearDesign(
            level[profiles], {name: slope[profiles] for name, slope in slopes.items()}
        )
        some = NewData(newdata.frame)
        some.once((design, self.state), lambda _: own)
        return some

    def rates(self, now: Moment) -> Floats:
        """With the factor, and bounded."""
        if not self.fit.has_events:
            return np.zeros(now.profile.size)
        logs = np.minimum(self.fit.log_rates(self.theta, now), LARGEST_LOG_RATE)
        return self.factor * np.exp(logs)

    def slopes(self, now: Moment) -> Floats:
        """Of the log rates, (lives, parameters)."""
        slopes = self.fit.log_rate_slopes(self.theta, now)
        return np.broadcast_to(slopes, (now.profile.size, self.theta.size))

    def add_slopes(
        self, newdata: NewData, profiles: Positions, varying: Floats, slopes: Floats
    ) -> None:
        """To (parameters, k), from the profiles' own in the fit's `varying`, (any, k, profiles)."""
        fit = self.fit
        slopes[fit.varying] += varying.sum(axis=2)
        others = np.setdiff1d(np.arange(fit.centre.size), fit.varying)
        if others.size:
            x = fit.design.at(newdata, self.state).level[profiles] - fit.centre
            slopes[others] += (varying[0] @ x[:, others]).T


class PopulationRates(NamedTuple):
    request: PredictionRequest
    rates: list[TransitionRate]  # for each transition of the request
    newdata: NewData
    known: Bools  # (profiles,)
    parameters: int

    @property
    def is_markov(self) -> bool:
        return all(rate.is_markov for rate in self.rates)

    @property
    def horizon(self) -> float:
        return max(float(self.request.times[-1] - self.request.s), 0.0)

    def check_readings(self) -> None:
        for rate in self.rates:
            if rate.fit.has_events:
                readings = {name: scale.at_start[self.known] for name, scale in rate.scales.items()}
                rate.fit.check_readings(readings)

    def probes(self, rate: TransitionRate, profiles: Positions) -> Moment:
        elapsed = (self.horizon or 1.0) * _PROBES[:, None]
        return rate.moment(self.newdata, profiles, elapsed.repeat(profiles.size, axis=1))

    def probed(self, profiles: Positions) -> Floats:
        """(transitions, probes, profiles): the rates at a few times, times the horizon."""
        out = np.empty((len(self.rates), _PROBES.size, profiles.size))
        for first in range(0, profiles.size, 2**13):
            some = profiles[first : first + 2**13]
            for rate, part in zip(self.rates, out[:, :, first : first + some.size], strict=True):
                part[:] = rate.rates(self.probes(rate, some)).reshape(part.shape)
        return np.nan_to_num(out * self.horizon, copy=False)

    def log_hazards(self) -> LogHazards:
        probed = self.probed(np.arange(self.known.size)).reshape(-1, self.known.size)
        logs = np.log(np.maximum(probed, np.exp(_LEAST_LOG_HAZARD))) / np.sqrt(_PROBES.size)
        return LogHazards(logs.T, partial(_add_gradient, self))


def _add_gradient(
    population: PopulationRates, profiles: Positions, slopes: Floats, gradient: Floats
) -> None:
    by_rate = slopes.reshape(len(population.rates), -1, slopes.shape[2]) / np.sqrt(_PROBES.size)
    for rate, in_logs in zip(population.rates, by_rate, strict=True):
        if rate.fit.has_events:
            of_logs = np.nan_to_num(rate.slopes(population.probes(rate, profiles)))
            gradient[rate.parameters] += of_logs.T @ in_logs
