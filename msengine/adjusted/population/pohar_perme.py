"""Pohar Perme's estimator for one set of subjects, in continuous time.

Y is the sum of the weights 1 / (expected survival) over the risk set, and D that over the deaths.
Between two knots the population's weighted hazard is the growth of log Y, so it needs no steps.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msengine.adjusted.population.risk_sets import MatchedRiskSets
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.population.risk_sums import Contributions, add_influences


class _Path(NamedTuple):
    """At each knot."""

    survival: Floats
    at_risk: Floats  # Y, or infinite where nobody is
    just_after: Floats  # Y after the exits and entries; likewise
    dying: Floats  # D / Y


@dataclass(frozen=True, eq=False)
class PoharPerme:
    risk_sets: MatchedRiskSets
    dies: Bools  # (spells,)
    unit: Codes
    is_product: bool  # A step multiplies by 1 - D / Y, and otherwise by exp(-D / Y).

    @cached_property
    def _on_entry(self) -> Floats:
        return np.exp(self.risk_sets.spells.at_entry)

    @cached_property
    def _on_exit(self) -> Floats:
        return np.exp(self.risk_sets.at_exit)

    def _path_under(self, weight: Floats, at_risk: Floats) -> _Path:
        sets = self.risk_sets
        present = weight > 0
        count, stay = sets.counts(present)
        leaving = weight * self._on_exit
        after = sets.just_after(at_risk, weight * self._on_entry, leaving, stay)
        followed = count > 0
        at_risk = np.where(followed, at_risk, np.inf)
        after = np.where(np.append(followed[1:], False), after, np.inf)
        dead_at = sets.spells.exit[self.dies]
        dying = sets.by_knot(dead_at, leaving[self.dies]) / at_risk
        dying[followed & (sets.by_knot(dead_at, present[self.dies]) == count)] = 1.0
        growth = np.divide(at_risk, np.roll(after, 1), out=np.ones(count.size), where=followed)
        survival = np.cumprod(growth * (1 - dying if self.is_product else np.exp(-dying)))
        ended = np.logical_and.accumulate(~followed[::-1])[::-1]
        survival[ended & (survival > 0)] = np.nan
        return _Path(survival, at_risk, after, dying)

    @cached_property
    def _path(self) -> _Path:
        weight = self.risk_sets.weight
        return self._path_under(weight, self.risk_sets.at_risk(1.0, weight[:, None])[0])

    def estimate(self, knots: Positions) -> Floats:
        return self._path.survival[knots]

    def variance(self, knots: Positions) -> Floats:
        """From the counting process, for weights that are frequencies."""
        sets = self.risk_sets
        squares = (sets.weight * self._on_exit**2)[self.dies]
        steps = sets.by_knot(sets.spells.exit[self.dies], squares) / self._path.at_risk**2
        return (self._path.survival**2 * np.cumsum(steps))[knots]

    def replicates(self, draws: Draws, knots: Positions) -> Floats:
        """(replicates, times)"""
        weights = draws.factors(self.unit)[:, : draws.lanes] * self.risk_sets.weight[:, None]
        sums = self.risk_sets.at_risk(1.0, weights)
        return np.array(
            [
                self._path_under(weight, at_risk).survival[knots]
                for weight, at_risk in zip(weights.T, sums, strict=True)
            ]
        )

    @cached_property
    def _contributions(self) -> Contributions:
        """To the logarithm, Σ_k log Y(t_k) - log Y(t_{k-1}+) + f(D_k / Y_k)."""
        _, at_risk, after, dying = self._path
        spells = self.risk_sets.spells
        slope = -1 / np.where(dying < 1, 1 - dying, np.inf) if self.is_product else -1.0
        at = (1 - slope * dying) / at_risk
        return Contributions(
            before=at - 1 / after,
            at=at,
            opening=-self._on_entry / after[spells.entry],
            at_exit=self.dies * self._on_exit * (slope / at_risk)[spells.exit],
            after_exit=self._on_exit / after[spells.exit],
        )

    def influence_on_log(self, knots: Positions, units: int) -> Floats:
        """(units, times), at ascending knots."""
        sets = self.risk_sets
        out = np.zeros((units, knots.size))
        terms = self._contributions
        add_influences(
            sets.cells, sets.knots, sets.spells, 1.0, terms, sets.weight, self.unit, knots, out
        )
        return out
