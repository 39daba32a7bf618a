"""Finding the header of a table in text or on a sheet, below any titles and comments."""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from msengine.data.wording import listed
from msengine.io.dialect import Dialect

LINES = 200  # in which the header is looked for
_SEPARATORS = ",;\t|"
_HEAD = 1 << 16
_MOST_WRAPS = 100  # of one row
_OPEN_FIELD = re.compile(r'(?:^|[,;\t| ])"[^"]*$')


class Header(NamedTuple):
    evidence: tuple[int, int]
    separator: str
    line: int
    names: list[str]
    row_names: list[str]  # the first of them, if the header has no name for the first column


def first_lines(raw: bytes) -> list[str]:
    """With their ends. A line break inside quotes, as in a wrapped name, ends no line."""
    head = raw[: max(_HEAD, 2 * raw.find(b"\n", _HEAD, 100 * _HEAD))]
    parts = [line.decode(errors="ignore") for line in head.splitlines(keepends=True)[: 2 * LINES]]
    lines: list[str] = []
    first = 0
    while first < len(parts) and len(lines) < LINES:
        last = first
        if parts[first].count('"') % 2 and _OPEN_FIELD.search(parts[first].replace('""', "")):
            last = _closing_line(parts, first)
        lines.append("".join(parts[first : last + 1]))
        first = last + 1
    return lines or [""]


def _closing_line(parts: list[str], first: int) -> int:
    for place in range(first + 1, min(first + _MOST_WRAPS, len(parts))):
        if parts[place].count('"') % 2:
            closes = re.match(r'[^"]*"(?:[,;\t| \r\n]|$)', parts[place].replace('""', ""))
            return place if closes else first
    return first


def _fields(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # A field is very long, or a line break is unquoted under this separator.
        return re.sub(r'"[^"]{1000,}"', "text", line).rstrip("\r\n").split(separator)


def header_line(rows: list[list[str]], dialect: Dialect) -> int:
    """The line that names the most of the needed columns; or else, titles have fewer fields."""
    named = [dialect.names_needed(row) for row in rows]
    if max(named) > 1:
        return named.index(max(named))
    filled = [sum(bool(field.strip()) for field in row) for row in rows]
    return next(i for i, n in enumerate(filled) if 2 * n > max(filled) or n == max(filled))


def _header_under(separator: str, lines: list[str], dialect: Dialect) -> Header:
    rows = [_fields(line, separator) for line in lines]
    widths = Counter(len(row) for row in rows if sum(1 for cell in row if cell.strip()) > 1)
    width, agreeing = max(widths.items(), key=lambda entry: entry[::-1], default=(0, 0))
    line = header_line(rows, dialect)
    names = rows[line]
    row_names = []
    if len(names) == width - 1 and widths[len(names)] == 1 and agreeing > 1:
        firsts = [row[0] for row in rows[line + 1 :] if len(row) == width]
        if all(row[-1].strip() == "" for row in rows[line + 1 : -1] if len(row) == width):
            names = [*names, ""]
        elif firsts and _are_row_names(firsts, lines[line + 1]):
            names = ["", *names]
            row_names = [] if lines[line + 1].startswith('"') else firsts
    evidence = (dialect.names_needed(names), agreeing * min(width, len(names)))
    return Header(evidence, separator, line, names, row_names)


def _are_row_names(names: list[str], first_line: str) -> bool:
    """As R's write.table gives them: distinct, and in quotes or the numbers of rows."""
    numbers = all(re.fullmatch(r"[1-9]\d*(\.\d+)?", name) for name in names)
    return len(set(names)) == len(names) and (numbers or first_line.startswith('"'))


def row_name_notes(header: Header) -> list[str]:
    """Row names that do not count the rows could also be data, under a header that is short."""
    if header.row_names == [str(number + 1) for number in range(len(header.row_names))]:
        return []
    return [
        "The header has one name too few, so the first field of each row is taken for R's row "
        "names. If it is not, complete the header."
    ]


def is_comment(fields: list[str], dialect: Dialect) -> bool:
    return fields[0].startswith("#") and not dialect.names_needed(fields[1:])


def find_header(lines: list[str], dialect: Dialect) -> Header:
    hint = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    shown = ["" if is_comment(re.split(r"[,;\t|]", line), dialect) else line for line in lines]
    shown[0] = "" if hint else shown[0]
    given = dialect.separator or (hint[1] if hint else None)
    found = [_header_under(separator, shown, dialect) for separator in given or _SEPARATORS]
    best = max(found, key=lambda header: header.evidence)
    if given is None and len(best.names) < 2 and dialect.needed:
        return _header_under(" ", shown, dialect)
    return best


def column_names(written: list[str], dialect: Dialect, path: Path) -> list[str]:
    """Names that are wrapped come on one line."""
    if len(written) < min(2, 1 + len(dialect.needed)):
        raise ValueError(
            f"{path} has no header with several columns. If it is a table, give separator=."
        )
    unwrapped = [" ".join(filter(None, map(str.strip, name.splitlines()))) for name in written]
    names = [name or f"unnamed_{place}" for place, name in enumerate(unwrapped)]
    names[0] = names[0].removeprefix("#").strip() or names[0]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"More than one column of {path} is called {listed(twice)}. Rename one.")
    return names
