"""A fitted Cox model without its data: all that predictions need, and all that is saved."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.data.scales import ENTRY_TIME
from msengine.regression.cox.component import Component
from msengine.regression.cox.likelihood import Block, Sweep
from msengine.regression.cox.maximising import reach_of
from msengine.regression.cox.smoothing import choice_covariance
from msengine.regression.cox.stacking import Columns, Part, Stack
from msengine.regression.hazard_design import Steps, any_readings
from msengine.regression.newton import Solution
from msengine.results.storage import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions

Fit = tuple[Component, list[Block], Solution]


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

    def _check(self) -> None:
        for matrix in (self.covariance, self.sandwich, self.choice):
            square = matrix is None or matrix.shape == (self.size, self.size)
            require(square, "the coefficients and their covariance")

    @classmethod
    def of(cls, fits: list[Fit], variance: str | None, *, replicate: bool) -> "FittedCox":
        from scipy.linalg import block_diag

        hazards: dict[Pair, Hazard] = {}
        offset = 0
        for component, blocks, solution in fits:
            for stack, block in zip(component.stacks, blocks, strict=True):
                baseline = _baseline(len(hazards), stack, block, solution, replicate)
                for part in stack.parts:
                    hazards[part.pair] = _hazard(component, part, baseline, solution, offset)
            offset += component.size
        steps = fits[0][0].spec.steps
        if replicate:
            return cls(hazards, steps, offset, None, None, None)
        each = [component.covariance(variance) for component, *_ in fits]
        covariance = sandwich = np.ascontiguousarray(block_diag(*each))
        if variance != "robust":
            information = block_diag(*(solution.information for *_, solution in fits))
            sandwich = covariance @ information @ covariance
        choice = block_diag(*(choice_covariance(own, c.smooths, fit) for c, own, fit in fits))
        return cls(hazards, steps, offset, covariance, sandwich, choice)


def _baseline(
    number: int, stack: Stack, block: Block, solution: Solution, replicate: bool
) -> Baseline:
    jump, noise, means = Sweep(block, solution.beta, solution.log_frailty).breslow()
    at_risk, errors = block.at_risk, (None, None) if replicate else (noise, means)
    times = at_risk.sets.first_time, at_risk.times
    return Baseline(number, block.columns, block.centre, stack.strata, *times, jump, *errors)


def _hazard(
    component: Component, part: Part, baseline: Baseline, solution: Solution, offset: int
) -> Hazard:
    spec, coding = component.spec, part.columns.coding
    clocks = any_readings(spec.formulas[part.pair], coding, spec.h)
    free = solution.null / reach_of(component.blocks, component.size)[:, None]
    for term, used in coding.variables_by_term.items():
        if used and used <= set(clocks):  # What the baseline absorbs of a clock does no harm.
            free[part.coefficients[part.columns.of_term(term)]] = 0.0
    return Hazard(
        baseline,
        spec.reset[part.pair],
        spec.strata[part.pair],
        clocks,
        part.columns,
        part.coefficients,
        offset,
        solution.beta,
        solution.known,
        free,
        bool(solution.converged and not solution.infinite[baseline.columns].any()),
    )
