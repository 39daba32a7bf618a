"""What a Markov process predicts for a person: the methods that known and fitted ones share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from msengine.data.graph import Graph, Transition, Transitions
from msengine.data.times import as_numbers
from msengine.data.wording import check_number, shown
from msengine.fitting.options import per_transition
from msengine.markov.predictor import Labels, MarkovPredictor
from msengine.markov.profile import ProfileProcess, Quantity
from msengine.nonparametric.state_quantity import PROBABILITY, StateQuantity, StateValues
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine_kernels.compiling import Floats

Times = float | Sequence[float] | Floats
HazardFactors = Mapping[Transition, float] | None


def later_times(times: Times, s: float) -> Floats:
    """The distinct times in order, none of which may be before s."""
    distinct = np.unique(as_numbers("times", times))
    if distinct[0] < check_number("s", s):
        raise ValueError(f"The time {shown(distinct[0])} is before {shown(s)}. Give later times.")
    return distinct


def _factors(graph: Graph, hazard_factors: HazardFactors) -> Floats:
    """For each transition."""
    given = {} if hazard_factors is None else hazard_factors
    if not isinstance(given, Mapping) or any(
        check_number("hazard_factors", factor) < 0 for factor in given.values()
    ):
        raise ValueError(
            "hazard_factors= maps transitions to factors of 0 or more, as in {'ill->dead': 0.5}."
        )
    factors = per_transition(graph, list(graph.transitions), given, 1.0)
    return np.array(list(factors.values()), dtype=np.float64)


def _labels(graph: Graph, origins: list[int], s: float, ends: Labels) -> Labels:
    return [{"s": s, "from": graph.states[origin]} | to for origin in origins for to in ends]


class ProcessPredictions(ABC):
    """`newdata` has a row of covariates for each profile, and the date of birth if that matters."""

    @property
    @abstractmethod
    def _predictor(self) -> MarkovPredictor: ...

    @labelled
    def intensities(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times = 0,
        transitions: Transitions = None,
    ) -> Result:
        """The intensity of each transition. At a break it is that of the band that ends there.

        Returns
        -------
        Result
            The `by` columns, profile, from, to, time, estimate, se, lower and upper.
        """
        graph = self._predictor.graph
        ages = np.unique(as_numbers("times", times))
        pairs = graph.direct(transitions)
        chosen = [graph.transitions.index(pair) for pair in pairs]

        def recipe(process: ProfileProcess) -> Quantity:
            return lambda theta: process.rates(theta, ages).T[chosen]

        labels = [graph.labels(pair) for pair in pairs]
        return self._predictor.result("Intensity", newdata, recipe, labels=labels, times=ages)

    @labelled
    def cumulative_hazards(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times,
        transitions: Transitions = None,
        s: float = 0,
    ) -> Result:
        """The integral of each transition's intensity over (s, t].

        Returns
        -------
        Result
            The `by` columns, profile, from, to, time, estimate, se, lower and upper.
        """
        graph = self._predictor.graph
        ages = later_times(times, s)
        pairs = graph.direct(transitions)
        chosen = [graph.transitions.index(pair) for pair in pairs]

        def recipe(process: ProfileProcess) -> Quantity:
            hazards = process.cumulative_hazards(float(s), ages)
            return lambda theta: hazards(theta).T[chosen]

        labels = [graph.labels(pair) for pair in pairs]
        return self._predictor.result(
            "Cumulative hazard", newdata, recipe, labels=labels, times=ages
        )

    @labelled
    def predict(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times,
        s: float = 0,
        from_state: Hashable | None = None,
        hazard_factors: HazardFactors = None,
    ) -> Result:
        """P(s, t) from each transient state, or from one.

        `hazard_factors` multiplies some intensities, as in {"ill->dead": 0.5}; 0 removes one.

        Returns
        -------
        Result
            The `by` columns, profile, s, from, to, time, estimate, se, lower and upper.
        """
        graph = self._predictor.graph
        ages = later_times(times, s)
        origins = self._predictor.origins(from_state)
        factors = _factors(graph, hazard_factors)

        def recipe(process: ProfileProcess) -> Quantity:
            return process.scaled(factors).occupation(origins, float(s), ages)

        labels = _labels(graph, origins, s, PROBABILITY.labels(graph))
        return self._predictor.result(
            "Probability", newdata, recipe, labels=labels, times=ages, ceiling=1.0
        )

    @labelled
    def time_in_state(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times,
        s: float = 0,
        from_state: Hashable | None = None,
        hazard_factors: HazardFactors = None,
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
        graph = self._predictor.graph
        asked = StateQuantity.of(graph, "time_in_state", discount, state_values)
        ages = later_times(times, s)
        origins = self._predictor.origins(from_state)
        factors = _factors(graph, hazard_factors)

        def recipe(process: ProfileProcess) -> Quantity:
            of_states = process.scaled(factors).time_in_states(origins, float(s), ages, asked)
            return lambda theta: asked.combined(of_states(theta), axis=1)

        floor, ceiling = asked.bounds(ages - s)
        return self._predictor.result(
            asked.named("Time in state"),
            newdata,
            recipe,
            labels=_labels(graph, origins, s, asked.labels(graph)),
            times=ages,
            floor=floor,
            ceiling=ceiling,
            about=asked.remarks(graph),
        )

    @labelled
    def cumulative_incidence(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times,
        s: float = 0,
        from_state: Hashable | None = None,
    ) -> Result:
        """The chance of having entered each state, by default from the first transition's state.

        Returns
        -------
        Result
            The `by` columns, profile, s, from, to, time, estimate, se, lower and upper.
        """
        graph = self._predictor.graph
        ages = later_times(times, s)
        origin = self._predictor.origin(from_state)
        targets = [state for state in range(len(graph.states)) if state != origin]
        leaves = np.array([left for left, _ in graph.transitions])

        def recipe(process: ProfileProcess) -> Quantity:
            never_left = {
                target: process.scaled(leaves != target).probabilities(origin, float(s), ages)
                for target in targets
            }
            return lambda theta: np.array([never_left[to](theta)[:, to] for to in targets])

        labels = [{"s": s} | graph.labels((origin, target)) for target in targets]
        return self._predictor.result(
            "Cumulative incidence", newdata, recipe, labels=labels, times=ages, ceiling=1.0
        )

    @labelled
    def sojourn_times(self, newdata: pd.DataFrame | None = None, *, s: float = 0) -> pd.DataFrame:
        """The mean length of one stay in each state, if it begins at time s.

        Returns
        -------
        DataFrame
            The `by` columns, profile, s, state, estimate, se, lower and upper.
        """
        graph = self._predictor.graph
        start = check_number("s", s)
        forever = np.array([np.inf])
        leaves = np.array([left for left, _ in graph.transitions])

        def recipe(process: ProfileProcess) -> Quantity:
            stays = {
                state: process.scaled(leaves == state).time_in_states([state], start, forever)
                for state in graph.transient
            }
            return lambda theta: np.array([stay(theta)[0, state] for state, stay in stays.items()])

        labels = [{"s": s, "state": graph.states[state]} for state in graph.transient]
        return self._predictor.table(newdata, recipe, labels=labels)

    @labelled
    def life_expectancy(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        s: float = 0,
        horizon: float = np.inf,
        from_state: Hashable | None = None,
        discount: float = 0.0,
        state_values: StateValues = None,
    ) -> pd.DataFrame:
        """The mean time in each living state from s to the horizon; their sum has `to` missing.

        Parameters
        ----------
        discount, state_values : optional
            As for `ms.time_in_state`. Only living states can have a value.

        Returns
        -------
        DataFrame
            The `by` columns, profile, s, from, to, estimate, se, lower and upper. With
            `state_values` there is the total alone, and no `to`.
        """
        graph = self._predictor.graph
        asked = StateQuantity.of(graph, "time_in_state", discount, state_values)
        if asked.values and any(asked.values[state] for state in graph.absorbing):
            raise ValueError(
                "A life expectancy counts only the states that can be left. To give others a "
                "value, use time_in_state."
            )
        origins = self._predictor.origins(from_state)
        end = np.inf if horizon == np.inf else check_number("horizon", horizon)
        start = check_number("s", s)
        if end <= start:
            raise ValueError(f"horizon = {shown(horizon)} must be after s = {shown(s)}.")

        def recipe(process: ProfileProcess) -> Quantity:
            time_in_states = process.time_in_states(origins, start, np.array([end]), asked)

            def means(theta: Floats) -> Floats:
                if asked.values is not None:
                    return asked.combined(time_in_states(theta), axis=1)
                by_state = time_in_states(theta)[:, graph.transient, 0]
                return np.column_stack([by_state, by_state.sum(axis=1)])

            return means

        names = [*(graph.states[state] for state in graph.transient), None]
        ends = [{"to": name} for name in names] if asked.values is None else asked.labels(graph)
        labels = _labels(graph, origins, s, ends)
        return self._predictor.table(newdata, recipe, labels=labels, floor=asked.floor)
