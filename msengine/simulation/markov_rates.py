"""The rates of a panel model or a `MarkovProcess`, as sources for simulated lives."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.adjusted.accuracy.fitted_groups import members_of
from msengine.data.graph import Pair
from msengine.data.new_data import NewData
from msengine.data.sample import CURRENT_TIME
from msengine.data.wording import listed
from msengine.hazards.rates.design import Moment
from msengine.inference.bootstrap import exponential_draws
from msengine.markov.generations import require_known_rates
from msengine.markov.predictor import MarkovPredictor
from msengine.simulation.rate_source import RateSource
from msengine_kernels.compiling import Floats, Positions

_MOST_BANDS = 2**20  # of all profiles, at a time
_CERTAIN = 1e3  # No exponential draw comes near this.


class _RateBands(NamedTuple):
    """A rate that changes in steps, with a column for each profile."""

    edges: Floats  # (bands + 1, profiles)
    rates: Floats  # (bands, profiles)

    def waits(self, profile: Positions, age: Floats, draws: Floats) -> Floats:
        """Until each life's cumulative hazard from its age reaches its draw."""
        edges, rates = self
        with np.errstate(divide="ignore", invalid="ignore"):
            # The cap keeps a very high rate from taking the digits of those after it.
            areas = np.minimum(np.nan_to_num(np.diff(edges, axis=0) * rates), _CERTAIN)
            totals = np.cumsum(np.vstack([np.zeros(rates.shape[1]), areas]), axis=0)
            band = _last_not_above(edges[:-1], profile, age)
            waits = draws / rates[band, profile]
            rest = edges[band + 1, profile] - age
            later = np.flatnonzero(waits > rest)
            profile = profile[later]
            band = band[later]
            goal = totals[band + 1, profile] + (draws[later] - rest[later] * rates[band, profile])
            band = _last_not_above(totals, profile, goal)
            rate = np.vstack([rates, np.zeros(rates.shape[1])])[band, profile]
            beyond_edge = np.where(rate > 0, (goal - totals[band, profile]) / rate, np.inf)
        waits[later] = edges[band, profile] - age[later] + beyond_edge
        return waits


def _last_not_above(table: Floats, column: Positions, values: Floats) -> Positions:
    """For each value, the row of its own rising column; by bisection of all at once."""
    row = np.zeros(values.size, dtype=np.int64)
    rows = len(table)
    while rows > 1:
        half = rows // 2
        row += half * (table[row + half, column] <= values)
        rows -= half
    return row


class MarkovRate(RateSource):
    """Constant within bands of age and period. A profile follows the fit of its own group."""

    reaches_infinity = True

    def __init__(self, name: str, predictor: MarkovPredictor, pair: Pair) -> None:
        super().__init__(name)
        self._intensities = predictor.intensities
        self._groups = predictor.groups
        self._birth_column = predictor.birth_column
        self._pair = pair
        if self._groups[0].theta.size:
            self.owner = self._intensities

    def _coded(self, profiles: NewData) -> tuple[Floats, Floats, Positions]:
        """The features, date of birth and group of each profile."""

        def coded(frame: pd.DataFrame) -> tuple[Floats, Floats, Positions]:
            labels = [group.labels for group in self._groups]
            if absent := [name for name in labels[0] if name not in frame]:
                raise ValueError(
                    f"The model was fitted by {listed(absent)}, so newdata needs that column."
                )
            group = np.empty(len(frame), dtype=np.int64)
            for number, members in members_of(labels, frame):
                group[members] = number
            return *self._intensities.of_profiles(frame, self._birth_column), group

        return profiles.once(self._intensities, coded)

    def check(self, profiles: NewData) -> None:
        *_, group = self._coded(profiles)
        for number in np.unique(group):
            require_known_rates(self._intensities, self._groups[number], [self._pair])

    def perturbed(self, generator: np.random.Generator) -> list[Floats]:
        return [
            group.theta + group.root @ generator.normal(size=group.root.shape[1])
            for group in self._groups
        ]

    def waits(
        self, now: Moment, key: np.uint64, life: Positions, limit: Floats, theta: Any
    ) -> Floats:
        features, births, group = self._coded(now.profiles)
        thetas = [each.theta for each in self._groups] if theta is None else theta
        age = now.readings[CURRENT_TIME]
        draws = exponential_draws(key, life)
        own, profiles = pd.factorize(now.profile)
        start = np.full(profiles.size, np.inf)
        np.minimum.at(start, own, age)
        end = np.full(profiles.size, -np.inf)
        np.maximum.at(end, own, age + limit)
        waits = np.empty(life.size)
        for number, chosen in self._in_chunks(group[profiles]):
            rows = profiles[chosen]
            bands = self._bands(
                thetas[number], features[rows], births[rows], start[chosen], end[chosen]
            )
            place = np.full(profiles.size, -1)
            place[chosen] = np.arange(chosen.size)
            lives = np.flatnonzero(place[own] >= 0)
            waits[lives] = bands.waits(place[own[lives]], age[lives], draws[lives])
        return waits

    def _in_chunks(self, group: Positions) -> Iterator[tuple[int, Positions]]:
        """Profiles of one group, so few that their bands fit in memory."""
        size = (
            _MOST_BANDS // (self._intensities.breaks.size + self._intensities.periods.size + 1) + 1
        )
        for number in np.unique(group).tolist():
            members = np.flatnonzero(group == number)
            for first in range(0, members.size, size):
                yield number, members[first : first + size]

    def _bands(
        self, theta: Floats, features: Floats, births: Floats, start: Floats, end: Floats
    ) -> _RateBands:
        """Of each profile, from its `start` until its `end`."""
        transition = self._intensities.graph.transitions.index(self._pair)
        edges = [start]
        rates: list[Floats] = []
        while not rates or (edges[-1] < end).any():
            stop, of_all = self._intensities.ahead(theta, features, births, edges[-1], end)
            edges.append(stop)
            rates.append(of_all[:, transition].copy())
        return _RateBands(np.array(edges), np.array(rates))
