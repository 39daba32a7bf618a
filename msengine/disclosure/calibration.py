"""Calibration curves, and the numbers of cases and controls behind measures of accuracy."""

import numpy as np
import pandas as pd

from msengine.disclosure.people import parts_of
from msengine.disclosure.rules import (
    INFERENCE,
    Cleared,
    Request,
    large_groups,
    only,
    require_impersonal_starts,
    up_to,
)
from msengine.disclosure.suppression import hidden_lines, steady
from msengine.disclosure.times import impersonal_times
from msengine_kernels.compiling import Bools, Floats

_OUTCOMES = ["cases", "controls", "censored"]
_FEW_IN_A_GROUP = (
    "Points are left out whose group has too few cases or controls, or too few more than at an "
    "earlier time, or would give those away. Fewer calibration_groups leave more."
)
_FEW_AT_A_TIME = "Times are left out at which a count, or its change, is too small."


def _kept_times(
    fit: Request, frame: pd.DataFrame, counts: Floats, keys: list[str], withheld: list[str]
) -> Bools:
    """The rows that share their `keys` count the same people at different times."""
    require_impersonal_starts(fit, fit.sample)
    kept = np.zeros(len(frame), dtype=bool)
    is_chosen = frame["subjects"].to_numpy() >= fit.minimum
    is_chosen &= impersonal_times(frame["time"], fit.sample, fit.minimum)
    for *_, of_group in large_groups(fit, frame, withheld):
        for _, part in parts_of(of_group[is_chosen[of_group.index]], keys):
            rows = part.sort_values("time", kind="stable").index
            kept[rows] = steady(counts[rows], fit.minimum)
    return kept


def clear_calibration(request: Request) -> Cleared:
    fit = request.of_source()
    frame = only(request.frame, "estimate", (*INFERENCE, "subjects"))
    counts = np.vstack(fit.origin.details)  # (rows, 2): the controls and the cases of each point
    of_curves = up_to(frame, "predicted")
    ranked = frame.assign(predicted=frame.groupby(of_curves, observed=True).cumcount())
    withheld: list[str] = []
    of_points = [name for name in up_to(frame, "estimate") if name != "time"]
    hidden = ~_kept_times(fit, ranked, counts, of_points, withheld)
    for _, curve in parts_of(frame, of_curves):  # The curve of another model gives the totals.
        hidden[curve.index] = hidden_lines(counts[curve.index], fit.minimum, hidden[curve.index])
    frame["subjects"] = request.rules.rounded(frame["subjects"])
    kept = frame[~hidden & frame["estimate"].notna()]
    return Cleared(kept, withheld + [_FEW_IN_A_GROUP] * bool(hidden.any()))


def clear_outcome_counts(request: Request) -> Cleared:
    frame = only(request.frame, "subjects", tuple(_OUTCOMES))
    counts = frame[_OUTCOMES].to_numpy(dtype=np.float64)
    withheld: list[str] = []
    kept = _kept_times(request.of_source(), frame, counts, up_to(frame, "time"), withheld)
    for name in ("subjects", *_OUTCOMES):
        frame[name] = request.rules.rounded(frame[name])
    return Cleared(frame[kept], withheld + [_FEW_AT_A_TIME] * (not kept.all()))
