"""Columns of text: trimmed, with their gaps marked, and as numbers if that is all they hold."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msengine.io.dialect import Dialect

# Among numbers these can only be gaps. Among words they could be labels.
_GAPS_AMONG_NUMBERS = r"(?i)^(-+|\x{2013}|\x{2014}|\?|none|missing|unknown|nil|\.[a-z_])$"
_SPACES = r"[ '\x{a0}\x{2009}\x{202f}\x{2019}]"
_EXPONENT = r"([eE][-+]?\d+)?"


def all_match(column: Any, pattern: str) -> bool:
    return all(
        pc.all(pc.match_substring_regex(part, f"^({pattern})$")).as_py() is not False
        for part in (column[:100], column)
    )


def in_thousands(column: Any, mark: str) -> bool:
    """Whole numbers, if this mark parts the thousands."""
    return all_match(column, rf"[-+]?(\d+|[1-9]\d{{0,2}}(\{mark}\d{{3}})+)")


def trimmed(column: Any, dialect: Dialect) -> Any:
    if not _has_spaces(column):
        return column
    column = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.is_in(column, pa.array(dialect.missing_values, pa.string())), None, column)


def _has_spaces(column: Any) -> bool:
    """Or any byte that could be part of one. This is many times faster than trimming."""
    buffers = (chunk.buffers()[2] for chunk in column.chunks)
    return any(np.frombuffer(data, np.int8).min(initial=127) <= 32 for data in buffers if data)


def as_ids(column: Any, name: str) -> Any:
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


def _candidates(column: Any) -> Any | None:
    """The column with plain signs and without spaces, if it could be numbers."""
    for part in (column[:100], column):
        part = pc.if_else(pc.match_substring_regex(part, _GAPS_AMONG_NUMBERS), None, part)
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


def as_numbers(
    columns: dict[str, Any], decimal: str | None, marks_seen: set[str]
) -> dict[str, Any]:
    """Those of the text columns that hold numbers.

    A column that reads both ways, as 1,500 does, takes the decimal mark that the others show.
    """
    readings = {}
    for name, column in columns.items():
        if (plain := _candidates(column)) is not None:
            both = {mark: _with_mark(plain, mark) for mark in ".,"}
            readings[name] = {mark: own for mark, own in both.items() if own is not None}
    marks = marks_seen | {mark for found in readings.values() if len(found) == 1 for mark in found}
    out = {}
    for name, found in readings.items():
        if decimal == "," and list(found) == ["."]:
            raise ValueError(f"Column {name!r} has decimal points, but decimal=','. Correct one.")
        if len(found) == 2 and not found["."].equals(found[","]):
            if decimal is None and len(marks) != 1:
                marked = columns[name].filter(pc.match_substring_regex(columns[name], "[.,]"))
                raise ValueError(
                    f"In {marked[0].as_py()!r} of column {name!r}, the mark could part decimals "
                    "or thousands. Give decimal=',' or decimal='.'."
                )
            out[name] = found[decimal or min(marks)]
        elif found and (decimal is None or decimal in found):
            out[name] = next(iter(found.values()))
    return out
