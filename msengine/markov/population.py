"""What a cross-section of a population shows (Zeng, Cook and Lee 2019, section 2)."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import as_list
from msengine.data.histories import Histories
from msengine.data.times import as_numbers
from msengine.data.visits import numbers
from msengine.data.wording import check_number, listed, require_columns, shown
from msengine.exceptions import warn
from msengine.fitting.newton import solve_scaled
from msengine.markov.births import BirthRates, Births
from msengine.markov.process import Life, Process, Quantity, Times, later_times, timeless
from msengine.markov.sampling import simulate_births
from msengine.results.curves import Curves
from msengine.results.result import Result
from msengine_kernels.compiling import Floats


def _alive(life: Life, origin: int, births: Births | None, ages: Floats) -> Quantity:
    """The density of each state at these ages in the population, up to a factor."""
    moves = life.moves(origin, 0.0, ages, birth=None if births is None else births.date - ages)
    density = np.ones(ages.size) if births is None else births.at_age(ages)
    return lambda theta: moves(theta) * density[:, None]


def _census(life: Life, origin: int, births: Births | None) -> tuple[Floats, Quantity]:
    """Ages, and the share of all births that each stands for in each state, up to a factor."""
    if births is None:
        ages, weights = life.quadrature(origin, 0.0, np.inf)
    else:  # The integrand bends where a lifeline crosses a corner of the grid of rates.
        corners = births.date - life.model.periods[:, None] + np.append(0, life.model.breaks)
        kinks = np.append(births.date - births.dates, corners).round(9)
        oldest = Life(life.model, life.theta, life.features, births.dates[0])
        ages, weights = oldest.quadrature(origin, 0.0, births.date - births.dates[0], kinks=kinks)
    alive = _alive(life, origin, births, ages)
    return ages, lambda theta: alive(theta) * weights[:, None]


def _logistic(design: Floats, cases: Floats, controls: Floats) -> Floats:
    from scipy.special import expit

    beta, total = np.zeros(design.shape[1]), cases + controls
    for _ in range(100):
        chance = expit(design @ beta)
        information = (design.T * (total * chance * (1 - chance))) @ design
        step = solve_scaled(information, design.T @ (cases - total * chance))
        beta = beta + step
        if (design @ step) ** 2 @ total < 1e-20 * total.sum():
            return beta
    raise ValueError(
        "The logistic regression has no limit. Check that each term varies in newdata."
    )


class Population(Process):
    """Everyone is born in `from_state`, by default the state that the first transition leaves.

    `births` is None for a stationary population, (first, last) for a steady rate between two
    dates, or a Series of rates by date. The cross-section is at `date`, by default the last.
    """

    def _births(self, births: BirthRates | None, date: float | None) -> Births | None:
        if births is None and (self._model.periods.size or date is not None):
            raise ValueError("With a date, or rates by period, give births=(first, last) too.")
        return None if births is None else Births.of(births, date)

    def _living(self, origin: int) -> list[int]:
        graph = self._model.graph
        return [state for state in graph.transient if graph.reaches[origin, state]]

    def _versus(self, origin: int, state: Hashable, versus: Hashable) -> tuple[int, int]:
        graph, living = self._model.graph, self._living(origin)
        case, control = graph.state(state), graph.state(versus)
        if case == control or not {case, control} <= set(living):
            raise ValueError(
                f"Name two of the living states, {listed(graph.states[k] for k in living)}."
            )
        return case, control

    def prevalence(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times,
        from_state: Hashable | None = None,
    ) -> Result:
        """The share of each state among those alive at each age."""
        graph, at, origin = self._model.graph, later_times(times, 0), self._origin(from_state)
        living = self._living(origin)

        def make(life: Life) -> Quantity:
            moves = life.moves(origin, 0.0, at)
            return lambda theta: _shares(moves(theta)[:, living].T)

        labels = [graph.labels((origin, state)) for state in living]
        return self._result("Prevalence", newdata, labels, at, make, 1.0)

    def population_prevalence(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        births: BirthRates | None = None,
        date: float | None = None,
        from_state: Hashable | None = None,
    ) -> pd.DataFrame:
        """The share of each state among all who are alive."""
        origin, born = self._origin(from_state), self._births(births, date)
        living = self._living(origin)

        def make(life: Life) -> Quantity:
            census = _census(life, origin, born)[1]
            return lambda theta: _shares(census(theta)[:, living].sum(axis=0))

        labels = [{"state": self._model.graph.states[state]} for state in living]
        return self._tabulated(newdata, labels, make, 1.0, born=False)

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
        """The odds of one state against another, in the population or at each age in `times`."""
        origin, labels = self._origin(from_state), [{"state": state, "versus": versus}]
        case, control = self._versus(origin, state, versus)
        if times is not None and (births is not None or date is not None):
            raise ValueError(
                "The odds at an age do not depend on births. Leave out one or the other."
            )
        at = None if times is None else later_times(times, 0)
        born = self._births(births, date) if at is None else None

        def make(life: Life) -> Quantity:
            counts = _census(life, origin, born)[1] if at is None else life.moves(origin, 0.0, at)

            def odds(theta: Floats) -> Floats:
                found = counts(theta).sum(axis=0, keepdims=True) if at is None else counts(theta)
                return _ratio(found[:, case], found[:, control])

            return odds

        if at is None:
            return self._tabulated(newdata, labels, make, born=False)
        return self._result("Odds", newdata, labels, at, make).to_frame()

    def age_distribution(
        self,
        newdata: pd.DataFrame | None = None,
        *,
        times: Times,
        births: BirthRates | None = None,
        date: float | None = None,
        from_state: Hashable | None = None,
    ) -> Result:
        """The density of age among those found in each state."""
        origin = self._origin(from_state)
        born = self._births(births, date)
        at = later_times(times, 0)
        living = self._living(origin)

        def make(life: Life) -> Quantity:
            census, alive = _census(life, origin, born)[1], _alive(life, origin, born, at)
            return lambda theta: _ratio(alive(theta), census(theta).sum(axis=0))[:, living].T

        labels = [self._model.graph.labels((origin, state)) for state in living]
        return self._result("Density of age", newdata, labels, at, make, born=False)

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
        `terms` are its numeric columns. The estimates are log odds ratios.
        """
        origin, born, names = self._origin(from_state), self._births(births, date), as_list(terms)
        case, control = self._versus(origin, state, versus)
        profiles = self._profiles(newdata, born=False)
        newdata = as_frame(newdata)
        require_columns(newdata, [("terms", name) for name in names])
        weights = np.ones(len(newdata)) if shares is None else as_numbers("shares", shares)
        if weights.size != len(newdata) or weights.min() <= 0:
            raise ValueError("shares needs a positive number for each row of newdata.")
        x = np.column_stack([np.ones(len(newdata)), *(numbers(newdata, name) for name in names)])
        if np.linalg.matrix_rank(x) < x.shape[1]:
            raise ValueError(f"The rows of newdata do not tell {listed(names)} apart. Add rows.")
        blocks, notes = [], []
        for own in self._sets:
            lives = [Life(self._model, own.theta, features, 0.0) for _, features, _ in profiles]
            ages, counts = zip(*(_census(life, origin, born) for life in lives), strict=True)
            design = np.repeat(x, [part.size for part in ages], axis=0)
            design = np.column_stack([design, *[np.concatenate(ages)] * adjust_for_age])

            def limit(theta: Floats, design: Floats = design, counts: Any = counts) -> Floats:
                found = np.vstack(
                    [w * count(theta) for w, count in zip(weights, counts, strict=True)]
                )
                return _logistic(design, found[:, case], found[:, control])

            labels = [
                own.labels | {"term": term}
                for term in ["Intercept", *names] + ["age"] * adjust_for_age
            ]
            blocks.append(Curves(labels, np.zeros(1), np.zeros(1)))
            notes += self._infer(own, limit, blocks[-1])
        warn(notes)
        return timeless(blocks)

    def survivor_intensities(
        self, newdata: pd.DataFrame | None = None, *, times: Times, alive_at: float
    ) -> Result:
        """The intensities between living states, as recalled by those alive at a later age."""
        graph, at = self._model.graph, np.unique(as_numbers("times", times))
        if at[-1] > check_number("alive_at", alive_at):
            raise ValueError(f"The time {shown(at[-1])} is after alive_at. Give earlier times.")
        moves = {
            k: pair for k, pair in enumerate(graph.transitions) if pair[1] not in graph.absorbing
        }
        if not moves:
            raise ValueError("No transition leads to a living state, so survivors recall none.")

        def make(life: Life) -> Quantity:
            onward = {state: life.moves(state, at, float(alive_at)) for state in graph.transient}

            def seen(theta: Floats) -> Floats:
                rates = life.rates(theta, at)
                alive = {a: own(theta)[:, graph.transient].sum(axis=1) for a, own in onward.items()}
                return np.array(
                    [rates[:, k] * _ratio(alive[b], alive[a]) for k, (a, b) in moves.items()]
                )

            return seen

        return self._result(
            "Intensity among survivors", newdata, list(map(graph.labels, moves.values())), at, make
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

        They are dealt in turn to the rows of `newdata`, and get a column with the date of birth.
        """
        own, *others = self._sets
        if others or own.unknown.any():
            raise ValueError("Simulation needs a model without by= and with all its rates known.")
        features = np.array([row for _, row, _ in self._profiles(newdata, born=False)])
        born, origin = Births.of(births, until), self._origin(from_state)
        return simulate_births(
            self._model, own.theta, features, as_frame(newdata), n, born, origin, self._birth, seed
        )


def _ratio(above: Floats, below: Floats) -> Floats:
    return above / np.where(below > 0, below, np.nan)


def _shares(parts: Floats) -> Floats:
    return _ratio(parts, parts.sum(axis=0))
