"""Unpacking archives and JSON within bounds, so that a small file cannot take all memory."""

import json
import zipfile
import zlib
from typing import IO, Any, NamedTuple

import numpy as np

MOST_DEPTH = 100
ARCHIVE_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, LookupError, ValueError)
_CHUNK = 2**20
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},'))


def open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """A stream whose `read(size)` unpacks no more than that, which bzip2 and LZMA would."""
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by another method than deflate")
    return archive.open(name)


def read_member(archive: zipfile.ZipFile, name: str, most_bytes: int) -> bytearray:
    size = archive.getinfo(name).file_size
    if size > most_bytes:
        raise ValueError(f"{name} unpacks to {size:,} bytes, and the limit is {most_bytes:,}")
    content = bytearray()
    with open_member(archive, name) as member:
        while chunk := member.read(_CHUNK):  # One large read would not stop at the stated size.
            content += chunk
    return content


class Extent(NamedTuple):
    values: int  # one for each opening bracket and each comma
    depth: int


def json_extent(text: bytes | bytearray) -> Extent:
    """Measure UTF-8 JSON without building its values, which can take 30 times its size."""
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"") if b"\\" in text else text
    structure = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    values = depth = deepest = 0
    in_string = False
    for start in range(0, structure.size, _CHUNK):
        marks = structure[start : start + _CHUNK]
        quoted = np.logical_xor.accumulate(marks == ord('"')) ^ in_string
        in_string = bool(quoted[-1])
        marks = marks[~quoted]
        opening = (marks == ord("[")) | (marks == ord("{"))
        closing = (marks == ord("]")) | (marks == ord("}"))
        depths = depth + np.cumsum(opening.astype(np.int8) - closing, dtype=np.int32)
        values += int(np.count_nonzero(opening | (marks == ord(","))))
        deepest = int(depths.max(initial=deepest))
        depth = int(depths[-1]) if depths.size else depth
    return Extent(values, deepest)


def parse_json(text: bytes | bytearray, most_values: int) -> Any:
    values, depth = json_extent(text)
    if depth > MOST_DEPTH:
        raise ValueError(f"it is nested {depth:,} deep, and the limit is {MOST_DEPTH}")
    if values > most_values:
        raise ValueError(f"it holds {values:,} values, and the limit is {most_values:,}")
    return json.loads(text.decode("utf-8-sig"))
