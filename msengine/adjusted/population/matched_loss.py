"""The years that people like the subjects lose in the population, by Ederer's two methods."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

from msengine.adjusted.population.follow_up import horizon_of
from msengine.adjusted.population.matching import Population
from msengine.adjusted.population.risk_sets import MatchedRiskSets
from msengine.data.episodes import Episodes
from msengine.data.sorting import sums_by
from msengine.data.times import Grid
from msengine.data.units import Units
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Codes, Floats, Positions
from msengine_kernels.population.lives import restricted_lives
from msengine_kernels.population.risk_sums import Contributions, add_influences

_STEPS = 2**14  # over follow-up. Within one, the mean rate is taken as constant.


@dataclass(frozen=True, eq=False)
class LossFromStart:
    """Each subject's match is followed from s for ever."""

    lost: Floats  # (subjects, times)
    weight: Floats
    unit: Codes

    @classmethod
    def of(
        cls, population: Population, rows: Episodes, units: Units, s: float, grid: Grid
    ) -> "LossFromStart":
        rows = rows[rows.first]
        start = np.full(len(rows), s)
        lengths = np.maximum(grid.exact - s, 0.0)
        lived = np.empty((len(rows), lengths.size))
        restricted_lives(population.cells, population.during(rows, start, start), lengths, lived)
        return cls(lengths - lived, rows.weight, units.of_subject[rows.subject])

    @cached_property
    def estimate(self) -> Floats:
        return self.weight @ self.lost / self.weight.sum()

    def replicates(self, draws: Draws) -> Floats:
        """(replicates, times)"""
        weights = draws.factors(self.unit) * self.weight[:, None]
        total = weights.sum(axis=0)[:, None]
        return weights.T @ self.lost / np.where(total > 0, total, np.nan)

    def influence(self, time: int, units: int) -> Floats:
        deviations = self.weight * (self.lost[:, time] - self.estimate[time])
        return sums_by(self.unit, deviations / self.weight.sum(), units)


@dataclass(frozen=True, eq=False)
class LossWhileFollowed:
    """One life, which meets the mean rate of the subjects who are at risk."""

    sets: MatchedRiskSets
    unit: Codes
    places: Positions  # of the times, among the knots

    @classmethod
    def of(
        cls, population: Population, rows: Episodes, units: Units, s: float, grid: Grid
    ) -> "LossWhileFollowed":
        steps = np.linspace(s, rows.stop.max(), _STEPS + 1)
        horizon = horizon_of(grid, rows.stop)
        rows = rows[rows.start < horizon]
        lives = population.during(rows, np.maximum(rows.start, s), np.minimum(rows.stop, horizon))
        times = np.append(steps[steps < grid.exact[-1]], grid.exact)
        sets = MatchedRiskSets.of(population, rows, lives, s, times)
        return cls(sets, units.of_subject[rows.subject], sets.places(grid.exact))

    def _lived(self, hazard: Floats) -> Floats:
        """Between each knot and the one before."""
        times = self.sets.knots.times
        alive = np.exp(hazard - np.cumsum(hazard))
        return np.diff(times, prepend=times[0]) * alive * exprel(-hazard)

    def _lost(self, hazard: Floats) -> Floats:
        times = self.sets.knots.times
        return (times - times[0] - np.cumsum(self._lived(hazard)))[self.places]

    @cached_property
    def _hazard(self) -> Floats:
        return self.sets.mean_hazards(self.sets.weight[:, None])[0]

    @cached_property
    def estimate(self) -> Floats:
        return self._lost(self._hazard)

    def replicates(self, draws: Draws) -> Floats:
        """(replicates, times)"""
        weights = draws.factors(self.unit) * self.sets.weight[:, None]
        return np.array([self._lost(hazard) for hazard in self.sets.mean_hazards(weights)])

    def influence(self, time: int, units: int) -> Floats:
        """A spell adds Σ_k e_k (ΔΛ_ik - ΔH_k), with e_k the slope in ΔH_k over those at risk."""
        sets = self.sets
        spells = sets.spells
        hazard = np.nan_to_num(self._hazard)
        lived = np.where(np.arange(hazard.size) <= self.places[time], self._lived(hazard), 0.0)
        # A step's hazard takes from all later time, and from about half of the step's own.
        slopes = np.cumsum(lived[::-1])[::-1] - lived * (0.5 + hazard / 12)
        shares = np.append(slopes / sets.sizes(sets.weight), 0.0)
        of_mean = np.cumsum(shares[:-1] * hazard)
        by_parts = -np.diff(shares)
        terms = Contributions(
            before=by_parts,
            at=by_parts,
            opening=of_mean[spells.entry] - spells.at_entry * shares[spells.entry + 1],
            at_exit=sets.at_exit * shares[spells.exit + 1] - of_mean[spells.exit],
            after_exit=np.zeros(self.unit.size),
        )
        out = np.zeros((units, 1))
        last = np.array([hazard.size - 1])
        add_influences(
            sets.cells, sets.knots, spells, 0.0, terms, sets.weight, self.unit, last, out
        )
        return out[:, 0]
