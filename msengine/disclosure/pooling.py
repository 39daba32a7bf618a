"""Choosing the times of a grid so that enough people stand behind each step of a curve."""

from collections.abc import Sequence

import numpy as np

from msengine.disclosure.people import Tally, small
from msengine_kernels.compiling import Bools, Floats


def _enough_at_risk(tally: Tally, times: Floats, minimum: int, *, is_part: bool) -> Bools:
    """No state holds a few, however the ties at a time are counted. Only a part may be empty."""
    remaining = tally.remaining(times)
    counts = np.vstack([remaining, tally.at_risk(times), tally.just_after(times)])
    sound = ~small(counts, minimum).any(axis=0)
    if not is_part:
        sound &= remaining.sum(axis=0) >= minimum
    return sound | (times < tally.begin)


def pooled(
    times: Floats,
    wholes: Sequence[Tally],
    parts: Sequence[Tally],
    minimum: int,
    *,
    counted: bool = False,
) -> Bools:
    """Which of these ascending times to keep: each as soon as the step to it is large enough.

    `wholes` hold all the people behind a curve, and `parts` those of its strata, arms or levels.
    If the numbers at risk are `counted` out, entries, censorings and net changes must pass too.
    """
    tallies = [*wholes, *parts]
    kept = np.ones(times.size, dtype=bool)
    for place, tally in enumerate(tallies):
        kept &= _enough_at_risk(tally, times, minimum, is_part=place >= len(wholes))
    numbers = np.zeros((0, times.size))
    if counted:
        numbers = np.vstack([np.vstack([t.at_risk(times), t.remaining(times)]) for t in wholes])
    last: int | None = None
    for place in np.flatnonzero(kept).tolist():
        after = -np.inf if last is None else times[last]
        is_small = last is not None and (
            small(np.abs(numbers[:, place] - numbers[:, last]), minimum).any()
            or small(abs((numbers[:, place] - numbers[:, last]).sum()) / 2, minimum)
        )
        is_small = is_small or any(
            tally.step_is_small(after, times[place], minimum, counted=counted) for tally in tallies
        )
        kept[place] = not is_small
        last = last if is_small else place
    return kept
