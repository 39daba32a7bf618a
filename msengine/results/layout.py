"""The cells of a formatted table, apart from any file format."""

import re
from typing import Literal, NamedTuple

# Line breaks would end a row, and XML cannot hold the other control characters.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")


class Row(NamedTuple):
    cells: tuple[str, ...]  # one for each heading
    kind: Literal["plain", "section", "indented"] = "plain"


class Layout(NamedTuple):
    title: str
    headings: tuple[str, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...]
    stubs: int  # how many of the first columns say what a row is about; numbers follow

    def printable(self) -> "Layout":
        def cleaned(texts: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(_UNPRINTABLE.sub(" ", text) for text in texts)

        return Layout(
            title=_UNPRINTABLE.sub(" ", self.title),
            headings=cleaned(self.headings),
            rows=tuple(Row(cleaned(row.cells), row.kind) for row in self.rows),
            notes=cleaned(self.notes),
            stubs=self.stubs,
        )

    def widths(self, *, headings: bool = True) -> list[int]:
        """In characters. Without `headings`, those may wrap between their words."""
        widths = [
            len(heading) if headings else max(map(len, heading.split()), default=0)
            for heading in self.headings
        ]
        for row in self.rows:
            if row.kind != "section":
                widths = list(map(max, widths, map(len, row.cells)))
                widths[0] = max(widths[0], len(row.cells[0]) + 2 * (row.kind == "indented"))
        return widths
