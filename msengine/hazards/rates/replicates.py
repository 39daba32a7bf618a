"""Refits of a rate to bootstrap resamples: side by side, or else one by one."""

from dataclasses import dataclass

import numpy as np

from msengine.fitting.newton import Solution
from msengine.fitting.side_by_side import (
    InfluentialRows,
    Shifts,
    blocked_design,
    require_resamples,
    solve_side_by_side,
    tolerance_for,
)
from msengine.hazards.rates.likelihood import RateLikelihood, ScoreChanges
from msengine.inference.bootstrap import Draws
from msengine_kernels.compiling import Bools, Floats
from msengine_kernels.hazards.rate_replicates import add_column_sums
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.simd.thin_products import BlockedDesign

_NEGLIGIBLE_INFORMATION = 1e-6  # in events
_LEAST_SPREAD = 1e-8  # of the events in any direction, with each column scaled to 1
_MOST_SWING = 1.0  # of a log rate by one parameter, past which a root may belong to another maximum


@dataclass(frozen=True, eq=False)
class RateSolver:
    likelihood: RateLikelihood
    solution: Solution  # of the sample
    row_scores: BlockedDesign  # weighted, at that solution
    changes: ScoreChanges
    influential: InfluentialRows

    @classmethod
    def of(cls, likelihood: RateLikelihood, solution: Solution) -> "RateSolver | None":
        """None where every replicate needs a plain refit."""
        finite = solution.free & (solution.infinite == 0)
        if likelihood.has_close_maxima or not _is_regular(likelihood, solution, finite):
            return None
        influential = _influential_events(likelihood, solution.beta, finite)
        if influential is None:
            return None
        weight = likelihood.at_risk.rows.weight
        scores = likelihood.row_scores(solution.beta)
        scores *= weight
        return cls(
            likelihood=likelihood,
            solution=solution,
            row_scores=blocked_design(scores, np.arange(weight.size)),
            changes=likelihood.score_changes(solution.beta),
            influential=influential,
        )

    def solve(self, draws: Draws) -> Shifts:
        at_risk = self.likelihood.at_risk
        units = at_risk.sample.units.count
        require_resamples(draws, units)
        covariance = self.solution.covariance
        unshifted = np.zeros((len(covariance), LANES))
        add_column_sums(self.row_scores, at_risk.unit, draws.values, unshifted)

        def scores(shifts: Floats) -> Floats:
            return unshifted + self.changes(draws, shifts) if shifts.any() else unshifted

        tolerance = tolerance_for(len(at_risk.rows), self.influential)
        limits = tolerance * np.sqrt(covariance.diagonal())
        shifts = solve_side_by_side(scores, covariance, limits, self.influential.are_kept(draws))
        if self.likelihood.has_one_maximum:
            return shifts
        swings = np.abs(shifts.values) * self.likelihood.reach[:, None]
        return shifts._replace(converged=shifts.converged & (swings < _MOST_SWING).all(axis=0))


def refitted(
    likelihood: RateLikelihood, solution: Solution, solver: RateSolver | None, draws: Draws
) -> Floats:
    """(replicates, parameters)"""
    thetas = np.empty((LANES, solution.beta.size))
    solved = np.zeros(LANES, dtype=bool)
    if solver is not None:
        shifts, solved = solver.solve(draws)
        thetas[:] = solution.beta + shifts.T
    for lane in np.flatnonzero(~solved[: draws.lanes]).tolist():
        thetas[lane] = likelihood.refit(solution, draws, lane)
    return thetas[: draws.lanes]


def _is_regular(likelihood: RateLikelihood, solution: Solution, finite: Bools) -> bool:
    """A parameter without a finite estimate can be held, if its rows have dropped out."""
    if not solution.known.any() or not (solution.covariance.diagonal()[finite] > 0).all():
        return False
    if not likelihood.has_one_maximum:  # A replicate may then bring such a parameter back.
        return not solution.infinite.any()
    information = np.abs(solution.information.diagonal()) / likelihood.reach**2
    return bool((information[solution.infinite != 0] < _NEGLIGIBLE_INFORMATION).all())


def _influential_events(
    likelihood: RateLikelihood, theta: Floats, finite: Bools
) -> InfluentialRows | None:
    """A replicate has a finite maximum if its events alone span all directions.

    None if not even those of the sample do.
    """
    at_risk = likelihood.at_risk
    slopes = likelihood.event_slopes(theta)[finite] * np.sqrt(at_risk.rows.weight[at_risk.event])
    products = slopes @ slopes.T
    scale = np.sqrt(products.diagonal())
    if not (scale > 0).all():
        return None
    spreads, directions = np.linalg.eigh(products / np.outer(scale, scale))
    if spreads[0] < _LEAST_SPREAD:
        return None
    whitened = slopes.T @ (directions / np.sqrt(spreads) / scale[:, None])
    return InfluentialRows.among(at_risk.unit[at_risk.event], whitened)
