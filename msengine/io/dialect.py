"""What a user can say about a file, where the file itself leaves doubt."""

from collections.abc import Collection
from dataclasses import dataclass

from msengine.data.frames import folded
from msengine.data.wording import check_choice, check_count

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

    def names_needed(self, row: Collection[object]) -> int:
        return len({folded(cell) for cell in row} & set(map(folded, self.needed)))
