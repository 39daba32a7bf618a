"""A fitted Fine-Gray model, as users see it."""

from collections.abc import Hashable, Sequence
from typing import overload

import pandas as pd

from msengine.data.graph import as_list
from msengine.data.times import Times
from msengine.hazards.cox.model import CoxRecord, ProportionalModel
from msengine.hazards.cox.proportionality import TimeTransform, proportionality_tests
from msengine.hazards.cox.ratios import RatioRequest, ratio_curves
from msengine.hazards.cox.term_tests import tests_of_terms
from msengine.hazards.fine_gray.first_entry import MODELLED
from msengine.hazards.fine_gray.handle import FineGrayData
from msengine.hazards.fine_gray.prediction import FineGrayPredictor, incidence_tasks
from msengine.hazards.fine_gray.standardising import (
    checked_beginning,
    checked_quantity,
    standardised_incidence,
)
from msengine.hazards.standardising.scenarios import Values
from msengine.hazards.standardising.standardise import WhoIsAveraged
from msengine.hazards.tasks import OccupationOptions, Step
from msengine.nonparametric.state_quantity import Quantity, StateValues
from msengine.results.fitted import ratio_table
from msengine.results.hypothesis_tests import Tests
from msengine.results.inheriting import labelled
from msengine.results.report import title_of
from msengine.results.result import Result
from msengine.storage.classes import stored


@stored("fine_gray_model", record=CoxRecord)
class FineGrayModel(ProportionalModel[FineGrayData]):
    """A model of the cumulative incidence of one state. `ms.fine_gray` makes it; users do not.

    It shows subdistribution hazard ratios, and `to_frame()` holds their logs.
    """

    _predictor_type = FineGrayPredictor

    @property
    def _ratio(self) -> str:
        return "subdistribution hazard ratio"

    @labelled
    def summary(self) -> pd.DataFrame:
        """How the subjects' follow-up ends, and the log pseudo-likelihood at zero and at its top.

        The difference between the two is no chi-square statistic. Use `test`.

        Returns
        -------
        DataFrame
            The `by` columns, from, to, events, competing, censored, loglik_null and loglik.
        """
        return self._record.summary.copy()

    @labelled
    def test(self, terms: str | Sequence[str] | None = None) -> Tests:
        """The Wald test that these terms, or all, have no effect.

        Returns
        -------
        Tests
            The `by` columns, from, to, test, statistic, df and p_value. `details()` has the
            effects that were tested.
        """
        tests = tests_of_terms(self._data, as_list(terms) or None, [MODELLED])
        return Tests(
            title_of(tests), [], tests.to_frame(), tests.details(), effect=self._naming.quantity
        )

    @labelled
    def test_proportionality(self, transform: TimeTransform = "rank") -> Tests:
        """Score tests that an effect changes with g(t), for each column and for "(all)".

        Parameters
        ----------
        transform : {"rank", "identity", "log", "km"}
            The function g, as for a Cox model.

        Returns
        -------
        Tests
            The `by` columns, from, to, term, statistic, df and p_value.
        """
        return proportionality_tests(self._data, transform, self._naming.quantity)

    @overload
    def hazard_ratios(self) -> pd.DataFrame: ...

    @overload
    def hazard_ratios(
        self,
        variable: str,
        *,
        reference: float,
        values: Sequence[float] | None = None,
        at: pd.DataFrame | None = None,
    ) -> Result: ...

    @labelled
    def hazard_ratios(
        self,
        variable: str | None = None,
        *,
        reference: float | None = None,
        values: Sequence[float] | None = None,
        at: pd.DataFrame | None = None,
    ) -> pd.DataFrame | Result:
        """The subdistribution hazard ratio of each term; or those of one covariate, as a curve.

        The options of a curve are those of `CoxModel.hazard_ratios`.

        Returns
        -------
        DataFrame or Result
            Without a variable, a DataFrame of the `by` columns, from, to, term, estimate, lower,
            upper and p_value. With one, a Result that also has value and se.
        """
        if variable is None and reference is None and values is None and at is None:
            return ratio_table(self._record.table)
        if variable is None or reference is None:
            raise ValueError(
                "A curve needs its covariate and the value at which the ratio is 1, as in "
                "hazard_ratios('age', reference=60)."
            )
        request = RatioRequest(variable, reference, values, at, variance="model")
        replicates = self._record.beta_replicates
        return ratio_curves(
            self._predictor.record, self._covariates, replicates, request, self._ratio.capitalize()
        )

    @labelled
    def predict(
        self, newdata: pd.DataFrame, *, times: Times = None, extend: bool = False
    ) -> Result:
        """The probability of having entered the state, for each row of `newdata`.

        Parameters
        ----------
        times : float or list, optional
            By default every event time.
        extend : bool
            Carry the last estimate past the follow-up of a profile's stratum, where it is
            otherwise missing.

        Returns
        -------
        Result
            The `by` columns, profile, s, from, to, time, estimate, se, lower and upper; and
            band_lower and band_upper after a bootstrap. `ms.contrast` compares its profiles.
        """
        profiles = self._predictor.profiles(newdata)
        tasks = incidence_tasks(profiles, times)
        return self._predictor.answer("Cumulative incidence", profiles, tasks, extend=extend)

    @labelled
    def standardize(
        self,
        values: Values,
        *,
        times: Times = None,
        s: float | None = None,
        from_state: Hashable = None,
        step: Step = "exponential",
        quantity: Quantity = "probability",
        discount: float = 0.0,
        state_values: StateValues = None,
        among: str | None = None,
        population: pd.DataFrame | None = None,
        population_weights: str | None = None,
        extend: bool = False,
    ) -> Result:
        """The mean cumulative incidence in a population, had everyone had the given values.

        The population is everyone who is followed when follow-up begins. Errors allow for the fit,
        its weights, and the sampling of those subjects.

        Parameters
        ----------
        values : dict
            The values of one or more covariates, as in {"treated": [0, 1]}.
        s, from_state : optional
            They can only be those of the fit, which is the default.
        quantity : {"probability", "time_in_state"}
            The cumulative incidence, or the area under it. That is the mean time since the first
            entry, which for a cause of death is the time lost to it.
        discount, state_values : optional
            As for `ms.time_in_state`. Only the state that is modelled can have a value.

        Other options are as for `CoxModel.standardize`.

        Returns
        -------
        Result
            The columns of `predict`, with the given covariates in place of profile.

        Examples
        --------
        >>> h = ms.simulate_registry(1000, seed=1)
        >>> model = ms.fine_gray(h, "smoker + age", transition="healthy->ill")
        >>> model.standardize({"smoker": [0, 1]}, times=[5]).to_frame()["smoker"].tolist()
        [0, 1]
        """
        predictor = self._predictor
        begin = checked_beginning(predictor, s)
        asked = checked_quantity(predictor, quantity, discount, state_values)
        options = OccupationOptions(
            begin, times, from_state, step, hazard_factors={}, entered=None, quantity=asked
        )
        who = WhoIsAveraged(among, population, population_weights)
        return standardised_incidence(predictor, values, options, who, extend=extend)
