"""The files of Excel, Stata, SAS and SPSS, through the `files` extra."""

import csv
import datetime
import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.wording import listed, optional_module, suggestion
from msengine.exceptions import DataWarning, warn
from msengine.io.dialect import Dialect

_READERS = {"Stata": "read_dta", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
_READERS |= {"SPSS": "read_sav", "SPSS portable": "read_por"}


def workbook_as_text(path: Path, dialect: Dialect) -> bytes:
    """The sheet as CSV, so that titles, gaps and numbers kept as text are read in one way."""
    calamine = optional_module("python_calamine", "files", f"Reading {path}")
    try:
        with path.open("rb") as stream:
            book = calamine.CalamineWorkbook.from_filelike(stream)
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except calamine.CalamineError as error:
        raise ValueError(f"{path} cannot be read as a workbook: {error}. Save it again.") from None
    text = io.StringIO()
    rows = sheets[_chosen_sheet(sheets, dialect, path)].to_python()
    csv.writer(text).writerows(map(_as_text, row) for row in rows)
    return text.getvalue().encode()


def _chosen_sheet(sheets: dict[str, Any], dialect: Dialect, path: Path) -> str:
    names, sheet = list(sheets), dialect.sheet
    if sheet is not None:
        if sheet not in sheets and str(sheet).isdecimal() and 0 < int(sheet) <= len(names):
            return names[int(sheet) - 1]
        if sheet not in sheets:
            raise ValueError(
                f"{path} has no sheet {sheet!r}, only {listed(names)}.{suggestion(sheet, names)}"
            )
        return str(sheet)
    named = {
        name: max(map(dialect.names_needed, own.to_python(nrows=200)), default=-1)
        for name, own in sheets.items()
    }
    best = [name for name in names if named[name] == max(named.values())]
    if len(best) > 1:
        raise ValueError(f"The table could be in the sheets {listed(best)} of {path}. Give sheet=.")
    return best[0]


def _as_text(cell: Any) -> Any:
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if isinstance(cell, datetime.date) and not isinstance(cell, datetime.datetime):
        return f"{cell} 00:00:00"  # A column may mix dates with and without a time of day.
    return cell


def read_package_file(path: Path, package: str, dialect: Dialect) -> pd.DataFrame:
    pyreadstat = optional_module("pyreadstat", "files", f"Reading {path}")
    options = {} if dialect.encoding is None else {"encoding": dialect.encoding}
    try:
        frame, about = getattr(pyreadstat, _READERS[package])(str(path), **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError) as error:
        raise ValueError(
            f"{path} cannot be read as a {package} file: {error}. If its text is the cause, name "
            "the encoding with encoding=."
        ) from None
    notes: list[str] = []
    for name in frame:
        column = _plain(frame[name], dialect)
        labels = about.variable_value_labels.get(name)
        if (
            labels
            and dialect.value_labels
            and not (dialect.is_id(name) or dialect.is_numeric(name))
        ):
            column = _labelled(column, labels, notes)
        frame[name] = column
    warn(notes, DataWarning)
    return frame


def _plain(column: pd.Series, dialect: Dialect) -> pd.Series:
    """These packages pad text, have no missing text, and mostly keep whole numbers as floats."""
    column = column.infer_objects()
    if pd.api.types.infer_dtype(column) == "string":
        column = column.str.strip()
        return column.mask(column.isin(dialect.missing_values))
    if pd.api.types.infer_dtype(column) in ("integer", "integer-na", "mixed-integer-float"):
        column = pd.to_numeric(column)
    if column.dtype.kind == "f" and (column.abs() < 2**53).all() and (column % 1 == 0).all():
        return column.astype(np.int64)
    return column


def _labelled(column: pd.Series, labels: dict[Any, str], notes: list[str]) -> pd.Series:
    codes = sorted(column.dropna().unique())
    if bare := [code for code in codes if code not in labels]:
        if named := {code: labels[code] for code in codes if code in labels}:
            notes.append(
                f"{column.name!r} keeps its codes, as {listed(bare, 3)} have no label. Those with "
                f"one are {listed((f'{code} = {text}' for code, text in named.items()), 5)}; "
                "missing_values= marks any that are gaps."
            )
        return column
    levels = list(dict.fromkeys(labels[code] for code in codes))
    return column.map(labels).astype(pd.CategoricalDtype(levels))
