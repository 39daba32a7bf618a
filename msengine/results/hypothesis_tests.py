"""The result of hypothesis tests."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from msengine.data.labels import labels_of, set_labels
from msengine.results.curves import Curves
from msengine.results.report import Report
from msengine.results.result import Result
from msengine.storage.classes import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
