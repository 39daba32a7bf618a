"""What all results and models share: a table under a heading, to print, save and export."""

import importlib
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from msengine.data.labels import Labelled, Labels
from msengine.data.naming import Naming
from msengine.data.wording import as_html
from msengine.disclosure.origins import Origin, set_origin
from msengine.results.formatting import exponentiated, layout_of, named
from msengine.results.layout import Layout
from msengine.results.markup import in_ascii
from msengine.results.table import Table
from msengine.storage.archive import save

if TYPE_CHECKING:
    pass

PREVIEW_ROWS = 40


class Report(Labelled):
    """A table under a heading."""

    def __init__(self, title: str, notes: Iterable[str]) -> None:
        self._title = title
        self._notes = tuple(dict.fromkeys(notes))

    @property
    def notes(self) -> tuple[str, ...]:
        """How the result was made, and what is missing from it and why."""
        return self._notes

    def to_frame(self) -> pd.DataFrame:
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this to a file, for `ms.load`. A model is saved without its subjects' data."""
        save(self, path)

    def table(self, *, digits: int | None = None, title: str | None = None) -> Table:
        """A table for a paper, with cells such as "2.67 (2.25 to 3.17)". Models show ratios.

        Parameters
        ----------
        digits : int, optional
            The decimals of estimates and limits. By default they suit the numbers.
        title : str, optional
            A caption in place of the result's own.

        Returns
        -------
        Table
            To print, or to write as HTML, LaTeX, Markdown, Excel or Word.

        Examples
        --------
        >>> model = ms.cox(ms.simulate_registry(1000, seed=1), "age + smoker")
        >>> model.table(title="Table 2. Hazard ratios").write("ratios.html")
        """
        layout = self._layout(self.to_frame(), digits)
        table = Table(layout if title is None else layout._replace(title=str(title)))
        set_origin(table, Origin(Report.table, self, {"digits": digits, "title": title}))
        return table

    def export(
        self,
        *,
        minimum: int | None = None,
        rounding: int | None = None,
        preset: str | None = None,
        times: float | Sequence[float] | None = None,
    ) -> Any:
        """Clear this for release from a secure server, under a minimum count of people.

        Small counts are blank, curves are on a pooled grid, and coefficients that rest on too few
        events are withheld. A result that cannot be checked, such as a loaded one, is withheld
        whole. The manual's page on exports says what this does not protect against.

        Parameters
        ----------
        minimum : int, optional
            The least count, other than 0, that may be shown or stand behind a number. 5 by default.
        rounding : int, optional
            Round counts to a multiple of this. Rates and percentages follow the rounded counts.
        preset : {"statistics_denmark", "opensafely", "acro"}, optional
            A minimum of 5; of 8 with rounding to 5; or of 10.
        times : list, optional
            The grid of curves before pooling. By default the times that were asked for, or else
            round ones.

        Returns
        -------
        Exported
            With `to_frame`, `table`, `plot` and `write`, and a list of what is `withheld`.

        Examples
        --------
        >>> h = ms.simulate_registry(1000, seed=1)
        >>> ms.cox(h, "age + sex").export(minimum=10).withheld
        ()
        """
        # An export is itself a report, so its module cannot be imported before this one.
        export = importlib.import_module("msengine.results.exported").export
        return export(self, minimum=minimum, rounding=rounding, preset=preset, times=times)

    @property
    def _naming(self) -> Naming:
        return Naming(self._labels)

    def _handed_on(self, variables: Iterable[str]) -> Labels:
        return self._naming.labels

    def _readable(self, frame: pd.DataFrame) -> pd.DataFrame:
        return exponentiated(frame) if self._naming.exponentiated else frame

    def _layout(self, frame: pd.DataFrame, digits: int | None) -> Layout:
        naming = self._naming
        return layout_of(self._readable(frame), naming, self._title, self._remarks(), digits)

    def _remarks(self) -> list[str]:
        """The notes, and what a reader needs besides."""
        common = ", ".join(self._naming.common_values)
        return [*self._notes, *([f"Predicted at {common}."] if common else [])]

    def _preview(self) -> tuple[list[str], pd.DataFrame]:
        """Lines to add to the heading, and some rows of `to_frame()`."""
        frame = self.to_frame()
        if len(frame) <= PREVIEW_ROWS:
            return [], frame
        return [f"The first of the {len(frame):,} rows of to_frame():"], frame[:PREVIEW_ROWS]

    def _printout(self) -> tuple[list[str], pd.DataFrame]:
        lines, frame = self._preview()
        table = named(self._readable(frame), self._naming)
        return [self._title, *self._remarks(), *lines], table

    def __repr__(self) -> str:
        lines, table = self._printout()
        body = table.to_string(index=False, max_rows=PREVIEW_ROWS, float_format="{:.5g}".format)
        return in_ascii("\n".join([*lines, body]))

    def _repr_html_(self) -> str:
        return as_html(*self._printout())


def title_of(report: Report) -> str:
    return report._title


def naming_of(report: Report) -> Naming:
    return report._naming


def readable(report: Report, frame: pd.DataFrame | None = None) -> pd.DataFrame:
    """Its table, or some version of that, on the scale that `naming_of(report).estimate` names.

    A model of hazards gives only its ratios, with a row for each reference level, and with the
    further columns variable, level and is_reference.
    """
    return report._readable(report.to_frame() if frame is None else frame)
