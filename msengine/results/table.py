"""A formatted table, and its forms for a paper."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from msengine.disclosure.origins import origin_of
from msengine.io.atomic import named_output
from msengine.results import markup, office
from msengine.results.layout import Layout

_MARKUP = {
    ".html": markup.html_page,
    ".htm": markup.html_page,
    ".tex": markup.latex,
    ".md": markup.markdown,
}
_OFFICE = {".xlsx": office.workbook, ".docx": office.document}


def check_table_name(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _MARKUP | _OFFICE:
        raise ValueError("A formatted table's name must end in .html, .tex, .md, .xlsx or .docx.")


class Table:
    """Rounded numbers under headings that say what they are. `table()` makes it; users do not."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    @property
    def title(self) -> str:
        """The caption."""
        return self._layout.title

    @property
    def notes(self) -> tuple[str, ...]:
        """The lines beneath the table."""
        return self._layout.notes

    def to_frame(self) -> pd.DataFrame:
        """The cells, as text.

        Returns
        -------
        DataFrame
            With the table's headings as columns. A row that heads a section has only one cell.
        """
        layout = self._layout
        return pd.DataFrame([row.cells for row in layout.rows], columns=list(layout.headings))

    def to_html(self, *, bare: bool = False) -> str:
        """A table element with its styles. If `bare`, it has no caption, notes or styles.

        Returns
        -------
        str
            To put in a page.
        """
        return markup.html_table(self._layout, bare=bare)

    def to_latex(self) -> str:
        """A table environment, which needs the package booktabs, and longtable if it is long.

        Returns
        -------
        str
            To put in a document.
        """
        return markup.latex(self._layout)

    def to_markdown(self) -> str:
        """A pipe table, between its caption and its notes.

        Returns
        -------
        str
            As GitHub, Pandoc and Quarto read it.
        """
        return markup.markdown(self._layout)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a .html, .tex, .md, .xlsx or .docx file. The last two need the `tables` extra."""
        check_table_name(path)
        suffix = Path(path).suffix.lower()
        if suffix in _MARKUP:
            content = _MARKUP[suffix](self._layout).encode()
        else:
            content = _OFFICE[suffix](self._layout)
        with named_output(path) as stream:
            stream.write(content)

    def export(self, **rules: Any) -> "Table":
        """The same table of the result's export, whose options `Result.export` describes.

        Returns
        -------
        Table
            With what was withheld among its notes.
        """
        if (origin := origin_of(self)) is None:
            raise ValueError("This table has lost its result. Use result.export().table().")
        table: Table = origin.source.export(**rules).table(**origin.options)
        return table

    def __repr__(self) -> str:
        return markup.text(self._layout)

    def _repr_html_(self) -> str:
        return self.to_html()
