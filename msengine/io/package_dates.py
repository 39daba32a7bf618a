"""The dates and durations of Stata, SAS and SPSS: numbers whose display format gives their unit."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from msengine_kernels.compiling import Floats

_DAY = 86400.0
_FIRST = np.datetime64("0001-01-01", "us")
_LAST = np.datetime64("9999-12-31T23:59:59", "us")
# The days that began just after a leap second, which Stata's %tC counts.
_AFTER_LEAPS = np.array(
    [f"{year}-01-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009)]
    + [f"{year}-07-01" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012)]
    + ["2015-07-01", "2017-01-01"],
    dtype="M8[s]",
)


class Meaning(NamedTuple):
    kind: str  # "date", "leap date", "duration", "weeks" or "months"
    step: float  # in seconds; for "months", in months
    zero: str = "1960-01-01"
    evident: bool = True  # False where the numbers are of use as they are, as months since 1960


_SPSS_ZERO = "1582-10-14"
_LANGUAGE = (
    "(EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
)
# The first pattern that fits a whole format, without its width, gives the meaning.
_FORMATS = {
    "Stata": {
        r"%-?t[cC][^DdJjNnYyMmC]*(HH|Hh|hH|hh)[^DdJjNnYyC]*": Meaning("duration", 1e-3),
        r"%-?tc.*": Meaning("date", 1e-3),
        r"%-?tC.*": Meaning("leap date", 1e-3),
        r"%-?t?d.*": Meaning("date", _DAY),
        r"%-?tw.*": Meaning("weeks", 7 * _DAY, evident=False),
        r"%-?tm.*": Meaning("months", 1, evident=False),
        r"%-?tq.*": Meaning("months", 3, evident=False),
        r"%-?th.*": Meaning("months", 6, evident=False),
        r"%-?ty.*": Meaning("months", 12, "0000-01-01", evident=False),
    },
    "SAS": {
        r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM\w*"
        rf"|(B|E|IS)8601(D[NTXZ]|LX)|{_LANGUAGE}DFDT|JDATEMDW?T": Meaning("date", 1),
        r"TIME|TIMEAMPM|TOD|HHMM|(B|E|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)": Meaning("duration", 1),
        r"HOUR|MMSS": Meaning("duration", 1, evident=False),
        r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]"
        rf"|(PD)?JUL(IAN|G|I)|(YY)?WEEK[UVW]|NLDATE\w*|(B|E|IS)8601DA|{_LANGUAGE}DF\w+|NENGO|MINGUO"
        r"|HDATE|HEBDATE|JDATE\w+|JNENGO\w*": Meaning("date", _DAY),
        r"DAY|DOWNAME|JULDAY|MONNAME|MONTH|QTRR?|WEEKDAY|YEAR": Meaning(
            "date", _DAY, evident=False
        ),
    },
    "SPSS": {
        r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR": Meaning("date", 1, _SPSS_ZERO),
        r"D?TIME": Meaning("duration", 1),
        r"MTIME": Meaning("duration", 1, evident=False),
    },
}


def meaning_of(package: str, display: str | None) -> Meaning | None:
    """`package` is "Stata", "SAS" or "SPSS"."""
    name = display or ""
    if package != "Stata":
        name = re.sub(r"\d*\.?\d*$", "", name.strip().upper())
    return next(
        (meaning for key, meaning in _FORMATS[package].items() if re.fullmatch(key, name)), None
    )


def as_dates(column: pd.Series, meaning: Meaning, *, clip: bool) -> pd.Series:
    """Dates or durations. With a value outside the years 1 to 9999, the numbers stay as they are.

    With `clip`, such a value becomes the first or last of dates instead, which stand for none.
    """
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    seconds = _seconds(np.nan_to_num(values), meaning)
    zero = np.datetime64(meaning.zero, "us")
    low, high = ((end - zero) / np.timedelta64(1, "s") for end in (_FIRST, _LAST))
    present = ~np.isnan(values)
    if not clip and ((seconds < low) | (seconds > high + 1))[present].any():
        return column
    seconds = np.clip(seconds, low, high)
    whole = np.floor(seconds)  # Apart from the fraction, as a float cannot hold all microseconds.
    spans = whole.astype("m8[s]") + np.rint((seconds - whole) * 1e6).astype("m8[us]")
    spans[~present] = np.timedelta64("NaT", "us")
    moments = spans if meaning.kind == "duration" else zero + spans
    return pd.Series(moments, column.index, name=column.name)


def _seconds(values: Floats, meaning: Meaning) -> Floats:
    """Since the zero of the format."""
    values = np.clip(values, -1e18, 1e18)
    zero = np.datetime64(meaning.zero, "s")
    if meaning.kind == "leap date":
        leaps = (np.sort(_AFTER_LEAPS) - zero).astype(np.float64) + np.arange(_AFTER_LEAPS.size)
        seconds = values / 1000
        return seconds - np.searchsorted(leaps, seconds, side="right")
    if meaning.kind in ("weeks", "months"):
        periods = np.floor(np.clip(values, -1e7, 1e7)).astype(np.int64)
        # Each of Stata's years has 52 weeks, the last of which takes the days that are left.
        years, weeks = np.divmod(periods, 52)
        months = 12 * years if meaning.kind == "weeks" else int(meaning.step) * periods
        starts = (zero.astype("M8[M]") + months.astype("m8[M]")).astype("M8[s]") - zero
        return starts.astype(np.float64) + (weeks * meaning.step if meaning.kind == "weeks" else 0)
    if meaning.step == _DAY:
        return np.floor(values) * _DAY  # A fraction of a day is not shown, and is no time of day.
    return values / 1000 if meaning.step < 1 else values
