"""Collecting faults, so that one error reports them all."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.wording import counted, shown
from msengine.exceptions import HistoryError
from msengine_kernels.compiling import Floats

_EXAMPLES = 3


def _as_real(column: pd.Series) -> pd.Series:
    """Missing where a cell is not a real number."""
    try:
        numeric = pd.to_numeric(column, errors="coerce")
        if numeric.dtype.kind in "iufb":
            return numeric
    except (TypeError, OverflowError):
        pass
    return pd.Series([_real_or_nan(cell) for cell in column.tolist()], dtype=np.float64)


def _real_or_nan(cell: Any) -> float:
    try:
        number = complex(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan
    return np.nan if number.imag else number.real


class Faults:
    """The faults of one table. Rows are given by position and reported by their own labels."""

    def __init__(self, ids: pd.Series) -> None:
        self._ids = ids
        self._paragraphs: list[str] = []
        self._tables: list[pd.DataFrame] = []
        self.faulty = np.zeros(len(ids), dtype=bool)

    def row_label(self, position: int) -> str:
        return shown(self._ids.index[position])

    def add(
        self, fault: str, holds: Any, describe: Callable[[int], str], advice: str, rows: Any = None
    ) -> None:
        """Record the entries where a fault `holds`. Entry i is the table's row rows[i], or i."""
        entries = np.flatnonzero(holds)
        if not entries.size:
            return
        positions = entries if rows is None else rows[entries]
        self.faulty[positions] = True
        ids = self._ids.iloc[positions]
        lines = [f"{fault.capitalize()}, in {counted(entries.size, 'row')}. {advice}"]
        for entry, position, subject in zip(entries[:_EXAMPLES], positions, ids, strict=False):
            who = "A subject" if pd.isna(subject) else f"Subject {shown(subject)}"
            lines.append(f"  {who} {describe(entry)} (row {self.row_label(int(position))}).")
        if entries.size > _EXAMPLES:
            lines.append(f"  And {entries.size - _EXAMPLES:,} more.")
        self._paragraphs.append("\n".join(lines))
        self._tables.append(pd.DataFrame({"fault": fault, "id": ids.array, "row": ids.index}))

    def numbers(self, column: pd.Series, *, required: Any = True) -> Floats:
        """The column as floats. Text is a fault, and so is a gap in the rows that are required."""
        if column.dtype.kind == "m":
            raise ValueError(
                f"Column {column.name!r} holds durations. Give times as numbers, or use "
                "ms.read(table, unit='days')."
            )
        if column.dtype.kind == "M":
            raise ValueError(
                f"Column {column.name!r} holds dates. Give times as numbers, or "
                "use ms.read(table, origin=..., unit=...) or Histories.from_dates."
            )
        numeric = column if column.dtype.kind in "iufb" else _as_real(column)
        values = numeric.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        finite = np.isfinite(values)
        if not finite.all():
            self.add(
                f"missing or unreadable {column.name}",
                ~finite & (required | column.notna().to_numpy()),
                lambda i: f"has {column.name!r} = {shown(column.iloc[i])}",
                "Give a finite number, or leave the subject out.",
            )
        return values

    def raise_any(self) -> None:
        if self._tables:
            table = pd.concat(self._tables, ignore_index=True)
            heading = f"The histories have {counted(len(table), 'fault')}."
            raise HistoryError("\n".join([heading, *self._paragraphs]), table)
