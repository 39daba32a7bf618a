"""Risk sets in which those with a competing event stay, with weights.

They answer what the risk sets of a Cox model do, so its likelihood and Newton's method serve both.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msengine.data.sorting import stable_order
from msengine.fitting.risk_sets import NONE, AtRisk
from msengine.hazards.fine_gray.first_entry import COMPETING, EVENT
from msengine.hazards.fine_gray.observation import Observation, Outcomes, inverse_of
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.hazards.subdistribution import (
    CarriedRows,
    CarriedWeights,
    carried_sums,
    while_carried,
)


class Slots(NamedTuple):
    """Runs of event times over which a censoring stratum's curve is constant."""

    point: Codes  # where they read the curve
    on_point: Bools  # The slot is that very time, and does not lie before it.
    opens: Bools  # It is the first of its pair of stratum and censoring stratum.


@dataclass(frozen=True, eq=False)
class SubdistributionRisk(AtRisk):
    """Every subject has a row. Those who are never at risk in their own right come last."""

    outcomes: Outcomes  # in the order of the rows
    observation: Observation
    carried: CarriedRows
    slots: Slots

    @classmethod
    def of_outcomes(cls, outcomes: Outcomes, *, events_first: bool) -> "SubdistributionRisk":
        own = AtRisk.of(outcomes.start, outcomes.stop, outcomes.ending == EVENT, outcomes.stratum)
        is_other = np.ones(outcomes.stop.size, dtype=bool)
        is_other[own.order] = False
        others = np.flatnonzero(is_other)
        order = np.append(own.order, others[stable_order(outcomes.stop[others])])
        outcomes = outcomes.at(order)
        observation = Observation.of(outcomes, events_first=events_first)
        carried, slots = _carried_rows(outcomes, own, observation)
        return cls(order, own.sets, own.times, outcomes, observation, carried, slots)

    def reweighted(self, weight: Floats) -> "SubdistributionRisk":
        """With the curve estimated anew, under other weights of the rows."""
        observation = replace(self.observation, weight=weight)
        outcomes = self.outcomes._replace(weight=weight)
        return replace(self, observation=observation, outcomes=outcomes)

    @property
    def carried_point(self) -> Codes:
        """Where each carried row had its competing event."""
        return self.observation.grid.leave.take(self.carried.row)

    @cached_property
    def weights(self) -> CarriedWeights:
        """A row is carried only as long as somebody without an event is left to follow."""
        curve = self.observation.curve
        left_at = self.carried_point
        spell = curve.spell.take(self.slots.point)
        share = inverse_of(curve.level.take(left_at))
        share *= curve.spell.take(left_at) == spell.take(self.carried.slot)
        goes_on = np.zeros(spell.size + 1)
        goes_on[1:-1] = ~self.slots.opens[1:] & (spell[1:] == spell[:-1])
        return CarriedWeights(share, curve.level.take(self.slots.point), goes_on)

    def in_risk_sets(self, weight: Floats, x: Floats) -> Floats:
        sums = super().in_risk_sets(weight, x)
        carried_sums(self.carried, self.weights, weight, x, sums)
        return sums

    def accumulated(self, increments: Floats, spared: Floats = NONE) -> Floats:
        sums = super().accumulated(increments, spared)
        while_carried(self.carried, self.weights, increments, sums)
        return sums


def _carried_rows(
    outcomes: Outcomes, own: AtRisk, observation: Observation
) -> tuple[CarriedRows, Slots]:
    first_time = own.sets.first_time
    first_point = observation.grid.first_point
    competing = np.flatnonzero(outcomes.ending == COMPETING)
    cell = outcomes.stratum[competing].astype(np.int64) * first_point.size
    cell += outcomes.censoring_stratum[competing]
    order = np.argsort(cell, kind="stable")
    of_rows = [np.empty((2, 0), dtype=np.int32)]
    of_slots = [np.empty((5, 0), dtype=np.int32)]
    slots = 0
    for rows in np.split(competing[order], np.flatnonzero(np.diff(cell[order])) + 1):
        if not rows.size:
            continue
        stratum = outcomes.stratum[rows[0]]
        censoring = outcomes.censoring_stratum[rows[0]]
        times = own.times[first_time[stratum] : first_time[stratum + 1]]
        points = observation.times[first_point[censoring] : first_point[censoring + 1]]
        next_time = np.searchsorted(times, outcomes.stop[rows], side="right")
        begin = _first_times_of_slots(times, points, next_time.min())
        if not begin.size:
            continue
        kept = next_time < times.size
        of_rows.append(np.array([rows[kept], slots + np.searchsorted(begin, next_time[kept])]))
        edges = np.append(begin, times.size) + first_time[stratum] + stratum
        point = np.searchsorted(points, times[begin])
        on_point = points[point] == times[begin]
        point += first_point[censoring]
        of_slots.append(np.array([edges[:-1], edges[1:], point, on_point, begin == begin[0]]))
        slots += begin.size
    row, slot = np.hstack(of_rows, dtype=np.int32)
    begin, end, point, on_point, opens = np.hstack(of_slots, dtype=np.int32)
    return CarriedRows(row, slot, begin, end, first_time), Slots(point, on_point > 0, opens > 0)


def _first_times_of_slots(times: Floats, points: Floats, first: int) -> Positions:
    """Among the event times from `first` on. There are no more than times, or twice the points."""
    if times.size - first <= 2 * points.size:
        return np.arange(first, times.size)
    cuts = np.union1d(np.searchsorted(times, points), np.searchsorted(times, points, side="right"))
    return cuts[(cuts >= first) & (cuts < times.size)]
