"""The cells of a sheet that hold an error, or a formula that was never calculated.

python-calamine gives these as empty cells, so they are looked up in the file itself.
"""

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

Errors = dict[tuple[int, int], str]  # by row and column, from 0
UNCALCULATED = "#UNCALCULATED!"
_BY_CODE = {0x00: "#NULL!", 0x07: "#DIV/0!", 0x0F: "#VALUE!", 0x17: "#REF!", 0x1D: "#NAME?"}
_BY_CODE |= {0x24: "#NUM!", 0x2A: "#N/A"}
_FORMULA_WITHOUT_VALUE = re.compile(
    rb"f(?:>|(?: [^<>]*)?/>)\s*(?:</(?:\w+:)?c>|<(?:\w+:)?v ?(?:/>|></))"
)
_XLS_RECORD = re.compile(
    rb"(?P<sheet>\x09\x08\x10\x00\x00\x06[\x10\x20\x40]\x00)"
    rb"|\x05\x02\x08\x00(?P<constant>.{3}\x00.{3})\x01"
    rb"|\x06\x00..(?P<formula>.{3}\x00..\x02\x00.)\x00{3}\xff\xff",
    re.DOTALL,
)
_XLSB_ROW = 0
_XLSB_ERROR = 3
_XLSB_FORMULA_ERROR = 11
_XLSB_SHEET = 156


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Any) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def column_number(letters: str) -> int:
    """From 0, for A."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def errors_in(raw: bytes, place: int) -> Errors:
    """Of the workbook's sheet at this place, from 0."""
    if not raw.startswith(b"PK"):
        return _in_xls(raw, place)
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "content.xml" in archive.namelist():
            return _in_ods(archive.read("content.xml"), place)
        part = _sheet_part(archive, place)
        return (_in_xlsb if part.endswith(".bin") else _in_xlsx)(archive.read(part))


def _sheet_part(archive: zipfile.ZipFile, place: int) -> str:
    parts = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
    book = "workbook.bin" if "xl/workbook.bin" in parts else "workbook.xml"
    content = archive.read(parts[f"xl/{book}"])
    if book.endswith(".bin"):
        sheets = [body for kind, body in _xlsb_records(content) if kind == _XLSB_SHEET]
        (length,) = struct.unpack_from("<I", sheets[place], 8)
        link = sheets[place][12 : 12 + 2 * length].decode("utf-16-le")
    else:
        elements = [node for node in ElementTree.XML(content).iter() if _local(node.tag) == "sheet"]
        link = _attributes(elements[place])["id"]
    links = ElementTree.XML(archive.read(parts[f"xl/_rels/{book}.rels"]))
    target = {relation.get("Id"): relation.get("Target", "") for relation in links}[link]
    found = posixpath.normpath(posixpath.join("/xl", target))[1:].lower()
    return parts.get(found) or parts[target.lower()]


def _in_xlsx(xml: bytes) -> Errors:
    if b't="e"' not in xml and not _FORMULA_WITHOUT_VALUE.search(xml):
        return {}
    found = {}
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if _local(element.tag) != "row":
            continue
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_number(letters) if letters else column + 1
            inside = {_local(child.tag): child.text for child in cell}
            is_text = "is" in inside or (cell.get("t") == "str" and "v" in inside)  # maybe ""
            if cell.get("t") == "e":
                found[row, column] = inside.get("v") or "#VALUE!"
            elif "f" in inside and not (inside.get("v") or is_text):
                found[row, column] = UNCALCULATED
        element.clear()
    return found


def _in_xls(raw: bytes, place: int) -> Errors:
    """From the records BOOLERR and FORMULA, after the BOF record of the sheet."""
    found = {}
    sheet = -1
    for record in _XLS_RECORD.finditer(raw):
        if record["sheet"]:
            sheet += 1
        elif sheet == place and (body := record["constant"] or record["formula"])[-1] in _BY_CODE:
            row, column = struct.unpack_from("<HH", body)
            found[row, column] = _BY_CODE[body[-1]]
    return found


def _xlsb_records(content: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record begins with its kind and its length, in groups of seven bits."""
    place = 0

    def number() -> int:
        nonlocal place
        value = shift = 0
        while content[place] & 0x80:
            value |= (content[place] & 0x7F) << shift
            shift += 7
            place += 1
        place += 1
        return value | content[place - 1] << shift

    while place < len(content):
        kind = number()
        length = number()
        yield kind, content[place : place + length]
        place += length


def _in_xlsb(content: bytes) -> Errors:
    codes = re.escape(bytes(_BY_CODE))
    if not re.search(rb"(?s)(?:\x03\x09|\x0b..?)..\x00\x00.{4}[%s]" % codes, content):
        return {}
    found = {}
    row = 0
    for kind, body in _xlsb_records(content):
        if kind == _XLSB_ROW:
            row = int.from_bytes(body[:4], "little")
        elif kind in (_XLSB_ERROR, _XLSB_FORMULA_ERROR):
            found[row, int.from_bytes(body[:4], "little")] = _BY_CODE.get(body[8], "#VALUE!")
    return found


def _in_ods(xml: bytes, place: int) -> Errors:
    if b'value-type="error"' not in xml:
        return {}
    sheets = [node for node in ElementTree.XML(xml).iter() if _local(node.tag) == "table"]
    found = {}
    row = 0
    for element in sheets[place].iter():
        if _local(element.tag) != "table-row":
            continue
        column = 0
        for cell in element:
            if any(_local(key) == "value-type" and value == "error" for key, value in cell.items()):
                text = "".join(cell.itertext()).strip()
                found[row, column] = text if text.startswith("#") else "#VALUE!"
            column += int(_attributes(cell).get("number-columns-repeated", 1))
        row += int(_attributes(element).get("number-rows-repeated", 1))
    return found
