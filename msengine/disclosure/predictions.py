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
from msengine.disclosure.coefficients import clear_by_events, withheld_coefficients
from msengine.disclosure.curves import clear_curves
from msengine.disclosure.grids import on_a_grid
from msengine.disclosure.people import enough, group_columns, parts_of, present, rows_in
from msengine.disclosure.rules import (
    INFERENCE,
    Cleared,
    Request,
    WithheldError,
    found_in,
    only,
    require_impersonal_starts,
)
from msengine.disclosure.subsets import OF_TRANSITIONS
from msengine.disclosure.times import impersonal
from msengine_kernels.compiling import Bools

MOST_PROFILES = 50
UNSOUND_MODEL = "Rows are left out where the model has a coefficient that is withheld."


def _has_curves(model: Request) -> bool:
    return "time" in model.frame


def require_chosen_values(model: Request, table: pd.DataFrame) -> None:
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


def _levels_in_place_of_coefficients(request: Request) -> list[dict[str, Any]]:
    """A mean over everyone shows no coefficient, if each level that it sets has its own people."""
    narrowing = ("among", "population", "hazard_factors")
    if request.origin.name != "standardize" or any(
        request.options.get(name) is not None for name in narrowing
    ):
        return []
    return [level for level, _ in parts_of(request.frame, list(request.options["values"]))]


def _has_sound_model(request: Request, model: Request) -> Bools:
    """For each row, whether no coefficient that it depends on is withheld."""
    frame = request.frame
    if _has_curves(model):
        return np.ones(len(frame), dtype=bool)
    keys = group_columns(model.origin, frame)
    keys += ["from", "to"] if request.origin.name in (*OF_TRANSITIONS, "rates") else []
    return np.asarray(~found_in(frame, withheld_coefficients(model), keys))


def clear_predictions(request: Request) -> Cleared:
    model = request.of_source()
    require_chosen_values(model, _profile_table(request, model))
    frame = request.frame
    sound = _has_sound_model(request, model)
    levels = [] if sound.all() else _levels_in_place_of_coefficients(request)
    sound |= bool(levels)
    withheld = [] if sound.all() else [UNSOUND_MODEL]
    if request.origin.name == "standardize":
        cohort = [*group_columns(model.origin, frame), *present(frame, "s", "from")]
        for labels, part in parts_of(frame, cohort):
            if not _is_averaged_over_enough(request, model.sample, labels):
                sound[part.index] = False
                withheld.append("Curves are left out that are the mean of too few people.")
    if not sound.any():
        return Cleared(frame[:0], withheld)
    rest = replace(request, frame=frame[sound].reset_index(drop=True))
    cleared = clear_curves(rest, model, levels)
    return Cleared(cleared.frame, withheld + cleared.withheld)


def clear_derived(request: Request) -> Cleared:
    """Figures that follow from a model's coefficients alone, such as life expectancies."""
    model = request.of_source()
    require_chosen_values(model, _profile_table(request, model))
    require_impersonal_starts(request, model.sample)
    sound = _has_sound_model(request, model)
    frame = only(request.frame, "estimate", INFERENCE)
    return Cleared(frame[sound], [] if sound.all() else [UNSOUND_MODEL])


def _of_model(request: Request, first_number: str, numbers: tuple[str, ...]) -> Cleared:
    """Rows about the transitions of a model, where none of its coefficients is withheld."""
    model = request.of_source()
    frame = request.frame
    groups = group_columns(model.origin, frame)
    if _has_curves(model):
        keys = groups + present(frame, "s", "from", "to")
        sound = found_in(frame, clear_curves(on_a_grid(model)).frame, keys)
        cleared = Cleared(only(frame, first_number, numbers)[sound])
    else:
        ends = [name for name in present(frame, "from", "to") if frame[name].notna().all()]
        sound = ~found_in(frame, withheld_coefficients(model), groups + ends)
        rest = replace(model, frame=frame[sound].reset_index(drop=True))
        cleared = clear_by_events(rest, first_number, numbers)
    return Cleared(cleared.frame, cleared.withheld + ([] if sound.all() else [UNSOUND_MODEL]))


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
    frame = frame[[*keys, "events", *present(frame, *fit)]]
    cleared = _of_model(replace(request, frame=frame), "events", fit)
    kept = cleared.frame[cleared.frame["events"] >= request.minimum]
    return replace(cleared, frame=kept.assign(events=request.rules.rounded(kept["events"])))


def numbered_profiles(frame: pd.DataFrame, given: pd.Index, ids: pd.Index) -> dict[Hashable, Any]:
    """A name for each profile. The index of a table of profiles often holds the subjects' ids."""
    are_words = all(isinstance(name, str) and not any(map(str.isdigit, name)) for name in given)
    are_names = are_words and not given.isin(ids).any()
    own = dict.fromkeys([*given, *frame["profile"]])
    return {name: name if are_names else place for place, name in enumerate(own)}
