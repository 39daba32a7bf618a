"""Dates as decimal years, and a table of dates as one of years since entry."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.faults import Faults
from msengine.data.wording import listed, require_columns
from msengine_kernels.compiling import Floats

_SECONDS = 365.25 * 86400  # in a year
PLACEHOLDER_YEAR = 2900  # Dates from then on, such as 2999-12-31 and 9999-12-31, stand for none.


def is_dated(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or pd.api.types.infer_dtype(column) in ("date", "datetime")


def in_years(column: pd.Series) -> pd.Series:
    """Dates as decimal years of 365.25 days, counted from 1970. Anything else as it is."""
    if not is_dated(column):
        return column
    if column.dtype.kind == "M":
        dates = column.dt.tz_localize(None).dt.as_unit("us")
    else:  # By way of NumPy, since pandas may try nanoseconds, which span only 584 years.
        local = [None if pd.isna(moment) else _without_zone(moment) for moment in column]
        dates = pd.Series(np.array(local, dtype="M8[us]"), column.index, name=column.name)
    return (dates - np.datetime64(0, "us")).dt.total_seconds() / _SECONDS + 1970


def _without_zone(moment: Any) -> Any:
    return moment.replace(tzinfo=None) if getattr(moment, "tzinfo", None) else moment


def _check_calendar_years(column: pd.Series, years: Floats, faults: Faults) -> None:
    faults.add(
        "no calendar year",
        np.abs(years) >= PLACEHOLDER_YEAR,
        lambda i: f"has {column.name!r} = {column.iloc[i]}",
        "Give dates or decimal years, and a gap for no date. ms.read takes other numbers with "
        "date_format=, as in '%Y%m%d'; or 'excel', 'sas' or 'stata' for counts of days.",
    )


def wide_from_dates(
    frame: pd.DataFrame,
    *,
    id: str | None,
    entry: str,
    exit: str,
    events: Mapping[Hashable, str],
    scales: Mapping[str, str | None],
) -> pd.DataFrame:
    """Event and exit dates as years since entry, and a column for each scale's reading at entry."""
    origins = [origin for origin in scales.values() if origin is not None]
    named = [
        ("id", id),
        ("entry", entry),
        ("exit", exit),
        *(("events", column) for column in events.values()),
        *(("scales", column) for column in origins),
    ]
    require_columns(frame, named)
    if taken := [name for name in scales if name in frame]:
        raise ValueError(f"The name {listed(taken)} is taken. Choose another for the scale.")
    faults = Faults(frame.index.to_series() if id is None else frame[id])
    required = [entry, *origins]
    years = {
        column: faults.numbers(in_years(frame[column]), required=column in required)
        for column in dict.fromkeys([*required, exit, *events.values()])
    }
    # Where an event may have ended follow-up, an exit such as 9999-12-31 is only a gap.
    has_event = np.any(
        [np.isfinite(years[column]) for column in events.values() if column != exit], axis=0
    )
    years[exit][has_event & (years[exit] >= PLACEHOLDER_YEAR)] = np.nan
    for name, values in years.items():
        _check_calendar_years(frame[name], values, faults)
    faults.raise_any()
    # Whole seconds, so that equal spans between different dates are tied.
    since_entry = {
        column: np.rint((years[column] - years[entry]) * _SECONDS) / _SECONDS
        for column in (exit, *events.values())
    }
    readings = {
        name: years[entry] - (0 if origin is None else years[origin])
        for name, origin in scales.items()
    }
    return frame.assign(**since_entry, **readings)
