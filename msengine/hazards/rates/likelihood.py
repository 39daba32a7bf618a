"""What rate models share: the Newton fit, and its variances."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Pair
from msengine.data.groups import Group
from msengine.data.new_data import NewData
from msengine.data.sample import Sample
from msengine.fitting.newton import Solution
from msengine.fitting.newton_method import (
    Derivatives,
    Evaluation,
    NewtonRules,
    Objective,
    newton_maximum,
    unsolved,
)
from msengine.hazards.rates.design import (
    Moment,
    RateDesign,
    covariate_table,
    readings_of,
    require_finite,
    scale_readings,
)
from msengine.hazards.rates.learning import Learned
from msengine.inference.bootstrap import Draws
from msengine.storage.classes import unsaved
from msengine_kernels.compiling import Bools, Floats


class RateFit(ABC):
    """The model of one transition, or of several that are pooled. Subclasses call `_fit`."""

    rows: Episodes = unsaved()
    names: list[str]
    _centre: Floats  # of the formula's columns
    scales: list[str]  # all that the rate depends on

    def __init__(
        self, sample: Sample, group: Group, rows: Episodes, pairs: list[Pair], design: RateDesign
    ) -> None:
        self.sample = sample
        self.group = group
        self.pairs = pairs
        self.design = design
        self.graph = sample.graph
        self.since = sample.scales
        origins = [origin for origin, _ in pairs]
        if sample.weight_column is not None and not sample.has_frequencies:
            # Otherwise the unit of sampling weights would pass for information.
            rows = replace(rows, weight=rows.weight / rows.weight[rows.first].mean())
        self.rows = rows[np.isin(rows.origin, origins) & (rows.stop > rows.start)]
        self.name = "+".join(map(sample.graph.name, pairs))
        if not len(self.rows):
            raise ValueError(
                group.about(f"Nobody is at risk of {self.name}. Leave it out with transitions=.")
            )
        self.event = np.logical_or.reduce(
            [(self.rows.origin == a) & (self.rows.target == b) for a, b in pairs]
        )
        self.has_events = bool(self.event.any())
        self.events = float(self.rows.weight @ self.event)
        self.exposure = float(self.rows.weight @ (self.rows.stop - self.rows.start))
        self.unit = sample.units.of_subject[self.rows.subject]

    def _coded(self, learned: Learned) -> Floats:
        """The formula's columns at the start of the rows."""
        if learned.coded is not None:
            return learned.coded.of(self.rows)
        readings = {name: readings_of(self.sample, self.rows, name) for name in self.design.scales}
        x = self.design.evaluate(*covariate_table(self.sample, self.rows, self.design), readings)
        require_finite(self.sample, self.rows, self.design, x)
        return x

    @abstractmethod
    def derivatives(self, theta: Floats, weight: Floats) -> tuple[float, Floats, Floats]:
        """The log likelihood, the score and the information, under a weight for each row."""

    @abstractmethod
    def row_scores(self, theta: Floats) -> Floats:
        """(parameters, rows), unweighted."""

    @abstractmethod
    def log_rates(self, theta: Floats, now: Moment) -> Floats:
        """Missing where the data do not determine the rate."""

    @abstractmethod
    def log_rate_slopes(self, theta: Floats, now: Moment) -> Floats:
        """In the parameters: (lives, parameters), or one row that serves all."""

    def corners(self, scale: str, *, jumps_only: bool = False) -> Floats:
        """The readings at which the rate is not smooth, as far as they are known."""
        return np.empty(0)

    def followed_range(self, scale: str) -> Floats | None:
        """The first and last readings in the data, if the model says nothing outside them."""
        return None

    def exponent(self, theta: Floats) -> float | None:
        """The power with which the cumulative hazard leaves a reading of 0, if it is singular."""
        return None

    def check_readings(self, readings: dict[str, Floats]) -> None:  # noqa: B027
        """That the rate is defined from these readings on."""

    @abstractmethod
    def waits(self, theta: Floats, now: Moment, key: np.uint64, life: Any, limit: Floats) -> Floats:
        """A random time until the event for each life; anything past `limit` may be infinite."""

    @abstractmethod
    def reported(self, theta: Any) -> Any:
        """From the parameters, which go with centred columns, to the coefficients."""

    def columns_of(self, term: str) -> list[int]:
        """Empty if there is no such term. The intercept cannot be tested."""
        with suppress(ValueError):
            return [k for k in self.design.coding.columns_of(term) if k]
        return [
            k
            for k, name in enumerate(self.names)
            if name == term or name.startswith((f"{term}(", f"ns({term})"))
        ]

    def can_predict(self, profiles: NewData, *, clocks: bool = False) -> Bools:
        """Which rows have their covariates and scales, and need no undetermined coefficient.

        What is undetermined at some readings only is missing in `log_rates`.
        """
        solution = self.solution
        readings = scale_readings(self.since, profiles.frame, self.scales, clocks=clocks)
        known = np.full(len(profiles.frame), solution.converged)
        for name, values in readings.items():
            known &= np.isfinite(values) | (self.since.get(name) is not None)
        if self.design.curved:
            return known
        fixed = np.flatnonzero(~self.design.moving)
        free = solution.null[:, ~(np.abs(np.delete(solution.null, fixed, 0)) > 1e-6).any(axis=0)]
        free = free[fixed] / self.reach[fixed, None]
        for origin, _ in self.pairs:
            level = self.design.at(profiles, self.graph.states[origin]).level
            known &= np.isfinite(level).all(axis=1)
            known &= ~level[:, fixed[solution.infinite[fixed] != 0]].any(axis=1)
            known &= ~(np.abs((level - self._centre)[:, fixed] @ free) > 1e-6).any(axis=1)
        return known

    def refit(self, draws: Draws, lane: int) -> Floats:
        """The parameters of one replicate; missing unless all are as known as before."""
        weight, full = self.rows.weight * draws.factors(self.unit, lane), self.solution
        solution = self.solve(full.free, weight, full.beta)
        return solution.beta if solution.known[full.known].all() else solution.beta * np.nan

    def _fit(self, start: Floats, reach: Floats) -> None:
        self._start, self.reach = start, np.where(reach > 0, reach, 1.0)
        self.solution = self.solve(np.ones(start.size, dtype=bool), self.rows.weight, start)

    def solve(self, wanted: Bools, weight: Floats, start: Floats | None = None) -> Solution:
        """By Newton's method, over the wanted parameters. The others stay at `start`, or at 0."""
        start = np.where(wanted, self._start, 0.0) if start is None else start
        penalty = np.zeros((wanted.size, wanted.size))
        if not weight @ self.event > 0:
            return unsolved(start, penalty)
        return newton_maximum(_WeightedLikelihood(self, weight), start, wanted, penalty)

    def rank_matrix(self, theta: Floats, information: Floats) -> tuple[Floats, Floats]:
        return information, information.diagonal()

    def influence(self) -> Floats:
        """Of each unit on the parameters, (units, parameters)."""
        scores = self.row_scores(self.solution.beta) * self.rows.weight
        return (
            np.column_stack(
                [np.bincount(self.unit, row, self.sample.units.count) for row in scores]
            )
            @ self.solution.covariance
        )

    @cached_property
    def _sandwich(self) -> Floats:
        return self.sample.units.covariance(self.influence())

    def covariance(self, variance: str | None) -> Floats:
        return self._sandwich if variance == "robust" else self.solution.covariance

    def notes(self) -> list[str]:
        solution = self.solution
        if not self.has_events:
            return [
                f"{self.name} has no events; its effects cannot be estimated, and its rate is "
                "taken as 0."
            ]
        if not solution.converged:
            return [f"The fit of {self.name} does not converge, so its coefficients are missing."]
        return [
            f"The effect of {name!r} on {self.name} has no finite estimate (it tends to "
            f"{'+' if sign > 0 else '-'}infinity)."
            if sign
            else f"{name!r} is constant or collinear on {self.name}, so its effect is missing."
            for name, sign, known in zip(self.names, solution.infinite, solution.known, strict=True)
            if not known
        ]


class _LikelihoodAt(Evaluation):
    def __init__(self, likelihood: RateFit, theta: Floats, weight: Floats) -> None:
        self._likelihood = likelihood
        self._theta = theta
        with np.errstate(all="ignore"):
            self.loglik, score, information = likelihood.derivatives(theta, weight)
        self._derivatives = Derivatives(score, information)

    def derivatives(self) -> Derivatives:
        return self._derivatives

    def rank_matrix(self) -> tuple[Floats, Floats]:
        return self._likelihood.rank_matrix(self._theta, self._derivatives.information)


class _WeightedLikelihood(Objective):
    rules = NewtonRules(
        most_steps=200,
        trusted_swing=1e-3,
        settled_swing=1e-9,
        settled_gain=1e-18,
        level_gain=1e-10,
        concave=False,
    )

    def __init__(self, likelihood: RateFit, weight: Floats) -> None:
        self._likelihood = likelihood
        self._weight = weight
        self.reach = likelihood.reach
        self.mean_weight = float(weight.mean())

    def at(self, beta: Floats) -> Evaluation:
        return _LikelihoodAt(self._likelihood, beta, self._weight)

    def longest_swing(self, beta: Floats) -> float:
        return 30.0
