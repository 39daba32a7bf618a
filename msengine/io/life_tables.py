"""Life tables as they are published: their files, and the labels of their bands."""

import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.dates import in_years
from msengine.data.wording import listed, shown
from msengine.io.reading import conventions
from msengine.io.tables import read_table
from msengine_kernels.compiling import Floats, Positions

Files = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_HMD_HEADER = re.compile(rb"(?P<title>(?:.*\n){0,3}?)(?= *Year +Age +(?:Female +Male|mx +qx))")
_NUMBER = r"(\d+(?:\.\d+)?)"
_WORDS = re.compile(r"\b(?:aged?|ages|years?|yrs?|old)\b|(?<=\d)(?:years?|yrs?)\b|^[xy]_?(?=\d)")
_SINGLE = re.compile(_NUMBER)
_RANGE = re.compile(rf"{_NUMBER} *(?:[-\u2013\u2014]|to) *{_NUMBER}")
_INTERVAL = re.compile(rf"[\[(]{_NUMBER}, *(\d+(?:\.\d+)?|inf)[\])]")
_OPEN = re.compile(
    rf"(?:>=|\u2265) *{_NUMBER}|{_NUMBER} *(?:\+|plus|(?:and|or|&) (?:over|older|above|more|up))"
)
_UNDER = re.compile(rf"(?:<|under|less than) *{_NUMBER}")


class Bands(NamedTuple):
    """The bands of one scale."""

    starts: Floats  # ascending
    end: float  # of the last: infinite if it is open, and missing if its label does not say
    of_row: Positions


def is_files(value: Any) -> bool:
    paths = value if isinstance(value, list | tuple) else [value]
    return bool(paths) and all(isinstance(path, str | os.PathLike) for path in paths)


def read_life_tables(
    files: Any, sex: str = "sex", **reading: Any
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of one file or several, and the columns that their format says are strata.

    `reading` holds options of `ms.read`.
    """
    dialect, _ = conventions(**reading)
    frames = []
    strata = []
    for name in files if isinstance(files, list | tuple) else [files]:
        path = Path(os.path.expanduser(name))
        frame = _human_mortality_database(path, sex) if path.is_file() else None
        if frame is not None:
            strata = [sex]
        frames.append(read_table(path, dialect) if frame is None else frame)
    return (frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)), strata


def _human_mortality_database(path: Path, sex: str) -> pd.DataFrame | None:
    """The columns period, age, `sex` and rate; or None if the file is of another kind."""
    with path.open("rb") as stream:
        header = _HMD_HEADER.match(stream.read(1000))
        if header is None:
            return None
        stream.seek(header.end())
        text = stream.read().decode("latin-1")
    title = header["title"].decode("latin-1").split("Last modified")[0].strip(" \t\r\n,")
    if title and not re.search(r"(death rates|life tables) \(period", title, re.IGNORECASE):
        raise ValueError(
            f"{path} holds {title!r}. Use the period death rates, as in Mx_1x1.txt, or the period "
            "life tables."
        )
    table = pd.read_csv(io.StringIO(text), sep=r"\s+", na_values=".", dtype={"Year": str})
    table = table.rename(columns={"Year": "period", "Age": "age", "mx": "rate"})
    if "rate" not in table:
        return table.melt(["period", "age"], var_name=sex, value_name="rate")
    whose = re.search(r"\b(Female|Male)s\b", title)
    return table[["period", "age", "rate"]].assign(**{sex: whose[1] if whose else "Total"})


def bands_of(column: pd.Series) -> Bands:
    """From the starts of bands, as numbers or dates, or from labels such as "1-4" and "110+"."""
    codes, labels = pd.factorize(in_years(column))
    limits = np.array([*map(_limits, labels), (np.nan,) * 3])[codes]
    unread = ~np.isfinite(limits[:, 0])
    if unread.any():
        raise ValueError(
            f"{column.name!r} is {shown(column[unread].iloc[0])} in row "
            f"{shown(column.index[unread][0])} of the table. It takes the start of a band, or a "
            "label such as '1-4' or '85+'. Leave out the rows of totals."
        )
    starts, example, of_row = np.unique(limits[:, 0], return_index=True, return_inverse=True)
    _, upper, past_upper = limits[example].T
    # "0-4" before "5-9" includes its upper end, and "0-5" before "5-10" does not.
    abuts = upper[:-1] == starts[1:]
    apart = ~(abuts | (past_upper[:-1] == starts[1:]) | np.isnan(upper[:-1]))
    if apart.any():
        first = int(np.argmax(apart))
        raise ValueError(
            f"The bands {listed(column.iloc[example[first : first + 2]])} of {column.name!r} "
            "overlap, or leave a gap. Give one band for each stretch, or only their starts."
        )
    return Bands(starts, float(upper[-1] if abuts[-1:].any() else past_upper[-1]), of_row)


def _limits(label: Any) -> tuple[float, float, float]:
    """A band's start, and its end if the label excludes its upper number or includes it."""
    if isinstance(label, int | float | np.integer | np.floating):
        return float(label), np.nan, np.nan
    text = _WORDS.sub("", str(label).casefold()).strip()
    if match := _SINGLE.fullmatch(text):
        return float(match[0]), np.nan, np.nan
    if match := _RANGE.fullmatch(text):
        return float(match[1]), float(match[2]), float(match[2]) + 1
    if match := _INTERVAL.fullmatch(text):
        return float(match[1]), float(match[2]), float(match[2])
    if match := _OPEN.fullmatch(text):
        return float(match[1] or match[2]), np.inf, np.inf
    if match := _UNDER.fullmatch(text):
        return 0.0, float(match[1]), float(match[1])
    return np.nan, np.nan, np.nan
