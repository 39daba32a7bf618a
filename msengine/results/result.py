"""The result that every estimator returns."""

import copy
import importlib
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.graph import Graph, as_list
from msengine.data.labels import Labelled, Labels, labels_of, set_labels
from msengine.data.naming import Naming
from msengine.data.times import Grid, as_numbers
from msengine.data.wording import as_html, check_choice, listed
from msengine.disclosure.cohorts import numbers_at_risk
from msengine.disclosure.origins import Origin, origin_of, set_origin
from msengine.formulas.coding import Coding
from msengine.results.covariances import with_loadings
from msengine.results.curves import Curves, long_table
from msengine.results.formatting import exponentiated, layout_of, named
from msengine.results.inheriting import labelled
from msengine.results.layout import Layout
from msengine.results.markup import in_ascii
from msengine.results.table import Table
from msengine.results.uncertainty import Uncertainty
from msengine.storage.archive import save
from msengine.storage.classes import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_AXIS = ("", "")  # for estimates that do not vary over time
_PREVIEW_ROWS = 40
_NO_COVARIANCES = (
    "The covariances between these curves were too many to save, so ms.contrast needs them "
    "predicted again from the model."
)

# The parts of saved results that are defined below this layer.
stored("graph")(Graph)
stored("grid")(Grid)
stored("coding")(Coding)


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
        if len(frame) <= _PREVIEW_ROWS:
            return [], frame
        return [f"The first of the {len(frame):,} rows of to_frame():"], frame[:_PREVIEW_ROWS]

    def _printout(self) -> tuple[list[str], pd.DataFrame]:
        lines, frame = self._preview()
        table = named(self._readable(frame), self._naming)
        return [self._title, *self._remarks(), *lines], table

    def __repr__(self) -> str:
        lines, table = self._printout()
        body = table.to_string(index=False, max_rows=_PREVIEW_ROWS, float_format="{:.5g}".format)
        return in_ascii("\n".join([*lines, body]))

    def _repr_html_(self) -> str:
        return as_html(*self._printout())


@stored("result", private=True)
class Result(Report):
    """Estimates over time, with their uncertainty. Estimators make it; users do not."""

    _order: dict[str, list[Any]] | None = None  # of some labels' values in plots, from `select`

    def __init__(
        self,
        title: str,
        notes: Iterable[str],
        blocks: list[Curves],
        *,
        settings: Uncertainty,
        quantity: str,
        independent: Iterable[str] = (),
        stacked: bool = False,
        axis: tuple[str, str] = ("time", "Time"),  # its column, and its label in plots
    ) -> None:
        super().__init__(title, notes)
        self._blocks = blocks
        self._settings = settings
        self._quantity = quantity
        self._independent = tuple(independent)  # columns whose groups share no subject or cluster
        self._stacked = stacked
        self._axis = axis

    @property
    def _naming(self) -> Naming:
        return Naming(
            labels=self._labels,
            quantity=self._quantity,
            axis_column=self._axis[0],
            axis_name=self._axis[1],
            confidence_level=self._settings.confidence_level,
        )

    @property
    def _has_bands_in_columns(self) -> bool:
        return self._axis == NO_AXIS

    def _to_save(self) -> Any:
        saved = copy.copy(self)
        if (blocks := with_loadings(self._blocks)) is None:
            saved._notes = (*self._notes, _NO_COVARIANCES)
        else:
            saved._blocks = blocks
        return saved

    def to_frame(self) -> pd.DataFrame:
        """A long table, with one row for each curve and time.

        Returns
        -------
        DataFrame
            The `by` columns, then those that apply of profile, s, from, to, term, time, estimate,
            se, lower, upper, band_lower, band_upper and p_value.
        """
        return long_table(self._blocks, self._axis[0])

    @labelled
    def select(self, **labels: Any) -> "Result":
        """Some of the curves, as in select(to_state="dead", sex=["F", "M"]).

        Returns
        -------
        Result
            With the same columns.
        """
        names = {"from_state": "from", "to_state": "to"}
        wanted = {names.get(name, name): as_list(value) for name, value in labels.items()}
        everything = [label for block in self._blocks for label in block.labels]
        for name, values in wanted.items():
            if not (known := list(dict.fromkeys(row[name] for row in everything if name in row))):
                raise ValueError(f"Curves are labelled by {listed(everything[0])}, not {name!r}.")
            if unknown := [value for value in values if value not in known]:
                raise ValueError(f"No curve has {name} = {listed(unknown)}, only {listed(known)}.")
        blocks = []
        for block in self._blocks:
            matches = [all(row.get(n) in v for n, v in wanted.items()) for row in block.labels]
            if any(matches):
                blocks.append(block.only(np.flatnonzero(matches).tolist()))
        if not blocks:
            raise ValueError(f"No curve has all of {labels}.")
        stacked = self._stacked and "to" not in wanted
        chosen = Result(
            self._title,
            self._notes,
            blocks,
            settings=self._settings,
            quantity=self._quantity,
            independent=self._independent,
            stacked=stacked,
            axis=self._axis,
        )
        chosen._order = (self._order or {}) | wanted
        return chosen

    def at_risk(self, times: float | Sequence[float] | None = None) -> pd.DataFrame:
        """How many people are at risk in each state, for curves that are estimated from histories.

        Frequencies count, and sampling weights do not. Someone is at risk at t if start < t <=
        stop, and at the curves' starting time if under observation from then on.

        Parameters
        ----------
        times : number or list, optional
            By default a few round times.

        Returns
        -------
        DataFrame
            The `by` columns, s and from for landmark methods, state, time and at_risk.

        Examples
        --------
        >>> curves = ms.state_occupation(ms.simulate_registry(1000, seed=1))
        >>> curves.at_risk(0)["at_risk"].tolist()
        [1000, 0]
        """
        if (numbers := self._at_risk(times)) is None:
            raise ValueError(
                "Numbers at risk are counted from histories in memory, so predictions, contrasts "
                "and loaded results have none. Ask ms.state_occupation(h) for them."
            )
        return numbers

    def _at_risk(self, times: Any) -> pd.DataFrame | None:
        curves = pd.DataFrame([label for block in self._blocks for label in block.labels])
        end = max(block.times.max(initial=-np.inf) for block in self._blocks)
        asked = None if times is None else as_numbers("times", times)
        return numbers_at_risk(origin_of(self), curves, asked, end)

    def _by_row(self, arrays: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Lay arrays (..., curves, times with inference) out along the rows of the table."""
        rows = []
        parts = []
        offset = 0
        for block, array in zip(self._blocks, arrays, strict=True):
            curves = len(block.labels)
            order = block.order
            if array is not None:
                present = np.flatnonzero(np.isin(order, block.inferred))
                rows.append((offset + order.size * np.arange(curves)[:, None] + present).ravel())
                picked = array[..., np.searchsorted(block.inferred, order[present])]
                parts.append(picked.reshape(*array.shape[:-2], -1))
            offset += curves * order.size
        return np.concatenate(rows), np.concatenate(parts, axis=-1)

    def usable_replicates(self) -> pd.Series:
        """How many bootstrap replicates succeeded.

        Returns
        -------
        Series
            Indexed like the rows of `to_frame()`.
        """
        contents_of(self).require_bootstrap()
        rows, counts = self._by_row([block.usable for block in self._blocks])
        return pd.Series(counts, index=rows, name="usable_replicates")

    def replicates(self) -> pd.DataFrame:
        """The bootstrap's estimates.

        Returns
        -------
        DataFrame
            One row per replicate, and one column per row of `to_frame()`.
        """
        contents_of(self).require_replicates()
        rows, values = self._by_row([block.replicates for block in self._blocks])
        return pd.DataFrame(values, columns=rows)

    def plot(
        self,
        ax: Any = None,
        *,
        kind: Literal["curves", "stacked"] | None = None,
        at_risk: bool | Sequence[float] | None = None,
    ) -> "Axes":
        """Draw curves with their limits and bands, or stacked probabilities.

        Coefficients on a log, logit or cloglog link are drawn as ratios. Estimates at a single
        time are drawn in rows, with their numbers. Curves, stacks and panels follow the order of
        the lists given to `select`.

        Parameters
        ----------
        ax : Axes or list, optional
            One for everything, or one for each panel. By default a figure is made, with a panel
            for each term or starting state.
        kind : {"curves", "stacked"}, optional
            By default the one that suits the result.
        at_risk : bool or list, optional
            Whether the numbers at risk stand beneath, or at which times. By default they do if
            the result has them and they take about ten rows at most.

        Returns
        -------
        Axes
            The first panel.

        Examples
        --------
        >>> curves = ms.state_occupation(ms.simulate_registry(1000, seed=1), by="sex")
        >>> curves.select(to_state="dead").plot(at_risk=[0, 5, 10]).get_ylabel()
        'Probability'
        """
        from msengine.plotting.at_risk import AtRiskRequest
        from msengine.plotting.curves import draw, lines_of, reference_in
        from msengine.plotting.forest import draw_points, fits_in_rows

        check_choice("kind", kind, ("curves", "stacked", None))
        naming = self._naming
        lines = lines_of(self._blocks, naming, self._order)
        against = reference_in(self._title)
        by_default = ax is None and kind is None and (at_risk is None or at_risk is False)
        if not self._axis[0] or (by_default and fits_in_rows(lines)):
            return draw_points(lines, naming, ax, against)
        if kind == "stacked" and "term" in lines[0].label:
            raise ValueError("Only states can be stacked. Use kind='curves'.")
        stacked = None if kind is None and self._stacked else kind == "stacked"
        request = AtRiskRequest(self._at_risk, at_risk)
        return draw(lines, naming, ax, stacked=stacked, at_risk=request, note=against)

    def _preview(self) -> tuple[list[str], pd.DataFrame]:
        rows = sum(len(block.labels) * block.order.size for block in self._blocks)
        if rows <= _PREVIEW_ROWS or not self._axis[0]:
            return super()._preview()
        each = min(max(_PREVIEW_ROWS // sum(len(block.labels) for block in self._blocks), 1), 5)
        blocks = []
        for block in self._blocks:
            order = block.order if block.inferred_at is None else block.inferred_at
            picks = np.unique(order.size * np.arange(1, each + 1) // (each + 1))
            blocks.append(replace(block, shown=order[picks[picks < order.size]]))
        return [f"Some of the {rows:,} rows of to_frame():"], long_table(blocks, self._axis[0])


class Contents(NamedTuple):
    """What a result holds, for the functions that make other results from it."""

    title: str
    blocks: list[Curves]
    settings: Uncertainty
    independent: tuple[str, ...]
    axis: tuple[str, str]
    quantity: str
    stacked: bool  # Its plot stacks the states by default.

    def require_bootstrap(self) -> None:
        if all(block.usable is None for block in self.blocks):
            raise ValueError("This result has no replicates. Pass bootstrap=ms.Bootstrap().")

    def require_replicates(self) -> None:
        self.require_bootstrap()
        if any(block.usable is not None and block.replicates is None for block in self.blocks):
            raise ValueError("The replicates were too many to keep. Ask for fewer times.")


def contents_of(result: Result) -> Contents:
    return Contents(
        title=result._title,
        blocks=result._blocks,
        settings=result._settings,
        independent=result._independent,
        axis=result._axis,
        quantity=result._quantity,
        stacked=result._stacked,
    )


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


def table_of(report: Report, frame: pd.DataFrame, digits: int | None = None) -> Table:
    """As `report.table()`, from some version of `report.to_frame()`."""
    return Table(report._layout(frame, digits))


@stored("tests", private=True)
class Tests(Report):
    """The outcomes of hypothesis tests. Estimators make it; users do not."""

    __test__ = False  # Not one of pytest's.
    _effect = "Log hazard ratio"
    _smooths: list[Curves] | None = None

    def __init__(
        self,
        title: str,
        notes: Iterable[str],
        table: pd.DataFrame,
        details: Result | pd.DataFrame,
        *,
        effect: str = _effect,  # what the estimates in a table of details, or the smooths, are
        smooths: list[Curves] | None = None,  # the coefficients over time, for a plot
    ) -> None:
        super().__init__(title, notes)
        self._table = table
        self._details = details
        self._effect = effect
        self._smooths = smooths

    def to_frame(self) -> pd.DataFrame:
        """One row per test.

        Returns
        -------
        DataFrame
            The columns that say what is tested, then statistic, df where it applies, and p_value.
        """
        return self._table.copy()

    def details(self) -> pd.DataFrame:
        """What the tests are computed from.

        Returns
        -------
        DataFrame
            The columns that say what is tested, then curves over time, estimates or statistics.
        """
        return (
            self._details.to_frame() if isinstance(self._details, Result) else self._details.copy()
        )

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the details, or for tests of proportionality the smoothed Schoenfeld residuals.

        Returns
        -------
        Axes
            The first panel.
        """
        from msengine.plotting.forest import draw_effects
        from msengine.plotting.proportionality import draw_smooths
        from msengine.plotting.tables import bars

        if isinstance(self._details, Result):
            curves = copy.copy(self._details)
            set_labels(curves, labels_of(curves).updated(self._labels))
            return curves.plot(ax)
        naming = replace(self._naming, quantity=self._effect)
        if self._smooths:
            return draw_smooths(self._smooths, self._table, naming, ax)
        if "estimate" in self._details:
            return draw_effects(self._details, naming, ax)
        return bars(self._details, self._naming, ax)
