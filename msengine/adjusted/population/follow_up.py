"""What the curves against a life table share: their start, their times and their notes."""

from collections.abc import Callable

import numpy as np

from msengine.adjusted.population.events import CountedEvents
from msengine.data.episodes import Episodes
from msengine.data.sample import Sample
from msengine.data.times import Grid, Landmark, Times, landmarks
from msengine.data.wording import check_number, shown, span
from msengine_kernels.compiling import Bools, Floats


def start_of(sample: Sample, s: float, times: Times) -> Landmark:
    return landmarks(check_number("s", s), times, sample.clock)[0]


def followed_after(events: CountedEvents, s: float) -> Callable[[Episodes], Bools]:
    return lambda rows: events.at_risk(rows) & (rows.stop > s)


def horizon_of(grid: Grid, exits: Floats) -> float:
    """Where follow-up can be cut off: at the first exit from the last time on."""
    later = exits[exits >= grid.exact[-1]]
    return float(later.min() if later.size else grid.exact[-1])


def nobody_note(mark: Landmark) -> str:
    return f"Nobody is at risk after time {shown(mark.label)}."


def late_notes(grid: Grid, estimate: Floats) -> list[str]:
    late = np.isnan(estimate)
    if not late.any():
        return []
    return [f"Estimates are missing at {span(grid.times[late])}, past the end of follow-up."]


def gap_notes(knots: Floats, is_followed: Bools) -> list[str]:
    """On the first stretch in which nobody is at risk, if others are later."""
    followed = np.flatnonzero(is_followed)
    resumes = followed[np.diff(followed, prepend=0) > 1]
    if not resumes.size:
        return []
    left = followed[followed < resumes[0]].max(initial=0)
    back = shown(knots[resumes[0] - 1])
    return [
        f"Nobody is at risk on ({shown(knots[left])}, {back}], where the curve stays level. "
        f"Consider s >= {back}."
    ]
