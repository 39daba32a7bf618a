"""Follow-up from a time s on, with sums over its risk sets that are weighted by a life table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from msengine.adjusted.population.matching import Population
from msengine.data.episodes import Episodes
from msengine.data.sorting import count_up_to, sums_by
from msengine_kernels.compiling import Bools, Floats, Positions
from msengine_kernels.population.lives import Lives, RateCells
from msengine_kernels.population.risk_sums import WIDEST_SWING, Knots, Spells, risk_sums
from msengine_kernels.simd.lanes import LANES

_MOST_BYTES = 2**26  # of the series of the sets of weights that share a pass


def knots_at(times: Floats, highest_rate: float) -> Knots:
    """For two or more ascending times."""
    elapsed = times - times[0]
    radius = elapsed[-1] / max(2.0, elapsed[-1] * highest_rate / WIDEST_SWING)
    place = np.minimum(elapsed // (2 * radius), np.ceil(elapsed[-1] / (2 * radius)) - 1)
    opens = np.diff(place, prepend=-1) > 0
    buckets_per_time = 2 * times.size / elapsed[-1]
    counts = np.bincount((elapsed * buckets_per_time).astype(np.int64))
    return Knots(
        times=times,
        block=np.cumsum(opens, dtype=np.int32) - np.int32(1),
        first_of_block=np.append(np.flatnonzero(opens), times.size),
        centres=times[0] + (2 * place[opens] + 1) * radius,
        radius=float(radius),
        buckets_per_time=float(buckets_per_time),
        first_of_bucket=np.append(0, np.cumsum(counts)),
    )


@dataclass(frozen=True, eq=False)
class MatchedRiskSets:
    """Spells with Λ, the cumulative rate since s of a person like their subject."""

    cells: RateCells
    knots: Knots
    spells: Spells
    at_exit: Floats  # Λ
    weight: Floats

    @classmethod
    def of(
        cls, population: Population, rows: Episodes, lives: Lives, s: float, times: Floats
    ) -> "MatchedRiskSets":
        """The lives are spells of the rows, of positive length, from s on. Times are too."""
        at_entry, at_exit = _cumulative_since(population, rows, lives, s)
        knots = np.unique(np.concatenate([[s], lives.start[lives.start > s], lives.stop, times]))
        entry = np.zeros(len(rows), dtype=np.int64)
        late = lives.start > s
        entry[late] = count_up_to(knots, lives.start[late]) - 1
        spells = Spells(lives, entry, count_up_to(knots, lives.stop) - 1, at_entry)
        oldest = (lives.age + (lives.stop - lives.start)).max()
        reached = np.searchsorted(population.cells.age_ends, oldest, "right") + 1
        highest = float(population.cells.rates[:, :reached].max())
        return cls(population.cells, knots_at(knots, highest), spells, at_exit, rows.weight)

    def places(self, times: Floats) -> Positions:
        return np.searchsorted(self.knots.times, times)

    def by_knot(self, knot: Positions, values: Floats | Bools) -> Floats:
        return sums_by(knot, values, self.knots.times.size)

    def counts(self, present: Bools) -> tuple[Floats, Floats]:
        """How many of these spells are at risk at each knot, and how many of those stay on."""
        entries = self.by_knot(self.spells.entry, present)
        stay = np.cumsum(entries - self.by_knot(self.spells.exit, present)) - entries
        return np.append(0.0, (stay + entries)[:-1]), stay

    @cached_property
    def is_followed(self) -> Bools:
        """At each knot, somebody has been at risk since the one before."""
        return self.counts(np.ones(self.weight.size, dtype=bool))[0] > 0

    def at_risk(self, sign: float, weights: Floats) -> Floats:
        """(sets, knots) for weights (spells, sets): Σ w exp(sign Λ), or Σ w Λ if the sign is 0."""
        out = np.empty((weights.shape[1], self.knots.times.size))
        step = max(_MOST_BYTES // (8 * LANES * self.knots.times.size), 1)
        for first in range(0, len(out), step):
            some = np.ascontiguousarray(weights[:, first : first + step])
            gains = np.zeros((self.knots.times.size, some.shape[1], LANES))
            risk_sums(
                self.cells, self.knots, self.spells, sign, some, gains, out[first : first + step]
            )
        return out

    def just_after(
        self, at_risk: Floats, entering: Floats, leaving: Floats, stay: Floats
    ) -> Floats:
        """The sums once the spells that end at each knot have left, and others have entered."""
        remaining = np.where(stay > 0, at_risk - self.by_knot(self.spells.exit, leaving), 0.0)
        return remaining + self.by_knot(self.spells.entry, entering)

    def sizes(self, weight: Floats) -> Floats:
        """The weight at risk at each knot, or infinity where nobody is."""
        leaving = self.by_knot(self.spells.exit, weight) - self.by_knot(self.spells.entry, weight)
        return np.where(self.counts(weight > 0)[0] > 0, np.cumsum(leaving[::-1])[::-1], np.inf)

    def mean_hazards(self, weights: Floats) -> Floats:
        """(sets, knots): the mean growth of Λ among those at risk, since the knot before.

        It is missing past the end of follow-up.
        """
        hazards = self.at_risk(0.0, weights)
        for weight, total in zip(weights.T, hazards, strict=True):
            count, stay = self.counts(weight > 0)
            after = self.just_after(
                total, weight * self.spells.at_entry, weight * self.at_exit, stay
            )
            total[:] = (total - np.roll(after, 1)) / self.sizes(weight)
            total[np.flatnonzero(count).max(initial=-1) + 1 :] = np.nan
        return hazards


def _cumulative_since(
    population: Population, rows: Episodes, lives: Lives, s: float
) -> tuple[Floats, Floats]:
    """Λ at entry and at exit. It grows before entry and in gaps too, in the next stratum."""
    own = population.expected(lives)
    before = np.zeros(len(rows))
    last_seen = np.where(rows.first, s, np.roll(lives.stop, 1))
    gaps = last_seen < lives.start
    if gaps.any():
        unseen = population.during(rows[gaps], last_seen[gaps], lives.start[gaps])
        before[gaps] = population.expected(unseen)
    if rows.first.all():
        return before, before + own
    at_exit = pd.Series(before + own).groupby(rows.subject, sort=False).cumsum().to_numpy()
    return before + np.where(rows.first, 0.0, np.roll(at_exit, 1)), at_exit
