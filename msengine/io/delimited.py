"""Delimited text, as spreadsheets and database exports write it."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from msengine.data.frames import from_arrow
from msengine.data.wording import listed
from msengine.io import cells
from msengine.io.decoding import HEAD
from msengine.io.dialect import Dialect

_SEPARATORS = ",;\t|"
_LINES = 200  # in which the header is looked for


class _Header(NamedTuple):
    evidence: tuple[int, int]
    separator: str
    line: int
    names: list[str]


def _header_under(separator: str, lines: list[str], dialect: Dialect) -> _Header:
    """The line that names the most of the needed columns; or else, titles have fewer fields."""
    rows = [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines
    ]
    filled = [sum(bool(field.strip()) for field in row) for row in rows]
    widths = Counter(len(row) for row, count in zip(rows, filled, strict=True) if count > 1)
    width, agreeing = max(widths.items(), key=lambda entry: entry[::-1], default=(0, 0))
    named = [dialect.names_needed(row) for row in rows]
    if max(named) > 1:
        line = named.index(max(named))
    else:
        line = next(i for i, n in enumerate(filled) if 2 * n > max(filled) or n == max(filled))
    names = rows[line]
    if len(names) == width - 1 and widths[len(names)] == 1 and agreeing > 1:
        if all(row[-1].strip() == "" for row in rows[line + 1 : -1] if len(row) == width):
            names = [*names, ""]
        elif _has_row_names(rows[line + 1 :], lines[line + 1]):
            names = ["", *names]
    return _Header((named[line], agreeing * min(width, len(names))), separator, line, names)


def _has_row_names(rows: list[list[str]], first: str) -> bool:
    """As R's write.table gives them: distinct, and in quotes or counting the rows."""
    names = [row[0] for row in rows if row]
    counted = names == [str(number + 1) for number in range(len(names))]
    return counted or (first.startswith('"') and len(set(names)) == len(names))


def _find_header(lines: list[str], dialect: Dialect) -> _Header:
    hint = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    shown = [
        ""
        if line.startswith("#") and not dialect.names_needed(re.split(r"[,;\t|]", line)[1:])
        else line
        for line in lines
    ]
    shown[0] = "" if hint else shown[0]
    given = dialect.separator or (hint[1] if hint else None)
    found = [_header_under(separator, shown, dialect) for separator in given or _SEPARATORS]
    best = max(found, key=lambda header: header.evidence)
    if given is None and len(best.names) < 2 and dialect.needed:
        return _header_under(" ", shown, dialect)
    return best


def _column_names(header: _Header, path: Path) -> list[str]:
    names = [name.strip() or f"unnamed_{place}" for place, name in enumerate(header.names)]
    names[0] = names[0].removeprefix("#").strip() or names[0]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"More than one column of {path} is called {listed(twice)}. Rename one.")
    return names


def _end_of_rows(raw: bytes, footer: int) -> int:
    end = len(raw)
    while footer and end > 0:
        begin = max(raw.rfind(mark, max(end - HEAD, 0), end - 1) for mark in (b"\n", b"\r")) + 1
        footer -= bool(raw[begin:end].strip(b' \t\r\n,;|"'))
        end = begin
    return end


def read_delimited(raw: bytes, dialect: Dialect, path: Path) -> pd.DataFrame:
    """From UTF-8 text. The rows are numbered from 1, after the header."""
    head = raw[: max(HEAD, 2 * raw.find(b"\n", HEAD, 100 * HEAD))]
    lines = [line.decode(errors="ignore") for line in head.splitlines(keepends=True)[:_LINES]]
    header = _find_header(lines or [""], dialect)
    if len(header.names) < min(2, 1 + len(dialect.needed)):
        raise ValueError(
            f"{path} has no header with several columns. If it is a table, give separator=."
        )
    names = _column_names(header, path)
    begin = len("".join(lines[: header.line + 1]).encode())
    body = pa.py_buffer(raw).slice(begin, max(_end_of_rows(raw, dialect.footer) - begin, 0))
    if header.separator == " " and b'"' not in raw:  # Columns that are lined up with spaces.
        body = pa.py_buffer(re.sub(rb"(?m)^ +| +(?=\r?$)|(?<= ) +", b"", body.to_pybytes()))
    if not body.size:
        raise ValueError(f"{path} has a header and no rows.")

    def parse(as_text: list[str], only: list[str] | None = None) -> Any:
        return _parse(body, names, header.separator, b'"' in raw, as_text, only, dialect, path)

    table = parse([name for name in names if dialect.is_id(name)])
    columns = _typed(table, parse, header.separator, dialect)
    unnamed = [name for name in names if re.fullmatch(r"unnamed_\d+", name)]
    columns = {n: c for n, c in columns.items() if n not in unnamed or c.null_count < len(c)}
    frame = from_arrow(pa.table(columns))
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    if all(column.null_count for column in columns.values()):
        return _without_empty_rows(frame, columns)
    return frame


def _without_empty_rows(frame: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    frame = frame.dropna(how="all")
    for name, column in columns.items():
        if column.type in (pa.int64(), pa.bool_()) and len(column.drop_null()) == len(frame):
            frame[name] = column.drop_null().to_numpy()
    return frame


def _parse(
    body: Any,
    names: list[str],
    separator: str,
    quoted: bool,
    as_text: list[str],
    only: list[str] | None,
    dialect: Dialect,
    path: Path,
) -> Any:
    faulty = []

    def skip_blank(row: Any) -> str:
        if not row.text.strip(f'{separator} \t"'):
            return "skip"
        faulty.append(row)
        return "error"

    try:
        return arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=quoted, invalid_row_handler=skip_blank
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(as_text, pa.string()),
                include_columns=only,
                null_values=list(dialect.missing_values),
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid as error:
        reason = str(error)
        if faulty:
            row = faulty[0]
            reason = (
                f"{row.text[:100]!r} has {row.actual_columns} fields, and the header {len(names)}"
            )
        raise ValueError(
            f"{path} cannot be read with the separator {separator!r}: {reason}. Give every row one "
            "field for each column. footer=1 leaves out a last line of totals or notes."
        ) from None


def _typed(table: Any, parse: Any, separator: str, dialect: Dialect) -> dict[str, Any]:
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name, column in columns.items():
        if pa.types.is_null(column.type):
            columns[name] = column.cast(pa.float64())
        elif pa.types.is_string(column.type):
            column = cells.trimmed(column, dialect)
            columns[name] = cells.as_ids(column, name) if dialect.is_id(name) else column
    text = {n: c for n, c in columns.items() if pa.types.is_string(c.type) and not dialect.is_id(n)}
    floats = [name for name in columns if pa.types.is_floating(table[name].type)]
    # Where commas may be the decimal mark, 1.250 may be a whole number.
    continental = dialect.decimal == "," or (dialect.decimal is None and separator == ";")
    if floats and continental:
        again = parse(floats, floats)
        doubtful = {name: cells.trimmed(again[name], dialect) for name in floats}
        text |= {n: c for n, c in doubtful.items() if dialect.decimal or cells.in_thousands(c, ".")}
    seen = {"."} if set(floats) - set(text) else set()
    return columns | cells.as_numbers(text, dialect.decimal, seen)
