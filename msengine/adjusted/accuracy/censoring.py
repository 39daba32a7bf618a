"""The weights by which those with a known outcome speak for the censored."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from msengine.data.sorting import sums_by
from msengine.data.units import Units
from msengine.direct.censoring_model import CoxCensoring
from msengine.direct.outcome import LandmarkOutcome, slices_of
from msengine.formulas.design import Design
from msengine.hazards.cox.replicates import CoxReplicateSolver
from msengine.inference.bootstrap import Draws
from msengine_kernels.accuracy.weighted_scores import (
    Departures,
    add_censoring_influence,
    replicate_weights,
)
from msengine_kernels.compiling import Codes, Floats, Positions
from msengine_kernels.simd.lanes import LANES

# From a time to a table of weights (rows, LANES), and each subject's row in it.
ReplicateWeights = Callable[[float], tuple[Floats, Codes]]


class CensoringWeights(ABC):
    """Of the subjects of an outcome, in its order. `units` are theirs alone, numbered from 0."""

    def __init__(self, outcome: LandmarkOutcome, units: Units) -> None:
        self.outcome = outcome
        self.units = units

    @abstractmethod
    def at(self, time: float) -> Floats:
        """Each subject's 1 / G, at the time or just before its end if that is earlier."""

    @abstractmethod
    def influence(self, terms: Floats, time: float) -> Floats:
        """(k, units) on the sums of weighted terms (k, subjects), which it may overwrite."""

    @abstractmethod
    def replicates(self, draws: Draws) -> ReplicateWeights:
        """Under draws for its own units."""

    def by_unit(self, terms: Floats) -> Floats:
        """From (k, subjects) to (k, units)."""
        units = self.units
        if units.count == terms.shape[1]:
            return terms
        return np.array([sums_by(units.of_subject, row, units.count) for row in terms])


class KaplanMeierWeights(CensoringWeights):
    def __init__(self, outcome: LandmarkOutcome, units: Units) -> None:
        super().__init__(outcome, units)
        weight = outcome.at_s.weight
        self._strata = slices_of(outcome.stratum)
        following = np.ones(weight.size)  # Nobody follows the last, who is not censored.
        for members in self._strata:
            following[members][:-1] = np.cumsum(weight[members][:0:-1])[::-1]
        lost = weight * outcome.censored
        share = lost / (weight + following)
        first = np.array([0, *(members.stop for members in self._strata)], dtype=np.int64)
        self._departures = Departures(weight, outcome.censored, share, share / following, first)
        self._on_leaving = np.ones(weight.size)
        for members in self._strata:
            self._on_leaving[members][1:] = np.cumprod(1 + lost[members] / following[members])[:-1]

    def _first_open(self, time: float) -> Positions:
        """In each stratum the first who is followed past the time, or else the last of all."""
        end = self.outcome.end
        return np.array(
            [
                members.start + np.searchsorted(end[members][:-1], time, side="right")
                for members in self._strata
            ],
            dtype=np.int64,
        )

    def _slots(self, time: float) -> Codes:
        """Those who are still followed all have the weight of the first of them."""
        first_open = self._first_open(time).astype(np.int32)
        own = np.arange(self.outcome.end.size, dtype=np.int32)
        return np.minimum(own, first_open.take(self.outcome.stratum))

    def at(self, time: float) -> Floats:
        return self._on_leaving.take(self._slots(time))

    def influence(self, terms: Floats, time: float) -> Floats:
        add_censoring_influence(self._departures, self._first_open(time), terms)
        return self.by_unit(terms)

    def replicates(self, draws: Draws) -> ReplicateWeights:
        drawn = draws.values.take(self.units.of_subject, axis=0)
        table = np.empty(drawn.shape)
        replicate_weights(self._departures, drawn, table)
        return lambda time: (table, self._slots(time))


class CoxWeights(CensoringWeights):
    def __init__(self, outcome: LandmarkOutcome, units: Units, design: Design) -> None:
        super().__init__(outcome, units)
        self.model = CoxCensoring.fit(design, outcome, units.of_subject)

    def at(self, time: float) -> Floats:
        return self.model.weights(time)

    def influence(self, terms: Floats, time: float) -> Floats:
        return self.by_unit(terms) + self.model.influence_through_weights(terms, time).T

    @cached_property
    def _solver(self) -> CoxReplicateSolver | None:
        return self.model.replicate_solver()

    def replicates(self, draws: Draws) -> ReplicateWeights:
        refits = list(self.model.refits(draws, self.units.of_subject, self._solver))
        subjects = np.arange(self.outcome.end.size, dtype=np.int32)

        def at(time: float) -> tuple[Floats, Codes]:
            table = np.full((LANES, subjects.size), np.nan)
            for row, refit in zip(table, refits, strict=True):
                if refit is not None:
                    row[:] = refit.weights(time)
            return np.ascontiguousarray(table.T), subjects

        return at
