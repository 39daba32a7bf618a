"""A fitted log-linear rate, with bands and splines of its time scales."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msengine.data.sample import ENTRY_TIME
from msengine.fitting.newton import NEGLIGIBLE
from msengine.hazards.rates import waiting
from msengine.hazards.rates.curves import ScaleTerm, fill_columns
from msengine.hazards.rates.design import Moment, linear_predictor
from msengine.hazards.rates.fit import RateFit
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Bools, Floats, Positions


@stored("poisson_rate")
@dataclass(frozen=True, eq=False, kw_only=True)
class PoissonFit(RateFit):
    terms: list[ScaleTerm]  # of the baseline
    ranges: dict[str, Floats]  # the first and last readings of each scale that has bands

    def _check(self) -> None:
        super()._check()
        require(all(np.shape(ends) == (2,) for ends in self.ranges.values()), "the scales' ranges")

    def followed_range(self, scale: str) -> Floats | None:
        return self.ranges.get(scale)

    def knots(self) -> dict[str, Floats]:
        return {term.scale: term.knots for term in self.terms if term.knots is not None}

    def coefficients(self, theta: Any) -> Any:
        return np.append(theta[0] - theta[: self.centre.size] @ self.centre, theta[1:])

    def _by_term(self, theta: Floats) -> list[Floats]:
        """The parameters of the formula, and then those of each term of the baseline."""
        ends = np.cumsum([self.centre.size, *(len(term.names) for term in self.terms)])
        return np.split(theta, ends)[:-1]

    def log_rates(self, theta: Floats, now: Moment) -> Floats:
        beta, *weights = self._by_term(theta)
        if self.design.curved:
            total = (self.design.columns(now) - self.centre) @ beta
        else:
            level, slopes = now.coded(self.design)
            total = linear_predictor(level, self.centre, beta, now.profile)
            for name, slope in slopes.items():
                change = linear_predictor(slope, 0.0, beta, now.profile)
                total = total + change * np.nan_to_num(now.readings[name])
        for term, weight in zip(self.terms, weights, strict=True):
            total = total + term.curve(weight, np.nan_to_num(now.readings[term.scale]))
        if self.solution.known.all():
            return total
        return np.where(self._determined(now), total, np.nan)

    def _determined(self, now: Moment) -> Bools:
        """A band without events has a rate of 0, and one without follow-up has none."""
        solution = self.solution
        x = self.log_rate_slopes(solution.beta, now)
        infinite = np.flatnonzero(solution.infinite[: self.centre.size])
        runs_off = (x[:, infinite] + self.centre[infinite]).any(axis=1)
        is_free = (np.abs(x @ (solution.null / self.reach[:, None])) > NEGLIGIBLE).any(axis=1)
        return np.asarray(~runs_off & ~is_free)

    def log_rate_slopes(self, theta: Floats, now: Moment) -> Floats:
        x = self.design.columns(now) - self.centre
        if not self.terms:
            return x
        readings = [np.nan_to_num(now.readings[term.scale]) for term in self.terms]
        slopes = np.empty((theta.size, readings[0].size))
        slopes[: self.centre.size] = x.T
        fill_columns(self.terms, readings, slopes[self.centre.size :])
        return slopes.T

    def varying_slopes(self, theta: Floats, now: Moment) -> Floats:
        if self.design.scales or not self.terms:
            return super().varying_slopes(theta, now)
        slopes = np.ones((1 + theta.size - self.centre.size, now.profile.size))
        readings = [np.nan_to_num(now.readings[term.scale]) for term in self.terms]
        fill_columns(self.terms, readings, slopes[1:])
        return slopes

    def exponent(self, theta: Floats) -> float | None:
        return 1.0 if self.design.has_roots else None

    def corners(self, scale: str, *, jumps_only: bool = False) -> Floats:
        corners = [self.design.thresholds.get(scale, np.empty(0))]
        if not jumps_only:
            corners.append(self.design.knots.get(scale, np.empty(0)))
        for term in self.terms:
            if term.scale == scale and (term.knots is None or not jumps_only):
                corners.append(term.cubics.lower[1:])
        return np.concatenate(corners)

    def waits(
        self, theta: Floats, now: Moment, key: np.uint64, life: Positions, limit: Floats
    ) -> Floats:
        if self.design.curved:
            return waiting.by_inversion(self, theta, now, key, life, limit)
        waits = waiting.by_thinning(self._from_now(theta, now), now, key, life, limit)
        if not self.solution.known.all():
            waits[waiting.meets_unknown_rate(self, theta, now, np.minimum(waits, limit))] = np.nan
        return waits

    def _from_now(self, theta: Floats, now: Moment) -> waiting.LogRate:
        """For a formula that is linear in the scales."""
        beta, *weights = self._by_term(theta)
        level, slopes = now.coded(self.design)
        start = ((level - self.centre) @ beta)[now.profile]
        slope = np.zeros(start.size)
        for name, change in slopes.items():
            per_unit = (change @ beta)[now.profile]
            start += per_unit * np.nan_to_num(now.readings[name])
            if name != ENTRY_TIME:
                slope += np.where(np.isfinite(now.readings[name]), per_unit, 0.0)
        return waiting.LogRate(self.name, start, slope, self.terms, weights)
