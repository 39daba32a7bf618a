"""Durations in place of times."""

import datetime
import re

import numpy as np
import pandas as pd

from msengine.data.wording import shown

# As pandas, Python and R write them, and as a stopwatch does.
_WRITTEN = re.compile(
    r"(?:(?P<count>-?\d+(?:\.\d+)?) (?P<unit>sec|min|hour|day|week)s?,? ?\+?)?"
    r"(?:(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?)?"
)
_SECONDS = {"sec": 1, "min": 60, "hour": 3600, "day": 86400, "week": 7 * 86400}


def _seconds(value: object) -> float | None:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if not isinstance(value, str | datetime.time) or not (text := str(value).strip()):
        return None
    if (parts := _WRITTEN.fullmatch(text)) is None:
        return None
    clock = 3600 * int(parts["hours"] or 0) + 60 * int(parts["minutes"] or 0)
    whole = float(parts["count"]) * _SECONDS[parts["unit"]] if parts["count"] else 0
    return whole + clock + float(parts["seconds"] or 0)


def holds_durations(column: pd.Series) -> bool:
    if column.dtype.kind in "iufbMm":
        return column.dtype.kind == "m"
    sample = column.dropna()[:100]
    return 2 * sum(_seconds(value) is not None for value in sample) > len(sample)


def in_seconds(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "m":
        return column.dt.total_seconds().astype(np.float64)
    codes, distinct = pd.factorize(column)
    seconds = [_seconds(value) for value in distinct]
    if None in seconds:
        place = int(np.argmax(codes == seconds.index(None)))
        raise ValueError(
            f"Column {column.name!r} has {shown(column.iloc[place])} in row "
            f"{shown(column.index[place])}, which is no duration such as '3 days' or '36:30:00'. "
            "Correct it."
        )
    return pd.Series(np.array([*seconds, np.nan])[codes], column.index, name=column.name)
