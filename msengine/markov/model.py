"""A fitted panel model, as users see it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from msengine.data.graph import Transitions, as_list
from msengine.formulas.coding import Coding
from msengine.formulas.terms import INTERCEPT
from msengine.markov.group_fit import PanelGroupFit
from msengine.markov.log_linear import MORTALITY_RATIO
from msengine.markov.population import PopulationPredictions
from msengine.markov.predictor import MarkovPredictor
from msengine.markov.record import PanelRecord
from msengine.markov.term_tests import term_tests
from msengine.results.fitted import CoefficientModel, ratio_table
from msengine.results.hypothesis_tests import Tests
from msengine.results.inheriting import labelled
from msengine.storage.classes import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored(
    "panel_model",
    record=PanelRecord,
    attributes={"model": "intensities", "sets": "groups", "birth": "birth_column"},
)
class PanelModel(CoefficientModel[PanelRecord, list[PanelGroupFit]], PopulationPredictions):
    """Intensities fitted to visits. `ms.panel` makes it; users do not.

    It shows hazard ratios, and `to_frame()` holds the coefficients of the log intensities.
    """

    @property
    def _codings(self) -> list[Coding]:
        return list(self._record.intensities.codings.values())

    @property
    def _inputs(self) -> set[str]:
        return super()._inputs | {self._record.birth_column}

    @property
    def _confidence_level(self) -> float:
        return self._record.settings.confidence_level

    def _ratio_terms(self) -> set[str]:
        return set(self._log_ratios()["term"])

    @property
    def _predictor(self) -> MarkovPredictor:
        record = self._record
        return MarkovPredictor(
            intensities=record.intensities,
            groups=record.groups,
            settings=record.settings,
            birth_column=record.birth_column,
            share_units=record.share_units,
        )

    def _log_ratios(self) -> pd.DataFrame:
        table = self._record.table
        return table[table["term"] != INTERCEPT]

    @labelled
    def hazard_ratios(self) -> pd.DataFrame:
        """The exponentials of the coefficients and their limits, without the intercepts.

        Returns
        -------
        DataFrame
            The `by` columns, from, to, term, estimate, lower, upper and p_value.
        """
        table = ratio_table(self._log_ratios())
        return table.assign(term=table["term"].replace(MORTALITY_RATIO, "mortality_ratio"))

    @labelled
    def summary(self) -> pd.DataFrame:
        """How well each group's model fits. Sampling weights count at a mean of 1.

        Returns
        -------
        DataFrame
            The `by` columns, parameters, loglik and aic.
        """
        return self._record.summary.copy()

    @labelled
    def test(
        self, terms: str | Sequence[str] | None = None, *, transitions: Transitions = None
    ) -> Tests:
        """Wald and likelihood-ratio tests of these terms, or of all covariates, on each transition.

        "time" and "period" name the bands, and "mortality_ratio" the ratio to a life table. A
        shared term is tested on all its transitions at once. With sampling weights or clusters,
        or after loading, there are only Wald tests.

        Returns
        -------
        Tests
            The `by` columns, from, to, test, statistic, df and p_value.
        """
        pairs = self._record.intensities.graph.direct(transitions)
        return term_tests(self._record, self._handle, as_list(terms), pairs)

    def observed_expected(self, breaks: Sequence[float] | None = None) -> pd.DataFrame:
        """How many visits in each band of time found each state, and how many the model expects.

        Expectations start from the state last known, and allow for who could have been seen.
        Visits that find or follow a set of states are not counted. By default there are five bands.
        Sampling weights count at a mean of 1.

        Returns
        -------
        DataFrame
            The `by` columns, start, stop, state, observed and expected.
        """
        return pd.concat([fit.observed_expected(breaks) for fit in self._data], ignore_index=True)

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the hazard ratios, with a panel for each transition.

        Returns
        -------
        Axes
            The first panel.
        """
        from msengine.plotting.forest import draw_forest

        table = self._readable(self.to_frame())
        if table.empty:
            raise ValueError("There are no ratios to draw. Plot predict(...) or intensities(...).")
        return draw_forest(table, self._naming, ax)
