"""The curve K that gives the weights for censoring and late entry, in each censoring stratum."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from msengine.data.episodes import NO_STATE
from msengine.data.sorting import stable_order, sums_by
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.hazards.observation_curve import (
    CurvePoints,
    CurveTerms,
    ObservationGrid,
    observation_curve,
)

Variance = Literal["jackknife", "asymptotic", "fixed_weights"]

_LARGE_SHARE = 0.1  # of those under observation


class Outcomes(NamedTuple):
    """One entry for each subject."""

    start: Floats
    stop: Floats
    ending: Codes  # EVENT, COMPETING or NO_STATE
    stratum: Codes
    censoring_stratum: Codes
    weight: Floats

    def at(self, subjects: Positions | Bools) -> "Outcomes":
        return Outcomes._make(field[subjects] for field in self)

    @property
    def has_late_entry(self) -> bool:
        """Somebody enters when another has left."""
        return bool(self.start.max() >= self.stop.min())


def ranked(values: Floats) -> tuple[Floats, Positions]:
    """As np.unique with its inverse, but quicker."""
    order = stable_order(values)
    ascending = values.take(order)
    is_new = np.append(True, ascending[1:] != ascending[:-1])
    ranks = np.empty(values.size, dtype=np.int64)
    ranks[order] = np.cumsum(is_new) - 1
    return ascending[is_new], ranks


def inverse_of(values: Floats) -> Floats:
    """0 where there is none."""
    return 1 / np.where(values > 0, values, np.inf)


@dataclass(frozen=True, eq=False)
class Observation:
    """When subjects are under observation."""

    grid: ObservationGrid
    times: Floats  # of the points
    weight: Floats  # (subjects,)
    events_first: bool  # Those with an event at a time are not at risk of censoring then.

    @classmethod
    def of(cls, outcomes: Outcomes, *, events_first: bool) -> "Observation":
        subjects = outcomes.stop.size
        stratum = outcomes.censoring_stratum
        strata = np.arange(stratum.max() + 1)
        times, place = ranked(np.concatenate([outcomes.start, outcomes.stop]))
        times = np.append(times, np.inf)
        first_point = np.array([0, times.size])
        if strata.size > 1:
            keys = np.append(place, np.full(strata.size, times.size - 1))
            keys += times.size * np.concatenate([stratum, stratum, strata])
            distinct, place = ranked(keys.astype(np.float64))
            times = times.take(distinct.astype(np.int64) % times.size)
            first_point = np.append(0, place[2 * subjects :] + 1)
        enter, leave = place[: 2 * subjects].astype(np.int32).reshape(2, -1)
        grid = ObservationGrid(enter, leave, outcomes.ending == NO_STATE, first_point)
        return cls(grid, times, outcomes.weight, events_first)

    @cached_property
    def curve(self) -> CurvePoints:
        if self.weight.shape != self.grid.leave.shape:
            raise ValueError(f"{self.weight.size:,} weights do not fit the subjects.")
        at_risk, events, survivors, level = np.zeros((4, self.times.size))
        curve = CurvePoints(at_risk, events, survivors, level, np.zeros(level.size, np.int32))
        observation_curve(self.grid, self.weight, self.events_first, curve)
        return curve

    def terms(self, variance: Variance) -> CurveTerms:
        """The exact derivatives of log K; or Fine and Gray's, from the hazard of censoring."""
        grid = self.grid
        curve = self.curve
        inverse_size = inverse_of(curve.at_risk)
        if variance == "asymptotic":
            lost = sums_by(grid.leave, self.weight * grid.censored, inverse_size.size)
            at_exit = np.where(grid.censored, -inverse_size[grid.leave], 0.0)
            return CurveTerms(np.zeros(lost.size), lost * inverse_size**2, at_exit)
        per_survivor = inverse_of(curve.survivors)
        drift = -per_survivor * curve.events * inverse_of(curve.survivors + curve.events)
        when_censored = 0.0 if self.events_first else -drift[grid.leave]
        at_exit = np.where(grid.censored, when_censored, per_survivor[grid.leave])
        return CurveTerms(inverse_size, drift, at_exit)

    def _stratum_of(self, points: Codes) -> Positions:
        return np.searchsorted(self.grid.first_point, points, side="right") - 1

    def after_the_end(self) -> Bools:
        """Who enters after all in the stratum who were under observation had an event at once."""
        grid = self.grid
        spell = self.curve.spell
        return spell[grid.leave] > spell[grid.first_point[self._stratum_of(grid.leave)]]

    def stands_for_many(self) -> Bools:
        """Who is a large share of those under observation on leaving, with far more to enter."""
        grid = self.grid
        size = self.curve.at_risk[grid.leave]
        entered = np.cumsum(sums_by(grid.enter, self.weight, self.times.size))
        last_point = grid.first_point[self._stratum_of(grid.leave) + 1] - 1
        to_come = entered[last_point] - entered[grid.leave - 1]
        return (self.weight > _LARGE_SHARE * size) & (size < _LARGE_SHARE * to_come)
