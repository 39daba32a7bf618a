"""How a Fine-Gray fit responds to each subject's weight, also through the censoring curve."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np
import pandas as pd

from msengine.data.groups import MOST_GROUPS
from msengine.data.sorting import sums_by
from msengine.fitting.risk_sets import NONE, padded
from msengine.hazards.cox.likelihood import Block, Sweep
from msengine.hazards.fine_gray.observation import Outcomes, Variance, inverse_of, ranked
from msengine.hazards.fine_gray.risk_sets import SubdistributionRisk
from msengine.inference.batches import Runner
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Codes, Floats, Positions
from msengine_kernels.hazards.observation_curve import curve_changes, curve_influence
from msengine_kernels.hazards.subdistribution import carried_slopes, carried_sums

_FEW_ROWS = 20_000  # Threads cost more than they save on so few.

stored("fine_gray_outcomes")(Outcomes)


@dataclass(frozen=True, eq=False)
class SubdistributionBlock(Block):
    at_risk: SubdistributionRisk

    def reweighted(self, counts: Floats) -> "SubdistributionBlock":
        """The censoring curve is estimated anew too."""
        block = super().reweighted(counts)
        assert isinstance(block, SubdistributionBlock)
        return replace(block, at_risk=self.at_risk.reweighted(block.weight[: self.unit.size]))


class _ThroughTheCurve:
    """The derivatives of sums over the carried rows in all subjects' weights, by way of K."""

    def __init__(self, at_risk: SubdistributionRisk, variance: Variance) -> None:
        self._at_risk = at_risk
        self._observation = at_risk.observation
        self._terms = at_risk.observation.terms(variance)
        self._points = at_risk.carried_point, at_risk.slots.point
        if variance == "asymptotic":  # It counts censoring in (T, t], where K does so in [T, t).
            self._points = self._points[0] + 1, self._points[1] + at_risk.slots.on_point

    def influence(self, *products: tuple[Floats, Floats]) -> Floats:
        """(rows,), on the sum of the products of values (carried,) and increments (times,)."""
        at_risk = self._at_risk
        slopes = np.zeros(self._observation.times.size)
        for values, increments in products:
            carried_slopes(
                at_risk.carried, at_risk.weights, self._points, values, increments, slopes
            )
        influence = np.zeros(at_risk.order.size)
        curve_influence(self._observation.grid, self._terms, slopes, influence)
        influence *= self._observation.weight
        return influence

    def size_changes(self, risk: Floats, log_changes: Floats) -> Floats:
        """(times,): how the sums of risk follow changes (rows,) in the logs of the weights."""
        at_risk = self._at_risk
        observation = self._observation
        in_curve = np.empty(observation.times.size)
        curve_changes(observation.grid, self._terms, observation.weight * log_changes, in_curve)
        at_rows, at_slots = map(in_curve.take, self._points)
        weights = at_risk.weights
        changes = np.zeros((1, at_risk.times.size))
        for changed in (
            weights._replace(level=weights.level * at_slots),
            weights._replace(share=-weights.share * at_rows),
        ):
            carried_sums(at_risk.carried, changed, risk, at_risk.ones, changes)
        return changes[0]


def _through_the_curve(at_risk: SubdistributionRisk, variance: Variance) -> _ThroughTheCurve | None:
    if variance == "fixed_weights" or not at_risk.carried.row.size:
        return None
    return _ThroughTheCurve(at_risk, variance)


class SubdistributionSweep(Sweep):
    """Its score residuals allow for the estimation of the weights."""

    def __init__(
        self, block: Block, beta: Floats, variance: Variance, threads: int | None = 1
    ) -> None:
        super().__init__(block, beta)
        assert isinstance(block.at_risk, SubdistributionRisk)
        self.at_risk = block.at_risk
        self.variance = variance
        self._threads = threads

    def unit_scores(self, units: int, factor: Floats | None = None) -> Floats:
        block = self.block
        at_risk = self.at_risk
        events = at_risk.sets.events
        through = _through_the_curve(at_risk, self.variance)
        per_risk = inverse_of(self.size)
        counted = np.ones(per_risk.size) if factor is None else factor
        jumps = block.events * per_risk * counted
        observed = block.weight[events] * counted[at_risk.event_time]
        martingale = -self.expected(factor)
        martingale[events] += observed
        carried_risk = self.risk.take(at_risk.carried.row)

        def of_column(column: Floats) -> Floats:
            means = self._in_risk_sets(column[None])[0] * per_risk
            passed = jumps * means
            of_rows = self._accumulated(passed, NONE, None)
            of_rows *= self.risk
            of_rows += column * martingale
            of_rows[events] -= observed * means.take(at_risk.event_time)
            of_rows = of_rows[: block.unit.size]
            if through is not None:
                own = -carried_risk * column.take(at_risk.carried.row)
                of_rows += through.influence((own, jumps), (carried_risk, passed))
            return sums_by(block.unit, of_rows, units)

        runner = Runner(self._threads if block.unit.size > _FEW_ROWS else 1, progress=False)
        scores = np.empty((len(block.x), units))
        for out, score in zip(scores, runner.map(of_column, list(block.x), "Scores"), strict=True):
            out[:] = score
        return scores.T


@dataclass(frozen=True, eq=False)
class JumpResponses:
    """Each unit's influence on the baseline's jumps, with the coefficients held fixed."""

    at_risk: SubdistributionRisk
    variance: Variance
    risk: Floats  # (padded rows,) the weight times exp(x'β)
    size: Floats  # (times,) the sums of risk
    unit: Codes  # (rows,)
    scale: Floats  # (units,) a factor on each one's influence

    @classmethod
    def of_sweep(cls, sweep: SubdistributionSweep, scale: Floats) -> "JumpResponses":
        size = sweep.size[: sweep.at_risk.times.size]
        return cls(sweep.at_risk, sweep.variance, sweep.risk, size, sweep.block.unit, scale)

    @cached_property
    def _through(self) -> _ThroughTheCurve | None:
        return _through_the_curve(self.at_risk, self.variance)

    @cached_property
    def _event_shares(self) -> Floats:
        """What each event adds to its jump."""
        at_risk = self.at_risk
        return at_risk.outcomes.weight[at_risk.sets.events] / self.size[at_risk.event_time]

    @cached_property
    def _jump_per_risk(self) -> Floats:
        return sums_by(self.at_risk.event_time, self._event_shares, self.size.size) / self.size

    def of(self, times: slice, gradient: Floats) -> Floats:
        """(units, k), from the gradient (times, k) in some of the jumps."""
        at_risk = self.at_risk
        carried_risk = self.risk.take(at_risk.carried.row)
        influence = np.empty((gradient.shape[1], self.scale.size))
        slopes = np.zeros(self.size.size)
        for column, out in zip(gradient.T, influence, strict=True):
            slopes[times] = column
            in_sizes = -slopes * self._jump_per_risk
            of_rows = (at_risk.accumulated(in_sizes) * self.risk)[: self.unit.size]
            of_rows[at_risk.sets.events] += self._event_shares * slopes.take(at_risk.event_time)
            if self._through is not None:
                of_rows += self._through.influence((carried_risk, in_sizes))
            np.multiply(sums_by(self.unit, of_rows, out.size), self.scale, out=out)
        return influence.T

    def sums(self, values: Floats, first_time: Positions) -> Floats:
        """(times, k): the sums of the units' influence on each jump times values (units, k)."""
        at_risk = self.at_risk
        rows = self.unit.size
        sums = np.empty((values.shape[1], self.size.size))
        changes = np.zeros((1, padded(rows)))
        for column, out in zip(values.T, sums, strict=True):
            of_rows = (column * self.scale).take(self.unit, out=changes[0, :rows])
            in_sizes = at_risk.in_risk_sets(self.risk, changes)[0, : out.size]
            if self._through is not None:
                in_sizes += self._through.size_changes(self.risk, of_rows)
            of_events = self._event_shares * of_rows.take(at_risk.sets.events)
            out[:] = sums_by(at_risk.event_time, of_events, out.size)
            out -= self._jump_per_risk * in_sizes
        return sums.T


@stored("fine_gray_influence")
@dataclass(frozen=True, eq=False, kw_only=True)
class JumpInfluence:
    """What the errors of predictions need. It holds no covariates, no ids and no times.

    The outcomes have ranks in place of times, and units are numbered anew in the order of those.
    """

    outcomes: Outcomes
    events_first: bool
    variance: Variance
    risk: Floats  # (subjects,)
    size: Floats  # (times,)
    unit: Codes  # (subjects,)
    scale: Floats  # (units,)
    cross: Floats  # (times, coefficients) the covariance of each jump's influence with theirs

    @classmethod
    def summarising(cls, responses: JumpResponses, on_coefficients: Floats) -> "JumpInfluence":
        at_risk = responses.at_risk
        outcomes = at_risk.outcomes
        ranks = ranked(np.append(outcomes.start, outcomes.stop))[1].astype(np.float64)
        start, stop = ranks.reshape(2, -1)
        unit, present = pd.factorize(responses.unit)
        scaled = on_coefficients * responses.scale[:, None]
        return cls(
            outcomes=outcomes._replace(start=start, stop=stop),
            events_first=at_risk.observation.events_first,
            variance=responses.variance,
            risk=responses.risk[: unit.size],
            size=responses.size,
            unit=unit.astype(np.int32),
            scale=responses.scale[present],
            cross=responses.sums(scaled, at_risk.sets.first_time),
        )

    @property
    def units(self) -> int:
        return self.scale.size

    @cached_property
    def _responses(self) -> JumpResponses:
        at_risk = SubdistributionRisk.of_outcomes(self.outcomes, events_first=self.events_first)
        require(at_risk.times.shape == self.size.shape, "a baseline and its subjects")
        unit = self.unit.take(at_risk.order)
        risk = at_risk.arrange(self.risk)
        return JumpResponses(at_risk, self.variance, risk, self.size, unit, self.scale)

    def of(self, times: slice, gradient: Floats) -> Floats:
        """As `JumpResponses.of`."""
        return self._responses.of(times, gradient)

    def check(self, times: int, coefficients: int) -> None:
        """The kernels' indices are made anew from these, so any order of the times is safe."""
        outcomes = self.outcomes
        codes = (outcomes.stratum, outcomes.censoring_stratum, self.unit)
        numbers = (outcomes.start, outcomes.stop, outcomes.weight, self.risk)
        require(
            isinstance(self.events_first, bool)
            and self.variance in get_args(Variance)
            and {field.shape for field in (*outcomes, self.risk, self.unit)} == {(self.unit.size,)}
            and all(field.dtype == np.float64 and np.isfinite(field).all() for field in numbers)
            and all(field.dtype == np.int32 and field.min(initial=0) >= 0 for field in codes)
            and max(field.max(initial=0) for field in codes[:2]) < MOST_GROUPS
            and 0 <= self.unit.max(initial=-1) < self.units
            and (outcomes.start < outcomes.stop).all()
            and self.size.shape == (times,)
            and self.cross.shape == (times, coefficients),
            "a baseline and its influence values",
        )
