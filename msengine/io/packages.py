"""The files of Stata, SAS and SPSS, through the `files` extra."""

import codecs
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.wording import optional_module
from msengine.io import package_dates
from msengine.io.dialect import Dialect
from msengine.io.labels import without_gaps
from msengine.io.unpacking import most_bytes
from msengine.io.value_labels import Coded

_READERS = {"Stata": "read_dta", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
_READERS |= {"SPSS": "read_sav", "SPSS portable": "read_por"}
_ICONV_NAMES = {"mac-roman": "MACINTOSH", "utf-8-sig": "UTF-8", "shift_jis": "SHIFT_JIS"}


def read_package_file(source: Path, package: str, dialect: Dialect, path: Path) -> Coded:
    """`source` is the file itself, or an unpacked copy of what `path` holds."""
    failure = f"{path} cannot be read as a {package} file"
    if package in ("Stata", "SAS", "SPSS"):  # pyreadstat fills as many rows as the header claims.
        about = _parsed(_READERS[package], source, dialect, failure, metadataonly=True)[1]
        if (about.number_rows or 0) * about.number_columns > most_bytes(source.stat().st_size):
            raise ValueError(f"{failure}: it is far too small for its {about.number_rows:,} rows.")
    frame, about = _parsed(_READERS[package], source, dialect, failure)
    family = package.split()[0]
    formats = about.original_variable_types
    labels = dict(about.variable_value_labels)
    if dialect.catalogue is not None:
        labels |= _catalogue_labels(Path(dialect.catalogue), formats, dialect)
    for name in frame:
        column = _plain(frame[name], dialect)
        meaning = package_dates.meaning_of(family, formats.get(name))
        if meaning is not None and column.dtype.kind in "iuf" and not dialect.is_id(name):
            column = _dated(column, meaning, dialect)
        frame[name] = column
    return Coded(frame, {name: _stripped(by_code) for name, by_code in labels.items()})


def _parsed(
    reader: str, source: Path, dialect: Dialect, failure: str, **options: Any
) -> tuple[Any, Any]:
    pyreadstat = optional_module("pyreadstat", "files", f"Reading {source}")
    if reader != "read_sas7bcat":  # pyreadstat knows only some formats, and mistakes a few.
        options["disable_datetime_conversion"] = True
    if dialect.encoding is not None and reader != "read_por":
        options["encoding"] = _iconv_name(dialect.encoding)
    try:
        return getattr(pyreadstat, reader)(str(source), **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError) as error:
        raise ValueError(
            f"{failure}: {error}. If its text is the cause, name the encoding with encoding=."
        ) from None


def _iconv_name(encoding: str) -> str:
    """pyreadstat does not know Python's names, such as latin-1."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name) or name.replace("iso8859", "iso-8859").replace("_", "-").upper()


def _catalogue_labels(catalogue: Path, formats: dict[str, Any], dialect: Dialect) -> dict[str, Any]:
    if not catalogue.is_file():
        raise FileNotFoundError(f"There is no catalogue {catalogue}.")
    failure = f"{catalogue} cannot be read as a SAS catalogue"
    found = _parsed("read_sas7bcat", catalogue, dialect, failure)[1].value_labels
    by_format = {_format_name(name): labels for name, labels in found.items()}
    used = {name: _format_name(written or "") for name, written in formats.items()}
    labels = {name: by_format[used[name]] for name in used if used[name] in by_format}
    if not labels:
        raise ValueError(f"No column uses a format of {catalogue}. Is it the right catalogue?")
    return labels


def _format_name(written: str) -> str:
    """The name of a format cannot end in a digit, so what does is its width."""
    return re.sub(r"[\d.]*$", "", written.strip().upper())


def _stripped(labels: dict[Any, str]) -> dict[Any, str]:
    return {
        code.strip() if isinstance(code, str) else code: label for code, label in labels.items()
    }


def _dated(column: pd.Series, meaning: package_dates.Meaning, dialect: Dialect) -> pd.Series:
    """Numbers that are of use as they are become dates or durations only on request."""
    name = str(column.name)
    if meaning.kind == "duration":
        wanted = dialect.is_timed(name) and (meaning.evident or dialect.has_unit)
    else:
        wanted = meaning.evident or (dialect.is_timed(name) and dialect.takes_dates)
    if not wanted:
        return column
    column = without_gaps(column, dialect.missing_codes)
    return package_dates.as_dates(column, meaning, clip=dialect.is_timed(name))


def _plain(column: pd.Series, dialect: Dialect) -> pd.Series:
    """These packages pad text, have no missing text, and mostly keep whole numbers as floats."""
    column = column.infer_objects()
    if pd.api.types.infer_dtype(column) == "string":
        column = column.str.strip()
        return column.mask(column.isin(dialect.missing_values))
    if pd.api.types.infer_dtype(column) in ("integer", "integer-na", "mixed-integer-float"):
        column = pd.to_numeric(column)
    return whole_as_integers(column)


def whole_as_integers(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f" and (column.abs() < 2**53).all() and (column % 1 == 0).all():
        return column.astype(np.int64)
    return column
