"""A fitted Cox model without its data: all that predictions need, and all that is saved."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.sample import ENTRY_TIME
from msengine.fitting.newton import Solution
from msengine.hazards.clocks import Steps, any_readings
from msengine.hazards.coverage import Coverage, coverage_of
from msengine.hazards.cox.component import Component
from msengine.hazards.cox.jackknife import BaselineInfluence, baseline_influences
from msengine.hazards.cox.likelihood import Block, Sweep
from msengine.hazards.cox.maximising import reach_of
from msengine.hazards.cox.smoothing import choice_covariance
from msengine.hazards.cox.stacking import Columns, Part, Stack
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions

Fit = tuple[Component, list[Block], Solution]
_NEGLIGIBLE = 1e-6  # of a linear predictor, along a direction that the data do not determine


@stored("cox_baseline")
@dataclass(frozen=True, eq=False)
class Baseline:
    """Breslow's, in each stratum, at the centre of the columns. A replicate has only the jumps."""

    number: int
    columns: Positions  # among the coefficients that were fitted together
    centre: Floats
    strata: list[dict[str, Any]]
    first_time: Positions
    times: Floats
    jump: Floats
    noise: Floats | None
    means: Floats | None  # (times, columns) in the risk set
    coverage: Coverage | None = None
    influence: BaselineInfluence | None = None  # if the variance is robust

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
    settled: bool
    # (2, strata, k) the least and the most that those with events have of each free direction.
    absorbed: Floats | None

    @property
    def moves(self) -> bool:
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
        along = x @ self.free
        if self.absorbed is None:
            departs = np.abs(along) > _NEGLIGIBLE
        else:
            least, most = self.absorbed[:, stratum]
            departs = (along - least > _NEGLIGIBLE) | (most - along > _NEGLIGIBLE)
        return np.asarray(self.settled & ~departs.any(axis=1) | (not self.baseline.times.size))


class PlacedBaseline(NamedTuple):
    """A baseline, with its places among the parameters of the fit."""

    baseline: Baseline
    jumps: slice
    coefficients: Positions  # of its columns


@stored("cox_fit")
@dataclass(frozen=True, eq=False)
class FittedCox:
    """One group."""

    hazards: dict[Pair, Hazard]
    steps: Steps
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
        return max((each.units for each in influences if each is not None), default=0)

    def jump_parameters(self, pair: Pair, times: slice) -> slice:
        """The places among the parameters of some jumps of a transition's baseline."""
        number = self.hazards[pair].baseline.number
        first = next(each.jumps.start for each in self.baselines if each.baseline.number == number)
        return slice(first + times.start, first + times.stop)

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

    @classmethod
    def of(cls, fits: list[Fit], variance: str | None, *, replicate: bool) -> "FittedCox":
        from scipy.linalg import block_diag

        spec = fits[0][0].spec
        influences: list[BaselineInfluence] = []
        joint_covariance = None
        if variance == "robust" and not replicate:
            influences, joint_covariance = baseline_influences(
                [sweep for component, *_ in fits for sweep in component.sweeps()],
                [component.influence for component, *_ in fits],
                spec.sample.units,
            )
        hazards: dict[Pair, Hazard] = {}
        offset = 0
        for component, blocks, solution in fits:
            for stack, block in zip(component.stacks, blocks, strict=True):
                baseline = _baseline(len(hazards), stack, block, solution, replicate)
                if not replicate:
                    baseline = replace(baseline, coverage=_coverage(component, stack))
                if influences:
                    baseline = replace(baseline, influence=influences.pop(0))
                free = _free_directions(component, stack, solution)
                absorbed = _absorbed(block, free)
                for part in stack.parts:
                    hazards[part.pair] = Hazard(
                        baseline=baseline,
                        reset=spec.reset[part.pair],
                        strata=spec.strata[part.pair],
                        clocks=_clocks(component, part),
                        columns=part.columns,
                        coefficients=part.coefficients,
                        offset=offset,
                        beta=solution.beta,
                        known=solution.known,
                        free=free,
                        settled=bool(
                            solution.converged and not solution.infinite[block.columns].any()
                        ),
                        absorbed=absorbed,
                    )
            offset += component.size
        if replicate:
            return cls(hazards, spec.steps, offset, None, None, None)
        each = [component.covariance(variance) for component, *_ in fits]
        covariance = sandwich = np.ascontiguousarray(block_diag(*each))
        if variance != "robust":
            information = block_diag(*(solution.information for *_, solution in fits))
            sandwich = covariance @ information @ covariance
        choice = block_diag(*(choice_covariance(own, c.smooths, fit) for c, own, fit in fits))
        return cls(hazards, spec.steps, offset, covariance, sandwich, choice, joint_covariance)


def _baseline(
    number: int, stack: Stack, block: Block, solution: Solution, replicate: bool
) -> Baseline:
    jump, noise, means = Sweep(block, solution.beta, solution.log_frailty).breslow()
    at_risk, errors = block.at_risk, (None, None) if replicate else (noise, means)
    times = at_risk.sets.first_time, at_risk.times
    return Baseline(number, block.columns, block.centre, stack.strata, *times, jump, *errors)


def _coverage(component: Component, stack: Stack) -> Coverage:
    return coverage_of(
        component.spec.sample,
        component.group.rows,
        [part.pair[0] for part in stack.parts],
        reset=component.spec.reset[stack.parts[0].pair],
        strata=stack.strata,
    )


def _clocks(component: Component, part: Part) -> dict[str, Any]:
    spec = component.spec
    return any_readings(spec.formulas[part.pair], part.columns.coding, spec.sample, part.pair[0])


def _free_directions(component: Component, stack: Stack, solution: Solution) -> Floats:
    free = solution.null / reach_of(component.blocks, component.size)[:, None]
    for part in stack.parts:
        clocks = set(_clocks(component, part))
        strata = set(component.spec.strata[part.pair])
        for term, used in part.columns.coding.variables_by_term.items():
            # What the baselines absorb of a clock does no harm.
            if used & clocks and used <= clocks | strata:
                free[part.coefficients[part.columns.of_term(term)]] = 0.0
    return free


def _absorbed(block: Block, free: Floats) -> Floats:
    """A stratum without events has an empty range, since its hazard is 0 for any profile."""
    sets = block.at_risk.sets
    shape = (sets.first_row.size - 1, free.shape[1])
    least = np.full(shape, np.inf)
    most = np.full(shape, -np.inf)
    if free.size:
        events = sets.events[block.weight[sets.events] > 0]
        stratum = np.searchsorted(sets.first_row, events, side="right") - 1
        along = block.x[:, events].T @ free[block.columns]
        np.minimum.at(least, stratum, along)
        np.maximum.at(most, stratum, along)
    return np.array([least, most])
