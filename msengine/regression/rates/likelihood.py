"""What rate models share: the Newton fit, and its variances."""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Pair
from msengine.data.groups import Group
from msengine.data.histories import Histories
from msengine.data.new_data import NewData
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.regression.newton import Solution, independent_columns, solve_scaled, square_root
from msengine.regression.rates.design import Moment, RateDesign, scale_readings
from msengine.results.storage import unsaved
from msengine_kernels.compiling import Bools, Floats

RATE_FIELDS = (
    *("graph", "since", "pairs", "name", "names", "design", "_centre", "scales"),
    *("has_events", "solution", "reach", "_sandwich"),
)


class RateFit(ABC):
    """The model of one transition, or of several that are pooled. Subclasses call `_fit`."""

    rows: Episodes = unsaved()
    names: list[str]
    design: RateDesign
    _centre: Floats  # of the formula's columns
    scales: list[str]  # all that the rate depends on

    def __init__(self, h: Histories, group: Group, pairs: list[Pair]) -> None:
        self.h, self.group, self.pairs = h, group, pairs
        self.graph, self.since = h._graph, h._scales
        rows = group.rows
        self.at_risk = np.isin(rows.origin, [origin for origin, _ in pairs]) & (
            rows.stop > rows.start
        )
        self.rows = rows[self.at_risk]
        self.name = "+".join(map(h._graph.name, pairs))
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
        self.unit = h._units.of_subject[self.rows.subject]

    @abstractmethod
    def derivatives(self, theta: Floats, weight: Floats) -> tuple[float, Floats, Floats]:
        """The log likelihood, the score and the information, under a weight for each row."""

    @abstractmethod
    def row_scores(self, theta: Floats) -> Floats:
        """(parameters, rows), unweighted."""

    @abstractmethod
    def log_rates(self, theta: Floats, now: Moment) -> Floats:
        """Also for complex theta, which gives its derivatives."""

    @abstractmethod
    def lattice_factors(self, now: Moment, kinds: dict[str, int], step: float, points: int) -> Any:
        """A function from theta to the factors (parts, 3, points) of `msengine_kernels.renewal`.

        `now` is one life at point 0, and `kinds` says which factor each scale belongs to.
        """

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
        """Which rows have their covariates and scales, and need no undetermined coefficient."""
        solution, frame = self.solution, profiles.frame
        readings = scale_readings(self.since, frame, self.scales, clocks=clocks)
        known = np.full(len(frame), solution.converged)
        for name, values in readings.items():
            known &= np.isfinite(values) | (self.since.get(name) is not None)
        for origin, _ in self.pairs:
            level = self.design.at(profiles, self.graph.states[origin]).level
            free = solution.null[: level.shape[1]] / self.reach[: level.shape[1], None]
            known &= ~level[:, solution.infinite[: level.shape[1]] != 0].any(axis=1)
            known &= np.isfinite(level).all(axis=1) & ~(
                np.abs((level - self._centre) @ free) > 1e-6
            ).any(axis=1)
        return known

    def spread(self, variance: str | None) -> Floats:
        return square_root(self.covariance(variance))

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
        theta, p = np.where(wanted, self._start, 0.0) if start is None else start, wanted.size
        best, step, unit = -np.inf, np.zeros(p), weight.mean()
        free, null, infinite, converged = wanted & False, np.empty((p, 0)), np.zeros(p), False
        loglik, score, information = 0.0, np.zeros(p), np.zeros((p, p))
        for attempt in range(200 * bool(weight @ self.event > 0)):
            stop_if_abandoned()
            with np.errstate(all="ignore"):
                loglik, score, information = self.derivatives(theta, weight)
            if attempt == 0:
                free, null = independent_columns(
                    *self._rank_matrix(theta, information), wanted, self.reach
                )
            elif not (loglik >= best or (np.isfinite(loglik) and np.abs(step) @ self.reach < 1e-3)):
                step = step / 2
                theta = theta - step
                continue
            step = np.zeros(p)
            step[free] = _ascent(information[np.ix_(free, free)], score[free])
            swings = np.abs(step) * self.reach
            if not np.isfinite(step).all():
                break
            if swings.sum() < 1e-9 or (
                step @ score < 1e-10 * unit and (swings.max() > 0.05 or step @ score < 1e-18 * unit)
            ):
                infinite, converged = np.sign(step) * (swings > 0.01), True
                theta = theta + step * (infinite == 0)
                break
            step /= max(1.0, swings.sum() / 30)
            best, theta = loglik, theta + step
        return Solution(
            theta, loglik, score, information, np.zeros((p, p)), free, null, infinite, converged
        )

    def _rank_matrix(self, theta: Floats, information: Floats) -> tuple[Floats, Floats]:
        return information, information.diagonal()

    @property
    def _influence(self) -> Floats:
        scores = self.row_scores(self.solution.beta) * self.rows.weight
        return (
            np.column_stack([np.bincount(self.unit, row, self.h._units.count) for row in scores])
            @ self.solution.covariance
        )

    @cached_property
    def _sandwich(self) -> Floats:
        return self.h._units.covariance(self._influence)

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


def _ascent(information: Floats, score: Floats) -> Floats:
    """Newton's step, with any curvature of the wrong sign turned round."""
    if not np.isfinite(information).all():
        return score * np.nan
    scale = np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    if values.min(initial=1) > 0:
        return solve_scaled(information, score)
    return vectors @ (vectors.T @ (score / scale) / np.maximum(np.abs(values), 1e-8)) / scale
