"""What follows from a model or from other curves, which is no clearer than they are."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.conditions import rows_meeting
from msengine.data.frames import as_frame
from msengine.data.sample import Sample
from msengine.disclosure import cohorts
from msengine.disclosure.coefficients import clear_by_events, wholly_cleared
from msengine.disclosure.curves import clear_curves
from msengine.disclosure.grids import on_a_grid
from msengine.disclosure.people import enough, group_columns, parts_of, rows_in
from msengine.disclosure.rules import Cleared, Request, WithheldError, found_in
from msengine.disclosure.times import impersonal

MOST_PROFILES = 50
_UNSOUND_MODEL = "Rows are left out where the model has a coefficient that is withheld."


def _has_curves(model: Request) -> bool:
    return "time" in model.frame


def _require_chosen_values(model: Request, table: pd.DataFrame) -> None:
    """Profiles that are subjects would give away their covariates, and their own predictions."""
    if len(table) > MOST_PROFILES:
        raise WithheldError(f"With over {MOST_PROFILES} profiles, they are taken for subjects.")
    sample = model.sample.spelled([name for name in table if isinstance(name, str)])
    rows = sample.episodes
    for name, column in table.items():
        if name in sample.covariates and sample.covariates[name].dtype.kind in "iuf":
            observed = sample.covariates[name].to_numpy(np.float64, na_value=np.nan)[rows.row]
            values = pd.to_numeric(column, errors="coerce").dropna().unique()
            if not impersonal(values, sample, observed, rows.subject, model.minimum).all():
                raise WithheldError(
                    f"A profile has a value of {name!r} that only a few subjects have. Predict at "
                    "round values."
                )


def _is_averaged_over_enough(request: Request, sample: Sample, labels: dict[str, Any]) -> bool:
    among = request.options.get("among")
    if (population := request.options.get("population")) is not None:
        table = as_frame(population)
        kept = np.ones(len(table), dtype=bool) if among is None else rows_meeting(table, among)
        if (weights := request.options.get("population_weights")) is not None:
            kept &= (table[weights] > 0).to_numpy()
        return bool(kept.sum() >= request.minimum)
    group = {name: value for name, value in labels.items() if name not in ("s", "from")}
    s = cohorts.start_of(sample, labels, request.origin)
    rows = cohorts.at_landmark(sample, rows_in(sample, group), s, labels)
    rows = rows[rows.first]
    if among is not None:
        rows = rows[rows_meeting(sample.spelled(among).covariates.take(rows.row), among)]
    return enough(sample, rows.subject, request.minimum)


def _profile_table(request: Request, model: Request) -> pd.DataFrame:
    if request.origin.name == "standardize":
        return request.frame[list(request.options["values"])].drop_duplicates()
    inputs = {name.casefold() for name in model.made._inputs}
    if (newdata := request.options.get("newdata")) is None:
        return pd.DataFrame()
    table = as_frame(newdata)
    return table[[name for name in table if str(name).casefold() in inputs]]


def clear_predictions(request: Request) -> Cleared:
    model = request.of_source()
    _require_chosen_values(model, _profile_table(request, model))
    frame = request.frame
    groups = group_columns(model.origin, frame)
    sound = np.ones(len(frame), dtype=bool)
    withheld = []
    if not _has_curves(model):
        per_transition = request.origin.name in ("cumulative_hazards", "intensities")
        sound = wholly_cleared(model, frame, groups + ["from", "to"] * per_transition)
        withheld += [] if sound.all() else [_UNSOUND_MODEL]
    if request.origin.name == "standardize":
        for labels, part in parts_of(frame, groups + [n for n in ("s", "from") if n in frame]):
            if not _is_averaged_over_enough(request, model.sample, labels):
                sound[part.index] = False
                withheld.append("Curves are left out that are the mean of too few people.")
    if not sound.any():
        return Cleared(frame[:0], withheld)
    cleared = clear_curves(replace(request, frame=frame[sound].reset_index(drop=True)), model)
    return Cleared(cleared.frame, withheld + cleared.withheld)


def _of_model(request: Request, first_number: str, numbers: tuple[str, ...]) -> Cleared:
    """Rows about the transitions of a model, where none of its coefficients is withheld."""
    model = request.of_source()
    frame = request.frame
    groups = group_columns(model.origin, frame)
    if _has_curves(model):
        keys = groups + [name for name in ("s", "from", "to") if name in frame]
        sound = found_in(frame, clear_curves(on_a_grid(model)).frame, keys)
        kept = frame.loc[sound, [*frame.columns[: frame.columns.get_loc(first_number) + 1]]]
        kept = kept.join(frame[[name for name in numbers if name in frame]])
        return Cleared(kept, [] if sound.all() else [_UNSOUND_MODEL])
    ends = [name for name in ("from", "to") if name in frame and frame[name].notna().all()]
    sound = wholly_cleared(model, frame, groups + ends)
    rest = replace(model, frame=frame[sound].reset_index(drop=True))
    cleared = clear_by_events(rest, first_number, numbers)
    return Cleared(cleared.frame, cleared.withheld + ([] if sound.all() else [_UNSOUND_MODEL]))


def clear_model_tests(request: Request) -> Cleared:
    return _of_model(request, "statistic", ("df", "p_value"))


def clear_summary(request: Request) -> Cleared:
    """The events of each transition. A likelihood would give away a count that is rounded."""
    model = request.of_source()
    if _has_curves(model) or not {"from", "to", "events"} <= set(request.frame):
        raise WithheldError("Its counts can be subtracted from one another.")
    frame = request.frame
    keys = [*group_columns(model.origin, frame), "from", "to"]
    fit = () if request.rules.rounding else ("loglik_null", "loglik", "aic")
    frame = frame[[*keys, "events", *(name for name in fit if name in frame)]]
    cleared = _of_model(replace(request, frame=frame), "events", fit)
    kept = cleared.frame[cleared.frame["events"] >= request.minimum]
    return replace(cleared, frame=kept.assign(events=request.rules.rounded(kept["events"])))


def numbered_profiles(frame: pd.DataFrame, given: pd.Index, ids: pd.Index) -> dict[Hashable, Any]:
    """A name for each profile. The index of a table of profiles often holds the subjects' ids."""
    are_words = all(isinstance(name, str) and not any(map(str.isdigit, name)) for name in given)
    are_names = are_words and not given.isin(ids).any()
    own = dict.fromkeys([*given, *frame["profile"]])
    return {name: name if are_names else place for place, name in enumerate(own)}
