"""A result as it may leave a secure server: a new object, made of cleared values alone."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from msengine.data.labels import Labels, labels_of
from msengine.data.naming import Naming
from msengine.data.scales import as_breaks
from msengine.data.wording import check_choice
from msengine.disclosure.clearing import Clearance, clearance_of
from msengine.disclosure.origins import Origin, origin_of
from msengine.disclosure.rules import Rules
from msengine.disclosure.sheets import SHEET, SHEET_COLUMNS, Verdict, sheet_row
from msengine.io.atomic import named_output
from msengine.io.writing import write_csv
from msengine.results.layout import Layout
from msengine.results.redrawn import Redraw, redrawing
from msengine.results.report import Report, naming_of
from msengine.results.result import Result, contents_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATTED = ("html", "tex", "md", "xlsx", "docx")


class Exported(Report):
    """The values of a result that pass the rules of an export. `export()` makes it; users do not.

    It has no way back to the result or its data, and its table and plot show the same values.
    """

    def __init__(
        self, clearance: Clearance, rules: Rules, notes: list[str], naming: Naming, redraw: Redraw
    ) -> None:
        self._cleared = clearance.cleared
        whole = ["It is withheld whole."] if self._cleared.frame.empty else []
        super().__init__(clearance.title, [*notes, str(rules), *whole, *self._cleared.withheld])
        self._rule = f"{rules} {clearance.rule}"
        self._labels = naming.labels
        self._given_naming = naming
        self._redraw = redraw

    @property
    def withheld(self) -> tuple[str, ...]:
        """What is not shown, and why."""
        return tuple(self._cleared.withheld)

    @property
    def _verdict(self) -> Verdict:
        return Verdict(not self._cleared.frame.empty, self._rule, list(self.withheld))

    @property
    def _naming(self) -> Naming:
        return replace(self._given_naming, labels=self._labels)

    @property
    def _view(self) -> Any:
        return self._redraw(self._title, self._notes, self._cleared, self._naming)

    def _readable(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame if frame.empty else self._view._readable(frame)

    def _layout(self, frame: pd.DataFrame, digits: int | None) -> Layout:
        layout: Layout = self._view._layout(frame, digits)
        return layout

    def __repr__(self) -> str:
        if self._cleared.frame.empty:
            return "\n".join(filter(None, [self._title, *self._notes]))
        return repr(self._view)

    def _repr_html_(self) -> str:
        return self.table().to_html()

    def to_frame(self) -> pd.DataFrame:
        """The cleared rows, with missing values where a number is withheld.

        Returns
        -------
        DataFrame
            With the result's columns that have a rule. It is empty if all is withheld.
        """
        return self._cleared.frame.copy()

    def at_risk(self) -> pd.DataFrame:
        """The numbers at risk that may be shown, which `plot` puts beneath the curves.

        Returns
        -------
        DataFrame
            As `Result.at_risk`. It is empty if there are none.
        """
        numbers = self._cleared.at_risk
        return pd.DataFrame() if numbers is None else numbers.copy()

    def plot(self, ax: Any = None, **options: Any) -> "Axes":
        """Draw the cleared values, with the options of the result's own plot.

        Returns
        -------
        Axes
            The first panel.
        """
        if not hasattr(view := self._view, "plot"):
            raise ValueError(" ".join(["There is nothing to draw.", *self.withheld]))
        panel: Axes = view.plot(ax, **options)
        return panel

    def save(self, path: str | os.PathLike[str]) -> None:
        """An export holds no saved result. Use `write`."""
        raise ValueError("An output checker cannot read a saved result. Use write(folder, name).")

    def write(
        self, folder: str | os.PathLike[str], name: str, *, formatted: str | None = None
    ) -> None:
        """Write its table, its plot if it has one, and a sheet for the output checker.

        Parameters
        ----------
        folder : path
            It is made if need be.
        name : str
            The files are name.csv, name.png, name.at-risk.csv and name.checker-sheet.csv.
        formatted : {"html", "tex", "md", "xlsx", "docx"}, optional
            Also write `table()` in this form, and list it on the sheet.

        Examples
        --------
        >>> curves = ms.state_occupation(ms.simulate_registry(1000, seed=1))
        >>> curves.export(minimum=5).write("export", "occupation")
        """
        from msengine.plotting.figures import save_plot

        if not isinstance(name, str) or not name or Path(name).name != name:
            raise ValueError(f"name must be the start of a file's name, not {name!r}.")
        check_choice("formatted", formatted, (*_FORMATTED, None))
        (folder := Path(folder).expanduser()).mkdir(parents=True, exist_ok=True)
        files = {ending: folder / f"{name}.{ending}" for ending in ("csv", "at-risk.csv", "png")}
        sheet = folder / f"{name}.{SHEET}"
        earlier = sheet.read_text(encoding="utf-8") if sheet.exists() else ""
        for ending in _FORMATTED:  # A document that no export wrote is left alone.
            if ending == formatted or f"{name}.{ending}" in earlier:
                files[ending] = folder / f"{name}.{ending}"
        for file in files.values():  # An earlier one may have passed weaker rules.
            file.unlink(missing_ok=True)
        for ending, table in (("csv", self.to_frame()), ("at-risk.csv", self.at_risk())):
            if len(table):
                _write_table(table, files[ending])
        if formatted is not None and len(self._cleared.frame):
            self.table().write(files[formatted])
        try:
            save_plot(self.plot, files["png"])
        except ValueError:  # There is nothing to draw, or too much.
            files["png"].unlink(missing_ok=True)
        written = [file.name for file in files.values() if file.exists()]
        _write_table(sheet_of(self, written or [files["csv"].name]), sheet)


def _write_table(table: pd.DataFrame, file: Path) -> None:
    with named_output(file) as stream:
        write_csv([table], stream, table.columns)


def verdict_of(exported: Exported) -> Verdict:
    return exported._verdict


def sheet_of(exported: Exported, files: list[str]) -> pd.DataFrame:
    return pd.DataFrame([sheet_row(f, [exported._verdict]) for f in files], columns=SHEET_COLUMNS)


def _cleared_labels(labels: Labels, clearance: Clearance) -> Labels:
    """The user's own words, and of what was learned from the data only what the table shows."""
    frame = clearance.cleared.frame
    terms = " ".join(map(str, frame["term"].unique())) if "term" in frame else ""
    compared = {name for name in labels.factors if f"{name}[" in terms}
    references = {name: level for name, level in labels.references.items() if name in compared}
    factors = {
        name: [
            level
            for level in levels
            if f"{level}]" in terms or (name in references and level == references[name])
        ]
        for name, levels in labels.factors.items()
    }
    names = clearance.profiles
    profiles = {names[old]: values for old, values in labels.profiles.items() if old in names}
    bands = labels.bands if len(frame) else {}
    return replace(labels, factors=factors, references=references, bands=bands, profiles=profiles)


def exported(made: Any, rules: Rules, times: Any = None, origin: Origin | None = None) -> Exported:
    """`origin` is for a table whose function does not note its own."""
    origin = origin or origin_of(made)
    clearance = clearance_of(made, rules, times, origin)
    if isinstance(made, Report):
        naming = naming_of(made)
    elif origin is not None and isinstance(origin.source, Report):
        naming = naming_of(origin.source)
        naming = replace(naming, quantity=naming.quantity.removeprefix("Log "))
    else:
        breaks = as_breaks("breaks", origin and origin.options.get("breaks"))
        bands = Labels(bands={scale: at.tolist() for scale, at in breaks.items()})
        naming = Naming(labels_of(origin and origin.source).updated(bands))
    naming = replace(naming, labels=_cleared_labels(naming.labels, clearance))
    frame = clearance.cleared.frame
    has_errors = isinstance(made, Result) and "se" in frame
    notes = contents_of(made).settings.describe() if has_errors else []
    return Exported(clearance, rules, notes, naming, redrawing(made, frame))


def export(
    result: Report | pd.DataFrame,
    *,
    minimum: int | None = None,
    rounding: int | None = None,
    preset: str | None = None,
    times: float | Sequence[float] | None = None,
) -> Exported:
    """Clear a result for release from a secure server. This is `result.export()` as a function.

    Parameters
    ----------
    result : result, model or DataFrame
        A DataFrame must come straight from its function or method, such as `person_time`,
        `hazard_ratios`, `summary` or `balance`. Any other is withheld whole.
    minimum, rounding, preset, times : optional
        As for `Result.export`.

    Returns
    -------
    Exported
        What may be shown, with a list of what is `withheld`.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> ms.export(ms.person_time(h), preset="opensafely").to_frame()["events"].tolist()
    [510.0, 220.0, 405.0]
    """
    if not isinstance(result, Report | pd.DataFrame):
        raise ValueError(
            f"Results, models and their tables can be exported, not a {type(result).__name__}."
        )
    return exported(result, Rules.of(minimum, rounding, preset), times)
