"""From a file, or a table in memory, to checked data."""

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, overload

import pandas as pd

from msengine.data.frames import as_frame, is_table, respellings
from msengine.data.graph import as_list
from msengine.data.histories import Histories
from msengine.data.visits import Visits
from msengine.data.wording import check_choice, listed, require_columns, suggestion
from msengine.exceptions import DataWarning, HistoryError, warn
from msengine.io.dates import Calendar, holds_dates
from msengine.io.dialect import MISSING, Dialect
from msengine.io.labels import gap_notes, near_twin_notes, relabelled
from msengine.io.layouts import LAYOUTS, Layout
from msengine.io.tables import read_table

Source = str | os.PathLike[str] | Any
HistoryLayout = Literal["episodes", "wide", "events", "dates"]
VisitLayout = Literal["visits", "survey", "cohort"]
_TOTAL = re.compile(
    r"(grand )?totals?:?|sum(me|ma)?|totaal|totale|totalt|gesamt|i alt", re.IGNORECASE
)


@overload
def read(path: Source, *, layout: HistoryLayout = "episodes", **options: Any) -> Histories: ...
@overload
def read(path: Source, *, layout: VisitLayout, **options: Any) -> Visits: ...
def read(
    path: Source,
    *,
    layout: HistoryLayout | VisitLayout = "episodes",
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing_values: Sequence[str | float] | str | float | None = None,
    relabel: Mapping[Any, Any] | None = None,
    footer: int = 0,
    sheet: str | int | None = None,
    value_labels: bool = True,
    origin: str | datetime.date | None = None,
    unit: Literal["hours", "days", "weeks", "months", "years"] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    **options: Any,
) -> Histories | Visits:
    """Read histories or visits from a file, a Parquet folder, or a pandas, polars or Arrow table.

    Files may be text, Parquet or Arrow; with the `files` extra also Excel, Stata, SAS or SPSS.
    Messages number a file's rows from 1, after the header. Ids keep their leading zeros.

    Parameters
    ----------
    layout : {"episodes", "wide", "events", "dates", "visits", "survey", "cohort"}
        Whether `options` are those of `Histories`, its `from_wide`, `from_events` or `from_dates`,
        `Visits`, `Survey` or `PrevalentCohort`.
    encoding, separator, decimal : str, optional
        For text. They are detected where the file leaves no doubt.
    missing_values : list, optional
        Further spellings of a gap, such as -9 or "unknown", in any column but the id.
    relabel : dict, optional
        Labels to replace among states and text covariates, as in {"Ill": "ill"}. A usual spelling
        of a gap that is listed here, as in {"NA": "NA"}, is read as a label.
    footer : int
        How many lines of totals or notes end a text file or sheet.
    sheet : str or int, optional
        A workbook's sheet, by name or from 1. By default the one that has the needed columns.
    value_labels : bool
        Whether the labels of Stata and SPSS replace their codes.
    origin, unit : optional
        For dates in place of times: when time is 0, as a date, a column of dates, or "entry" for
        each subject's first date; and "hours", "days", "weeks", "months" or "years".
    dayfirst, date_format : optional
        For dates that can be read in two ways, or only with a format such as "%Y%m%d"; or
        "excel", "sas" or "stata" for their counts of days.
    """
    check_choice("layout", layout, LAYOUTS)
    chosen, calendar = LAYOUTS[layout], Calendar(origin, unit, dayfirst, date_format)
    check_options(chosen, layout, options)
    if not isinstance(relabel, Mapping | None):
        raise ValueError("relabel= maps labels to new ones, as in {'Ill': 'ill'}.")
    gaps = [*(text for text in MISSING if text not in (relabel or {}))]
    dialect = Dialect(
        encoding,
        "\t" if separator in ("\\t", "tab") else separator,
        decimal,
        (*gaps, *(text for text in as_list(missing_values) if _is_word(text))),
        footer,
        sheet,
        value_labels,
        needed=chosen.columns(options),
        ids=chosen.id_columns(options),
        numeric=chosen.numeric_columns(options),
    )
    if is_table(path):
        frame = as_frame(path)
    else:  # Unlike Path's method, this leaves a name such as ~data.csv as it is.
        frame = read_table(Path(os.path.expanduser(path)), dialect)
    if not is_table(path) and len(frame) > 1 and _TOTAL.fullmatch(str(frame.iat[-1, 0])):
        _refuse_totals(frame.iloc[:, 0], path)
    frame, options = prepared(frame, chosen, options, calendar, missing_values, relabel)
    try:
        data = chosen.build(frame, **options)
    except HistoryError as error:
        if not is_table(path) and set(error.faults["row"]) == {frame.index[-1]}:
            error.args = (
                f"{error}\nIf the last row holds totals or notes, footer=1 leaves it out.",
            )
        raise
    exempt = chosen.id_columns(options) if "states" not in options else chosen.columns(options)
    notes = near_twin_notes(frame, [name for name in frame if name not in exempt])
    if isinstance(data, Histories) and not {"states", "transitions", "absorbing"} & set(options):
        notes += gap_notes(data.absorbing) if chosen.states else []
    warn(notes, DataWarning)
    return data


def _refuse_totals(first: pd.Series, path: Source) -> None:
    if first.eq(first.iloc[-1]).sum() == 1:
        raise ValueError(f"The last row of {path} is {first.iloc[-1]!r}. footer=1 leaves it out.")


def _is_word(value: Any) -> bool:
    """A code such as 999 may also be an id, so it is made a gap only once the ids are known."""
    return isinstance(value, str) and not any(character.isdigit() for character in value)


def check_options(layout: Layout, name: str, options: Mapping[str, Any]) -> None:
    known = layout.parameters
    for option in options:
        if option not in known:
            raise TypeError(f"layout={name!r} has no option {option!r}.{suggestion(option, known)}")
    if absent := [n for n, own in known.items() if own.default is own.empty and n not in options]:
        raise TypeError(f"layout={name!r} needs {listed(absent)}.")


def prepared(
    frame: pd.DataFrame,
    layout: Layout,
    options: dict[str, Any],
    calendar: Calendar,
    missing_values: Any,
    relabel: Mapping[Any, Any] | None,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """With its columns under the names that are wanted, its labels mended, and times for dates."""
    frame = frame.rename(columns=respellings(frame, [*layout.columns(options), calendar.origin]))
    require_columns(frame, [])
    others = [name for name in frame if name not in layout.id_columns(options)]
    if gaps := as_list(missing_values):
        frame = relabelled(frame, others, dict.fromkeys(gaps))
    if relabel:
        states = layout.named(options, *layout.states)
        names = [name for name in others if name in states or frame[name].dtype.kind == "O"]
        frame = relabelled(frame, names, relabel)
    end = options.get("exit")
    if end is not None and end not in frame and holds_dates(pd.Series([end], dtype=object)):
        frame, options = frame.assign(**{"exit_date": end}), options | {"exit": "exit_date"}
    names = layout.time_columns(options)
    if not all(name in frame for name in (*names, *layout.id_columns(options))):
        return frame, options  # The layout's own check says which, and how to name it.
    if layout is not LAYOUTS["dates"]:
        return calendar.as_times(frame, layout.named(options, "id")[0], names), options
    if calendar.origin is not None or calendar.unit not in (None, "years"):
        raise ValueError(
            "layout='dates' counts years from entry. For another origin or unit, use layout='wide'."
        )
    dated = [frame[name] for name in names if holds_dates(frame[name]) or calendar.date_format]
    return frame.assign(**{own.name: own for own in calendar.parsed(dated)}), options
