"""Medians and other quantiles of a time, each of which is someone's own until it is rounded."""

import numpy as np

from msengine.data.episodes import Episodes
from msengine.disclosure import cohorts
from msengine.disclosure.people import enough, parts_of, present
from msengine.disclosure.rules import (
    Cleared,
    Request,
    WithheldError,
    large_groups,
    only,
    require_impersonal_starts,
)
from msengine.disclosure.times import coarse_decimals
from msengine_kernels.compiling import Floats

_NUMBERS = ["estimate", "lower", "upper"]
_MOST_LEVELS = 9  # More would trace the curve.
_COARSER = (1, 2, 5, 10)
_ROUNDED = "Times are rounded, and standard errors are left out."
_TOO_FEW = "Times are left out that have too few events close by, or too few people beyond."


def _rounded(request: Request, rows: Episodes, events: Episodes, times: Floats) -> Floats:
    """An estimate and its limits, as finely as leaves enough people's events within the rounding.

    Those are missing for which no rounding does.
    """
    decimals = coarse_decimals(float(events.stop.std()))
    choices = []
    for step in 10.0**-decimals * np.array(_COARSER):
        rounded = np.round(np.round(times / step) * step, decimals)
        close = (events.subject[np.abs(events.stop - at) <= step / 2] for at in rounded)
        beyond = (rows.subject[rows.stop > at + step / 2] for at in rounded)
        are_sound = [
            all(enough(request.sample, subjects, request.minimum) for subjects in both)
            for both in zip(close, beyond, strict=True)
        ]
        choices.append(np.where(are_sound, rounded, np.nan))
    return max(choices, key=lambda each: (np.isfinite(each[0]), np.isfinite(each).sum()))


def clear_quantiles(request: Request) -> Cleared:
    sample = request.sample
    frame = only(request.frame, "estimate", tuple(_NUMBERS))
    if frame["quantile"].nunique() > _MOST_LEVELS:
        raise WithheldError(f"Over {_MOST_LEVELS} quantiles trace a curve. Export ever_visited.")
    numbers = present(frame, *_NUMBERS)
    require_impersonal_starts(request, sample)
    cleared = frame.assign(**dict.fromkeys(numbers, np.nan))
    withheld = [_ROUNDED]
    for _, everyone, of_group in large_groups(request, frame, withheld):
        for labels, part in parts_of(of_group, present(frame, "s", "from", "to")):
            s = cohorts.start_of(sample, labels, request.origin)
            state = sample.graph.state(labels["to"])
            rows = (
                cohorts.at_landmark(sample, everyone, s, labels) if "from" in labels else everyone
            )
            rows = cohorts.until_first_entry(rows, s, state)
            events = rows[rows.target == state]
            for row in part.index if len(events) else ():
                times = frame.loc[row, numbers].to_numpy(np.float64)
                cleared.loc[row, numbers] = _rounded(request, rows, events, times)
    if cleared[numbers].count().sum() < frame[numbers].count().sum():
        withheld.append(_TOO_FEW)
    return Cleared(cleared[cleared["estimate"].notna()], withheld)
