"""A fitted rate model, as users see it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msengine.data.graph import Transitions, as_list
from msengine.data.times import Times
from msengine.data.wording import listed
from msengine.exceptions import warn
from msengine.formulas.coding import Coding
from msengine.hazards.model import HazardModel
from msengine.hazards.rates.coefficients import term_tests
from msengine.hazards.rates.families.accelerated import TIME_RATIO
from msengine.hazards.rates.families.base import HazardFamily
from msengine.hazards.rates.fit import RateFit
from msengine.hazards.rates.hazards import RateHazards
from msengine.hazards.rates.parametric import ParametricFit
from msengine.hazards.rates.prediction import RatePredictor, stay_tasks
from msengine.hazards.rates.record import RateData, RateRecord
from msengine.results.fitted import CoefficientModel, ratio_table
from msengine.results.hypothesis_tests import Tests
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine.storage.classes import stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OVER_TIME = (
    "For the curve of a hazard ratio, use ms.contrast(model.intensities(profiles), "
    "reference={'profile': 0}, kind='ratio')."
)


@stored("rate_model", record=RateRecord)
class RateModel(CoefficientModel[RateRecord, RateData], HazardModel):
    """Rates of the transitions. `ms.poisson` and `ms.parametric` make it; users do not.

    It shows rate or hazard ratios, and `to_frame()` holds their logarithms. Accelerated failure
    time families show time ratios instead.
    """

    def _fits(self) -> list[RateFit]:
        return [fit for fits in self._record.fits for fit in fits]

    @property
    def _ratio(self) -> str:
        if self._record.hazards.name.startswith("excess"):
            return "excess hazard ratio"
        if not (families := self._families()):
            return "rate ratio"
        ratios = {family.ratio for family in families}
        return ratios.pop() if len(ratios) == 1 else "hazard or time ratio"

    def _families(self) -> list[HazardFamily]:
        return [fit.family for fit in self._fits() if isinstance(fit, ParametricFit)]

    @property
    def _row_ratios(self) -> dict[tuple[Any, Any, str], str | None]:
        return {
            (label["from"], label["to"], fit.names[column]): ratio
            for *_, fit, label in self._predictor.fitted()
            for column, ratio in (fit.ratios() if isinstance(fit, ParametricFit) else {}).items()
        }

    @property
    def _other_quantity(self) -> str:
        is_log_rate = all(family.intercept_is_log_rate for family in self._families())
        return super()._other_quantity if is_log_rate else "Coefficient"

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

    def _ratios_called(self, *names: str) -> pd.DataFrame:
        rows = [
            ratios.get(column) in names
            for fitted in self._predictor.fitted()
            for ratios in [fitted.fit.ratios()]
            for column in range(len(fitted.fit.names))
        ]
        return ratio_table(self._record.table[rows])

    def _accelerated(self) -> list[str]:
        """The transitions whose effects are time ratios."""
        fits = [fit for fit in self._record.fits[0] if isinstance(fit, ParametricFit)]
        return [fit.name for fit in fits if fit.family.ratio == TIME_RATIO]

    @labelled
    def hazard_ratios(self) -> pd.DataFrame:
        """The rate ratios of the formula's terms, without the intercept, bands, splines or shape.

        In the Gompertz-Makeham family they multiply the Gompertz part alone. An effect that changes
        with time has no single ratio, nor has any in an accelerated failure time family. Their
        ratios over time are `ms.contrast` of `intensities`, with kind="ratio".

        Returns
        -------
        DataFrame
            The `by` columns, from, to, term, estimate, lower, upper and p_value.
        """
        notes = []
        if accelerated := self._accelerated():
            notes.append(
                f"The effects on {listed(accelerated)} are time ratios, which time_ratios() gives. "
                "Their hazard ratios change with time."
            )
            if self._ratio == TIME_RATIO:
                raise ValueError(f"{notes[0]} {_OVER_TIME}")
        if changing := [term for (*_, term), ratio in self._row_ratios.items() if ratio is None]:
            notes.append(
                f"The table lacks {listed(dict.fromkeys(changing))} where the effect changes with "
                "time."
            )
        warn([*notes, _OVER_TIME] if notes else [])
        return self._ratios_called("rate ratio", "hazard ratio")

    @labelled
    def time_ratios(self) -> pd.DataFrame:
        """The time ratios of the transitions with an accelerated failure time family.

        A ratio of 2 means that the event takes twice as long to come, so it lowers the hazard.

        Returns
        -------
        DataFrame
            The `by` columns, from, to, term, estimate, lower, upper and p_value.

        Examples
        --------
        >>> h = ms.simulate_registry(500, seed=1)
        >>> model = ms.parametric(h, "age", transitions="healthy->ill", family="lognormal")
        >>> model.time_ratios()["term"].tolist()
        ['age']
        """
        if not self._accelerated():
            raise ValueError(
                "Only the families 'lognormal', 'loglogistic' and 'generalized_gamma' have time "
                "ratios. Use hazard_ratios()."
            )
        return self._ratios_called(TIME_RATIO)

    def knots(self) -> pd.DataFrame:
        """The knots of each spline, with those at its boundary.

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
            A scale's name covers its bands and spline. By default all terms of the formula. In a
            Royston-Parmar model, "sex" covers all of its effect, "sex:current_time" its change with
            time, and "current_time" the departure from a Weibull baseline.

        Returns
        -------
        Tests
            The `by` columns, from, to, test, statistic, df and p_value. With sampling weights or
            clusters, or after loading, there is only the Wald test.
        """
        named = None if terms is None else as_list(terms)
        return term_tests(self._predictor, self._handle, self._predictor.fitted(transitions), named)

    @labelled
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
        """Draw the rate or time ratios of the formula's terms, with a panel for each transition.

        Returns
        -------
        Axes
            The first panel.
        """
        from msengine.plotting.forest import draw_forest

        ratios = self._readable(self.to_frame())
        if ratios.empty and self._row_ratios:
            raise ValueError(f"All effects change with time, so there is no forest. {_OVER_TIME}")
        return draw_forest(ratios, self._naming, ax)


def rate_predictor(model: RateModel) -> RatePredictor:
    return model._predictor
