"""Rows laid out against the event times of their strata, for the hazard models."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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
from msengine_kernels.simd.thin_products import sparse_gram

_MANY_COLUMNS = 40  # from which on BLAS, or skipping the zeros, beats the plain kernel
_SPARSE_PRODUCTS = 0.05  # the share of a row's products that may be other than 0
_ROWS_PER_PRODUCT = 2048
NONE = np.empty(0)


def padded(size: int) -> int:
    """Rounded up to whole chunks of lanes."""
    return -(-size // LANES) * LANES


def weighted_gram(x: Floats, weight: Floats) -> Floats:
    """x (p, padded) times its transpose, under weights that are 0 in the padding."""
    if weight.shape != x.shape[1:]:
        raise ValueError(f"{weight.size:,} weights do not fit {x.shape[1]:,} rows.")
    out = np.zeros((len(x), len(x)))
    if not x.size:
        return out
    if len(x) < _MANY_COLUMNS:
        gram(x.reshape(len(x), -1, LANES), weight.reshape(-1, LANES), out)
        return out
    entries = np.count_nonzero(x[:, :: x.shape[1] // 256 + 1], axis=0)
    if np.mean(entries**2) < _SPARSE_PRODUCTS * len(x) ** 2:
        sparse_gram(x, weight, out)
    else:
        for first in range(0, weight.size, _ROWS_PER_PRODUCT):
            piece = x[:, first : first + _ROWS_PER_PRODUCT]
            out += (piece * weight[first : first + _ROWS_PER_PRODUCT]) @ piece.T
    return np.tril(out) + np.tril(out, -1).T


class _Stratum(NamedTuple):
    """Its rows that are ever at risk of an event. Each is at risk at times[entry:exit]."""

    rows: Positions
    entry: Positions
    exit: Positions
    times: Floats


def _stratum_of(rows: Positions, start: Floats, stop: Floats, event: Bools) -> _Stratum:
    """The rows are in the order of their stops."""
    begins = start.take(rows)
    ends = stop.take(rows)
    times = ends[event.take(rows)]
    times = times[np.diff(times, prepend=-np.inf) > 0]
    exit = np.searchsorted(times, ends, side="right")
    entry = np.zeros(rows.size, dtype=np.int64)
    late = np.flatnonzero(begins >= (times[0] if times.size else np.inf))
    entry[late] = count_up_to(times, begins.take(late))
    kept = exit > entry
    return _Stratum(rows[kept], entry[kept], exit[kept], times)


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
        order = stable_order(stop)
        by_stratum = [order]
        if stratum is not None and stratum.any():
            order = order[np.argsort(stratum[order].astype(np.int16), kind="stable")]
            by_stratum = np.split(order, np.cumsum(np.bincount(stratum))[:-1])
        strata = [_stratum_of(rows, start, stop, event) for rows in by_stratum]
        sizes = [part.rows.size for part in strata]
        first_time = np.cumsum([0, *(part.times.size for part in strata)])
        whole = strata[0]
        if len(strata) > 1:
            whole = _Stratum(*map(np.concatenate, zip(*strata, strict=True)))
        earlier_times = np.repeat(first_time[:-1].astype(np.int32), sizes)
        sets = RiskSets(
            whole.entry.astype(np.int32) + earlier_times,
            whole.exit.astype(np.int32) + earlier_times,
            np.flatnonzero(event.take(whole.rows)).astype(np.int32),
            np.flatnonzero(whole.entry > 0).astype(np.int32),
            np.cumsum([0, *sizes]),
            first_time,
        )
        return cls(whole.rows, sets, whole.times)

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
        """(columns, times): the weighted sums of x, (columns, rows), over those at risk."""
        out = np.zeros((len(x), padded(self.times.size)))
        risk_sums(self.sets, weight, x, out)
        return out

    def in_events(self, weight: Floats, x: Floats) -> Floats:
        """As `in_risk_sets`, over the rows with an event at each time."""
        out = np.zeros((len(x), padded(self.times.size)))
        event_sums(self.sets, weight, x, out)
        return out

    def accumulated(self, increments: Floats, spared: Floats = NONE) -> Floats:
        """For each row, the sum of the increments while it is at risk."""
        out = np.zeros(padded(self.order.size))
        while_at_risk(self.sets, increments, spared, out)
        return out
