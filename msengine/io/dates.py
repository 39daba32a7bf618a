"""Dates in place of times: read from text, and counted from an origin in a unit."""

import datetime
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.dates import PLACEHOLDER_YEAR
from msengine.data.graph import plain_label
from msengine.data.joins.origins import UNITS
from msengine.data.wording import check_choice, check_count, counted, listed, shown, suggestion
from msengine.io.centuries import in_their_centuries
from msengine.io.durations import holds_durations, in_seconds
from msengine.io.labels import days_among
from msengine_kernels.compiling import Bools

FIRST_DATE = "entry"
_FIXED = "origin="  # the name of the column that repeats one date of origin
_DAY_ZERO = {"excel": datetime.datetime(1899, 12, 30)}
_DAY_ZERO |= dict.fromkeys(("sas", "stata"), datetime.datetime(1960, 1, 1))
_CLOCK = r"(?:[T :]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)? ?(Z|UTC|[-+]\d\d:?(?:\d\d)?)?)?"
_PARTS = r"(\d{1,4}|[A-Z]{3,9})[-/., ]*(\d\d?|[A-Z]{3,9})[-/., ]*(\d{1,4})\.?"
_DATE = re.compile(f"(?=.*[-/. A-Z]){_PARTS}{_CLOCK}")
_DIGITS = {"%Y": 4, "%j": 3} | dict.fromkeys(("%y", "%m", "%d", "%H", "%M", "%S"), 2)
_COMPACT = ("%Y%m%d", "%d%m%Y", "%m%d%Y")
_ISO = r"\d{4}-\d\d-\d\d"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def _pieces(text: Any) -> tuple[Any, ...] | None:
    """The three parts of a date as written, then those of its time of day."""
    text = str(text).strip().upper()
    found = _DATE.fullmatch(text)
    if found is None or len(re.findall(r"\d+|[A-Z]+", text[: found.end(3)])) != 3:
        return None
    return found.groups()


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "iufbm":
        return False
    sample = column.dropna()[:100]
    return column.dtype.kind == "M" or 2 * sum(_pieces(v) is not None for v in sample) > len(sample)


def _compact_width(date_format: str) -> int | None:
    """How many digits a date has in this format, if it has nothing else."""
    parts = re.findall("%.|.", date_format)
    return sum(_DIGITS[part] for part in parts) if set(parts) <= set(_DIGITS) else None


def _by_format(text: str, date_format: str) -> datetime.datetime:
    """A date of digits alone has lost its leading zeros if it was ever a number."""
    if (width := _compact_width(date_format)) and text.isdecimal():
        most_lost = {"%Y": 0, "%y": 3}.get(date_format[:2], 1)
        if not 0 <= width - len(text) <= most_lost:
            raise ValueError(f"it does not have the {width} digits of {date_format!r}")
        text = text.zfill(width)
    return datetime.datetime.strptime(text, date_format)


def _all_fit(column: pd.Series, date_format: str, years: range) -> bool:
    """Whether these numbers are all dates in this format and these years."""
    try:
        return all(
            _by_format(str(plain_label(value)), date_format).year in years
            for part in (column[:100], column)
            for value in part.dropna().unique()
            if value != 99991231
        )
    except (ValueError, re.error):
        return False


@dataclass(frozen=True)
class Calendar:
    """Reads the dates of one table, and keeps what there is to say of them."""

    origin: Any = None
    unit: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    first_year: int | None = None
    gaps: Collection[Any] = ()
    times_in: str | None = None
    notes: list[str] = field(default_factory=list)
    placeholders: dict[Any, str] = field(default_factory=dict)  # a note for each such column

    def __post_init__(self) -> None:
        check_choice("unit", self.unit, (*UNITS, None))
        check_choice("times_in", self.times_in, (*UNITS, None))
        check_choice("dayfirst", self.dayfirst, (True, False, None))
        if not isinstance(self.date_format, str | None):
            raise ValueError(f"date_format is text, such as '%Y%m%d', not {self.date_format!r}.")
        if self.first_year is not None:
            check_count("first_year", self.first_year, 1000)

    @property
    def needs_text(self) -> bool:
        """Whether the format could not be applied once a date is taken for something else."""
        if self.date_format is None or self.date_format in _DAY_ZERO:
            return False
        return _compact_width(self.date_format) is None

    def is_date(self, value: Any) -> bool:
        """Whether an option's value is one date, and not a number or the name of a column."""
        if _pieces(value) is not None:
            return True
        if not isinstance(value, str) or self.date_format is None:
            return False
        return _all_fit(pd.Series([value]), self.date_format, range(10000))

    def parsed(self, columns: list[pd.Series], origins: Collection[Any] = ()) -> list[pd.Series]:
        """As datetimes. One date that can be read one way only settles the order for all.

        `origins` names the columns, such as births, that are no part of follow-up.
        """
        coded = [None if column.dtype.kind == "M" else pd.factorize(column) for column in columns]
        texts = [text for each in coded if each is not None for text in each[1]]
        dayfirst = self._day_comes_first(texts)
        dates = []
        short = []
        for column, each in zip(columns, coded, strict=True):
            moments = self._local(column) if each is None else self._of_text(column, each, dayfirst)
            dates.append(moments if moments.name == _FIXED else self._without_placeholders(moments))
            short.append(self._lacks_century(len(column), each))
        is_origin = [column.name in origins for column in columns]
        if any(lacking.any() for lacking in short) and not all(is_origin):
            return in_their_centuries(dates, short, is_origin, self.notes)
        return dates

    def _local(self, column: pd.Series) -> pd.Series:
        """Local days stay whole when the clocks change; hours are those that passed."""
        elapsed = column.dt.tz is not None and self.unit == "hours"
        naive = column.dt.tz_convert(None) if elapsed else column.dt.tz_localize(None)
        return pd.Series(naive.to_numpy(dtype="M8[us]"), column.index, name=column.name)

    def _of_text(self, column: pd.Series, coded: Any, dayfirst: bool) -> pd.Series:
        codes, distinct = coded
        dates = np.full(len(distinct) + 1, np.datetime64("NaT", "us"))
        for code, text in enumerate(distinct):
            try:
                dates[code] = self._one(text, dayfirst)
            except (ValueError, OverflowError, re.error) as error:
                row = shown(column.index[np.argmax(codes == code)])
                raise ValueError(
                    f"Column {column.name!r} has {shown(text)} in row {row}, which cannot be "
                    f"read as a date: {error}. Correct it, or give date_format=, as in "
                    "'%d/%m/%y' or '%Y%m%d'; or 'excel', 'sas' or 'stata' for counts of days."
                ) from None
        return pd.Series(dates[codes], column.index, name=column.name)

    def _lacks_century(self, rows: int, coded: Any) -> Bools:
        if coded is None or self.first_year is not None or "%y" not in (self.date_format or ""):
            return np.zeros(rows, dtype=bool)
        codes, distinct = coded
        return np.array([*(not re.match(_ISO, str(text)) for text in distinct), False])[codes]

    def _without_placeholders(self, dates: pd.Series) -> pd.Series:
        """Databases write 9999-12-31 or 0001-01-01 for no date."""
        if (gaps := days_among(self.gaps)).size:
            dates = dates.mask(np.isin(dates.to_numpy().astype("M8[D]"), gaps))
        values = dates.to_numpy()
        none = (values >= np.datetime64(str(PLACEHOLDER_YEAR))) | (values < np.datetime64("0002"))
        if not none.any():
            return dates
        day = str(values[none][0].astype("M8[D]"))
        self.placeholders[dates.name] = (
            f"{dates.name!r} has a date such as {day} in {counted(int(none.sum()), 'row')}, which "
            f"is read as no date, as missing_values=[{day!r}] would have it."
        )
        return dates.mask(none)

    def _day_comes_first(self, texts: list[Any]) -> bool:
        if self.dayfirst is not None or self.date_format is not None:
            return bool(self.dayfirst)
        examples: dict[bool | None, Any] = {}
        for text in texts:
            parts = _pieces(text) if isinstance(text, str) else None
            if parts and (parts[0] + parts[1]).isdigit() and len(parts[0]) < 3 < len(parts[2]):
                first = int(parts[0])
                second = int(parts[1])
                if first != second:
                    examples.setdefault(first > 12 if max(first, second) > 12 else None, text)
        if True in examples and False in examples:
            raise ValueError(
                f"The date {examples[True]!r} has the day first, and {examples[False]!r} the "
                "month. Write all dates in one way."
            )
        if list(examples) == [None]:
            raise ValueError(
                f"In dates such as {examples[None]!r}, either the day or the month could come "
                "first. Give dayfirst=True or dayfirst=False."
            )
        return True in examples

    def _one(self, value: Any, dayfirst: bool) -> np.datetime64:
        if isinstance(value, datetime.date):
            return _naive(value)
        text = str(plain_label(value)).strip()
        if not text:
            return np.datetime64("NaT", "us")
        if self.date_format in _DAY_ZERO and _pieces(text) is None:
            return _naive(_DAY_ZERO[self.date_format] + datetime.timedelta(float(text)))
        if self.date_format is not None and self.date_format not in _DAY_ZERO:
            try:
                moment = _by_format(text, self.date_format)
            except ValueError:  # Some dates may be written in the standard way.
                if not re.match(_ISO, text) or self.date_format.startswith("%Y-%d"):
                    raise
            else:
                if self.first_year is not None and "%y" in self.date_format:
                    since = (moment.year - self.first_year) % 100
                    moment = moment.replace(year=self.first_year + since)
                return _naive(moment)
        if (parts := _pieces(text)) is None:
            raise ValueError("it has no day, month and year")
        year, month, day = _in_order(parts[0], parts[1], parts[2], dayfirst)
        hour, minute, second, noon, zone = parts[3:]
        hours = int(hour or 0)
        if noon is not None:
            hours = hours % 12 + (12 if noon == "PM" else 0)
        moment = datetime.datetime(year, month, day, hours, int(minute or 0))
        return _naive(moment + datetime.timedelta(seconds=float(second or 0) - _offset(zone)))

    def _fixed_origin(self, rows: pd.Index) -> pd.Series:
        """For each row, so that it is read as the other dates are."""
        origin = self.origin
        if isinstance(origin, str) and re.fullmatch(_ISO, origin) and days_among([origin]).size:
            # It may be written in the standard way, whatever the format of the columns.
            origin = datetime.datetime.fromisoformat(origin)
        if isinstance(origin, datetime.date):
            return pd.Series(np.full(len(rows), _naive(origin)), rows, name=_FIXED)
        same = pd.Categorical.from_codes(np.zeros(len(rows), dtype=np.int8), [origin])
        return pd.Series(same, rows, name=_FIXED)

    def _fits_format(self, column: pd.Series) -> bool:
        if self.date_format is None or column.isna().all():
            return False
        return self.date_format in _DAY_ZERO or _all_fit(column, self.date_format, range(10000))

    def _note_compact_dates(self, columns: list[pd.Series]) -> None:
        """Few numbers are dates, so these are if all are, or if five distinct ones in a column."""
        columns = [
            column for column in columns if column.dtype.kind in "iuf" and column.notna().any()
        ]
        for date_format in _COMPACT:
            fit = [column for column in columns if _all_fit(column, date_format, range(1850, 2101))]
            counts = [column.nunique() for column in fit]
            if max(counts, default=0) >= 5 or (len(fit) == len(columns) and sum(counts) > 1):
                names = listed(column.name for column in fit)
                self.notes.append(
                    f"The times in {names} look like dates, but are read as numbers. If they are "
                    f"dates, give date_format={date_format!r}, origin= and unit=."
                )
                return

    def _with_durations(self, frame: pd.DataFrame, names: list[str], first: str) -> pd.DataFrame:
        if self.unit is None:
            raise ValueError(f"The durations in {listed(names)} need unit= ({', '.join(UNITS)}).")
        if self.origin not in (None, FIRST_DATE, first):
            raise ValueError(
                f"The durations in {listed(names)} cannot be counted from origin={self.origin!r}. "
                "Leave it out, or give dates in their place."
            )
        return frame.assign(**{name: in_seconds(frame[name]) / UNITS[self.unit] for name in names})

    def in_unit(self, numbers: Any) -> Any:
        """From numbers that count in `times_in`."""
        if self.unit is None or self.origin is not None or self.date_format is not None:
            raise ValueError(
                "times_in= is for times that are numbers. Give unit=, to which they are converted, "
                "and neither origin= nor date_format=."
            )
        return numbers * UNITS[str(self.times_in)] / UNITS[self.unit]

    def as_times(
        self, frame: pd.DataFrame, id: Any, names: list[str]
    ) -> tuple[pd.DataFrame, pd.Series | None]:
        """With the dates in these columns as times since the origin, and durations in the unit.

        If there are dates, the one at time 0 in each row comes too.
        """
        if spans := [name for name in names if holds_durations(frame[name])]:
            frame = self._with_durations(frame, spans, names[0])
            names = [name for name in names if name not in spans]
        asked = self.origin is not None
        dated = [name for name in names if holds_dates(frame[name])]
        if not asked and not dated:
            dated = [name for name in names if self._fits_format(frame[name])]
        if not dated and (spans or not asked):
            self._note_compact_dates([frame[name] for name in names])
            return frame, None
        if not asked or self.unit is None:
            raise ValueError(
                f"{listed(dated or names)} must be counted from an origin, in a unit. Give origin= "
                f"(a date, a column of dates, or {FIRST_DATE!r} for each subject's first date) and "
                f"unit= ({', '.join(UNITS)})."
            )
        origin_is_column = isinstance(self.origin, str) and self.origin in frame
        if not origin_is_column and self.origin != FIRST_DATE and not self.is_date(self.origin):
            raise ValueError(
                f"origin={self.origin!r} is not a date such as '2000-01-01', a column, or "
                f"{FIRST_DATE!r}.{suggestion(self.origin, frame.columns)}"
            )
        columns = [frame[name] for name in names]
        if origin_is_column:
            *dates, zero = self.parsed([*columns, frame[self.origin]], {self.origin} - set(names))
            if zero.isna().any():
                raise ValueError(
                    f"The origin {self.origin!r} is missing in rows "
                    f"{listed(frame.index[zero.isna()])}. Fill it in, or remove those subjects."
                )
        elif self.origin == FIRST_DATE:
            dates = self.parsed(columns)
            zero = pd.concat(dates, axis=1).min(axis=1)
            if id is not None:
                zero = zero.groupby(pd.factorize(frame[id])[0]).transform("min")
        else:
            *dates, zero = self.parsed([*columns, self._fixed_origin(frame.index)], {_FIXED})
        seconds = UNITS[self.unit]
        times = {column.name: (column - zero).dt.total_seconds() / seconds for column in dates}
        return frame.assign(**times), zero


def _in_order(first: str, second: str, third: str, dayfirst: bool) -> tuple[int, int, int]:
    if len(first) == 4 and first.isdigit():
        return _as_numbers(year=first, month=second, day=third)
    if len(third) != 4:
        raise ValueError("its year has no century")
    if second.isalpha() or (dayfirst and first.isdigit()):
        return _as_numbers(day=first, month=second, year=third)
    return _as_numbers(month=first, day=second, year=third)


def _as_numbers(*, year: str, month: str, day: str) -> tuple[int, int, int]:
    if month.isalpha() and month[:3] not in _MONTHS:
        raise ValueError(f"{month.title()!r} is not a month in English")
    return int(year), int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1, int(day)


def _offset(zone: str | None) -> int:
    """How many seconds a time zone is ahead of UTC."""
    if zone is None or zone.isalpha():
        return 0
    digits = zone[1:].replace(":", "")
    seconds = 3600 * int(digits[:2]) + 60 * int(digits[2:] or 0)
    return -seconds if zone[0] == "-" else seconds


def _naive(moment: datetime.date) -> np.datetime64:
    if isinstance(moment, datetime.datetime) and moment.tzinfo is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(moment, "us")
