"""From a table as its file holds it to the one that a layout takes."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from msengine.data.coding import factorized
from msengine.data.faults import Faults
from msengine.data.frames import respellings
from msengine.data.graph import as_list
from msengine.data.joins.origins import TimeOrigin
from msengine.data.wording import check_number, require_columns
from msengine.io import labels as plain
from msengine.io import value_labels
from msengine.io.dates import Calendar, holds_dates
from msengine.io.dialect import Dialect
from msengine.io.layouts import LAYOUTS, FileLayout
from msengine.io.value_labels import Coded

Options = dict[str, Any]


def respelled(table: Coded, wanted: list[Any]) -> Coded:
    """With its columns under the names that are wanted."""
    names = respellings(table.frame, wanted)
    frame = table.frame.rename(columns=names)
    require_columns(frame, [])
    labels = {names.get(name, name): by_code for name, by_code in table.labels.items()}
    return Coded(frame, labels, table.scales and [names.get(name, name) for name in table.scales])


def with_labels(
    table: Coded,
    layout: FileLayout,
    options: Options,
    dialect: Dialect,
    relabel: Mapping[Any, Any],
    notes: list[str],
) -> tuple[pd.DataFrame, Options]:
    """With its gaps marked and its labels mended, and the options in those labels."""
    frame = table.frame.copy(deep=False)
    require_columns(frame, [("text_columns", name) for name in dialect.text])
    others = [name for name in frame if name not in layout.id_columns(options)]
    states = [name for name in layout.named(options, *layout.states) if name in others]
    labels = {name: by_code for name, by_code in table.labels.items() if name in others}
    for name in states:
        frame[name] = plain.decoded(frame[name])
    if dialect.missing_codes:
        for name in others:
            frame[name] = plain.without_gaps(frame[name], dialect.missing_codes)
        frame = value_labels.without_labelled_gaps(frame, labels, dialect.missing_codes)
    options = _with_causes_as_codes(options, labels)
    initial = options.get("initial")
    starts = labels.get(initial, {}) if isinstance(initial, str) else {}
    if _holds_states(starts, options) and not _holds_states(starts.values(), options):
        del labels[initial]  # The options name the states by their codes.
    state_labels = [labels.get(name, {}) for name in states]
    all_labels = {code: label for by_code in state_labels for code, label in by_code.items()}
    if dialect.value_labels:
        for name, by_code in labels.items():
            if name not in states and not dialect.is_numeric(name):
                frame[name] = value_labels.labelled(frame[name], by_code, notes)
        if all_labels:
            columns = [frame[name] for name in states]
            censored = options.get("censored")
            for column in value_labels.labelled_states(columns, state_labels, censored, notes):
                frame[column.name] = column
    if relabel:
        names = [name for name in others if name not in states and frame[name].dtype.kind == "O"]
        frame = plain.relabelled(frame, names, relabel)
        frame = plain.relabelled(frame, states, _by_label_too(relabel, all_labels))
    if states:
        columns = [frame[name] for name in states]
        options = value_labels.with_states_as_held(options, columns, all_labels, relabel)
        if layout.gap_is_censoring:
            named = value_labels.states_named_in(options)
            for column in plain.aligned_states(columns, {*dialect.missing_values} - named):
                frame[column.name] = column
    for name in dialect.text:
        frame[name] = plain.as_text(frame[name])
    return frame, options


def _with_causes_as_codes(options: Options, labels: Mapping[str, value_labels.Labels]) -> Options:
    """A column of causes keeps its codes, and the options may name them by their value labels."""
    if not isinstance(events := options.get("events"), Mapping):
        return options
    found = options | {"events": dict(events)}
    for state, named in events.items():
        if len(named := as_list(named)) > 2 and named[1] in labels:
            code = {label: code for code, label in labels[named[1]].items()}
            causes = [code.get(cause, cause) for some in named[2:] for cause in as_list(some)]
            found["events"][state] = (*named[:2], causes)
            found["censored"] = [code.get(cause, cause) for cause in as_list(found.get("censored"))]
    return found


def _holds_states(values: Iterable[Any], options: Options) -> bool:
    events = map(plain.text_of, as_list(options.get("events")))
    named = {*events, *value_labels.states_named_in(options | {"initial": None})}
    return not named.isdisjoint(map(plain.text_of, values))


def with_initial_as_spelled(table: Coded, options: Options) -> Options:
    """A column of starting states is found in any letter case. A state keeps its spelling."""
    if not isinstance(initial := options.get("initial"), str) or _holds_states([initial], options):
        return options
    for name in respellings(table.frame, [initial]):
        values = [*factorized(table.frame[name])[1], *table.labels.get(name, {}).values()]
        if _holds_states(values, options):
            return options | {"initial": name}
    return options


def _by_label_too(relabel: Mapping[Any, Any], labels: value_labels.Labels) -> dict[Any, Any]:
    """A state that is relabelled by its code or by its value label, under both."""
    changes = {plain.text_of(old): new for old, new in relabel.items()}
    pairs = [(plain.text_of(code), label) for code, label in labels.items()]
    if {code for code, _ in pairs} & set(labels.values()):
        return changes
    by_code = {label: changes[code] for code, label in pairs if code in changes}
    return by_code | {code: changes[label] for code, label in pairs if label in changes} | changes


def with_times(
    frame: pd.DataFrame, layout: FileLayout, options: Options, calendar: Calendar
) -> tuple[pd.DataFrame, Options, TimeOrigin | None]:
    """With times in place of dates and durations, or with datetimes for the layout "dates".

    The origin is given if it is settled here, and not by the layout.
    """
    end = options.get("exit")
    if end is not None and end not in frame and calendar.is_date(end):
        frame = frame.assign(exit_date=end)
        options = options | {"exit": "exit_date"}
    names = layout.time_columns(options)
    if not all(name in frame for name in (*names, *layout.id_columns(options))):
        return frame, options, None  # The layout's own check says which, and how to name it.
    if layout is LAYOUTS["lexis"]:
        if calendar.origin is not None or calendar.unit or calendar.times_in:
            raise ValueError("A Lexis table keeps its own unit. time= names a scale to run on.")
        return frame, options, None
    if layout is not LAYOUTS["dates"]:
        return _counted(frame, layout, options, calendar)
    if calendar.origin is not None or calendar.unit not in (None, "years") or calendar.times_in:
        raise ValueError(
            "layout='dates' counts years from entry. For another origin or unit, use layout='wide'."
        )
    dated = [frame[name] for name in names if holds_dates(frame[name]) or calendar.date_format]
    follow_up = [options["entry"], options["exit"], *_event_columns(options)]
    origins = [name for name in names if name not in follow_up]
    dates = {column.name: column for column in calendar.parsed(dated, origins)}
    return frame.assign(**dates), options, None


def _counted(
    frame: pd.DataFrame, layout: FileLayout, options: Options, calendar: Calendar
) -> tuple[pd.DataFrame, Options, TimeOrigin]:
    """With all times as numbers in the calendar's unit."""
    id = layout.named(options, "id")[0]
    ids = frame.index.to_series() if id is None else frame[id]
    names = layout.time_columns(options)
    if calendar.times_in is not None:
        faults = Faults(ids)
        numbers = {name: faults.numbers(frame[name], required=False) for name in names}
        faults.raise_any()
        frame = frame.assign(**{name: calendar.in_unit(numbers[name]) for name in names})
        options = options | {
            name: calendar.in_unit(check_number(name, options[name]))
            for name in ("entry", "exit")
            if not isinstance(options.get(name), str | None)
        }
        return frame, options, TimeOrigin(calendar.unit, calendar.times_in)
    frame, zero = calendar.as_times(frame, id, names)
    if zero is None:
        return frame, options, TimeOrigin(calendar.unit)
    return frame, options, TimeOrigin.of_dates(ids, zero, str(calendar.unit))


def _event_columns(options: Options) -> dict[str, bool]:
    """The columns with the times of events, and whether each has a status beside it."""
    events = options.get("events", options.get("onsets"))
    named = map(as_list, events.values()) if isinstance(events, Mapping) else ()
    return {columns[0]: len(columns) > 1 for columns in named if columns}


def placeholder_notes(calendar: Calendar, options: Options) -> list[str]:
    """Only where such a date decides on an event, or on the end of follow-up."""
    return [
        calendar.placeholders[name]
        for name, has_status in _event_columns(options).items()
        if name in calendar.placeholders and not (has_status and options.get("exit") is not None)
    ]
