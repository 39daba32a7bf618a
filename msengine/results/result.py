"""The result that every estimator returns."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.graph import Graph, as_list
from msengine.data.naming import Naming
from msengine.data.times import Grid, as_numbers
from msengine.data.wording import check_choice, listed
from msengine.disclosure.cohorts import numbers_at_risk
from msengine.disclosure.origins import origin_of
from msengine.formulas.coding import Coding
from msengine.results.covariances import with_loadings
from msengine.results.curves import Curves, long_table
from msengine.results.inheriting import labelled
from msengine.results.report import PREVIEW_ROWS, Report
from msengine.results.uncertainty import Uncertainty
from msengine.storage.classes import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_AXIS = ("", "")  # for estimates that do not vary over time
_NO_COVARIANCES = (
    "The covariances between these curves were too many to save, so ms.contrast needs them "
    "predicted again from the model."
)

# The parts of saved results that are defined below this layer.
stored("graph")(Graph)
stored("grid")(Grid)
stored("coding")(Coding)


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
        if rows <= PREVIEW_ROWS or not self._axis[0]:
            return super()._preview()
        each = min(max(PREVIEW_ROWS // sum(len(block.labels) for block in self._blocks), 1), 5)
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
