"""One profile's rates from s on, as the integrators see them. All times here count from s."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from msengine.data.new_data import NewData
from msengine.hazards.rates.design import Moment
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.panels import LARGEST_LOG_RATE, Integrand
from msengine_kernels.compiling import Floats, Positions

_HIGHEST_POWER = 40.0  # Times would underflow under a higher one.
_SLOPES_AT_ONCE = 2**22


class Runs(Enum):
    """What a scale's reading advances with."""

    WITH_TIME = "time"
    WITH_STAY = "stay"
    WITH_ENTRY = "entry"


class Reading(NamedTuple):
    at_start: float  # of a stay that begins at s; missing if the scale has not started
    runs: Runs


class SolvedProfile(NamedTuple):
    """A prediction for one profile, with its gradient in the parameters of all fits."""

    value: Floats  # (times, states)
    gradient: Floats  # (times, states, parameters); with no parameters unless it was asked for
    error: float  # what is left of the integration's error, where it could not be made negligible


@dataclass(frozen=True, eq=False)
class Exit:
    """One way out of a stay."""

    target: int
    factor: float
    fit: RateFit
    theta: Floats
    parameters: slice  # of the gradient
    profiles: NewData
    profile: int
    state: Hashable
    readings: dict[str, Reading]

    def _moment(self, entry: Floats, duration: Floats) -> Moment:
        advance = {
            Runs.WITH_TIME: entry + duration,
            Runs.WITH_STAY: duration,
            Runs.WITH_ENTRY: np.broadcast_to(entry, duration.shape),
        }
        readings = {
            name: (reading.at_start + advance[reading.runs]).ravel()
            for name, reading in self.readings.items()
        }
        return Moment(self.profiles, np.array([self.profile]), self.state, readings)

    def log_rates(self, entry: Floats, duration: Floats) -> Floats:
        """As fitted, in stays that began at `entry`, (panels, 1), after durations (panels, k)."""
        log_rates = self.fit.log_rates(self.theta, self._moment(entry, duration))
        return np.broadcast_to(log_rates, duration.size).reshape(duration.shape)

    def rates(self, entry: Floats, duration: Floats) -> Floats:
        """With the factor, and bounded."""
        return self.factor * np.exp(np.minimum(self.log_rates(entry, duration), LARGEST_LOG_RATE))

    def slopes(self, entry: Floats, duration: Floats) -> Floats:
        """Of the log rates in the fit's parameters, (panels, k, parameters)."""
        slopes = self.fit.log_rate_slopes(self.theta, self._moment(entry, duration))
        shape = (duration.size, self.theta.size)
        return np.broadcast_to(slopes, shape).reshape(*duration.shape, -1)

    def gradient(self, entry: Floats, duration: Floats, response: Floats) -> Floats:
        """Of outputs whose response to each log rate is (outputs, panels, k)."""
        stride = max(_SLOPES_AT_ONCE // (duration.shape[1] * self.theta.size), 1)
        total = np.zeros((len(response), self.theta.size))
        for first in range(0, len(duration), stride):
            some = slice(first, first + stride)
            total += np.tensordot(
                response[:, some], self.slopes(entry[some], duration[some]), axes=2
            )
        return total

    def corners(self, runs: Runs, *, jumps_only: bool = False) -> list[Floats]:
        """How far the scales of one kind advance to where the rate is not smooth."""
        return [
            self.fit.corners(name, jumps_only=jumps_only) - reading.at_start
            for name, reading in self.readings.items()
            if reading.runs is runs and np.isfinite(reading.at_start)
        ]

    @property
    def remembers_entry(self) -> bool:
        return any(reading.runs is not Runs.WITH_TIME for reading in self.readings.values())


class RateProcess(NamedTuple):
    """The stays that one profile can pass through, each with its ways out."""

    states: int
    origin: int
    opening: list[Exit]  # of the stay that is under way at s
    exits: dict[int, list[Exit]]  # of the states that can be entered after s, and left again
    parameters: int  # the length of the gradient; 0 for none

    @property
    def later_exits(self) -> list[Exit]:
        return [exit for exits in self.exits.values() for exit in exits]


def corners(
    exits: Iterable[Exit], runs: Runs, horizon: float, *, jumps_only: bool = False
) -> Floats:
    """Those of all the exits that lie before the horizon."""
    listed = [at for exit in exits for at in exit.corners(runs, jumps_only=jumps_only)]
    distinct = np.unique(np.concatenate([np.empty(0), *listed]))
    return distinct[(distinct > 0) & (distinct < horizon)]


def integrand_of(exits: list[Exit], entry: Floats) -> Integrand:
    """Along stays that begin at these times."""

    def rates(stay: Positions, duration: Floats) -> Floats:
        return np.array([exit.rates(entry[stay, None], duration) for exit in exits])

    # The most singular cumulative hazard becomes u ** 4, and its slope in the shape u ** 4 log u.
    exponents = [exit.fit.exponent(exit.theta) for exit in exits]
    least = min((exponent for exponent in exponents if exponent is not None), default=np.inf)
    power = np.clip(4 / least, 1.0, _HIGHEST_POWER)
    return Integrand(rates, float(power), any(exit.fit.design.curved for exit in exits))
