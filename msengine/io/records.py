"""Reading a table of dated records for `Histories.join`."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from msengine.data.frames import as_frame, is_table, with_index_as_columns
from msengine.data.joins.method import Joining
from msengine.data.joins.reader import RecordColumns
from msengine.data.wording import suggestion
from msengine.exceptions import DataWarning, warn
from msengine.io import labels as plain
from msengine.io import preparing
from msengine.io.dates import Calendar, holds_dates
from msengine.io.durations import holds_durations, in_seconds
from msengine.io.layouts import LAYOUTS
from msengine.io.reading import SOURCE_OPTIONS, conventions, read_file
from msengine.io.value_labels import Coded


def read_records(source: Any, columns: RecordColumns, options: Mapping[str, Any]) -> pd.DataFrame:
    """As `RecordReader` describes it."""
    for option in options:
        if option not in SOURCE_OPTIONS:
            known = [*SOURCE_OPTIONS, *inspect.signature(Joining.join).parameters]
            raise TypeError(f"join has no option {option!r}.{suggestion(option, known)}")
    dialect, calendar = conventions(**options)
    timed = [name for name in (*columns.times, columns.duration) if name is not None]
    labels = [] if columns.label is None else [columns.label]
    dialect = replace(
        dialect,
        needed=[*columns.ids, *timed, *labels, *columns.values],
        ids=columns.ids,
        numeric=timed,
        timed=timed,
        takes_dates=True,
        has_unit=True,
        dates_as_written=calendar.needs_text,
    )
    if is_table(source):
        indexed = isinstance(source, pd.DataFrame) and {*source.index.names} & {*dialect.needed}
        table = Coded(as_frame(with_index_as_columns(source) if indexed else source))
    elif isinstance(source, str | os.PathLike):  # As numbers, the codes 250.0 and 250.00 are one.
        table = read_file(source, replace(dialect, text=[*dialect.text, *labels]))
    else:
        raise TypeError(
            f"Expected a path, or a pandas, polars or Arrow table, not {type(source).__name__}."
        )
    table = preparing.respelled(table, [*dialect.needed, *dialect.text])
    notes: list[str] = []
    # Like a wide table, this has a column of ids and none of states.
    roles = {"id": columns.id_in(table.frame)}
    frame, _ = preparing.with_labels(
        table, LAYOUTS["wide"], roles, dialect, options.get("relabel") or {}, notes
    )
    if all(name in frame for name in timed):  # Otherwise the join says which is lacking.
        frame = _with_dates(frame, columns, calendar)
    notes += plain.near_twin_notes(frame, [name for name in columns.values if name in frame])
    notes += calendar.notes
    # Such a date is the usual way to write that a period has not ended.
    notes += [note for name, note in calendar.placeholders.items() if name == columns.times[0]]
    warn(notes, DataWarning)
    return frame


def _with_dates(frame: pd.DataFrame, columns: RecordColumns, calendar: Calendar) -> pd.DataFrame:
    for name in (*columns.times, columns.duration):
        if name is not None and frame[name].dtype.kind != "m" and holds_durations(frame[name]):
            frame[name] = pd.to_timedelta(in_seconds(frame[name]), unit="s")
    dated = [
        frame[name]
        for name in columns.times
        if holds_dates(frame[name]) or (calendar.date_format and frame[name].dtype.kind != "m")
    ]
    for dates in calendar.parsed(dated):
        frame[dates.name] = dates
    return frame
