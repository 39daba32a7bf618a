"""Dates in place of times: read from text, and counted from an origin in a unit."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import plain_label
from msengine.data.wording import check_choice, listed, shown, suggestion

_DAY = 86400.0
UNITS = {
    "hours": _DAY / 24,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY,
    "years": 365.25 * _DAY,
}
FIRST_DATE = "entry"
_DAY_ZERO = {"excel": datetime.datetime(1899, 12, 30)}
_DAY_ZERO |= dict.fromkeys(("sas", "stata"), datetime.datetime(1960, 1, 1))
_CLOCK = r"(?:[T :]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)? ?(Z|UTC|[-+]\d\d:?(?:\d\d)?)?)?"
_PARTS = r"(\d{1,4}|[A-Z]{3,9})[-/., ]*(\d\d?|[A-Z]{3,9})[-/., ]*(\d{1,4})\.?"
_DATE = re.compile(f"(?=.*[-/. A-Z]){_PARTS}{_CLOCK}")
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


@dataclass(frozen=True)
class Calendar:
    origin: Any = None
    unit: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        check_choice("unit", self.unit, (*UNITS, None))
        check_choice("dayfirst", self.dayfirst, (True, False, None))

    def parsed(self, columns: list[pd.Series]) -> list[pd.Series]:
        """As datetimes. One date that can be read one way only settles the order for all."""
        coded = [None if own.dtype.kind == "M" else pd.factorize(own) for own in columns]
        texts = [text for each in coded if each is not None for text in each[1]]
        dayfirst = self._day_comes_first(texts)
        out = []
        for column, each in zip(columns, coded, strict=True):
            if each is None:
                # Local days stay whole when the clocks change; hours are those that passed.
                elapsed = column.dt.tz is not None and self.unit == "hours"
                naive = column.dt.tz_convert(None) if elapsed else column.dt.tz_localize(None)
                out.append(naive.dt.as_unit("us"))
                continue
            codes, distinct = each
            dates = np.full(len(distinct) + 1, np.datetime64("NaT", "us"))
            for code, text in enumerate(distinct):
                try:
                    dates[code] = self._one(text, dayfirst)
                except (ValueError, OverflowError) as error:
                    row = shown(column.index[np.argmax(codes == code)])
                    raise ValueError(
                        f"Column {column.name!r} has {shown(text)} in row {row}, which cannot be "
                        f"read as a date: {error}. Correct it, or give date_format=, as in "
                        "'%d/%m/%y' or '%Y%m%d'; or 'excel', 'sas' or 'stata' for counts of days."
                    ) from None
            out.append(pd.Series(dates[codes], column.index, name=column.name))
        return out

    def _day_comes_first(self, texts: list[Any]) -> bool:
        if self.dayfirst is not None or self.date_format is not None:
            return bool(self.dayfirst)
        examples: dict[bool | None, Any] = {}
        for text in texts:
            parts = _pieces(text) if isinstance(text, str) else None
            if parts and (parts[0] + parts[1]).isdigit() and len(parts[0]) < 3 < len(parts[2]):
                first, second = int(parts[0]), int(parts[1])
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
                return _naive(datetime.datetime.strptime(text, self.date_format))
            except ValueError:  # The origin may be written in the standard way.
                if not re.match(r"\d{4}-\d\d-\d\d", text):
                    raise
        if (parts := _pieces(text)) is None:
            raise ValueError("it has no day, month and year")
        year, month, day = _in_order(parts[0], parts[1], parts[2], dayfirst)
        hour, minute, second, noon, zone = parts[3:]
        hours = int(hour or 0) if noon is None else int(hour) % 12 + 12 * (noon == "PM")
        moment = datetime.datetime(year, month, day, hours, int(minute or 0))
        return _naive(moment + datetime.timedelta(seconds=float(second or 0) - _offset(zone)))

    def as_times(self, frame: pd.DataFrame, id: Any, names: list[str]) -> pd.DataFrame:
        """With the dates in these columns as times since the origin."""
        asked = self.origin is not None
        dated = [name for name in names if holds_dates(frame[name])]
        if not asked and not dated:
            return frame
        if not asked or self.unit is None:
            raise ValueError(
                f"{listed(dated or names)} must be counted from an origin, in a unit. Give origin= "
                f"(a date, a column of dates, or {FIRST_DATE!r} for each subject's first date) and "
                f"unit= ({', '.join(UNITS)})."
            )
        own_column = isinstance(self.origin, str) and self.origin in frame
        if not own_column and self.origin != FIRST_DATE and _pieces(self.origin) is None:
            raise ValueError(
                f"origin={self.origin!r} is not a date such as '2000-01-01', a column, or "
                f"{FIRST_DATE!r}.{suggestion(self.origin, frame.columns)}"
            )
        columns = [frame[name] for name in names]
        if own_column:
            *dates, zero = self.parsed([*columns, frame[self.origin]])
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
            *dates, fixed = self.parsed([*columns, pd.Series([self.origin], name="origin")])
            zero = fixed.iloc[0]
        seconds = UNITS[self.unit]
        return frame.assign(
            **{own.name: (own - zero).dt.total_seconds() / seconds for own in dates}
        )


def _in_order(first: str, second: str, third: str, dayfirst: bool) -> tuple[int, int, int]:
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif len(third) != 4:
        raise ValueError("its year has no century")
    elif second.isalpha() or (dayfirst and first.isdigit()):
        year, month, day = third, second, first
    else:
        year, month, day = third, first, second
    if month.isalpha() and month[:3] not in _MONTHS:
        raise ValueError(f"{month.title()!r} is not a month in English")
    return int(year), int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1, int(day)


def _offset(zone: str | None) -> int:
    if zone is None or zone.isalpha():
        return 0
    digits = zone[1:].replace(":", "")
    return int(f"{zone[0]}1") * (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0))


def _naive(moment: datetime.date) -> np.datetime64:
    if isinstance(moment, datetime.datetime) and moment.tzinfo is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(moment, "us")
