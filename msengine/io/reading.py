"""From a file, or a table in memory, to checked data."""

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import Parameter, signature
from pathlib import Path
from typing import Any, Literal, overload

import pandas as pd

from msengine.data.checks import is_msdata
from msengine.data.frames import as_frame, folded, is_table
from msengine.data.graph import as_list
from msengine.data.histories import Histories
from msengine.data.joins.method import remember_origin
from msengine.data.visits import Visits
from msengine.data.wording import check_choice, listed, suggestion
from msengine.exceptions import DataWarning, HistoryError, warn
from msengine.io import preparing
from msengine.io.dates import Calendar
from msengine.io.dialect import MISSING, Dialect
from msengine.io.labels import gap_notes, near_twin_notes
from msengine.io.layouts import LAYOUTS, FileLayout
from msengine.io.tables import read_coded
from msengine.io.value_labels import Coded

Source = str | os.PathLike[str] | Any
Gap = str | float | datetime.date
HistoryLayout = Literal["episodes", "wide", "events", "dates", "msdata", "lexis"]
VisitLayout = Literal["visits", "survey", "cohort"]
Unit = Literal["hours", "days", "weeks", "months", "years"]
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
    missing_values: Sequence[Gap] | Gap | None = None,
    text_columns: Sequence[str] | str | None = None,
    relabel: Mapping[Any, Any] | None = None,
    footer: int = 0,
    sheet: str | int | None = None,
    value_labels: bool = True,
    catalogue: str | os.PathLike[str] | None = None,
    origin: str | datetime.date | None = None,
    unit: Unit | None = None,
    times_in: Unit | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    first_year: int | None = None,
    **options: Any,
) -> Histories | Visits:
    """Read histories or visits from a file, a Parquet folder, or a pandas, polars or Arrow table.

    Files may be text, Parquet or Arrow; with the `files` extra Excel, Stata, SAS, SPSS or R.
    Messages number a file's rows from 1, after the header. Ids keep their leading zeros.

    Parameters
    ----------
    layout : {"episodes", "wide", "events", "dates", "visits", "survey", "cohort", ...}
        Whether `options` are those of `Histories`, its `from_wide`, `from_events` or `from_dates`,
        `Visits`, `Survey` or `PrevalentCohort`. "msdata" and "lexis" are the tables of R's mstate
        and Epi, which are also known by their columns. They take the options of `Histories`, with
        `status` for the first, and `duration`, `scales` and `time` for the second.
    encoding, separator, decimal : str, optional
        For text. They are detected where the file leaves no doubt.
    missing_values : list, optional
        Further spellings of a gap, such as -9, "unknown" or "1900-01-01", in any column but the id.
    text_columns : list, optional
        Columns to keep as text, such as codes that look like numbers.
    relabel : dict, optional
        Labels to replace among states and text covariates, as in {"Ill": "ill"}. A usual spelling
        of a gap that is listed here, as in {"NA": "NA"}, is read as a label.
    footer : int
        How many lines of totals or notes end a text file or sheet.
    sheet : str or int, optional
        A workbook's sheet or a data frame of R, by name or from 1. By default the one that has
        the needed columns.
    value_labels : bool
        Whether value labels replace their codes. Options may name a state or a gap by either.
    catalogue : path, optional
        The .sas7bcat file with the value labels of a SAS file.
    origin, unit : optional
        For dates in place of times: when time is 0, as a date, a column of dates, or "entry" for
        each subject's first date; and "hours", "days", "weeks", "months" or "years". Durations need
        only the unit.
    times_in : str, optional
        The unit of times that are numbers, if they are to be converted to `unit`.
    dayfirst, date_format : optional
        For dates that can be read in two ways, or only with a format such as "%Y%m%d"; or
        "excel", "sas" or "stata" for their counts of days.
    first_year : int, optional
        The first of the hundred years in which two-digit years lie.

    Returns
    -------
    Histories or Visits
        The checked data: `Visits`, `Survey` or `PrevalentCohort` in the layouts "visits", "survey"
        and "cohort", and `Histories` in the others. Further columns become covariates.

    Examples
    --------
    A table with dates, and its own name for a column. The path of a file would do as well.

    >>> import pandas as pd
    >>> import msengine as ms
    >>> stays = pd.DataFrame(
    ...     {
    ...         "patient": [1, 1, 2],
    ...         "from": ["well", "ill", "well"],
    ...         "to": ["ill", "dead", "dead"],
    ...         "start": ["2020-01-01", "2020-01-11", "2020-03-01"],
    ...         "stop": ["2020-01-11", "2020-01-31", "2020-03-06"],
    ...     }
    ... )
    >>> h = ms.read(stays, id="patient", origin="entry", unit="days")
    >>> h.to_frame()["stop"].tolist()
    [10.0, 30.0, 5.0]
    """
    check_choice("layout", layout, LAYOUTS)
    check_options(LAYOUTS[layout], layout, options)
    given = locals()
    dialect, calendar = conventions(**{name: given[name] for name in SOURCE_OPTIONS})
    if is_table(path):
        table = Coded(as_frame(path))
    else:
        table = read_file(path, _for_layout(dialect, layout, options, calendar))
    name = _evident_layout(table.frame, options) if layout == "episodes" else layout
    dialect = _for_layout(dialect, name, options, calendar)
    try:
        return _built(table, LAYOUTS[name], options, dialect, calendar, relabel or {})
    except ValueError as error:
        hints = list(calendar.placeholders.values())
        rows = set(error.faults["row"]) if isinstance(error, HistoryError) else set()
        if rows and not is_table(path) and rows == {table.frame.index[-1]}:
            hints.append("If the last row holds totals or notes, footer=1 leaves it out.")
        if hints:
            error.args = ("\n".join([str(error), *hints]),)
        raise


# Those that say how a table is read, whatever it holds, with their defaults.
SOURCE_OPTIONS = {
    name: parameter
    for name, parameter in signature(read).parameters.items()
    if name not in ("path", "layout", "options")
}


def conventions(**options: Any) -> tuple[Dialect, Calendar]:
    """From any of the `SOURCE_OPTIONS`."""
    given = {name: parameter.default for name, parameter in SOURCE_OPTIONS.items()} | options
    if not isinstance(given["relabel"], Mapping | None):
        raise ValueError("relabel= maps labels to new ones, as in {'Ill': 'ill'}.")
    gaps = tuple(as_list(given["missing_values"]))
    dates = ("origin", "unit", "times_in", "dayfirst", "date_format", "first_year")
    calendar = Calendar(gaps=gaps, **{name: given[name] for name in dates})
    usual_gaps = [text for text in MISSING if text not in (given["relabel"] or {})]
    dialect = Dialect(
        separator="\t" if given["separator"] in ("\\t", "tab") else given["separator"],
        missing_values=(*usual_gaps, *filter(_is_word, gaps)),
        missing_codes=gaps,
        text=as_list(given["text_columns"]),
        catalogue=None if given["catalogue"] is None else _path(given["catalogue"]),
        **{
            name: given[name] for name in ("encoding", "decimal", "footer", "sheet", "value_labels")
        },
    )
    return dialect, calendar


def read_file(path: Source, dialect: Dialect) -> Coded:
    """A last row of totals is refused."""
    table = read_coded(_path(path), dialect)
    if len(table.frame) > 1 and _TOTAL.fullmatch(str(table.frame.iat[-1, 0])):
        _refuse_totals(table.frame.iloc[:, 0], path)
    return table


def _path(name: Source) -> Path:
    """Unlike Path's own method, this leaves a name such as ~data.csv as it is."""
    return Path(os.path.expanduser(name))


def _for_layout(
    dialect: Dialect, name: str, options: dict[str, Any], calendar: Calendar
) -> Dialect:
    """With the part that each column plays."""
    layout = LAYOUTS[name]
    takes_dates = calendar.origin is not None or name == "dates"
    origins = [calendar.origin] if isinstance(calendar.origin, str) else []
    return replace(
        dialect,
        needed=layout.columns(options),
        ids=layout.id_columns(options),
        numeric=layout.numeric_columns(options),
        timed=[*layout.time_columns(options), *origins],
        takes_dates=takes_dates,
        has_unit=calendar.unit is not None,
        dates_as_written=takes_dates and calendar.needs_text,
    )


def _evident_layout(frame: pd.DataFrame, options: dict[str, Any]) -> str:
    """The tables of mstate and Epi are known by their columns, and are wrong as episodes."""
    names = {folded(name): name for name in frame}
    lexis = {"lex.id", "lex.cst", "lex.xst", "lex.dur"} <= set(names)
    if lexis and not {"start", "stop"} & {*options, *names}:
        return "lexis"
    origin, target, start = (
        names.get(folded(column), column)
        for column in LAYOUTS["msdata"].named(options, "from_state", "to_state", "start")
    )
    if start not in frame or options.get("censored") is not None or frame.columns.has_duplicates:
        return "episodes"
    unnamed = "start" not in {*options, *names} and {"status", "trans"} <= set(names)
    return "msdata" if unnamed or is_msdata(frame, origin, target, start) else "episodes"


def _built(
    table: Coded,
    layout: FileLayout,
    options: dict[str, Any],
    dialect: Dialect,
    calendar: Calendar,
    relabel: Mapping[Any, Any],
) -> Histories | Visits:
    wanted = [*layout.columns(options), calendar.origin, *dialect.text]
    if layout is LAYOUTS["lexis"]:
        wanted += [options.get("time"), *as_list(options.get("scales"))]
    table = preparing.respelled(table, wanted)
    if layout is LAYOUTS["lexis"] and table.scales:
        options = {"scales": table.scales} | options
    options = preparing.with_initial_as_spelled(table, options)
    notes: list[str] = []
    frame, options = preparing.with_labels(table, layout, options, dialect, relabel, notes)
    warn(notes, DataWarning)  # Before any error, which they may explain.
    frame, options, origin = preparing.with_times(frame, layout, options, calendar)
    warn(calendar.notes, DataWarning)
    data = layout.build(frame, **options)
    if isinstance(data, Histories) and origin is not None:
        remember_origin(data, origin)
    elif origin is not None:
        data = data.label(time_unit=origin.unit)
    exempt = layout.id_columns(options) if "states" not in options else layout.columns(options)
    notes = preparing.placeholder_notes(calendar, options)
    notes += near_twin_notes(frame, [name for name in frame if name not in exempt])
    if isinstance(data, Histories) and not {"states", "transitions", "absorbing"} & set(options):
        notes += gap_notes(data.absorbing) if layout.states else []
    warn(notes, DataWarning)
    return data


def _refuse_totals(first: pd.Series, path: Source) -> None:
    if first.eq(first.iloc[-1]).sum() == 1:
        raise ValueError(f"The last row of {path} is {first.iloc[-1]!r}. footer=1 leaves it out.")


def _is_word(value: Any) -> bool:
    """A code such as 999 may also be an id, so it is made a gap only once the ids are known."""
    return isinstance(value, str) and not any(character.isdigit() for character in value)


def check_options(layout: FileLayout, name: str, options: Mapping[str, Any]) -> None:
    known = layout.parameters
    for option in options:
        if option not in known:
            raise TypeError(f"layout={name!r} has no option {option!r}.{suggestion(option, known)}")
    required = [option for option in known if known[option].default is Parameter.empty]
    if absent := [option for option in required if option not in options]:
        raise TypeError(f"layout={name!r} needs {listed(absent)}.")
