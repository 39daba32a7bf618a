"""The accuracy of predictions, as users see it."""

import copy
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from msengine.data.wording import check_choice
from msengine.inference.analysis import Analysis
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.result import Result, contents_of
from msengine.storage.classes import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored("calibration", private=True)
class Calibration(Result):
    """Observed against predicted probabilities. `Accuracy.calibration` makes it; users do not."""

    @labelled
    def select(self, **labels: Any) -> "Calibration":
        """Some of the curves, as in select(time=5).

        Returns
        -------
        Calibration
            With the same columns.
        """
        chosen = copy.copy(self)
        chosen._blocks = contents_of(super().select(**labels)).blocks
        return chosen

    def plot(  # type: ignore[override]
        self, ax: Any = None, *, kind: Literal["curves", "stacked"] | None = None
    ) -> "Axes":
        """Draw each group's observed probability and its limits, with the line of agreement.

        Returns
        -------
        Axes
            The first panel. There is one for each time, with the models together.
        """
        from msengine.plotting.accuracy import draw_calibration

        check_choice("kind", kind, ("curves", None))
        return draw_calibration(self.to_frame(), self._naming, ax)


@stored("accuracy", private=True)
class Accuracy(Result):
    """Measures of how well predictions hold. `ms.accuracy` makes it; users do not."""

    def __init__(
        self, analysis: Analysis, blocks: list[Curves], curves: list[Curves], summary: pd.DataFrame
    ) -> None:
        title, notes = analysis.describe("Accuracy of predicted probabilities")
        super().__init__(title, notes, blocks, quantity="Estimate", **analysis.provenance)
        self._summary = summary
        self._calibration = None
        if curves:
            self._calibration = Calibration(
                title.replace("Accuracy", "Calibration", 1),
                notes,
                curves,
                quantity="Observed probability",
                axis=("predicted", "Predicted probability"),
                **analysis.provenance,
            )

    @labelled
    def calibration(self) -> Calibration:
        """The observed probability in groups of equal size, from low to high predictions.

        Returns
        -------
        Calibration
            The `by` columns, model if there are several, s, from, to and time. Then predicted,
            which is a group's mean prediction; estimate, se, lower and upper, of its observed
            probability; and subjects. After a bootstrap, a band covers all groups of a curve.
        """
        if self._calibration is None:
            raise ValueError(
                "There is no calibration curve: it was not among measures=, or the predictions "
                "are missing at every time."
            )
        return self._calibration

    @labelled
    def summary(self) -> pd.DataFrame:
        """How many subjects the measures rest on, with frequencies and without sampling weights.

        Returns
        -------
        DataFrame
            The `by` columns, s, from, to, time and subjects. At that time, each subject is one of
            the cases, who have the outcome; the controls, who do not; or the censored.
        """
        return self._summary.copy()

    def plot(  # type: ignore[override]
        self, ax: Any = None, *, kind: Literal["curves", "stacked", "calibration"] | None = None
    ) -> "Axes":
        """Draw the measures over time with a panel for each, or the calibration curves.

        Returns
        -------
        Axes
            The first panel.
        """
        from msengine.plotting.accuracy import draw_measures

        check_choice("kind", kind, ("curves", "calibration", None))
        if kind == "calibration":
            return self.calibration().plot(ax)
        return draw_measures(self.to_frame(), self._naming, ax)
