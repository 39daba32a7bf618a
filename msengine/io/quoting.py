"""Quotes that a CSV parser would misread: those after spaces, and those that are never closed."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from msengine.data.wording import counted

_QUOTED = rb'"[^"]*(?:""[^"]*)*"'
_LINE_BREAK = re.compile(rb"\r\n?|\n")


def without_padding(body: bytes, separator: str) -> bytes:
    """Without the spaces before opening quotes, or those that line up columns."""
    mark = re.escape(separator.encode())
    if separator != " ":
        return re.sub(rb"(?<![^%s\r\n]) *(%s)" % (mark, _QUOTED), rb"\1", body)
    padding = rb"(?m)^ +| +(?=\r?$)|(?<= ) +"
    if b'"' not in body:
        return re.sub(padding, b"", body)
    return re.sub(padding + rb"|(?<![^ \r\n])(%s)" % _QUOTED, rb"\1", body)


def is_misread(table: Any, separator: str) -> bool:
    """Whether a field has kept its quotes, or holds a line break and a whole row's separators."""
    for column in table.columns:
        if not pa.types.is_string(column.type) or not _may_hold(column, 32):
            continue
        if _may_hold_quotes(column) and pc.any(pc.match_substring_regex(column, '^ +"')).as_py():
            return True
        if _may_hold(column, 13):
            broken = column.filter(pc.match_substring_regex(column, r"[\r\n]"))
            most = pc.max(pc.count_substring(broken, separator)).as_py() or 0
            if most >= table.num_columns - 1:
                return True
    return False


def _may_hold(column: Any, highest: int) -> bool:
    """Whether the text has a byte up to this one. This is many times faster than a search."""
    buffers = (chunk.buffers()[2] for chunk in column.chunks)
    return any(
        np.frombuffer(data, np.uint8).min(initial=255) <= highest for data in buffers if data
    )


def _may_hold_quotes(column: Any) -> bool:
    buffers = (chunk.buffers()[2] for chunk in column.chunks)
    return any((np.frombuffer(data, np.uint8) == ord('"')).any() for data in buffers if data)


def with_stray_quotes_as_text(body: bytes, separator: str, columns: int, notes: list[str]) -> bytes:
    """A quote that opens a field is text if it is not closed, or only after swallowing rows."""
    mark = separator.encode()
    escaped = re.escape(mark)
    opening = re.compile(rb'(?<![^%s\r\n])"' % escaped)
    quoted = re.compile(_QUOTED)
    closed = re.compile(rb" *(?:[%s\r\n]|\Z)" % escaped)
    plain = re.compile(rb"[^%s\r\n]*" % escaped)
    pieces: list[bytes] = []
    strays = []
    copied = place = 0
    while found := opening.search(body, place):
        begin = found.start()
        if field := quoted.match(body, begin):
            end = field.end()
            on_one_line = not _LINE_BREAK.search(body, begin, end)
            if on_one_line or (
                closed.match(body, end) and not _spans_rows(body, begin, end, mark, columns)
            ):
                place = end
                continue
        text = plain.findall(body, begin, _line_end(body, begin))[0]
        pieces += [body[copied:begin], b'"', text.replace(b'"', b'""'), b'"']
        strays.append(text)
        copied = place = begin + len(text)
    if strays:
        notes.append(
            f"Read an opening quote as text in {counted(len(strays), 'field')}, since it is not "
            f"closed within its row (first: {strays[0][:50].decode(errors='ignore')!r})."
        )
    return b"".join([*pieces, body[copied:]])


def _line_end(body: bytes, place: int) -> int:
    found = _LINE_BREAK.search(body, place)
    return found.start() if found else len(body)


def _spans_rows(body: bytes, begin: int, end: int, mark: bytes, columns: int) -> bool:
    """Whether each of the lines that a quoted field touches has the fields of a whole row."""
    first = body.rfind(b"\n", 0, begin) + 1
    first = body.rfind(b"\r", first, begin) + 1 or first
    lines = body[first : _line_end(body, end)].splitlines()
    return all(
        re.sub(_QUOTED, b"", line).count(mark) == columns - 1 for line in lines if line.strip()
    )
