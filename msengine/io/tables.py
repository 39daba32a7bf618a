"""From a file of any kind to a frame. The kind is told from the content, not from the name."""

import re
import zipfile
from dataclasses import replace
from pathlib import Path

import pandas as pd

from msengine.data.frames import from_arrow
from msengine.io.decoding import as_utf8, unpacked
from msengine.io.dialect import Dialect
from msengine.io.packages import read_package_file, workbook_as_text
from msengine.io.parquet import is_parquet, read_parquet, with_named_index

_PACKAGES = {
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SPSS": rb"\$FL[23]",
}


def _is_workbook(file: Path, opening: bytes) -> bool:
    if not opening.startswith(b"PK\x03\x04") or not zipfile.is_zipfile(file):
        return opening.startswith(b"\xd0\xcf\x11\xe0")
    with zipfile.ZipFile(file) as archive:
        return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())


def read_table(file: Path, dialect: Dialect) -> pd.DataFrame:
    """Its rows are labelled from 1."""
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}.")
    if file.is_dir() or is_parquet(file):
        return _numbered(read_parquet(file))
    with file.open("rb") as stream:
        opening = stream.read(64)
    for package, mark in _PACKAGES.items():
        if re.match(mark, opening):
            return _numbered(read_package_file(file, package, dialect))
    if file.suffix.lower() == ".por":
        return _numbered(read_package_file(file, "SPSS portable", dialect))
    if opening.startswith(b"ARROW1"):
        from pyarrow import feather

        return _numbered(with_named_index(from_arrow(feather.read_table(file))))
    from msengine.io.delimited import read_delimited

    if _is_workbook(file, opening):
        return read_delimited(
            workbook_as_text(file, dialect), replace(dialect, separator=","), file
        )
    return read_delimited(as_utf8(unpacked(file), dialect.encoding, file), dialect, file)


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
