"""From the bytes of a text file, in any encoding, to UTF-8."""

import codecs
import re
from pathlib import Path

_HEAD = 1 << 16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp850", "mac_roman", "cp1251", "cp932")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    # A header is mostly ASCII, so in UTF-16 half its bytes are 0.
    even = raw[:200:2]
    odd = raw[1:200:2]
    for zeros, others, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and not others.count(0):
            return name
    return None


def _readings(raw: bytes, at: int) -> str:
    """How the word at that place reads in the usual code pages."""
    before = re.split(rb'[,;\t|"\s]', raw[max(at - 20, 0) : at])[-1]
    word = before + re.split(rb'[,;\t"\r\n ]', raw[at : at + 20])[0]
    found: dict[str, str] = {}
    for page in _CODE_PAGES:
        if "\ufffd" not in (text := word.decode(page, errors="replace")):
            found.setdefault(text, page)
    return ", ".join(f"{text!r} in {page}" for text, page in found.items())


def as_utf8(raw: bytes, encoding: str | None, path: Path) -> bytes:
    encoding = encoding or _marked_encoding(raw)
    if encoding is None:
        _refuse_binary(raw, path)
    advice = "Name its encoding with encoding=, or save it as UTF-8."
    try:
        if encoding is not None:
            raw = raw.decode(encoding).encode()
        elif not _is_utf8(raw):
            raw.decode()
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line:,} of {path} is not {encoding or 'UTF-8'} text. A word there reads "
            f"{_readings(raw, error.start)}. {advice}"
        ) from None
    except (LookupError, ValueError):
        raise ValueError(f"There is no encoding {encoding!r}. {advice}") from None
    _refuse_binary(raw, path)
    return raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def _refuse_binary(raw: bytes, path: Path) -> None:
    if b"\0" in raw[:_HEAD]:
        raise ValueError(f"{path} is not text, nor any other kind of table that can be read.")


def _is_utf8(raw: bytes) -> bool:
    """Without the copy that decoding makes."""
    import pyarrow as pa

    ends = pa.array([0, len(raw)], pa.int64()).buffers()[1]
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, ends, pa.py_buffer(raw)]).validate(
            full=True
        )
    except pa.ArrowInvalid:
        return False
    return True
