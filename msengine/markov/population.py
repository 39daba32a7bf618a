"""What a Markov process predicts for a population: the methods that known and fitted ones share."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import Graph, as_list
from msengine.data.histories import Histories
from msengine.data.times import as_numbers
from msengine.data.visits import numbers
from msengine.data.wording import check_number, listed, require_columns, shown
from msengine.markov.births import BirthRates, Births
from msengine.markov.census import age_density, census, logistic_limit
from msengine.markov.generations import simulate_births
from msengine.markov.predictor import MarkovPredictor, WantedCurves
from msengine.markov.process import ProcessPredictions, Times, later_times
from msengine.markov.profile import ProfileProcess, Quantity
from msengine.results.inheriting import labelled
from msengine.results.result import Result
from msengine_kernels.compiling import Floats


class PopulationPredictions(ProcessPredictions):
    """Everyone is born in `from_state`, by default the state that the first transition leaves.

    `births` is None for a stationary population, (first, last) for a steady rate between two
    dates, or a Series of rates by date. The cross-section is at `date`, by default the last.
    """

    def _births(self, births: BirthRates | None, date: float | None) -> Births | None:
        if births is None and (self._predictor.intensities.periods.size or date is not None):
            raise ValueError("With a date, or rates by period, give births=(first, last) too.")
        return None if births is None else Births.of(births, date)

    @labelled
    def prevalence(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times,
        from_state: Hashable | None = None,
    ) -> Result:
        """The share of each state among those alive at each age.

        Returns
        -------
        Result
            The `by` columns, profile, from, to, time, estimate, se, lower and upper.
        """
        graph = self._predictor.graph
        ages = later_times(times, 0)
        origin = self._predictor.origin(from_state)
        living = _living(graph, origin)

        def recipe(process: ProfileProcess) -> Quantity:
            probabilities = process.probabilities(origin, 0.0, ages)
            return lambda theta: _shares(probabilities(theta)[:, living].T)

        labels = [graph.labels((origin, state)) for state in living]
        return self._predictor.result(
            "Prevalence", newdata, recipe, labels=labels, times=ages, ceiling=1.0
        )

    def population_prevalence(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        births: BirthRates | None = None,
        date: float | None = None,
        from_state: Hashable | None = None,
    ) -> pd.DataFrame:
        """The share of each state among all who are alive.

        Returns
        -------
        DataFrame
            The `by` columns, profile, state, estimate, se, lower and upper.
        """
        graph = self._predictor.graph
        origin = self._predictor.origin(from_state)
        born = self._births(births, date)
        living = _living(graph, origin)

        def recipe(process: ProfileProcess) -> Quantity:
            counts = census(process, origin, born).counts
            return lambda theta: _shares(counts(theta)[:, living].sum(axis=0))

        labels = [{"state": graph.states[state]} for state in living]
        return self._predictor.table(newdata, recipe, labels=labels, ceiling=1.0, needs_birth=False)

    def prevalence_odds(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        state: Hashable,
        versus: Hashable,
        times: Times | None = None,
        births: BirthRates | None = None,
        date: float | None = None,
        from_state: Hashable | None = None,
    ) -> pd.DataFrame:
        """The odds of one state against another, in the population or at each age in `times`.

        Returns
        -------
        DataFrame
            The `by` columns, profile, state, versus, time if given, estimate, se, lower and upper.
        """
        predictor = self._predictor
        origin = predictor.origin(from_state)
        case, control = _case_and_control(predictor.graph, origin, state, versus)
        labels = [{"state": state, "versus": versus}]

        def odds(counts: Floats) -> Floats:
            return _ratio(counts[:, case], counts[:, control])

        if times is None:
            born = self._births(births, date)

            def overall(process: ProfileProcess) -> Quantity:
                counts = census(process, origin, born).counts
                return lambda theta: odds(counts(theta).sum(axis=0, keepdims=True))

            return predictor.table(newdata, overall, labels=labels, needs_birth=False)
        if births is not None or date is not None:
            raise ValueError(
                "The odds at an age do not depend on births. Leave out one or the other."
            )
        ages = later_times(times, 0)

        def by_age(process: ProfileProcess) -> Quantity:
            probabilities = process.probabilities(origin, 0.0, ages)
            return lambda theta: odds(probabilities(theta))

        return predictor.result("Odds", newdata, by_age, labels=labels, times=ages).to_frame()

    @labelled
    def age_distribution(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times,
        births: BirthRates | None = None,
        date: float | None = None,
        from_state: Hashable | None = None,
    ) -> Result:
        """The density of age among those found in each state.

        Returns
        -------
        Result
            The `by` columns, profile, from, to, time, estimate, se, lower and upper.
        """
        graph = self._predictor.graph
        origin = self._predictor.origin(from_state)
        born = self._births(births, date)
        ages = later_times(times, 0)
        living = _living(graph, origin)

        def recipe(process: ProfileProcess) -> Quantity:
            counts = census(process, origin, born).counts
            density = age_density(process, origin, born, ages)
            return lambda theta: _ratio(density(theta), counts(theta).sum(axis=0))[:, living].T

        labels = [graph.labels((origin, state)) for state in living]
        return self._predictor.result(
            "Density of age", newdata, recipe, labels=labels, times=ages, needs_birth=False
        )

    def logistic_limits(
        self,
        newdata: pd.DataFrame,
        terms: str | Sequence[str],
        *,
        state: Hashable,
        versus: Hashable,
        adjust_for_age: bool = False,
        shares: Sequence[float] | None = None,
        births: BirthRates | None = None,
        date: float | None = None,
        from_state: Hashable | None = None,
    ) -> pd.DataFrame:
        """What logistic regression of `state` against `versus` in a cross-section converges to.

        The rows of `newdata` are the kinds of people, born in equal or given `shares`, and
        `terms` are its numeric columns.

        Returns
        -------
        DataFrame
            The `by` columns, term, estimate, se, lower and upper, of log odds ratios.
        """
        predictor = self._predictor
        origin = predictor.origin(from_state)
        born = self._births(births, date)
        case, control = _case_and_control(predictor.graph, origin, state, versus)
        profiles = predictor.profiles(newdata, needs_birth=False)
        covariates = _logistic_design(as_frame(newdata), as_list(terms))
        weights = np.ones(len(profiles)) if shares is None else as_numbers("shares", shares)
        if weights.size != len(profiles) or weights.min() <= 0:
            raise ValueError("shares needs a positive number for each row of newdata.")
        names = ["Intercept", *as_list(terms)]
        if adjust_for_age:
            names.append("age")
        wanted = []
        for number, group in enumerate(predictor.groups):
            limit = logistic_limit(
                [census(predictor.process(number, profile), origin, born) for profile in profiles],
                weights,
                covariates,
                case=case,
                control=control,
                adjust_for_age=adjust_for_age,
            )
            labels = [group.labels | {"term": name} for name in names]
            wanted.append(WantedCurves(number, labels, limit))
        return predictor.tabulate(wanted)

    @labelled
    def survivor_intensities(
        self, newdata: pd.DataFrame | None = None, *, times: Times, alive_at: float
    ) -> Result:
        """The intensities between living states, as recalled by those alive at a later age.

        Returns
        -------
        Result
            The `by` columns, profile, from, to, time, estimate, se, lower and upper.
        """
        graph = self._predictor.graph
        living = graph.transient
        ages = np.unique(as_numbers("times", times))
        if ages[-1] > check_number("alive_at", alive_at):
            raise ValueError(f"The time {shown(ages[-1])} is after alive_at. Give earlier times.")
        pairs = [pair for pair in graph.transitions if pair[1] in living]
        if not pairs:
            raise ValueError("No transition leads to a living state, so survivors recall none.")
        chosen = [graph.transitions.index(pair) for pair in pairs]

        def recipe(process: ProfileProcess) -> Quantity:
            onward = {
                state: process.probabilities(state, ages, float(alive_at)) for state in living
            }

            def recalled(theta: Floats) -> Floats:
                survival = {state: onward[state](theta)[:, living].sum(axis=1) for state in living}
                selection = [_ratio(survival[entered], survival[left]) for left, entered in pairs]
                return process.rates(theta, ages).T[chosen] * selection

            return recalled

        labels = [graph.labels(pair) for pair in pairs]
        return self._predictor.result(
            "Intensity among survivors", newdata, recipe, labels=labels, times=ages
        )

    def simulate_population(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        n: int,
        births: BirthRates,
        until: float | None = None,
        from_state: Hashable | None = None,
        seed: int | None = None,
    ) -> Histories:
        """n lives by age, from birth to death or the date `until`, by default the last birth.

        Returns
        -------
        Histories
            The lives are dealt in turn to the rows of `newdata`, and have its columns and the
            date of birth.
        """
        return simulate_births(
            self._predictor,
            as_frame(newdata),
            n=n,
            births=Births.of(births, until),
            origin=self._predictor.origin(from_state),
            seed=seed,
        )


def markov_predictor(process: PopulationPredictions) -> MarkovPredictor:
    """Of a panel model or a `MarkovProcess`."""
    return process._predictor


def _living(graph: Graph, origin: int) -> list[int]:
    return [state for state in graph.transient if graph.reaches[origin, state]]


def _case_and_control(
    graph: Graph, origin: int, state: Hashable, versus: Hashable
) -> tuple[int, int]:
    living = _living(graph, origin)
    case = graph.state(state)
    control = graph.state(versus)
    if case == control or not {case, control} <= set(living):
        raise ValueError(
            f"Name two of the living states, {listed(graph.states[k] for k in living)}."
        )
    return case, control


def _logistic_design(newdata: pd.DataFrame, terms: list[str]) -> Floats:
    require_columns(newdata, [("terms", name) for name in terms])
    design = np.column_stack([np.ones(len(newdata)), *(numbers(newdata, name) for name in terms)])
    if np.linalg.matrix_rank(design) < design.shape[1]:
        raise ValueError(f"The rows of newdata do not tell {listed(terms)} apart. Add rows.")
    return design


def _ratio(above: Floats, below: Floats) -> Floats:
    return above / np.where(below > 0, below, np.nan)


def _shares(parts: Floats) -> Floats:
    return _ratio(parts, parts.sum(axis=0))
