"""Delimited text, as spreadsheets and database exports write it."""

import codecs
import csv
import gzip
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from msengine.data.wording import listed

MISSING = ["", "NA", "N/A", "n/a", "na", "NaN", "nan", "NULL", "null", ".", "#N/A", "<NA>", "\\N"]
_SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEAD = 1 << 16


def _as_utf8(path: Path, encoding: str | None) -> bytes:
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive. Save the table as CSV or Parquet.")
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    advice = (
        "Name its encoding with encoding=, such as 'cp1252' or 'utf-16-le', or save it as UTF-8."
    )
    try:
        if encoding is not None or not raw.isascii():
            raw = raw.decode(encoding or "utf-8").removeprefix("\ufeff").encode()
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line:,} of {path} is not {encoding or 'UTF-8'} text. {advice}"
        ) from None
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}. {advice}") from None
    if b"\0" in raw[:_HEAD]:
        raise ValueError(f"{path} is not UTF-8 text. {advice}")
    return raw.removesuffix(b"\x1a")


def _find_header(lines: list[str], separators: str) -> tuple[str, int, list[str]]:
    """The separator, the header's line and its names. Titles above it have fewer fields."""
    best = (0, separators[0], 0, lines[:1])
    for separator in separators:
        rows = [
            next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            for line in lines
        ]
        filled = [sum(bool(field.strip()) for field in row) for row in rows]
        widths = Counter(len(row) for row, count in zip(rows, filled, strict=True) if count > 1)
        if widths:
            width, agreeing = max(widths.items(), key=lambda entry: (entry[1], entry[0]))
            line = next(
                i
                for i, count in enumerate(filled)
                if 2 * count > max(filled) or count == max(filled)
            )
            best = max(
                best,
                (agreeing * min(width, len(rows[line])), separator, line, rows[line]),
                key=lambda b: b[0],
            )
    return best[1:]


def read_delimited(
    path: Path,
    as_text: Collection[str],
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    least_columns: int = 2,
) -> pd.DataFrame:
    """Columns whose folded names are in `as_text` stay text, unless plain whole numbers."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    raw = _as_utf8(path, encoding)
    lines = [line.decode(errors="ignore") for line in raw[:_HEAD].splitlines(keepends=True)[:50]]
    if hint := re.fullmatch(r"sep=(.)\s*", lines[0] if lines else ""):
        separator = separator or hint[1]
    shown = [
        "" if line.startswith("#") or (hint and i == 0) else line for i, line in enumerate(lines)
    ]
    separator, header, names = _find_header(shown, separator or _SEPARATORS)
    if len(names) < least_columns or not lines:
        raise ValueError(
            f"{path} has no header with several columns. If it is a table, give separator=."
        )
    names = [name.strip() or f"unnamed_{place}" for place, name in enumerate(names)]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"More than one column of {path} is called {listed(twice)}. Rename one.")
    body = pa.py_buffer(raw).slice(len("".join(lines[: header + 1]).encode()))
    if not body.size:
        raise ValueError(f"{path} has a header and no rows.")

    def skip_blank(row: Any) -> str:
        return "error" if row.text.strip(f'{separator} \t"') else "skip"

    def parse(text_columns: list[str], **options: Any) -> Any:
        return arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=b'"' in raw, **options),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(text_columns, pa.string()),
                null_values=MISSING,
                strings_can_be_null=True,
            ),
        )

    try:
        table = parse(
            [name for name in names if name.casefold() in as_text], invalid_row_handler=skip_blank
        )
    except pa.ArrowInvalid as error:
        raise ValueError(
            f"{path} cannot be read with the separator {separator!r}: {error}. Give every row "
            "one field for each column, and remove any notes below the table."
        ) from None
    columns = {
        name: _tidy(table[name], name, name.casefold() in as_text, decimal)
        for name in names
        if not (name.startswith("unnamed_") and table[name].null_count == len(table))
    }
    frame = pa.table(columns).to_pandas()
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    if all(column.null_count for column in columns.values()):
        frame = frame.dropna(how="all")
    return frame


def _tidy(column: Any, name: str, keep_text: bool, decimal: str | None) -> Any:
    """Trim a text column, and make it numbers if that is all it holds."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_null(column.type):
        return column.cast(pa.float64())
    if pa.types.is_floating(column.type) and decimal == ",":
        raise ValueError(
            f"Column {name!r} has numbers with points, but decimal=','. Remove thousands marks."
        )
    if not pa.types.is_string(column.type):
        return column
    column = pc.utf8_trim_whitespace(column)
    column = pc.if_else(pc.is_in(column, pa.array(MISSING)), None, column)

    def all_match(pattern: str) -> bool:
        return all(
            pc.all(pc.match_substring_regex(part, f"^({pattern})$")).as_py() is not False
            for part in (column[:100], column)
        )

    if all_match(r"0|-?[1-9]\d{0,17}"):
        return column.cast(pa.int64())
    if keep_text:
        return column
    column_as_ascii = (
        pc.replace_substring(column, "\u2212", "-") if all_match(r"[-+\x{2212}\d.,eE]+") else None
    )
    if column_as_ascii is None:
        return column
    original, column = column, column_as_ascii
    if decimal is None and all_match(r"[-+]?\d+|[-+]?[1-9]\d{0,2}(,\d{3})+"):
        raise ValueError(
            f"The commas in column {name!r} could mark decimals or thousands. Give decimal=',' or "
            "'.'."
        )
    if decimal != "." and all_match(r"[-+]?\d*,?\d+([eE][-+]?\d+)?"):
        return pc.replace_substring(column, ",", ".").cast(pa.float64())
    if all_match(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?\d?([eE][-+]?\d+)?") and all_match(
        r".*\d.*"
    ):
        return pc.replace_substring(column, ",", "").cast(pa.float64())
    return original
