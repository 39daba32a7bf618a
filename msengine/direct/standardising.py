"""The fitted curves of a regression over time, averaged over its sample."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from msengine.data.sample import Sample
from msengine.direct.coefficients import Problems
from msengine.direct.landmark_covariates import read_at
from msengine.direct.linearisation import FactoredInfluence, PathInfluence, linearise
from msengine.direct.prediction import curve_labels, uses_missing
from msengine.direct.problem import RegressionProblem
from msengine.direct.record import FittedPath, PathSolution, RegressionRecord, blank_curves
from msengine.direct.solver import probabilities
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.linearisation import infer
from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats, Positions
from msengine_kernels.direct.links import weighted_predictions
from msengine_kernels.simd.lanes import LANES

_ROWS_PER_BLOCK = 2**15


def standardised(
    record: RegressionRecord, sample: Sample, problems: Problems, scenarios: list[dict[str, Any]]
) -> tuple[list[Curves], list[str]]:
    """A block for each path with a curve for each scenario of covariate values, and notes."""
    settings = record.settings
    blocks = []
    estimated = []
    means = []
    for path, problem in zip(record.paths, problems, strict=True):
        labels = curve_labels(path, scenarios)
        if problem is None:
            blocks.append(blank_curves(labels, path.grid, settings))
            continue
        mean = _ScenarioMeans.of(sample, problem, path, scenarios)
        times = path.grid.times[problem.inferred]
        curves = Curves(labels, times, mean.estimate(), floor=record.floor, ceiling=record.ceiling)
        if times.size == path.grid.times.size:
            curves.shown = path.grid.shown
        blocks.append(curves)
        estimated.append(curves)
        means.append(mean)
    if not means or not settings.wanted:
        return blocks, []
    # The parameters of these linearisations are the means themselves.
    linearisations = linearise([mean.influence() for mean in means], settings)
    predictions = [
        linearisation.prediction(estimated[number], np.eye(len(scenarios)), source=number)
        for number, linearisation in enumerate(linearisations)
    ]
    notes = infer(
        predictions,
        settings,
        sample.units,
        refit=lambda draws: [mean.replicates(draws) for mean in means],
        keep=True,
    )
    return blocks, notes


@dataclass(frozen=True, eq=False)
class _ScenarioMeans:
    """The mean prediction in one sample under each scenario, at the times that get errors."""

    problem: RegressionProblem
    solution: PathSolution
    coefficient_replicates: Floats | None  # (resamples, terms, times)
    designs: list[Floats]  # (subjects, columns) for each scenario

    @classmethod
    def of(
        cls,
        sample: Sample,
        problem: RegressionProblem,
        path: FittedPath,
        scenarios: list[dict[str, Any]],
    ) -> "_ScenarioMeans":
        assert path.coefficients is not None
        coding = problem.design.coding
        covariates = read_at(sample, coding.variables, problem.scope.s).covariates
        table = covariates[coding.variables].take(problem.subjects.row)
        designs = [
            coding.apply(table.assign(**scenario)).take(problem.design.columns, axis=1)
            for scenario in scenarios
        ]
        return cls(problem, path.coefficients, path.replicates, designs)

    @cached_property
    def _share(self) -> Floats:
        weight = self.problem.subjects.weight
        return weight / weight.sum()

    def _fitted(self, x: Floats, position: int) -> Floats:
        """(2, subjects): the predictions at a time, and their slopes in the linear predictor."""
        stop_if_abandoned()
        coefficients = self.solution.basis.to_coefficients @ self.solution.beta[position]
        return probabilities(x @ coefficients, self.solution.link)

    def estimate(self) -> Floats:
        """(scenarios, times)"""
        positions = self.solution.inferred
        means = np.empty((len(self.designs), positions.size))
        for curve, x in zip(means, self.designs, strict=True):
            curve[:] = [self._share @ self._fitted(x, position)[0] for position in positions]
            curve[self.solution.undetermined(x, positions).any(axis=0)] = np.nan
        return means

    def influence(self) -> PathInfluence:
        return replace(self.problem.influence(), sweep=self._sweep, parameters=len(self.designs))

    def _sweep(self, places: Positions) -> Iterator[FactoredInfluence]:
        """A unit moves a mean by its own predictions, and through the coefficients."""
        problem = self.problem
        positions = problem.inferred[problem.solved[places]]
        identity = np.eye(len(self.designs))
        on_coefficients = problem.influence().sweep(places)
        for position, factored in zip(positions, on_coefficients, strict=True):
            scores = factored.scores()
            influences = []
            for x in self.designs:
                fitted, slopes = self._fitted(x, position)
                gradient = (self._share * slopes) @ x @ problem.basis.to_coefficients
                deviations = self._share * (fitted - self._share @ fitted)
                through_fit = scores @ (factored.mix @ gradient)
                influences.append(np.bincount(problem.unit, deviations) + through_fit)
            yield FactoredInfluence(partial(np.column_stack, influences), identity)

    def replicates(self, draws: Draws) -> Floats:
        """(replicates, scenarios, times): each resample's coefficients, under its own weights."""
        assert self.coefficient_replicates is not None
        problem = self.problem
        lanes = draws.lanes
        coefficients = self.coefficient_replicates[draws.first : draws.first + lanes]
        coefficients = coefficients[:, self.solution.columns]
        by_time = np.zeros((problem.inferred.size, len(self.solution.columns), LANES))
        by_time[:, :, :lanes] = np.nan_to_num(coefficients).T
        sums = np.zeros((len(self.designs), problem.inferred.size, 1, LANES))
        total = np.zeros(LANES)
        for begin in range(0, self._share.size, _ROWS_PER_BLOCK):
            stop_if_abandoned()
            block = slice(begin, begin + _ROWS_PER_BLOCK)
            weights = draws.factors(problem.units[problem.unit[block]]) * self._share[block, None]
            total += weights.sum(axis=0)
            for x, out in zip(self.designs, sums, strict=True):
                for time in problem.solved:
                    weighted_predictions(
                        x[block], by_time[time], self.solution.link, weights, out[time]
                    )
        means = (sums[:, :, 0] / np.where(total > 0, total, np.nan)).transpose(2, 0, 1)
        used = np.array([x.any(axis=0) for x in self.designs], dtype=float)
        return np.where(uses_missing(used, coefficients), np.nan, means[:lanes])
