"""Rows laid out against the event times of their strata, for the hazard models."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msengine.data.sorting import count_up_to, stable_order
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.hazards.partial_likelihood import (
    RiskSets,
    event_sums,
    gram,
    risk_sums,
    while_at_risk,
)
from msengine_kernels.simd.lanes import LANES

NONE = np.empty(0)


def padded(size: int) -> int:
    return -(-size // LANES) * LANES


def weighted_gram(x: Floats, weight: Floats) -> Floats:
    """x (p, padded) times its transpose, under weights that are 0 in the padding."""
    out = np.zeros((len(x), len(x)))
    if x.size:
        gram(x.reshape(len(x), -1, LANES), weight.reshape(-1, LANES), out)
    return out


@dataclass(frozen=True, eq=False)
class AtRisk:
    """Arrays over its rows and times are padded with zeros to whole chunks of lanes."""

    order: Positions  # of the given rows; one that is never at risk of an event is left out
    sets: RiskSets
    times: Floats

    @classmethod
    def of(
        cls, start: Floats, stop: Floats, event: Bools, stratum: Codes | None = None
    ) -> "AtRisk":
        order, parts = stable_order(stop), []
        if stratum is not None and stratum.any():
            order = order[np.argsort(stratum[order].astype(np.int16), kind="stable")]
            pieces = np.split(order, np.cumsum(np.bincount(stratum))[:-1])
        else:
            pieces = [order]
        first_row, first_time = [0], [0]
        for own in pieces:
            ends, begins = stop.take(own), start.take(own)
            times = ends[event.take(own)]
            times = times[np.diff(times, prepend=-np.inf) > 0]
            exit = np.searchsorted(times, ends, side="right")
            entry = np.zeros(own.size, dtype=np.int64)
            late = np.flatnonzero(begins >= (times[0] if times.size else np.inf))
            entry[late] = count_up_to(times, begins.take(late))
            kept = exit > entry
            entry = entry[kept]
            parts.append(
                (own[kept], entry + first_time[-1], exit[kept] + first_time[-1], entry > 0, times)
            )
            first_row.append(first_row[-1] + entry.size)
            first_time.append(first_time[-1] + times.size)
        whole = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        rows, entries, exits, entered_late, times = whole
        sets = RiskSets(
            entries.astype(np.int32),
            exits.astype(np.int32),
            np.flatnonzero(event.take(rows)).astype(np.int32),
            np.flatnonzero(entered_late).astype(np.int32),
            np.array(first_row),
            np.array(first_time),
        )
        return cls(rows, sets, times)

    def arrange(self, values: Floats) -> Floats:
        """From the given rows to these."""
        out = np.zeros(padded(self.order.size))
        out[: self.order.size] = values.take(self.order)
        return out

    @cached_property
    def ones(self) -> Floats:
        return np.ones((1, padded(self.order.size)))

    @cached_property
    def event_time(self) -> Codes:
        """The position among `times` of each row of `sets.events`."""
        return self.sets.exit[self.sets.events] - np.int32(1)

    def in_risk_sets(self, weight: Floats, x: Floats) -> Floats:
        out = np.zeros((len(x), padded(self.times.size)))
        risk_sums(self.sets, weight, x, out)
        return out

    def in_events(self, weight: Floats, x: Floats) -> Floats:
        out = np.zeros((len(x), padded(self.times.size)))
        event_sums(self.sets, weight, x, out)
        return out

    def accumulated(self, increments: Floats, spared: Floats = NONE) -> Floats:
        """For each row, the sum of the increments while it is at risk."""
        out = np.zeros(padded(self.order.size))
        while_at_risk(self.sets, increments, spared, out)
        return out
