"""Files inside gzip, bzip2, xz or zip, unpacked within bounds."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from msengine.data.wording import gigabytes, listed

ZIP = b"PK\x03\x04"
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_MOST_LAYERS = 3
_ALWAYS_ALLOWED = 1 << 28  # bytes
_MOST_GROWTH = 200  # Registries shrink to a fifth or a twentieth.
_CHUNK = 1 << 24
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def most_bytes(packed_size: int) -> int:
    """How large a file of this size may become in memory."""
    return max(_ALWAYS_ALLOWED, _MOST_GROWTH * packed_size)


def too_large(path: Path, limit: int) -> ValueError:
    return ValueError(
        f"{path} would unpack to over {gigabytes(limit)}, which is out of all proportion to its "
        "size. If that is right, unpack it first, or save the table as text or Parquet."
    )


@contextmanager
def naming_the_archive(path: Path) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, UnicodeDecodeError) as error:
        raise ValueError(
            f"{path} is a damaged or locked workbook or archive ({error}). Copy it again."
        ) from None


def is_zipped_workbook(raw: bytes, path: Path) -> bool:
    if not raw.startswith(ZIP):
        return False
    with naming_the_archive(path), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())


def unpacked(path: Path) -> bytes:
    """The innermost file. A workbook is a zip file too, and stays one."""
    raw = path.read_bytes()
    limit = most_bytes(len(raw))
    for _ in range(_MOST_LAYERS + 1):
        with naming_the_archive(path):
            if (stream := _inner_file(raw, path)) is None:
                return raw
            with stream:
                raw = read_at_most(stream, limit, path)
    raise ValueError(f"{path} is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def _inner_file(raw: bytes, path: Path) -> Any | None:
    for mark, module in _PACKED.items():
        if re.match(mark, raw):
            return module.open(io.BytesIO(raw))
    if not raw.startswith(ZIP) or is_zipped_workbook(raw, path):
        return None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    names = [name for name in archive.namelist() if not re.search(r"^__MACOSX|/$", name)]
    if len(names) != 1:
        raise ValueError(
            f"{path} holds {listed(names) or 'nothing'}. Unpack it, and name one table."
        )
    member = archive.getinfo(names[0])
    if member.compress_type not in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        return archive.open(member)
    return _SmallReads(archive.open(member))


class _SmallReads(io.RawIOBase):
    """zipfile unpacks bzip2 and LZMA without a bound, for as many packed bytes as are asked for."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._stream.MIN_READ_SIZE = 1

    def read(self, size: int = -1) -> bytes:
        return self._stream.read(min(size, 256))


def read_at_most(stream: Any, limit: int, path: Path) -> bytes:
    held = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        if held.tell() + len(chunk) > limit:
            raise too_large(path, limit)
        held.write(chunk)
    return held.getvalue()
