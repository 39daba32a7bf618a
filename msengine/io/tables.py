"""From a file of any kind to a frame. The kind is told from the content, not from the name."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd

from msengine.data.frames import from_arrow, with_index_as_columns
from msengine.data.partitioned import Scratch
from msengine.exceptions import DataWarning, warn
from msengine.io import r_files
from msengine.io.decoding import as_utf8
from msengine.io.dialect import Dialect
from msengine.io.packages import read_package_file
from msengine.io.parquet import is_parquet, naming_the_file, read_parquet
from msengine.io.unpacking import is_zipped_workbook, unpacked
from msengine.io.value_labels import Coded, labelled

_OPENING = 64
# The kinds that are read from a path, and how they begin.
_KINDS = {
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS catalogue": rb"\x00{12}\xc2\xea\x81\x63",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "SPSS": rb"\$FL[23]",
    "Arrow": rb"ARROW1",
    "Parquet": rb"PAR1",
}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def read_table(file: Path, dialect: Dialect) -> pd.DataFrame:
    """With value labels in place of codes. Its rows are labelled from 1."""
    table = read_coded(file, dialect)
    notes: list[str] = []
    for name, labels in table.labels.items():
        table.frame[name] = labelled(table.frame[name], labels, notes)
    warn(notes, DataWarning)
    return table.frame


def read_coded(file: Path, dialect: Dialect) -> Coded:
    """Its rows are labelled from 1."""
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}.")
    if file.is_dir() or is_parquet(file):
        kind: str | None = "Parquet"
    else:
        with file.open("rb") as stream:
            kind = _kind_of(stream.read(_OPENING))
        kind = kind or ("SPSS portable" if file.suffix.lower() == ".por" else None)
    if kind is not None:
        return _read_kind(file, kind, dialect, file)
    raw = unpacked(file)
    if kind := _kind_of(raw[:_OPENING]):
        with _as_file(raw) as copy:
            return _read_kind(copy, kind, dialect, file)
    _refuse_catalogue(dialect, file)
    if re.match(r_files.OPENING, raw):
        return _numbered(r_files.read_r_file(raw, dialect, file))
    if raw.startswith(_OLD_WORKBOOK) or is_zipped_workbook(raw, file):
        from msengine.io.workbooks import read_workbook

        return Coded(read_workbook(raw, dialect, file))
    from msengine.io.delimited import read_delimited

    raw = as_utf8(raw, dialect.encoding, file)
    return Coded(read_delimited(raw, dialect, file))


def _kind_of(opening: bytes) -> str | None:
    return next((kind for kind, mark in _KINDS.items() if re.match(mark, opening)), None)


@contextmanager
def _as_file(raw: bytes) -> Iterator[Path]:
    scratch = Scratch(None)
    copy = scratch.path / "table"
    try:
        copy.write_bytes(raw)
        yield copy
    finally:
        copy.unlink(missing_ok=True)


def _refuse_catalogue(dialect: Dialect, file: Path) -> None:
    if dialect.catalogue is not None:
        raise ValueError(f"catalogue= is for the files of SAS, and {file} is not one.")


def _read_kind(source: Path, kind: str, dialect: Dialect, file: Path) -> Coded:
    if kind == "SAS catalogue":
        raise ValueError(f"{file} holds formats. Read the data, and give it as catalogue=.")
    if not kind.startswith("SAS"):
        _refuse_catalogue(dialect, file)
    if kind == "Parquet":
        return _numbered(Coded(read_parquet(source)))
    if kind == "Arrow":
        from pyarrow import feather

        with naming_the_file(file, kind):
            table = feather.read_table(source, memory_map=False)
        return _numbered(Coded(with_index_as_columns(from_arrow(table))))
    return _numbered(read_package_file(source, kind, dialect, file))


def _numbered(table: Coded) -> Coded:
    def stripped(name: object) -> object:
        return name.strip() if isinstance(name, str) else name

    frame = table.frame.rename(columns=stripped).set_axis(pd.RangeIndex(1, len(table.frame) + 1))
    labels = {
        stripped(name): by_code
        for name, by_code in table.labels.items()
        if by_code and name in frame
    }
    return replace(table, frame=frame, labels=labels)
