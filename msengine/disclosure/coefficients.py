"""Coefficients, and the tests and summaries of models, which must rest on enough events."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import as_list
from msengine.data.groups import about
from msengine.disclosure.people import enough, events_of, parts_of, people_by_cell, present, small
from msengine.disclosure.rules import (
    INFERENCE,
    Cleared,
    Request,
    found_in,
    large_groups,
    only,
    up_to,
)
from msengine.disclosure.terms import (
    TermCells,
    cells_by,
    design_at,
    indicator_cells,
    term_cells,
    values_at,
    without_levels,
)
from msengine.disclosure.times import impersonal
from msengine.formulas.coding import Coding
from msengine_kernels.compiling import Floats

_BAND = re.compile(r"([^\[]+?) ?\((-?[\d.e+-]+|-inf), (-?[\d.e+-]+|inf)\]")
# The baseline's parameters, and the pieces of a spline, whose knots are not shown.
_OF_ALL_EVENTS = re.compile(r"Intercept|[a-z_]+\d*|\w+\([^\[\]]+\)\[\d+\]|log\(.+\)")
# The change of a column's effect with time, along the spline of a Royston-Parmar model.
_CHANGE = re.compile(r"(.+):(?:log\(.+\)|ns\(.+\)\[\d+\])")


def _resting_on_few(request: Request, events: Episodes, found: TermCells) -> set[int]:
    people = people_by_cell(request.sample, found.cell, events.subject, len(found.own_column))
    lone = [found.own_column[cell] for cell in np.flatnonzero(people < request.minimum)]
    return set(found.columns) if None in lone else {column for column in lone if column is not None}


def _sound_columns(request: Request, events: Episodes, design: Floats, cells: Any) -> set[int]:
    """A column that is the same at all events has no estimate that rests on any."""
    unsound = set(np.flatnonzero((design == design[:1]).all(axis=0)).tolist())
    for found in cells:
        unsound |= _resting_on_few(request, events, found)
    return set(range(design.shape[1])) - unsound


def _sound_bands(request: Request, events: Episodes, terms: list[str]) -> Iterator[str]:
    """Of a baseline that is constant within bands of time scales."""
    bands = [found for term in terms if (found := _BAND.fullmatch(term))]
    for scale in dict.fromkeys(band[1] for band in bands):
        own = [band for band in bands if band[1] == scale]
        name = "current_time" if scale == "time" else scale
        table = values_at(request.sample, events, events.stop, [name])
        if name not in table:
            continue
        readings = table[name].to_numpy(dtype=np.float64)[:, None]
        low, high = np.array([[float(band[2]), float(band[3])] for band in own]).T
        ends = np.append(low, high)
        if impersonal(ends, request.sample, readings[:, 0], events.subject, request.minimum).all():
            design = ((low < readings) & (readings <= high)).astype(np.float64)
            cells = [indicator_cells(design, list(range(len(own))))]
            yield from (own[k][0] for k in _sound_columns(request, events, design, cells))


def _coding_of(request: Request, terms: list[str]) -> Coding | None:
    """The one among the model's that has these terms and the fewest others."""

    def misfit(coding: Coding) -> tuple[int, int]:
        return len(set(terms) - set(coding.names)), len(coding.names)

    return min(request.made._codings, key=misfit, default=None)


def _sound_terms(request: Request, events: Episodes, terms: list[str]) -> set[str]:
    """Of one transition in one group. A term of an unknown kind is never among them."""
    coding = _coding_of(request, terms)
    sound: set[str] = set()
    if coding is not None and coding.variables:
        steps = request.options.get("time_steps")
        design = design_at(coding, request.sample, events, events.stop, steps)
        coded = np.flatnonzero(np.isfinite(design).all(axis=1))
        events = events.part(coded)
        design = design[coded]
        if len(events):
            columns = _sound_columns(request, events, design, term_cells(coding, design))
            sound = {coding.names[column] for column in columns}
    if not enough(request.sample, events.subject, max(request.minimum, len(terms) + 1)):
        return set()
    sound.update(_sound_bands(request, events, terms))
    of_formula = set(coding.names if coding else ()) - {"Intercept"}
    changes = [_CHANGE.fullmatch(term) for term in terms if term not in of_formula]
    sound.update([found[0] for found in changes if found and found[1] in sound])
    general = {term for term in terms if term not in of_formula and _OF_ALL_EVENTS.fullmatch(term)}
    # A baseline is that of the reference levels, so it falls with any other term.
    return sound | general if set(terms) <= sound | general else sound


def _transition(labels: dict[str, Any]) -> str:
    ends = [labels.get(name) for name in ("from", "to")]
    return "" if pd.isna(ends).any() else f" of {ends[0]} -> {ends[1]}"


def _transitions_in_groups(
    request: Request, withheld: list[str]
) -> Iterator[tuple[dict[str, Any], Episodes, dict[str, Any], pd.DataFrame]]:
    """Each group that may be named, with its rows; and each transition, with its part."""
    for group, rows, of_group in large_groups(request, request.frame, withheld):
        for labels, part in parts_of(of_group, present(of_group, "from", "to")):
            yield group, rows, labels, part


def clear_coefficients(request: Request) -> Cleared:
    frame = only(request.frame, "estimate", INFERENCE)
    listed = np.zeros(len(frame), dtype=bool)
    shown = np.zeros(len(frame), dtype=bool)
    withheld: list[str] = []
    for group, rows, labels, part in _transitions_in_groups(request, withheld):
        terms = part["term"].astype(str)
        events = events_of(request.sample, rows, labels)
        sound = terms.isin(_sound_terms(request, events, list(terms)))
        shown[part.index] = sound
        names = without_levels(terms)
        listed[part.index] = sound | (names == terms)
        if not sound.all():
            which = "All coefficients" if not sound.any() else "Coefficients"
            hidden = f" for {', '.join(dict.fromkeys(names[~sound]))}" if sound.any() else ""
            what = f"{which}{_transition(labels)}{hidden} rest on too few events."
            withheld.append(about(group, what))
    frame.loc[~shown, present(frame, "estimate", *INFERENCE)] = np.nan
    return Cleared(frame[listed], withheld)


def _sound_rows(model: Cleared) -> pd.DataFrame:
    """The keys of the coefficients that are shown."""
    return model.frame.loc[model.frame["estimate"].notna(), up_to(model.frame, "estimate")]


def clear_ratios(request: Request) -> Cleared:
    """A model's own table of ratios is as clear as its coefficients."""
    model = clear_coefficients(request.of_source())
    frame = only(request.frame, "estimate", INFERENCE)
    return Cleared(
        frame[found_in(frame, _sound_rows(model), up_to(frame, "estimate"))], model.withheld
    )


def withheld_coefficients(model: Request) -> pd.DataFrame:
    """Those rows of a model's table."""
    sound = _sound_rows(clear_coefficients(model))
    return model.frame[~found_in(model.frame, sound, list(sound))]


def _tested_events(request: Request, rows: Episodes, labels: dict[str, Any]) -> Episodes:
    events = events_of(request.sample, rows, labels)
    if (until := request.options.get("until")) is None:
        return events
    # It may be a time since entry to the state, or the later reading of the histories' own clock.
    return events[np.maximum(events.stop, events.stop - events.entered) <= until]


def _has_enough_events(request: Request, rows: Episodes, labels: dict[str, Any]) -> bool:
    """In all, and in each of the groups that a test compares unless it has none."""
    sample = request.sample
    events = _tested_events(request, rows, labels)
    compared = [name for name in as_list(request.options.get("by")) if name not in request.frame]
    for some in (rows, events):
        cell = cells_by(sample, some, compared)
        if small(people_by_cell(sample, cell, some.subject, 0), request.minimum).any():
            return False
    return enough(sample, events.subject, request.minimum)


def clear_by_events(request: Request, first_number: str, numbers: tuple[str, ...]) -> Cleared:
    """Statistics of whole transitions."""
    frame = only(request.frame, first_number, numbers).drop(columns="landmarks", errors="ignore")
    shown = np.zeros(len(frame), dtype=bool)
    withheld: list[str] = []
    for group, rows, labels, part in _transitions_in_groups(request, withheld):
        shown[part.index] = is_sound = _has_enough_events(request, rows, labels)
        if not is_sound:
            withheld.append(about(group, f"The rows{_transition(labels)} rest on too few events."))
    return Cleared(frame[shown], withheld)
