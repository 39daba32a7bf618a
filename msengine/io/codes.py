"""Columns of text that read as numbers, but may be codes such as 250.0 and 250.00."""

import re
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_LEADING_ZERO = r"^\s*0\d"
_HEXADECIMAL = r"^\s*0[xX]"
_TOO_LONG = r"^\s*\d{16,}\s*$"  # for a float to hold every digit


def _any_match(column: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(column, pattern)).as_py())


def _varies(values: Any) -> bool:
    return bool(pc.count_distinct(values).as_py() > 1)


def quoted_columns(lines: list[str], separator: str, names: list[str]) -> set[str]:
    """Those whose values are all in quotes in these rows, though none needs them."""
    mark = re.escape(separator)
    field = re.compile(rf'(?:^|{mark}) *("[^"]*(?:""[^"]*)*"|[^{mark}]*)')
    rows = [row for line in lines if len(row := field.findall(line.rstrip("\r\n"))) == len(names)]
    found = set()
    for name, fields in zip(names, zip(*rows, strict=True), strict=False):
        numerals = [cell for cell in fields if re.search(r"\d", cell)]
        if numerals and all(cell[0] == '"' and separator not in cell for cell in numerals):
            found.add(name)
    return found


def may_be_codes(sample: Any, *, quoted: bool) -> bool:
    """From the first rows of a column, whether all of its text is worth a look."""
    if _any_match(sample, f"{_HEXADECIMAL}|{_TOO_LONG}"):
        return True
    if _any_match(sample, _LEADING_ZERO) and _varies(pc.binary_length(sample)):
        return True
    if not quoted or not _any_match(sample, r"\.\d*0$"):
        return False
    decimals = pc.binary_length(pc.replace_substring_regex(sample, r"^[^.]*", ""))
    padded = _any_match(sample, r"\.\d+0$") or pc.min(decimals).as_py() == 0
    return padded and _varies(decimals)


def settled(
    name: str, text: Any, numbers: Any, notes: list[str], *, quoted: bool, among_bare: bool
) -> Any:
    """The text if it must be codes, or else the numbers, with a note if they make two codes one.

    A file that quotes this column among bare numbers has marked it as text.
    """
    if _any_match(text, _HEXADECIMAL):
        return text
    held = numbers.cast(pa.float64(), safe=False) if numbers.null_count else numbers
    if pc.count_distinct(text.filter(held.is_valid())).as_py() <= pc.count_distinct(held).as_py():
        return numbers
    if (quoted and among_bare) or _any_match(text, _TOO_LONG):
        return text
    pairs = pa.table({"text": text, "number": held}).drop_null().to_pandas().drop_duplicates()
    twins = pairs[pairs["number"].duplicated(keep=False)]
    if not quoted:  # A hand may write 1.5 and 1.50, or 1 and 1.0, but adds no leading zeros.
        twins = twins[twins["number"].isin(twins["number"][twins["text"].str.match(r"0\d")])]
    if len(twins):
        first, second = twins["text"][twins["number"] == twins["number"].iloc[0]].iloc[:2]
        notes.append(
            f"{name!r} is read as numbers, which makes {first!r} and {second!r} the same. If they "
            f"are codes, give text_columns=[{name!r}]."
        )
    return numbers
