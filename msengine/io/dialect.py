"""What a user can say about a file, where the file itself leaves doubt."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from msengine.data.frames import folded
from msengine.data.wording import check_choice, check_count, listed, suggestion

MISSING = (
    *("", ".", "\\N", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "<NA>", "#N/A", "#NA", "#NULL!"),
    *("NaN", "nan", "NAN", "NaT", "NULL", "null", "Null", "(null)"),
)


@dataclass(frozen=True)
class Dialect:
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing_values: tuple[str, ...] = MISSING
    footer: int = 0
    sheet: str | int | None = None
    value_labels: bool = True
    needed: Collection[str] = ()  # the columns that the layout uses, which mark the header
    ids: Collection[str] = ()  # those whose text is kept as it is
    numeric: Collection[str] = ()  # those whose codes are kept, even if they have labels
    text: Collection[str] = ()  # those that the user wants as text
    timed: Collection[str] = ()  # those with times, dates or durations, and the origin
    takes_dates: bool = False  # whether the timed columns are to be read as dates
    has_unit: bool = False  # whether durations can be turned into times
    dates_as_written: bool = False  # whether a date_format needs the text of the timed columns
    missing_codes: tuple[Any, ...] = ()  # the user's own gaps, which an id is not
    catalogue: Path | None = None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (".", ",", None))
        check_choice("value_labels", self.value_labels, (True, False))
        check_count("footer", self.footer, 0)
        separator = self.separator
        if separator is not None and (
            not isinstance(separator, str) or len(separator.encode()) != 1
        ):
            raise ValueError(f"separator must be one ASCII character, not {separator!r}.")

    def is_id(self, name: str) -> bool:
        return folded(name) in map(folded, self.ids)

    def is_numeric(self, name: str) -> bool:
        return folded(name) in map(folded, self.numeric)

    def is_text(self, name: str) -> bool:
        return folded(name) in map(folded, self.text)

    def is_timed(self, name: str) -> bool:
        return folded(name) in map(folded, self.timed)

    def stays_text(self, name: str) -> bool:
        """Whether no type may be guessed from the text of this column."""
        is_dated = self.dates_as_written and self.is_timed(name)
        return self.is_id(name) or self.is_text(name) or is_dated

    def chosen_table(
        self, names: list[str], top_rows: Callable[[str], Iterable[Any]], noun: str, path: Path
    ) -> str:
        """Among a file's sheets or data frames: `sheet`, or the one with the needed columns."""
        sheet = self.sheet
        if sheet is None:
            named = {
                name: max(map(self.names_needed, top_rows(name)), default=-1) for name in names
            }
            best = [name for name in names if named[name] == max(named.values())]
            if len(best) != 1:
                raise ValueError(
                    f"The table could be in the {noun}s {listed(best)} of {path}. Give sheet=."
                )
            return best[0]
        if sheet not in names and str(sheet).isdecimal() and 0 < int(sheet) <= len(names):
            return names[int(sheet) - 1]
        if sheet not in names:
            raise ValueError(
                f"{path} has no {noun} {sheet!r}, only {listed(names)}.{suggestion(sheet, names)}"
            )
        return str(sheet)

    def names_needed(self, row: Collection[object]) -> int:
        return len(self._folded_needs.intersection(map(folded, row)))

    @cached_property
    def _folded_needs(self) -> set[str]:
        return set(map(folded, self.needed))
