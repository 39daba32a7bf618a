"""The rates of a panel model or a `MarkovProcess`, as sources for simulated lives."""

from typing import Any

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
        waits = np.empty(life.size)
        group_of_life = group[now.profile]
        for number in np.flatnonzero(np.bincount(group_of_life)):
            lives = np.flatnonzero(group_of_life == number)
            own, profiles = pd.factorize(now.profile[lives])
            waits[lives] = self._inverted(
                thetas[number],
                features[profiles],
                births[profiles],
                own=own,
                age=age[lives],
                end=age[lives] + limit[lives],
                left=draws[lives],
            )
        return waits

    def _inverted(
        self,
        theta: Floats,
        features: Floats,
        births: Floats,
        *,
        own: Positions,
        age: Floats,
        end: Floats,
        left: Floats,
    ) -> Floats:
        """How long each life takes to use up the cumulative hazard that it has `left`.

        The profiles step from band to band, and a life takes its part of its `own` profile's.
        """
        transition = self._intensities.graph.transitions.index(self._pair)
        start = np.full(births.size, np.inf)
        np.minimum.at(start, own, age)
        waits = np.full(age.size, np.inf)
        open_lives = np.arange(age.size)
        while open_lives.size:
            stop, rates = self._intensities.ahead(theta, features, births, start, np.inf)
            since = np.maximum(start[own], age)
            until = stop[own]
            rate = rates[:, transition][own]
            with np.errstate(invalid="ignore"):  # A last band of rate 0 has no area, and no event.
                area = rate * np.maximum(until - since, 0)
            hit = area > left
            waits[open_lives[hit]] = since[hit] - age[hit] + left[hit] / rate[hit]
            left = left - area
            if not (goes_on := ~hit & (until < end)).all():
                kept = np.flatnonzero(goes_on)
                open_lives, own, age, end, left = (
                    column[kept] for column in (open_lives, own, age, end, left)
                )
            start = np.where(np.isfinite(stop), stop, start)
        return waits
