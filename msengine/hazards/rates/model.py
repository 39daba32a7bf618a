"""A fitted rate model, as users see it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msengine.data.graph import Transitions, as_list
from msengine.data.times import Times
from msengine.formulas.coding import Coding
from msengine.hazards.model import HazardModel
from msengine.hazards.rates.coefficients import term_tests
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.hazards import RateHazards
from msengine.hazards.rates.poisson import PoissonFit
from msengine.hazards.rates.prediction import RatePredictor, stay_tasks
from msengine.hazards.rates.record import RateData, RateRecord
from msengine.results.fitted import CoefficientModel, ratio_table
from msengine.results.inheriting import labelled
from msengine.results.result import Result, Tests
from msengine.storage.classes import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@stored("rate_model", record=RateRecord)
class RateModel(CoefficientModel[RateRecord, RateData], HazardModel):
    """Rates of the transitions. `ms.poisson` and `ms.parametric` make it; users do not.

    It shows rate or hazard ratios, and `to_frame()` holds the coefficients of the log rate.
    """

    def _fits(self) -> list[RateFit]:
        return [fit for fits in self._record.fits for fit in fits]

    @property
    def _ratio(self) -> str:
        if self._record.hazards.name.startswith("excess"):
            return "excess hazard ratio"
        return "rate ratio" if isinstance(self._fits()[0], PoissonFit) else "hazard ratio"

    @property
    def _codings(self) -> list[Coding]:
        return [fit.design.coding for fit in self._fits()]

    @property
    def _inputs(self) -> set[str]:
        return super()._inputs.union(*(fit.scales for fit in self._fits()))

    @property
    def _confidence_level(self) -> float:
        return self._record.hazards.context.settings.confidence_level

    @cached_property
    def _predictor(self) -> RatePredictor:
        return RatePredictor(self._record, self._handle)

    def _to_save(self) -> RateRecord:
        predictor = self._predictor
        return replace(
            self._record, hazards=predictor.record_to_save(), sandwiches=predictor.sandwiches
        )

    @labelled
    def summary(self) -> pd.DataFrame:
        """The fit of each transition. Pooled transitions show their joint fit.

        Returns
        -------
        DataFrame
            The `by` columns, from, to, events, person_time, loglik and aic. Poisson models add
            records, null_deviance, deviance and df_residual, which depend on how follow-up was
            split.
        """
        return self._record.summary.copy()

    def _effects(self) -> pd.DataFrame:
        """The rows of the table for the formula's terms, without the intercept."""
        is_effect = [
            column in fitted.fit.effects
            for fitted in self._predictor.fitted()
            for column in range(len(fitted.fit.names))
        ]
        return self._record.table[is_effect]

    @labelled
    def hazard_ratios(self) -> pd.DataFrame:
        """The rate ratios of the formula's terms, without the intercept, bands, splines or shape.

        In the Gompertz-Makeham family they multiply the Gompertz part alone.

        Returns
        -------
        DataFrame
            The `by` columns, from, to, term, estimate, lower, upper and p_value.
        """
        return ratio_table(self._effects())

    def knots(self) -> pd.DataFrame:
        """The knots of each spline.

        Returns
        -------
        DataFrame
            The `by` columns, from, to, scale and knot.
        """
        rows = [
            fitted.label | {"scale": scale, "knot": knot}
            for fitted in self._predictor.fitted()
            for scale, knots in fitted.fit.knots().items()
            for knot in knots.tolist()
        ]
        by = self._predictor.context.groups[0].labels
        return pd.DataFrame(rows, columns=[*by, "from", "to", "scale", "knot"])

    @labelled
    def test(
        self, terms: str | Sequence[str] | None = None, *, transitions: Transitions = None
    ) -> Tests:
        """Wald and likelihood-ratio tests that some terms are all 0.

        Parameters
        ----------
        terms : str or list, optional
            A scale's name covers its bands and spline. By default all terms of the formula.

        Returns
        -------
        Tests
            The `by` columns, from, to, test, statistic, df and p_value. With sampling weights or
            clusters, or after loading, there is only the Wald test.
        """
        named = None if terms is None else as_list(terms)
        return term_tests(self._predictor, self._handle, self._predictor.fitted(transitions), named)

    def rates(self, newdata: pd.DataFrame, *, transitions: Transitions = None) -> pd.DataFrame:
        """The rate of each transition at each row of `newdata`, which gives covariates and scales.

        Returns
        -------
        DataFrame
            The `by` columns, profile, from, to, estimate, se, lower and upper. Limits are on the
            log scale, and come from the model's bootstrap if it has one.
        """
        return self._predictor.rate_table(newdata, transitions)

    @labelled
    def intensities(
        self,
        newdata: pd.DataFrame,
        *,
        times: Times = None,
        transitions: Transitions = None,
        s: float = 0,
        extend: bool = False,
    ) -> Result:
        """Each transition's rate over time, in a stay that begins at s, for each row of `newdata`.

        Parameters
        ----------
        newdata : DataFrame
            The covariates, and the readings of the scales at s. They all advance with time.
        times : list, optional
            On the histories' own time. By default 20, evenly spread to the end of follow-up.
        extend : bool
            Go on past the end of follow-up, where estimates are otherwise missing.

        Returns
        -------
        Result
            The `by` columns, profile, from, to, time, estimate, se, lower and upper; and
            band_lower and band_upper after a bootstrap.
        """
        predictor = self._predictor
        profiles = predictor.profiles(newdata)
        pairs = predictor.chosen(transitions)
        tasks = stay_tasks(profiles, RateHazards.intensity, pairs, s=s, times=times)
        with np.errstate(invalid="ignore"):  # A Weibull rate may be infinite at 0.
            return predictor.answer("Intensity", profiles, tasks, extend=extend)

    @labelled
    def cumulative_hazards(
        self,
        newdata: pd.DataFrame,
        *,
        times: Times = None,
        transitions: Transitions = None,
        s: float = 0,
        extend: bool = False,
    ) -> Result:
        """The integral over (s, t] of each transition's rate. Options are as for `intensities`.

        Returns
        -------
        Result
            With the columns of `intensities`.
        """
        predictor = self._predictor
        profiles = predictor.profiles(newdata)
        pairs = predictor.chosen(transitions)
        tasks = stay_tasks(profiles, RateHazards.cumulative, pairs, s=s, times=times)
        return predictor.answer("Cumulative hazard", profiles, tasks, extend=extend)

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the rate ratios of the formula's terms, with a panel for each transition.

        Returns
        -------
        Axes
            The first panel.
        """
        from msengine.plotting.forest import draw_forest

        return draw_forest(self._readable(self.to_frame()), self._naming, ax)


def rate_predictor(model: RateModel) -> RatePredictor:
    return model._predictor
