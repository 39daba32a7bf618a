"""Piecewise-constant intensities: a known factor times the exponential of a linear predictor."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import Graph, Pair, as_transitions, graph_of
from msengine.data.visits import numbers
from msengine.data.wording import listed
from msengine.markov.mortality import KnownMortality
from msengine_kernels.compiling import Floats, Positions


def markov_graph(transitions: Any) -> Graph:
    ends = as_transitions(transitions)
    if not ends:
        raise ValueError("Name the allowed transitions, as in ['well->ill', 'ill->dead'].")
    if loops := [f"{a}->{b}" for a, b in ends if a == b]:
        raise ValueError(f"{listed(loops)} changes no state, so visits cannot show it. Remove it.")
    return graph_of(ends)


def tabled_pairs(graph: Graph, life_table: KnownMortality | None) -> list[Pair]:
    """The transitions that are proportional to the life table: all those into its state."""
    if life_table is None:
        return []
    _, dead = life_table.pair(graph)
    return [pair for pair in graph.transitions if pair[1] == dead]


def joint_breaks(
    ages: Iterable[Floats], periods: Iterable[Floats], life_table: KnownMortality | None
) -> tuple[Floats, Floats]:
    """The ages, and the dates, at which any transition or the life table changes its rate."""
    table_ages = np.empty(0) if life_table is None else life_table.ages[1:]
    table_periods = np.empty(0) if life_table is None else life_table.periods[1:]
    return (
        np.unique(np.concatenate([*ages, table_ages])),
        np.unique(np.concatenate([*periods, table_periods])),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Intensities(ABC):
    """How the rates follow from the parameters `theta`, the covariates, the age and the date.

    The `features` of a person are its coded covariates, and then its stratum in the life table.
    """

    graph: Graph
    life_table: KnownMortality | None
    tabled: list[Pair]  # the transitions that are proportional to the life table
    breaks: Floats  # the ages at which some rate changes
    periods: Floats  # and the dates
    index: Positions  # (design columns, transitions): the parameter in each place, or -1 for none

    @abstractmethod
    def features(self, frame: pd.DataFrame) -> Floats:
        """(rows, features)"""

    @abstractmethod
    def at(self, features: Floats, age: Floats, date: Floats) -> tuple[Floats, Floats | None]:
        """The design (points, columns); and known factors (points, transitions), if any."""

    def of_profiles(self, frame: pd.DataFrame, birth_column: str | None) -> tuple[Floats, Floats]:
        """The features of the rows of `newdata`, and their dates of birth if those are needed."""
        births = np.zeros(len(frame))
        if birth_column is not None and self.periods.size:
            if birth_column not in frame:
                raise ValueError(f"Rates depend on the period, so newdata needs {birth_column!r}.")
            births = numbers(frame, birth_column)
        features = self.features(frame)
        absent = np.isnan(features).any(axis=1)
        if absent.any():
            raise ValueError(
                f"A covariate is missing in rows {listed(frame.index[absent])} of newdata."
            )
        return features, births

    def with_stratum(self, columns: list[Floats], frame: pd.DataFrame) -> Floats:
        """The features, from the coded covariates of these rows."""
        stratum = self.life_table.stratum(frame) if self.life_table else np.zeros(len(frame))
        return np.column_stack([*columns, stratum]).astype(np.float64, copy=False)

    def mortality(self, features: Floats, age: Floats, date: Floats) -> Floats | None:
        """(points, transitions): the life table's rate where it applies, and 1 elsewhere."""
        if self.life_table is None:
            return None
        rate = self.life_table.at(features[:, -1], age, date)[:, None]
        return np.where([pair in self.tabled for pair in self.graph.transitions], rate, 1.0)

    def coefficients(self, theta: Floats) -> Floats:
        """(design columns, transitions)"""
        return np.append(theta, 0.0)[self.index]

    def rates(self, theta: Floats, features: Floats, age: Floats, date: Floats) -> Floats:
        """(points, transitions), on bands that are closed on the right."""
        design, known = self.at(features, age, date)
        rates = np.exp(design @ self.coefficients(theta))
        return rates if known is None else rates * known

    def ahead(
        self, theta: Floats, features: Floats, birth: Floats, age: Floats, end: Floats
    ) -> tuple[Floats, Floats]:
        """The next age at which some rate changes, or else `end`; and the rates until then."""
        breaks = np.append(self.breaks, np.inf)
        stop = np.minimum(breaks[np.searchsorted(self.breaks, age, side="right")], end)
        if self.periods.size:
            periods = np.append(self.periods, [np.inf, np.inf])
            period = np.searchsorted(self.periods, age + birth, side="right")
            # The age at a change of period, plus the date of birth, can round to just before it.
            period += periods[period] - birth <= age
            stop = np.minimum(stop, periods[period] - birth)
        middle = (age + stop) / 2
        return stop, self.rates(theta, features, middle, middle + birth)
