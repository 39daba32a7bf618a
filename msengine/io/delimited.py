"""Delimited text, as spreadsheets and database exports write it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from msengine.exceptions import DataWarning, warn
from msengine.io import cells, codes, quoting
from msengine.io.blocks import rows_surely_fit
from msengine.io.dialect import Dialect
from msengine.io.header import column_names, find_header, first_lines, row_name_notes

_SAMPLE = 1 << 18  # bytes, whose text shows which columns could be codes
_BLOCK = 1 << 20
_LARGEST_BLOCK = 2**31 - 1
_ARROW_VERSION = int(pa.__version__.split(".")[0])
# Arrow holds times with fractions of a second as nanoseconds, which span the years 1677 to 2262.
# From version 23 it leaves a column with other years as text. Before, it read 9999 as 1816.
_ARROW_WRAPS_TIMES = _ARROW_VERSION < 23
# A row that outgrows its block could also leave Arrow's threads waiting for ever.
_ARROW_MAY_HANG = _ARROW_VERSION < 23


@dataclass(frozen=True)
class _Rows:
    """The text below the header."""

    body: Any
    names: list[str]
    separator: str
    has_quotes: bool
    dialect: Dialect
    path: Path

    def parsed(self, as_text: list[str], only: list[str] | None = None) -> Any:
        faulty = []

        def skip_blank(row: Any) -> str:
            if not row.text.strip(f'{self.separator} \t"'):
                return "skip"
            faulty.append(row)
            return "error"

        try:
            table = self._table(self.body, as_text, only, skip_blank)
            return self._with_far_times_as_text(table) if _ARROW_WRAPS_TIMES else table
        except pa.ArrowInvalid as error:
            reason = str(error)
        if faulty:
            row = faulty[0]
            reason = f"{row.text[:100]!r} has {row.actual_columns} fields, and the header "
            reason += str(len(self.names))
        raise ValueError(
            f"{self.path} cannot be read with the separator {self.separator!r}: {reason}. Give "
            "every row one field for each column. footer=1 leaves out a last line of totals or "
            "notes."
        )

    def _with_far_times_as_text(self, table: Any) -> Any:
        """Only the text shows whether a time in nanoseconds has wrapped around."""
        names = [
            field.name
            for field in table.schema
            if pa.types.is_timestamp(field.type) and field.type.unit == "ns"
        ]
        if not names:
            return table
        text = self.parsed(as_text=names, only=names)
        for name in names:
            extremes = pc.min_max(text[name]).as_py()  # Each time begins with its year.
            if extremes["min"] < "1678" or extremes["max"] >= "2262":
                table = table.set_column(table.column_names.index(name), name, text[name])
        return table

    def sample(self, names: list[str]) -> Any:
        """The first rows of these columns, as text."""
        head = self.body.slice(0, min(_SAMPLE, self.body.size)).to_pybytes()
        if len(head) < self.body.size:
            head = head[: max(head.rfind(b"\n"), head.rfind(b"\r"), 0)] + b"\n"
        return self._table(pa.py_buffer(head), names, names, lambda _: "skip")

    def _table(
        self, body: Any, as_text: list[str], only: list[str] | None, on_fault: Any, block: int = 0
    ) -> Any:
        size = block or _BLOCK
        threads = not _ARROW_MAY_HANG or rows_surely_fit(
            body, size, self.separator, has_quotes=self.has_quotes
        )
        try:
            return arrow_csv.read_csv(
                pa.BufferReader(body),
                arrow_csv.ReadOptions(
                    column_names=self.names, block_size=size, use_threads=threads
                ),
                arrow_csv.ParseOptions(
                    delimiter=self.separator,
                    newlines_in_values=self.has_quotes,
                    invalid_row_handler=on_fault,
                ),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(as_text, pa.string()),
                    include_columns=only,
                    null_values=list(self.dialect.missing_values),
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid as error:
            if block or "straddl" not in str(error):  # A row must fit in a block.
                raise
        return self._table(body, as_text, only, on_fault, min(body.size + 1, _LARGEST_BLOCK))


def _end_of_rows(raw: bytes, footer: int) -> int:
    end = len(raw)
    while footer and end > 0:
        begin = raw.rfind(b"\n", 0, end - 1) + 1
        begin = raw.rfind(b"\r", begin, end - 1) + 1 or begin
        if raw[begin:end].strip(b' \t\r\n,;|"'):
            footer -= 1
        end = begin
    return end


def read_delimited(raw: bytes, dialect: Dialect, path: Path) -> pd.DataFrame:
    """The table in some UTF-8 text. Its rows are numbered from 1, after the header."""
    lines = first_lines(raw)
    header = find_header(lines, dialect)
    names = column_names(header.names, dialect, path)
    begin = len("".join(lines[: header.line + 1]).encode())
    body = pa.py_buffer(raw).slice(begin, max(_end_of_rows(raw, dialect.footer) - begin, 0))
    has_quotes = raw.find(b'"', begin) >= 0
    if header.separator == " " and not has_quotes:  # Columns may be lined up with spaces.
        body = pa.py_buffer(quoting.without_padding(body.to_pybytes(), " "))
    if not body.size:
        raise ValueError(f"{path} has a header and no rows.")
    notes = row_name_notes(header)
    rows = _Rows(body, names, header.separator, has_quotes, dialect, path)
    rows, table = _with_sound_quotes(rows, notes)
    quoted = set[str]()
    if rows.has_quotes:
        quoted = codes.quoted_columns(lines[header.line + 1 :], header.separator, names)
    frame = cells.as_numbered_frame(_typed(table, rows, quoted, notes))
    warn(notes, DataWarning)
    return frame


def _with_sound_quotes(rows: _Rows, notes: list[str]) -> tuple[_Rows, Any]:
    """The rows, mended only if they need it, and their table."""
    as_text = [name for name in rows.names if rows.dialect.stays_text(name)]
    try:
        table = rows.parsed(as_text)
        if not rows.has_quotes or not quoting.is_misread(table, rows.separator):
            return rows, table
    except ValueError:
        if not rows.has_quotes:
            raise
    body = quoting.without_padding(rows.body.to_pybytes(), rows.separator)
    body = quoting.with_stray_quotes_as_text(body, rows.separator, len(rows.names), notes)
    rows = replace(rows, body=pa.py_buffer(body))
    return rows, rows.parsed(as_text)


def _typed(table: Any, rows: _Rows, quoted: set[str], notes: list[str]) -> dict[str, Any]:
    dialect = rows.dialect
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name, column in columns.items():
        if pa.types.is_null(column.type):
            columns[name] = column.cast(pa.float64())
        elif pa.types.is_string(column.type):
            columns[name] = cells.cleaned(column, name, dialect, notes)
    text = {
        name: column
        for name, column in columns.items()
        if pa.types.is_string(column.type) and not dialect.stays_text(name)
    }
    numerals = cells.Numerals(text, dialect.decimal, points_are_usual=rows.separator != ";")
    floats = [name for name in columns if pa.types.is_floating(table[name].type)]
    if floats and numerals.commas_are_likely():  # Then 1.250 may be a whole number.
        again = rows.parsed(floats, floats)
        for name in floats:
            numerals.add_floats(name, cells.cleaned(again[name], name, dialect, notes))
    elif floats:
        numerals.note_decimal_points()
    columns |= numerals.as_numbers()
    return columns | _codes_among(columns, rows, quoted, notes)


def _codes_among(
    columns: dict[str, Any], rows: _Rows, quoted: set[str], notes: list[str]
) -> dict[str, Any]:
    dialect = rows.dialect
    numeric = [
        name for name, column in columns.items() if column.type in (pa.int64(), pa.float64())
    ]
    among_bare = any(columns[name].null_count < len(columns[name]) for name in {*numeric} - quoted)
    free = [name for name in numeric if not (dialect.is_id(name) or dialect.is_numeric(name))]
    if not free:
        return {}
    sample = rows.sample(free)
    doubtful = [
        name
        for name in free
        if codes.may_be_codes(pc.utf8_trim_whitespace(sample[name]), quoted=name in quoted)
    ]
    if not doubtful:
        return {}
    text = rows.parsed(doubtful, doubtful)
    return {
        name: codes.settled(
            name,
            cells.cleaned(text[name], name, dialect, notes),
            columns[name],
            notes,
            quoted=name in quoted,
            among_bare=among_bare,
        )
        for name in doubtful
    }
