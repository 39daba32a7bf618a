"""The methods by which users predict from any hazard model."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from msengine.data.graph import Transitions
from msengine.data.times import Times
from msengine.data.wording import either
from msengine.hazards.prediction import Predictor
from msengine.hazards.standardising.scenarios import Values
from msengine.hazards.standardising.standardise import WhoIsAveraged, standardise
from msengine.hazards.tasks import (
    HazardFactors,
    OccupationOptions,
    Step,
    cumulative_tasks,
    occupation_tasks,
)
from msengine.nonparametric.probabilities import States
from msengine.nonparametric.state_quantity import Quantity, StateQuantity, StateValues
from msengine.results.inheriting import labelled
from msengine.results.result import Result


class HazardModel:
    """A mixin for a model that has a `Predictor`."""

    @property
    def _predictor(self) -> Predictor[Any]:
        raise NotImplementedError

    @labelled
    def predict(
        self,
        newdata: pd.DataFrame,
        *,
        s: float | Sequence[float] = 0,
        times: Times = None,
        from_state: States = None,
        step: Step = "exponential",
        hazard_factors: HazardFactors | None = None,
        scale: HazardFactors | None = None,
        entered: float | None = None,
        extend: bool = False,
    ) -> Result:
        """P(s, t | x) for each row of `newdata`, whose label goes in the column `profile`.

        Parameters
        ----------
        s : float or list
            The times to predict from. Each is reported with the `times` from it on.
        step : {"exponential", "product"}
            Multiply exp(dA), which stays in [0, 1], or I + dA, as Aalen-Johansen does.
        hazard_factors : dict, optional
            Multiplies hazards, for a hypothetical world: {"ill->dead": 0} removes that transition.
            `scale` is an older name for it.
        entered : float, optional
            When `from_state` was entered, if the model depends on that. By default at s, or at
            the start of follow-up for a state that cannot be entered.
        extend : bool
            Carry the last hazards past the follow-up of a profile's own strata and clocks, where
            estimates are otherwise missing.

        Returns
        -------
        Result
            The `by` columns, profile, s, from, to, time, estimate, se, lower and upper; and
            band_lower and band_upper after a bootstrap. `ms.contrast` compares its profiles.
        """
        options = OccupationOptions(
            s=s,
            times=times,
            from_state=from_state,
            step=step,
            hazard_factors=either("hazard_factors", hazard_factors, "scale", scale, {}),
            entered=entered,
        )
        return self._occupation(newdata, options, extend=extend)

    @labelled
    def time_in_state(
        self,
        newdata: pd.DataFrame,
        *,
        s: float | Sequence[float] = 0,
        times: Times = None,
        from_state: States = None,
        step: Step = "exponential",
        hazard_factors: HazardFactors | None = None,
        scale: HazardFactors | None = None,
        entered: float | None = None,
        extend: bool = False,
        discount: float = 0.0,
        state_values: StateValues = None,
    ) -> Result:
        """The restricted mean time in each state over (s, t], or its total value.

        Parameters
        ----------
        discount, state_values : optional
            As for `ms.time_in_state`.

        Other options are as for `predict`.

        Returns
        -------
        Result
            With the columns of `predict`, but for `to` if there are `state_values`.
        """
        graph = self._predictor.context.graph
        options = OccupationOptions(
            s=s,
            times=times,
            from_state=from_state,
            step=step,
            hazard_factors=either("hazard_factors", hazard_factors, "scale", scale, {}),
            entered=entered,
            quantity=StateQuantity.of(graph, "time_in_state", discount, state_values),
        )
        return self._occupation(newdata, options, extend=extend)

    @labelled
    def standardize(
        self,
        values: Values,
        *,
        times: Times = None,
        s: float | Sequence[float] = 0,
        from_state: States = None,
        step: Step = "exponential",
        quantity: Quantity = "probability",
        discount: float = 0.0,
        state_values: StateValues = None,
        among: str | None = None,
        population: pd.DataFrame | None = None,
        population_weights: str | None = None,
        hazard_factors: HazardFactors | None = None,
        entered: float | None = None,
        extend: bool = False,
    ) -> Result:
        """The mean prediction over a population, had everyone had the given covariate values.

        The population is everyone observed in `from_state` at s, with their covariates and weights
        at s. Errors allow for the fit and for the sampling of those subjects.

        Parameters
        ----------
        values : dict
            The values of one or more covariates, as in {"treated": [0, 1]}. Each combination
            gives curves for `ms.contrast` to compare. They must be fixed during follow-up.
        times : list, optional
            By default up to 100 of the event times, or 20 even steps where `predict` takes those.
        from_state : state or list, optional
            By default each state that somebody is in at s.
        quantity : {"probability", "time_in_state"}
            P(s, t), or the restricted mean time in each state over (s, t].
        discount, state_values : optional
            For time in state, as for `ms.time_in_state`.
        among : str, optional
            A condition on the covariates at s, such as "treated == 1". Only those who meet it are
            averaged over.
        population : DataFrame, optional
            Rows of covariates to average over, in place of the subjects. They are taken as fixed,
            so errors are those of the fit alone. A loaded model needs this.
        population_weights : str, optional
            The column of `population` that holds each row's weight.
        entered : float, optional
            When `from_state` was entered, if the model depends on that. By default each subject's
            own time, and for a given population as in `predict`.

        Other options are as for `predict`.

        Returns
        -------
        Result
            The columns of `predict`, with the given covariates in place of profile.

        Examples
        --------
        >>> model = ms.cox(ms.simulate_registry(1000, seed=1), "smoker + age")
        >>> risks = model.standardize({"smoker": [0, 1]}, times=[5, 10])
        >>> ms.contrast(risks, reference={"smoker": 0}).to_frame().shape
        (6, 10)
        """
        graph = self._predictor.context.graph
        options = OccupationOptions(
            s=s,
            times=times,
            from_state=from_state,
            step=step,
            hazard_factors={} if hazard_factors is None else hazard_factors,
            entered=entered,
            quantity=StateQuantity.of(graph, quantity, discount, state_values),
        )
        who = WhoIsAveraged(among, population, population_weights)
        return standardise(self._predictor, values, options, who, extend=extend)

    def _occupation(
        self, newdata: pd.DataFrame, options: OccupationOptions, *, extend: bool
    ) -> Result:
        profiles = self._predictor.profiles(newdata)
        tasks = occupation_tasks(profiles, options)
        name = options.quantity.named()
        about = options.quantity.remarks(profiles.context.graph)
        return self._predictor.answer(name, profiles, tasks, extend=extend, about=about)

    @labelled
    def cumulative_hazards(
        self,
        newdata: pd.DataFrame,
        *,
        times: Times = None,
        transitions: Transitions = None,
        extend: bool = False,
    ) -> Result:
        """Each transition's cumulative hazard, on its own clock, for each row of `newdata`.

        Returns
        -------
        Result
            The `by` columns, profile, from, to, time, estimate, se, lower and upper; and
            band_lower and band_upper after a bootstrap.
        """
        predictor = self._predictor
        profiles = predictor.profiles(newdata)
        tasks = cumulative_tasks(profiles, predictor.chosen(transitions), times)
        return predictor.answer("Cumulative hazard", profiles, tasks, extend=extend)


def predictor_of(model: HazardModel) -> Predictor[Any]:
    return model._predictor
