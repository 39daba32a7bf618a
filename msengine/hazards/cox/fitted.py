"""A fitted Cox model without its data: all that predictions need, and all that is saved."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.sample import ENTRY_TIME
from msengine.hazards.clocks import TimeSteps
from msengine.hazards.coverage import Coverage
from msengine.hazards.cox.jackknife import InfluenceOnJumps
from msengine.hazards.cox.terms import Columns
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions

_NEGLIGIBLE = 1e-6  # of a linear predictor, along a direction that the data do not determine


@stored("cox_baseline")
@dataclass(frozen=True, eq=False)
class Baseline:
    """Breslow's, in each stratum, at the centre of the columns. A replicate has only the jumps."""

    number: int
    columns: Positions  # among the coefficients that were fitted together
    centre: Floats
    strata: list[dict[str, Any]]
    first_time: Positions  # (strata + 1,) where each begins among the times
    times: Floats
    jump: Floats
    noise: Floats | None  # (times,) the model-based error of a jump at fixed coefficients
    means: Floats | None  # (times, columns) in the risk set
    coverage: Coverage | None = None
    influence: InfluenceOnJumps | None = None  # if the variance is robust

    def times_of(self, stratum: int) -> slice:
        return slice(int(self.first_time[stratum]), int(self.first_time[stratum + 1]))


@stored("cox_hazard")
@dataclass(frozen=True, eq=False)
class Hazard:
    """One transition. Vectors run over the coefficients that were fitted together."""

    baseline: Baseline
    reset: bool
    strata: list[str]
    clocks: dict[str, Any]  # that the formula uses, each with a reading that it accepts
    columns: Columns
    coefficients: Positions  # of the columns
    offset: int  # of those coefficients among all
    beta: Floats
    known: Bools
    free: Floats  # (coefficients, k) the directions that the data do not determine
    settled: bool  # The fit converged, and no coefficient of its baseline is infinite.
    # (2, strata, k) the least and the most that those with events have of each free direction.
    absorbed: Floats | None

    @property
    def moves(self) -> bool:
        """Whether its hazard ratios change during a stay."""
        return bool(set(self.clocks) - {ENTRY_TIME})

    def design(self, frame: pd.DataFrame) -> Floats:
        return self.centred(self.columns.apply(frame))

    def centred(self, columns: Floats) -> Floats:
        """From the transition's own columns to its design."""
        x = np.zeros((len(columns), self.beta.size))
        x[:, self.coefficients] = columns
        x[:, self.baseline.columns] -= self.baseline.centre
        return x

    def determines(self, x: Floats, stratum: Positions) -> Bools:
        """For which rows of a design, in these strata, the hazard needs no missing coefficient.

        What all members of a stratum have in common is part of its baseline. So a profile that
        has it too needs no coefficient for it.
        """
        if not self.baseline.times.size:
            return np.ones(len(x), dtype=bool)
        along = x @ self.free
        if self.absorbed is None:
            departs = np.abs(along) > _NEGLIGIBLE
        else:
            least, most = self.absorbed[:, stratum]
            departs = (along - least > _NEGLIGIBLE) | (most - along > _NEGLIGIBLE)
        return np.asarray(self.settled & ~departs.any(axis=1))


class PlacedBaseline(NamedTuple):
    """A baseline, with its places among the parameters of the fit."""

    baseline: Baseline
    jumps: slice
    coefficients: Positions  # of its columns


@stored("cox_fit")
@dataclass(frozen=True, eq=False)
class FittedCox:
    """One group. Its matrices run over all `size` coefficients, and a replicate has none."""

    hazards: dict[Pair, Hazard]
    steps: TimeSteps
    size: int
    covariance: Floats | None
    sandwich: Floats | None  # without the allowance for smoothing bias
    choice: Floats | None  # what the choice of penalties adds to a variance without that allowance
    # The robust covariance with its blocks between transitions that were fitted apart.
    joint_covariance: Floats | None = None

    @cached_property
    def baselines(self) -> list[PlacedBaseline]:
        """Each once. Their jumps follow the coefficients among the parameters."""
        placed = []
        first = self.size
        for hazard in {hazard.baseline.number: hazard for hazard in self.hazards.values()}.values():
            baseline = hazard.baseline
            jumps = slice(first, first + baseline.times.size)
            placed.append(PlacedBaseline(baseline, jumps, hazard.offset + baseline.columns))
            first = jumps.stop
        return placed

    @property
    def parameters(self) -> int:
        return self.baselines[-1].jumps.stop

    @cached_property
    def robust_units(self) -> int:
        """How many units the robust errors of the baselines are a sum over; 0 if model-based."""
        influences = [placed.baseline.influence for placed in self.baselines]
        return max((influence.units for influence in influences if influence), default=0)

    def jump_parameters(self, pair: Pair, times: slice) -> slice:
        """The places among the parameters of some jumps of a transition's baseline."""
        number = self.hazards[pair].baseline.number
        jumps = next(placed.jumps for placed in self.baselines if placed.baseline.number == number)
        return slice(jumps.start + times.start, jumps.start + times.stop)

    def _check(self) -> None:
        for matrix in (self.covariance, self.sandwich, self.choice, self.joint_covariance):
            square = matrix is None or matrix.shape == (self.size, self.size)
            require(square, "the coefficients and their covariance")
        for hazard in self.hazards.values():
            baseline = hazard.baseline
            if baseline.coverage is not None:
                baseline.coverage.check(len(baseline.strata))
            if baseline.influence is not None:
                baseline.influence.check(baseline.times.size, self.size)
