"""The treatment model: a multinomial logistic regression, which is the logistic for two levels."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from msengine.fitting.newton import Solution, solve_scaled
from msengine.fitting.newton_method import (
    CONCAVE_RULES,
    Derivatives,
    Evaluation,
    Objective,
    newton_maximum,
)
from msengine.fitting.risk_sets import weighted_gram
from msengine.fitting.row_blocks import blocks_of
from msengine.fitting.side_by_side import blocked_design, solve_side_by_side
from msengine_kernels.compiling import Bools, Codes, Floats
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.simd.thin_products import BlockedDesign
from msengine_kernels.weighting.treatment_replicates import treatment_scores, treatment_weights

_REPLICATE_TOLERANCE = 1e-6  # in standard errors


def _shares(log_odds: Floats) -> Floats:
    """(levels, subjects), from the log odds of the later levels against the first."""
    odds = np.zeros((len(log_odds) + 1, log_odds.shape[1]))
    odds[1:] = log_odds
    odds -= odds.max(axis=0)
    np.exp(odds, out=odds)
    odds /= odds.sum(axis=0)
    return odds


@dataclass(eq=False)
class TreatmentLikelihood(Objective):
    """The coefficients are those of the second level, then those of the third, and so on."""

    x: Floats  # (columns, padded subjects), whose first row is the intercept's
    received: Bools  # (levels, subjects)
    weight: Floats  # (subjects,)
    reach: Floats
    mean_weight: float

    rules = CONCAVE_RULES

    @classmethod
    def of(cls, x: Floats, arm: Codes, weight: Floats, levels: int) -> "TreatmentLikelihood":
        reach = np.maximum(x.max(axis=1), -x.min(axis=1))
        reach = np.tile(np.where(reach > 0, reach, 1.0), levels - 1)
        return cls(x, arm == np.arange(levels)[:, None], weight, reach, float(weight.mean()))

    @property
    def columns(self) -> Floats:
        """(columns, subjects)"""
        return self.x[:, : self.weight.size]

    def log_odds(self, beta: Floats) -> Floats:
        """(levels - 1, subjects)"""
        return beta.reshape(-1, len(self.x)) @ self.columns

    def at(self, beta: Floats) -> "_TreatmentLikelihoodAt":
        return _TreatmentLikelihoodAt(self, _shares(self.log_odds(beta)))

    def longest_swing(self, beta: Floats) -> float:
        return max(10.0, float(np.abs(beta) @ self.reach))

    def maximum(self, start: Floats | None = None) -> Solution:
        size = self.reach.size
        if start is None:
            totals = self.received @ self.weight
            start = np.zeros(size)
            start[:: len(self.x)] = np.log(totals[1:] / totals[0])
        return newton_maximum(self, start, np.ones(size, dtype=bool), np.zeros((size, size)))


class _TreatmentLikelihoodAt(Evaluation):
    def __init__(self, likelihood: TreatmentLikelihood, probabilities: Floats) -> None:
        self._likelihood = likelihood
        self.probabilities = probabilities
        own = (probabilities * likelihood.received).sum(axis=0)
        self.loglik = float(likelihood.weight @ np.log(np.maximum(own, 1e-300)))

    @cached_property
    def residuals(self) -> Floats:
        """(levels - 1, subjects), weighted."""
        return (self._likelihood.received[1:] - self.probabilities[1:]) * self._likelihood.weight

    @cached_property
    def _information(self) -> Floats:
        x = self._likelihood.x
        weight = self._likelihood.weight
        shares = self.probabilities[1:]
        information = np.empty((len(shares), len(x), len(shares), len(x)))
        curvature = np.zeros(x.shape[1])
        for a, b in combinations_with_replacement(range(len(shares)), 2):
            curvature[: weight.size] = weight * shares[a] * ((a == b) - shares[b])
            information[a, :, b] = information[b, :, a] = weighted_gram(x, curvature)
        return information.reshape(len(shares) * len(x), -1)

    def derivatives(self) -> Derivatives:
        score = self.residuals @ self._likelihood.columns.T
        return Derivatives(score.ravel(), self._information)


@dataclass(frozen=True, eq=False)
class TreatmentModel:
    """Fitted to the subjects of one comparison."""

    likelihood: TreatmentLikelihood
    arm: Codes
    solution: Solution

    @classmethod
    def fit(cls, x: Floats, arm: Codes, weight: Floats, levels: int) -> "TreatmentModel":
        likelihood = TreatmentLikelihood.of(x, arm, weight, levels)
        return cls(likelihood, arm, likelihood.maximum())

    @cached_property
    def _fitted(self) -> _TreatmentLikelihoodAt:
        return self.likelihood.at(self.solution.beta)

    @property
    def probabilities(self) -> Floats:
        """(levels, subjects)"""
        return self._fitted.probabilities

    @cached_property
    def _inverse(self) -> Floats:
        """Of the information. Coefficients that run off are kept, as their differences need not."""
        free = np.ix_(self.solution.free, self.solution.free)
        inverse = np.zeros_like(self.solution.information)
        inverse[free] = solve_scaled(self.solution.information[free], np.eye(free[0].size))
        return inverse

    def running_off(self) -> Bools:
        """(columns,): those whose coefficient for some level has no finite estimate."""
        solution = self.solution
        swings = np.abs(solution.beta) * self.likelihood.reach
        endless = solution.infinite != 0 if solution.converged else swings > swings.max() / 10
        return endless.reshape(-1, len(self.likelihood.x)).any(axis=0)

    def add_influence(self, members: slice, in_log_odds: list[Floats], out: Floats) -> None:
        """Add to `out` (subjects, k) each subject's influence on k estimates, through this fit.

        `in_log_odds` has for each later level the estimates' derivatives (members, k) in the
        log odds of some of the subjects.
        """
        x = self.likelihood.columns
        gradient = np.vstack([x[:, members] @ slopes for slopes in in_log_odds])
        steps = np.split(self._inverse @ gradient, len(in_log_odds))
        for block in blocks_of(len(out), LANES):
            for residual, step in zip(self._fitted.residuals, steps, strict=True):
                out[block] += residual[block, None] * (x[:, block].T @ step)

    @cached_property
    def _design(self) -> BlockedDesign:
        return blocked_design(self.likelihood.x, np.arange(self.arm.size))

    def _refits(self, weight: Floats, wanted: Bools) -> Floats:
        """(coefficients, LANES) under weights (subjects, LANES), missing where a fit fails."""
        beta = self.solution.beta[:, None]
        shape = (len(self.likelihood.received) - 1, len(self.likelihood.x), LANES)

        def scores(shifts: Floats) -> Floats:
            total = np.zeros(shape)
            treatment_scores(self._design, (beta + shifts).reshape(shape), self.arm, weight, total)
            return total.reshape(-1, LANES)

        limits = _REPLICATE_TOLERANCE * np.sqrt(np.abs(self._inverse.diagonal()))
        regular = not self.solution.infinite.any()
        shifts, converged = solve_side_by_side(scores, self._inverse, limits, wanted & regular)
        refits = np.where(converged, beta + shifts, np.nan)
        for lane in np.flatnonzero(wanted & ~converged):
            resampled = replace(self.likelihood, weight=weight[:, lane].copy())
            solution = resampled.maximum(self.solution.beta if regular else None)
            if solution.converged:
                refits[:, lane] = solution.beta
        return refits

    def refitted_weights(
        self, factors: Floats, wanted: Bools, eligible: Bools | None
    ) -> tuple[Floats, Bools]:
        """The treatment weights (subjects, LANES) of resamples, and which of them have a fit.

        `factors` (subjects, LANES) multiply the subjects' weights. Only wanted lanes are solved.
        """
        likelihood = self.likelihood
        if factors.shape != (self.arm.size, LANES):
            raise ValueError("These draws do not fit the subjects of the treatment model.")
        refits = self._refits(factors * likelihood.weight[:, None], wanted)
        coefficients = np.nan_to_num(refits).reshape(-1, len(likelihood.x), LANES)
        counted = np.ones(likelihood.received.shape)
        if eligible is not None:
            counted *= eligible
        weights = np.empty(factors.shape)
        treatment_weights(self._design, coefficients, self.arm, counted, weights)
        return weights, ~np.isnan(refits[0])
