"""Data frames in R's .rds and .RData files, through the `files` extra.

rdata parses the file. Its own conversion drops attributes, so the columns are made here.
"""

import re
import zoneinfo
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.wording import listed, optional_module
from msengine.exceptions import DataWarning, warn
from msengine.io.dialect import Dialect
from msengine.io.labels import without_gaps
from msengine.io.package_dates import Meaning, as_dates
from msengine.io.packages import whole_as_integers
from msengine.io.unpacking import most_bytes
from msengine.io.value_labels import Coded

OPENING = rb"(RD[XBA][23]\r?\n)?([XB]\n(\0{3}[\x02\x03]|[\x02\x03]\0{3})|A\r?\n[23]\r?\n)"
# The marks of a string's encoding.
_LATIN_1 = 1 << 2
_UTF_8 = 1 << 3
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}
_DAMAGE = (AssertionError, AttributeError, LookupError, TypeError, ValueError, OverflowError)


def read_r_file(raw: bytes, dialect: Dialect, path: Path) -> Coded:
    parsed = _parsed(raw, path)
    reader = _Reader(dialect, parsed.extra.encoding, path)
    if not (frames := reader.frames_in(parsed.object)):
        raise ValueError(f"{path} holds no data frame. Save one with saveRDS(as.data.frame(x)).")
    name = dialect.chosen_table(
        list(frames),
        lambda candidate: [reader.attribute(frames[candidate], "names")],
        "data frame",
        path,
    )
    return reader.table(frames[name])


def _parsed(raw: bytes, path: Path) -> Any:
    parser = optional_module("rdata.parser", "files", f"Reading {path}")
    room = most_bytes(len(raw)) // 8

    def bounded(expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """R stores a sequence such as 1:1e12 by its length and ends."""

        def expanded(state: Any) -> Any:
            nonlocal room
            if (room := room - abs(state.value[0])) < 0:
                raise ValueError("it holds a sequence that is too long to expand")
            return expand(state)

        return expanded

    compact = dict(parser.DEFAULT_ALTREP_MAP)
    compact |= {name: bounded(compact[name]) for name in (b"compact_intseq", b"compact_realseq")}
    compact[b"deferred_string"] = _deferred_text
    try:
        extension = ".rda" if raw.startswith(b"RD") else ".rds"
        return parser.parse_data(raw, altrep_constructor_dict=compact, extension=extension)
    except RecursionError:
        reason = "it holds too many objects, or they are nested too deeply"
    except (*_DAMAGE, NotImplementedError) as error:
        reason = str(error) or "it is damaged"
    raise ValueError(
        f"{path} cannot be read as a file of R: {reason}. Save the data frame alone, with saveRDS."
    )


def _deferred_text(state: Any) -> tuple[Any, Any]:
    """R stores as.character(x) as the numbers x. rdata would write their gaps as text."""
    numbers = state.value[0]
    values = np.ma.filled(np.ma.asarray(numbers.value).astype(np.float64), np.nan)
    texts = [None if np.isnan(value) else f"{value:.15g}" for value in values.tolist()]
    kind = type(numbers.info.type).STR
    return replace(numbers.info, type=kind, object=False, attributes=False), texts


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The names and values in a pairlist, as attributes and workspaces are."""
    while node is not None and node.info.type.name == "LIST":
        value, rest = node.value
        if node.tag is not None:
            symbol = node.tag.referenced_object or node.tag
            yield symbol.value.value.decode(errors="replace"), value
        node = rest


class _Reader:
    def __init__(self, dialect: Dialect, native_encoding: str | None, path: Path) -> None:
        self._dialect = dialect
        self._path = path
        ascii_only = native_encoding is None or re.match("ANSI|US-ASCII", native_encoding)
        self._encoding = dialect.encoding or ("utf-8" if ascii_only else str(native_encoding))

    def _text(self, string: Any) -> str | None:
        if string is None or isinstance(string, str):
            return string
        if string.value is None:
            return None
        marks = string.info.gp
        encoding = "utf-8" if marks & _UTF_8 else "cp1252" if marks & _LATIN_1 else self._encoding
        try:
            return str(string.value.decode(encoding))
        except (UnicodeDecodeError, LookupError):
            raise ValueError(
                f"The text {string.value[:50]!r} in {self._path} is not {encoding}. Name its "
                "encoding with encoding=."
            ) from None

    def _values(self, node: Any) -> Any:
        """Of a vector: text as a list, and numbers as an array with NaN for NA."""
        if node.info.type.name == "STR":
            return [self._text(string) for string in node.value]
        if np.ma.is_masked(node.value):
            return node.value.astype(np.float64).filled(np.nan)
        if node.info.type.name == "REAL":  # R's NA is a NaN that makes NumPy warn.
            return np.where(np.isnan(node.value), np.nan, node.value)
        return np.asarray(node.value) if isinstance(node.value, np.ndarray) else node.value or []

    def attribute(self, node: Any, name: str) -> list[Any]:
        found = dict(_pairs(node.attributes)).get(name)
        return [] if found is None else list(self._values(found))

    def frames_in(self, root: Any) -> dict[str, Any]:
        """The data frames of a workspace or list, by name; or the one that the file holds."""
        if self._is_frame(root):
            return {self._path.stem: root}
        members = dict(_pairs(root))
        if root.info.type.name == "VEC":
            names = self.attribute(root, "names") or [""] * len(root.value)
            members = {names[k] or str(k + 1): member for k, member in enumerate(root.value)}
        return {name: member for name, member in members.items() if self._is_frame(member)}

    def _is_frame(self, node: Any) -> bool:
        return node.info.type.name == "VEC" and "data.frame" in self.attribute(node, "class")

    def table(self, node: Any) -> Coded:
        columns: list[pd.Series] = []
        labels = {}
        left_out = []
        for name, vector in zip(self.attribute(node, "names"), node.value, strict=False):
            if vector.info.type.name not in ("LGL", "INT", "REAL", "STR"):
                left_out.append(name)
                continue
            column = self._column(vector, name)
            columns += self._parts_of_matrix(column, vector)
            if (coded := dict(_pairs(vector.attributes)).get("labels")) is not None:  # from haven
                names = self.attribute(coded, "names")
                labels[name] = dict(zip(self._values(coded), names, strict=False))
        if left_out:
            note = f"Left out {listed(left_out)} of {self._path}: they are not plain vectors."
            warn([note], DataWarning)
        if len({len(column) for column in columns}) != 1:
            raise ValueError(f"{self._path} has no columns of one length. Save it again.")
        frame = pd.concat(columns, axis=1)
        if states := self._states_of_msdata(node):
            labels |= {"from": states, "to": states}
        return Coded(frame, labels, scales=self.attribute(node, "time.scales") or None)

    def _states_of_msdata(self, node: Any) -> dict[Any, str]:
        matrix = dict(_pairs(node.attributes)).get("trans")
        margins = [] if matrix is None else self.attribute(matrix, "dimnames")
        return dict(enumerate(self._values(margins[0]), 1)) if margins else {}

    def _parts_of_matrix(self, column: pd.Series, node: Any) -> list[pd.Series]:
        """Named as R's write.csv names them. scale() gives a matrix of one column."""
        shape = self.attribute(node, "dim")
        if len(shape) != 2 or shape[1] == 1:
            return [column]
        margins = self.attribute(node, "dimnames")
        names = (self._values(margins[1]) if margins else []) or range(1, shape[1] + 1)
        return [
            column.iloc[k * shape[0] : (k + 1) * shape[0]]
            .reset_index(drop=True)
            .rename(f"{column.name}.{name}")
            for k, name in enumerate(names)
        ]

    def _column(self, node: Any, name: str) -> pd.Series:
        classes = self.attribute(node, "class")
        values = self._values(node)
        if "factor" in classes:
            return pd.Series(self._factor(node, values, ordered="ordered" in classes), name=name)
        if "integer64" in classes:
            whole = node.value.view(np.int64)
            absent = whole == np.iinfo(np.int64).min
            return pd.Series(
                pd.arrays.IntegerArray(whole, absent) if absent.any() else whole, name=name
            )
        column = pd.Series(values, name=name)
        if node.info.type.name == "LGL" and column.dtype.kind == "f":
            return column.astype("boolean")
        if column.dtype.kind in "if":
            column = column.astype(np.int64 if column.dtype.kind == "i" else np.float64)
            column = self._without_declared_gaps(column, node)
        if {"Date", "POSIXct", "difftime"} & set(classes) and column.dtype.kind in "if":
            return self._timed(column, node, classes)
        return whole_as_integers(column)

    def _factor(self, node: Any, values: Any, *, ordered: bool) -> pd.Categorical:
        levels = self.attribute(node, "levels")
        kept = list(dict.fromkeys(level for level in levels if level is not None))
        numbers = np.nan_to_num(values).astype(np.int64)
        if ((numbers < 0) | (numbers > len(levels))).any():
            raise ValueError(f"A factor in {self._path} has codes without a level. Save it again.")
        codes = np.append(-1, pd.Index(kept, dtype=object).get_indexer(levels))[numbers]
        return pd.Categorical.from_codes(codes, kept, ordered=ordered)

    def _without_declared_gaps(self, column: pd.Series, node: Any) -> pd.Series:
        """haven keeps the values that SPSS declares missing."""
        if limits := self.attribute(node, "na_range"):
            column = column.mask(column.between(*limits))
        return without_gaps(column, self.attribute(node, "na_values"))

    def _timed(self, column: pd.Series, node: Any, classes: list[str]) -> pd.Series:
        """A difftime keeps its own unit, unless it is a time and a unit is asked for."""
        dialect = self._dialect
        if "difftime" in classes:
            if not (dialect.has_unit and dialect.is_timed(str(column.name))):
                return whole_as_integers(column)
            seconds = _SECONDS[(self.attribute(node, "units") or ["secs"])[0]]
            column = without_gaps(column, dialect.missing_codes) * seconds
            return as_dates(column, Meaning("duration", 1), clip=True)
        column = column.mask(np.isinf(column))  # min() and max() of no dates
        seconds = column * (_SECONDS["days"] if "Date" in classes else 1)
        dates = as_dates(seconds, Meaning("date", 1, "1970-01-01"), clip=True)
        zone = (self.attribute(node, "tzone") or [""])[0]
        if "Date" in classes or zone in ("", "UTC", "GMT", None):
            return dates
        try:
            local = zoneinfo.ZoneInfo(zone)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError):
            warn([f"The time zone {zone!r} of {column.name!r} is read as UTC."], DataWarning)
            return dates
        # The last day of 9999 could end in the year 10000 there.
        dates = dates.clip(pd.Timestamp("0001-01-02"), pd.Timestamp("9999-12-31"))
        return dates.dt.tz_localize("UTC").dt.tz_convert(local)
