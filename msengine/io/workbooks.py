"""Sheets of Excel and OpenDocument. Options for text apply only to the cells that hold text."""

import contextlib
import datetime
import io
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from msengine.data.wording import optional_module
from msengine.exceptions import DataWarning, warn
from msengine.io import cells, codes, header, sheet_errors
from msengine.io.dialect import Dialect
from msengine.io.unpacking import ZIP, most_bytes, naming_the_archive, too_large

_BYTES_PER_CELL = 32  # in python-calamine, which holds the whole rectangle of a sheet
_MOST_COLUMNS = 16384


def read_workbook(raw: bytes, dialect: Dialect, path: Path) -> pd.DataFrame:
    """The rows are numbered from 1, after the header."""
    rows = _rows_of_sheet(raw, dialect, path)
    top = [[_as_text(cell) for cell in row] for row in rows[: header.LINES]] or [[""]]
    line = header.header_line([[] if header.is_comment(r, dialect) else r for r in top], dialect)
    names = header.column_names(top[line], dialect, path)
    body = rows[line + 1 :]
    footer = dialect.footer
    while footer and body:
        if any(str(cell).strip() for cell in body.pop()):
            footer -= 1
    if not body:
        raise ValueError(f"{path} has a header and no rows.")
    notes: list[str] = []
    columns = dict(zip(names, zip(*body, strict=True), strict=True))
    text = {name: _text_cells(values, name, dialect, notes) for name, values in columns.items()}
    free = {name: column for name, column in text.items() if not dialect.stays_text(name)}
    numbers = cells.Numerals(free, dialect.decimal, points_are_usual=True).as_numbers()
    kinds = {name: set(map(type, values)) - {str} for name, values in columns.items()}
    has_numbers = any(types & {int, float} for types in kinds.values())
    for name, column in numbers.items():
        if not dialect.is_numeric(name):
            numbers[name] = codes.settled(
                name, text[name], column, notes, quoted=not kinds[name], among_bare=has_numbers
            )
    typed = {
        name: _joined(values, kinds[name], text[name], numbers.get(name), name, dialect)
        for name, values in columns.items()
    }
    warn(notes, DataWarning)
    return cells.as_numbered_frame(typed)


def _rows_of_sheet(raw: bytes, dialect: Dialect, path: Path) -> list[list[Any]]:
    calamine = optional_module("python_calamine", "files", f"Reading {path}")
    if raw.startswith(ZIP):
        _check_size(raw, path)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        charts = [o.name for o in book.sheets_metadata if o.typ != calamine.SheetTypeEnum.WorkSheet]
        loaded: dict[str, Any] = {}

        def sheet_called(name: str) -> Any:
            if name in charts:
                raise ValueError(f"The sheet {name!r} of {path} holds no cells. Give another.")
            if name not in loaded:
                loaded[name] = book.get_sheet_by_name(name)
            return loaded[name]

        def top_rows(name: str) -> Any:
            return [] if name in charts else sheet_called(name).to_python(nrows=header.LINES)

        name = dialect.chosen_table(book.sheet_names, top_rows, "sheet", path)
        sheet = sheet_called(name)
        rows: list[list[Any]] = sheet.to_python()
        errors = sheet_errors.errors_in(raw, book.sheet_names.index(name))
    except (calamine.CalamineError, OSError, LookupError, ElementTree.ParseError) as error:
        raise ValueError(f"{path} cannot be read as a workbook: {error}. Save it again.") from None
    top, left = sheet.start or (0, 0)
    for (row, column), error_text in sorted(errors.items()):
        if rows and row >= top and 0 <= column - left < len(rows[0]):
            rows += [[""] * len(rows[0]) for _ in range(row - top + 1 - len(rows))]
            if rows[row - top][column - left] == "":
                rows[row - top][column - left] = error_text
    return rows


def _check_size(raw: bytes, path: Path) -> None:
    """Before python-calamine takes the memory, since it cannot fail without ending the process."""
    limit = most_bytes(len(raw))
    with naming_the_archive(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(part.file_size for part in archive.infolist()) > limit:
            raise too_large(path, limit)
        for part in archive.infolist():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile(f"{part.filename} is packed as no spreadsheet packs it")
            if part.filename.lower().endswith((".xml", ".bin", ".rels")):
                with archive.open(part) as stream:  # A part that hides its size fails its checksum.
                    content = stream.read(part.file_size + 1)
                if stray := _far_cell(content, 4 * limit // _BYTES_PER_CELL):
                    raise ValueError(
                        f"A sheet of {path} reaches to cell {stray}, and is too large to read. "
                        "Delete what lies outside the table."
                    )


def _far_cell(xml: bytes, most_cells: int) -> str | None:
    """The corner of an xlsx sheet, if its rectangle has more than so many cells."""
    last = xml.rfind(b"<c ", 0, max(xml.rfind(b"</c>"), 0))
    found = re.compile(rb'<c [^>]*?\br="[A-Z]+(\d+)"').match(xml, max(last, 0))
    if found is None or (height := int(found[1])) * _MOST_COLUMNS <= most_cells:
        return None
    letters = 3 if most_cells // height > sheet_errors.column_number("ZZ") else 2
    for column in set(re.findall(rb' r="([A-Z]{%d,})\d+"[^>/]*>' % letters, xml)):
        if sheet_errors.column_number(column.decode()) * height > most_cells:
            return f"{column.decode()}{height}"
    return None


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.date) and not isinstance(cell, datetime.datetime):
        return f"{cell} 00:00:00"  # A column may mix dates with and without a time of day.
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _text_cells(column: tuple[Any, ...], name: str, dialect: Dialect, notes: list[str]) -> Any:
    """With gaps for the other cells. Ids, and columns that are to be text, are all text."""
    if dialect.is_id(name) or dialect.is_text(name):
        texts: list[str | None] = [_as_text(cell) for cell in column]
    else:
        texts = [cell if isinstance(cell, str) else None for cell in column]
    text = cells.without(pa.chunked_array([texts], pa.string()), dialect.missing_values)
    return cells.cleaned(text, name, dialect, notes)


def _joined(
    column: tuple[Any, ...], kinds: set[type], text: Any, numbers: Any, name: str, dialect: Dialect
) -> Any:
    """One column from its cells of these types and its text, which `numbers` holds if it can."""
    if dialect.is_id(name) or dialect.is_text(name):
        return text
    if kinds and kinds <= {int, float} and cells.among_numbers(text).null_count == len(text):
        text = cells.among_numbers(text)
    values = [None if isinstance(cell, str) else cell for cell in column]
    no_text = text.null_count == len(text)
    are_numbers = numbers is not None and not pa.types.is_string(numbers.type)
    if kinds <= {int, float} and (no_text or are_numbers):
        if not kinds and not no_text:
            return numbers
        joined = pa.chunked_array([values], pa.float64())
        if not no_text:
            joined = pc.coalesce(joined, numbers.cast(pa.float64(), safe=False))
        with contextlib.suppress(pa.ArrowInvalid):
            return joined.cast(pa.int64()) if kinds else joined
        return joined
    if no_text and kinds <= {datetime.date, datetime.datetime}:
        return pa.chunked_array([pa.array(pd.Series(values, dtype=object).to_numpy("M8[us]"))])
    if no_text and kinds <= {datetime.time, datetime.timedelta} and dialect.is_numeric(name):
        return pa.chunked_array([[_as_duration(value) for value in values]], pa.duration("us"))
    written = pa.chunked_array([[None if v is None else _as_text(v) for v in values]], pa.string())
    text = pc.coalesce(text, written)
    if cells.all_match(text, "True|TRUE|true|False|FALSE|false"):
        return text.cast(pa.bool_())
    if not dialect.stays_text(name) and cells.all_match(text, r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?"):
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(pa.timestamp("s"))
    return text


def _as_duration(cell: datetime.time | datetime.timedelta | None) -> datetime.timedelta | None:
    if isinstance(cell, datetime.time):
        return datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    return cell
