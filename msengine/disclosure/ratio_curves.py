"""Curves of hazard ratios, which must not show the range of their covariate."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.disclosure.coefficients import withheld_coefficients
from msengine.disclosure.people import enough, events_of, group_columns, parts_of
from msengine.disclosure.predictions import UNSOUND_MODEL, require_chosen_values
from msengine.disclosure.rules import (
    INFERENCE,
    Cleared,
    Request,
    WithheldError,
    found_in,
    large_groups,
    only,
)
from msengine.disclosure.terms import values_at
from msengine.disclosure.times import impersonal, round_times
from msengine_kernels.compiling import Bools

_MOST_VALUES = 40
_BEYOND = "Values are left out that are a subject's own, or have too few events on either side."


def _supported(request: Request, model: Request, withheld: list[str]) -> Bools:
    """For each row, whether enough people have an event at its value or below, and above."""
    sample = model.sample.spelled(variable := request.options["variable"])
    supported = np.zeros(len(request.frame), dtype=bool)
    for _, rows, of_group in large_groups(model, request.frame, withheld):
        for labels, part in parts_of(of_group, ["from", "to"]):
            events = events_of(sample, rows, labels)
            seen = values_at(sample, events, events.stop, [variable])[variable].to_numpy(np.float64)
            supported[part.index] = [
                enough(sample, events.subject[seen <= value], model.minimum)
                and enough(sample, events.subject[seen >= value], model.minimum)
                for value in part["value"]
            ]
    return supported


def _are_chosen(request: Request, model: Request, values: pd.Series) -> Bools:
    sample = model.sample.spelled(variable := request.options["variable"])
    rows = sample.episodes
    ends = (
        values_at(sample, rows, times, [variable])[variable] for times in (rows.start, rows.stop)
    )
    seen = np.concatenate([each.to_numpy(np.float64, na_value=np.nan) for each in ends])
    return impersonal(values, sample, seen, np.tile(rows.subject, 2), model.minimum)


def _at_round_values(request: Request, model: Request) -> Request:
    """The default ones run evenly from the least value of any subject to the greatest."""
    values = request.frame["value"][_supported(request, model, [])]
    if not (grid := round_times(values.min(), values.max(), _MOST_VALUES)).size:
        raise WithheldError(_BEYOND)
    made = request.origin.function(request.origin.source, **request.options | {"values": grid})
    return replace(request, frame=made.to_frame())


def clear_ratio_curves(request: Request) -> Cleared:
    model = request.of_source()
    options = request.options
    if options.get("at") is not None:
        require_chosen_values(model, as_frame(options["at"]))
    if not _are_chosen(request, model, pd.Series([options["reference"]])).all():
        raise WithheldError("Its reference is a value that only a few subjects have. Round it.")
    if options.get("values") is None:
        request = _at_round_values(request, model)
    frame = only(request.frame, "estimate", INFERENCE)
    lost = withheld_coefficients(model)
    lost = lost[lost["term"].astype(str).str.contains(options["variable"], case=False, regex=False)]
    sound = ~found_in(frame, lost, [*group_columns(model.origin, frame), "from", "to"])
    withheld = [] if sound.all() else [UNSOUND_MODEL]
    kept = _supported(request, model, withheld) & _are_chosen(request, model, frame["value"])
    return Cleared(frame[sound & kept], withheld + ([] if kept.all() else [_BEYOND]))
