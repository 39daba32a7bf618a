"""Times that differ only by rounding are one time."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from msengine.data.wording import counted
from msengine_kernels.compiling import Floats


@dataclass(frozen=True, eq=False)
class Clock:
    """The distinct times of a data set.

    Two times are one when they differ by at most `tolerance` times the larger of their own size
    and the data's typical time. The floor is for times that are differences of larger numbers.
    """

    times: Floats
    tolerance: float
    typical: float

    @property
    def largest(self) -> float:
        """The size of the numbers whose rounding a difference of two times may inherit."""
        return float(np.abs(self.times[[0, -1]]).max(initial=self.typical))

    def slack(self, times: Floats) -> Floats:
        """How far another time may lie from each of these, and still be the same."""
        return self.tolerance * np.maximum(np.abs(times), self.typical)

    def snap(self, times: Any) -> Floats:
        """Replace each time that is within rounding of a time in the data by that time."""
        times = np.asarray(times, dtype=np.float64)
        slack = self.slack(times)
        nearest = self.times[np.searchsorted(self.times[:-1], times - slack)]
        return np.where(np.abs(nearest - times) <= slack, nearest, times)

    def latest_of_ties(self) -> Self:
        """Without the times that lie within rounding of the next."""
        apart = np.diff(self.times) > self.slack(self.times[1:])
        return replace(self, times=self.times[np.append(apart, True)])


def merge_times(
    start: Floats, stop: Floats, tolerance: float, least_typical: float = 0.0
) -> tuple[Clock, list[str]]:
    """Merge near-equal times in place, each run into its earliest, and say what was merged."""
    new_start = start != np.roll(stop, 1)
    new_start[1:] &= start[1:] != start[0]
    times = np.sort(np.concatenate([start[:1], start[new_start], stop]))
    times = times[np.append(True, times[1:] != times[:-1])]
    middle = times[[times.size // 4, times.size // 2]]  # The quartile is for negative times.
    clock = Clock(times, tolerance, float(np.abs(middle).max(initial=least_typical)))
    keep = np.append(True, np.diff(times) > clock.slack(times[1:]))
    if keep.all():
        return clock, []
    merged = times[~keep]
    kept = times[keep]
    into = kept[np.searchsorted(kept, merged) - 1]
    for column in (start, stop):
        changed = np.isin(column, merged)
        column[changed] = into[np.searchsorted(merged, column[changed])]
    note = (
        f"Merged {counted(merged.size, 'time')} with a neighbour that differs only by rounding "
        f"(first: {float(merged[0])!r} into {float(into[0])!r}). time_tolerance=0 keeps them apart."
    )
    return Clock(kept, tolerance, clock.typical), [note]
