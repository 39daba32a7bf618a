"""Sums over risk sets whose members' weights grow as exp(r A(t)), each at a rate r of its own."""

from dataclasses import dataclass

import numpy as np

from msengine.data.sorting import stable_order
from msengine_kernels.compiling import Codes, Floats, Positions
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.weighting.growing_weights import (
    MOST_GROWTH,
    Growth,
    RowEnds,
    sums_by_subject,
    sums_by_time,
)


def row_ends(entry: Positions, exit: Positions, subject: Codes, weight: Floats) -> RowEnds:
    """Of rows that are at risk at the times from `entry` to before `exit`."""
    present = np.flatnonzero(exit > entry)
    late = present[entry[present] > 0]
    position = np.concatenate([exit[present], entry[late]])
    order = stable_order(position.astype(np.float64))
    row = np.concatenate([present, late])[order]
    signed = np.where(order < present.size, weight[row], -weight[row])
    return RowEnds(position[order], subject[row], signed, entry[row])


@dataclass(frozen=True, eq=False)
class GrowingSums:
    """The times are cut into blocks, in each of which no weight grows by much."""

    ends: RowEnds
    growth: Growth
    subjects: int

    @classmethod
    def of(cls, ends: RowEnds, rate: Floats, level: Floats) -> "GrowingSums":
        """`rate` (subjects,) holds r, and `level` (times,) holds A, which ascends."""
        rate_of_end = rate[ends.subject]
        fastest_left = np.append(np.maximum.accumulate(rate_of_end[::-1])[::-1], 0.0)
        first_time = [0]
        first_end = []
        while (begin := first_time[-1]) < level.size:
            first_end.append(int(np.searchsorted(ends.position, begin, side="right")))
            width = MOST_GROWTH / max(fastest_left[first_end[-1]], 1e-300)
            first_time.append(int(np.searchsorted(level, level[begin] + width, side="right")))
        blocks = (np.array(first, dtype=np.int64) for first in (first_time, first_end))
        return cls(ends, Growth(rate_of_end, level, *blocks), rate.size)

    def by_time(self, factor: Floats) -> Floats:
        """(times,): the sum of the weights at risk, each times its subject's factor."""
        out = np.zeros(self.growth.level.size)
        sums_by_time(self.ends, self.growth, factor[self.ends.subject], out)
        return out

    def add_by_subject(self, values: Floats, out: Floats) -> None:
        """Add to each subject the sum of values (times, LANES) times its weight, while at risk."""
        if values.shape != (self.growth.level.size, LANES) or out.shape != (self.subjects, LANES):
            raise ValueError("The values do not fit the times, or the sums the subjects.")
        blocks = self.growth.first_end.size
        while blocks and not values[slice(*self.growth.first_time[blocks - 1 : blocks + 1])].any():
            blocks -= 1  # An early estimate has no use for the later times.
        growth = self.growth._replace(first_end=self.growth.first_end[:blocks])
        sums_by_subject(self.ends, growth, values, out)
