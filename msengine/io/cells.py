"""Columns of text: trimmed, with their gaps marked, and as numbers if that is all they hold."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from msengine.data.frames import from_arrow
from msengine.data.wording import counted
from msengine.io.dialect import Dialect

# Among numbers these can only be gaps. Among words they could be labels.
_GAPS_AMONG_NUMBERS = r"(?i)^(-+|\x{2013}|\x{2014}|\?|none|missing|unknown|nil|\.[a-z_])$"
_ERROR = r"^(#[\p{Lu}/0_¡¿]+[!?]|#{3,})$"  # as spreadsheets show them
_SPACES = r"[ '\x{a0}\x{2009}\x{202f}\x{2019}]"
_EXPONENT = r"([eE][-+]?\d+)?"


def all_match(column: Any, pattern: str) -> bool:
    return all(
        pc.all(pc.match_substring_regex(part, f"^({pattern})$")).as_py() is not False
        for part in (column[:100], column)
    )


def _in_thousands(column: Any, mark: str) -> bool:
    """Whole numbers, if this mark parts the thousands."""
    return all_match(column, rf"[-+]?(\d+|[1-9]\d{{0,2}}(\{mark}\d{{3}})+)")


def without(column: Any, gaps: Collection[str]) -> Any:
    return pc.if_else(pc.is_in(column, pa.array(gaps, pa.string())), None, column)


def cleaned(column: Any, name: str, dialect: Dialect, notes: list[str]) -> Any:
    """Trimmed, and with its gaps marked. Ids are numbers if that loses nothing."""
    if _has_spaces(column):
        column = without(pc.utf8_trim_whitespace(column), dialect.missing_values)
    codes = [code for code in dialect.missing_codes if isinstance(code, str)]
    if codes and not dialect.is_id(name):
        column = without(column, codes)
    if dialect.is_text(name):
        return column
    column = _without_errors(column, name, dialect, notes)
    return _as_ids(column, name) if dialect.is_id(name) else column


def _without_errors(column: Any, name: str, dialect: Dialect, notes: list[str]) -> Any:
    """A spreadsheet's error is a gap in a covariate. Elsewhere a gap would have a meaning."""
    buffers = [chunk.buffers()[2] for chunk in column.chunks]
    if not any((np.frombuffer(data, np.uint8) == ord("#")).any() for data in buffers if data):
        return column
    errors = pc.fill_null(pc.match_substring_regex(column, _ERROR), False)
    if not (count := pc.sum(errors).as_py()):
        return column
    row = pc.index(errors, True).as_py()
    error = column[row].as_py()
    found = (
        f"Column {name!r} has a spreadsheet's error in {counted(count, 'row')} (first: {error} in "
        f"row {row + 1:,})."
    )
    if dialect.names_needed([name]):
        raise ValueError(
            f"{found} Correct and calculate the formulas, or give missing_values=[{error!r}] if "
            "it means a gap."
        )
    notes.append(f"{found} They are read as gaps, as missing_values=[{error!r}] would have it.")
    return pc.if_else(errors, None, column)


def _has_spaces(column: Any) -> bool:
    """Or any byte that could be part of one. This is many times faster than trimming."""
    buffers = (chunk.buffers()[2] for chunk in column.chunks)
    return any(np.frombuffer(data, np.int8).min(initial=127) <= 32 for data in buffers if data)


def _as_ids(column: Any, name: str) -> Any:
    """Numbers only if nothing of the text is lost."""
    if all_match(column[:100], r"0|-?[1-9]\d*"):
        try:
            numbers = column.cast(pa.int64())
            if numbers.cast(pa.string()).equals(column):
                return numbers
        except pa.ArrowInvalid:
            pass
    if pc.any(rounded := pc.match_substring(column, "E+")).as_py():
        example = column.filter(rounded)
        if all_match(example, r"\d[.,]\d{1,5}E\+\d\d"):
            raise ValueError(
                f"Column {name!r} has ids such as {example[0].as_py()!r}: a spreadsheet has "
                "rounded them. Export them again as text."
            )
    return column


def among_numbers(column: Any) -> Any:
    """Without the words that can then only be gaps."""
    return pc.if_else(pc.match_substring_regex(column, _GAPS_AMONG_NUMBERS), None, column)


def _candidates(column: Any) -> Any | None:
    """The column with plain signs and without spaces, if it could be numbers."""
    for part in (column[:100], column):
        part = among_numbers(part)
        part = pc.replace_substring(pc.utf8_normalize(part, "NFKC"), "\u2212", "-")
        if not all_match(
            part, rf"[-+]?([\d.,]*|\d{{1,3}}({_SPACES}\d{{3}})+([.,]\d*)?){_EXPONENT}"
        ):
            return None
    if part.null_count == len(part) > column.null_count or not all_match(part, r".*\d.*"):
        return None
    return pc.replace_substring_regex(part, rf"{_SPACES}|^\+", "")


def _with_mark(column: Any, decimal: str) -> Any | None:
    thousands = "," if decimal == "." else "."
    whole = rf"(\d*|[1-9]\d{{0,2}}(\{thousands}\d{{3}})+)"
    if not all_match(column, rf"-?{whole}(\{decimal}\d*)?{_EXPONENT}"):
        return None
    column = pc.replace_substring(pc.replace_substring(column, thousands, ""), decimal, ".")
    return column.cast(pa.int64() if all_match(column, r"-?\d{1,18}") else pa.float64())


class Numerals:
    """The text columns of one table that hold numbers.

    A column that reads both ways, as 1,500 does, takes the decimal mark that the others show. If
    they do not, and `points_are_usual`, 1.500 has a decimal point.
    """

    def __init__(
        self, columns: dict[str, Any], decimal: str | None, *, points_are_usual: bool
    ) -> None:
        self._decimal = decimal
        self._points_are_usual = points_are_usual
        self._text: dict[str, Any] = {}
        self._readings: dict[str, dict[str, Any]] = {}  # by column and decimal mark
        self._marks: set[str] = set()
        for name, column in columns.items():
            self._add(name, column)

    def _add(self, name: str, column: Any) -> None:
        if column.null_count == len(column) or (plain := _candidates(column)) is None:
            return
        both = {mark: _with_mark(plain, mark) for mark in ".,"}
        self._text[name] = column
        self._readings[name] = {
            mark: numbers for mark, numbers in both.items() if numbers is not None
        }
        if len(self._readings[name]) == 1:
            self._marks |= set(self._readings[name])

    def commas_are_likely(self) -> bool:
        if self._decimal is not None:
            return self._decimal == ","
        return "," in self._marks or not self._points_are_usual

    def note_decimal_points(self) -> None:
        self._marks.add(".")

    def add_floats(self, name: str, column: Any) -> None:
        """Add the text of a column that has been read with decimal points already."""
        if self._decimal or _in_thousands(column, "."):
            self._add(name, column)
        elif _has(column, "."):
            self.note_decimal_points()

    def as_numbers(self) -> dict[str, Any]:
        doubtful = [
            name
            for name, found in self._readings.items()
            if len(found) == 2 and not found["."].equals(found[","])
        ]
        usual = [
            name for name in doubtful if self._points_are_usual and _has(self._text[name], ".")
        ]
        marks = self._marks or ({"."} if usual else set())
        numbers = {}
        for name, found in self._readings.items():
            if self._decimal == "," and list(found) == ["."]:
                raise ValueError(
                    f"Column {name!r} has decimal points, but decimal=','. Correct one, or give "
                    f"text_columns=[{name!r}] if it holds codes."
                )
            if name not in doubtful:
                if found and (self._decimal is None or self._decimal in found):
                    numbers[name] = next(iter(found.values()))
            elif self._decimal or len(marks) == 1:
                numbers[name] = found[self._decimal or min(marks)]
            elif name in usual:
                numbers[name] = found["."]
            else:
                marked = self._text[name].filter(pc.match_substring_regex(self._text[name], "[.,]"))
                raise ValueError(
                    f"In {marked[0].as_py()!r} of column {name!r}, the mark could part decimals "
                    "or thousands. Give decimal=',' or decimal='.'."
                )
        return numbers


def _has(column: Any, mark: str) -> bool:
    return any(pc.any(pc.match_substring(part, mark)).as_py() for part in (column[:100], column))


def as_numbered_frame(columns: dict[str, Any]) -> pd.DataFrame:
    """With its rows labelled from 1, and then without empty rows and nameless empty columns."""
    unnamed = [name for name in columns if re.fullmatch(r"unnamed_\d+", name)]
    columns = {n: c for n, c in columns.items() if n not in unnamed or c.null_count < len(c)}
    frame = from_arrow(pa.table(columns))
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    if not all(column.null_count for column in columns.values()):
        return frame
    frame = frame.dropna(how="all")
    for name, column in columns.items():
        if column.type in (pa.int64(), pa.bool_()) and len(column.drop_null()) == len(frame):
            frame[name] = column.drop_null().to_numpy()
    return frame
