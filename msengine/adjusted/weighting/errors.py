"""Errors, limits and bands of comparisons: each unit's influence on them, and their replicates."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np

from msengine.adjusted.weighting.adjustment import Adjustment, Shares
from msengine.adjusted.weighting.arms import WeightedArm, summed_rows
from msengine.adjusted.weighting.censoring import CensoringHazards
from msengine.adjusted.weighting.outcome import Linearised, OutcomeModel
from msengine.data.times import Grid
from msengine.data.units import Units
from msengine.hazards.cox.fitted import FittedCox
from msengine.inference.batches import Runner, stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.influence import Influences, infer_from_influence
from msengine.inference.resampling import resample
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine_kernels.compiling import Codes, Floats
from msengine_kernels.simd.lanes import LANES


def add_inference(parts: list["AdjustedCurves"], settings: Settings, units: Units) -> list[str]:
    """Fill in what the settings ask for, and return notes. All parts share a replicate's draws."""
    blocks = [part.curves for part in parts]
    if settings.bootstrap and settings.bootstrap.kind == "resample":
        return resample(blocks, units, settings, partial(_replicates, parts), keep=True)
    runner = Runner(settings.runner.threads, progress=False)
    if settings.bootstrap or units.count < units.of_subject.size:
        influences = [part.unit_influence(runner) for part in parts]
        return infer_from_influence(blocks, influences, settings, units)
    notes = []
    for part in parts:  # A small group then needs no row for everybody.
        influence = part.subject_influence(runner)
        notes += infer_from_influence([part.curves], [influence], settings, part.own_units())
    return notes


def _replicates(parts: list["AdjustedCurves"], draws: Draws) -> list[Floats]:
    return [part.replicates(draws) for part in parts]


@dataclass(frozen=True, eq=False)
class AdjustedCurves:
    """The curves of a comparison at the times that get errors."""

    adjustment: Adjustment
    grid: Grid
    curves: Curves

    @cached_property
    def _estimate(self) -> Floats:
        """(arms, states that can be reached, times)"""
        adjustment = self.adjustment
        reached = self.curves.estimate[adjustment.places]
        return reached.reshape(len(adjustment.arms), -1, self.grid.times.size)

    @cached_property
    def _unit(self) -> Codes:
        """Of each subject, in the whole sample."""
        subjects = self.adjustment.subjects
        return subjects.sample.units.of_subject[subjects.at_s.subject]

    def own_units(self) -> Units:
        """The subjects of this comparison alone."""
        subjects = self.adjustment.subjects
        whole = subjects.sample.units
        own = np.arange(subjects.count, dtype=np.int32)
        return Units(own, subjects.count, whole.frequencies_of(subjects.at_s.subject), whole.simple)

    def unit_influence(self, runner: Runner) -> Influences:
        count = self.adjustment.subjects.sample.units.count
        for span, influence in self.subject_influence(runner):
            summed = summed_rows(self._unit, influence.reshape(len(influence), -1), count)
            yield span, summed.reshape(count, *influence.shape[1:])

    def subject_influence(self, runner: Runner) -> Influences:
        """So many times share a pass as fill its lanes, and threads take the arms."""
        adjustment = self.adjustment
        subjects = adjustment.subjects
        _, reached, times = self._estimate.shape
        # An outcome model predicts for every state, even if the curve is their total.
        held = reached if adjustment.outcome is None else len(subjects.reachable)
        together = max(LANES // held, 1)
        spans = [slice(first, min(first + together, times)) for first in range(0, times, together)]
        streams = [self._of_arm(arm, spans) for arm in adjustment.arms]

        def fill(whole: Floats, arm: int) -> None:
            whole[:, arm, adjustment.reachable] = next(streams[arm]).reshape(
                len(whole), reached, -1
            )

        for span in spans:
            width = span.stop - span.start
            whole = np.zeros((subjects.count, len(streams), len(adjustment.of_each_arm), width))
            list(runner.map(partial(fill, whole), range(len(streams)), "Levels"))
            yield span, whole.reshape(subjects.count, -1, width)

    def _of_arm(self, arm: WeightedArm, spans: list[slice]) -> Iterator[Floats]:
        outcome = self.adjustment.outcome
        of_outcome: Iterable[Linearised | None] = [None] * len(spans)
        if outcome is not None and (signed := self._shares(arm).signed).any():
            of_outcome = outcome.linearised(arm.number, signed, self.grid, spans)
        return map(partial(self._in_span, arm), spans, of_outcome)

    def _shares(self, arm: WeightedArm) -> Shares:
        subjects = self.adjustment.subjects
        return Shares.of(subjects, arm.number, subjects.weight, self.adjustment.weights.values)

    def _in_span(self, arm: WeightedArm, span: slice, outcome: Linearised | None) -> Floats:
        """(subjects, outputs), where the outputs are the states, and within each the times."""
        stop_if_abandoned()
        estimate = self._estimate[arm.number, :, span]
        grid = self.grid.at(np.arange(span.start, span.stop))
        influence = self._of_subjects(arm, grid, estimate.ravel(), outcome)
        # At a bound all that is left is rounding, and what is missing must not spread.
        ceiling = np.broadcast_to(self.curves.ceiling, self.grid.times.shape)[span]
        fixed = np.isnan(estimate) | (estimate == self.curves.floor) | (estimate == ceiling)
        influence[:, np.flatnonzero(fixed)] = 0.0
        return influence

    def _of_subjects(
        self, arm: WeightedArm, grid: Grid, estimate: Floats, outcome: Linearised | None
    ) -> Floats:
        adjustment = self.adjustment
        subjects = adjustment.subjects
        members = subjects.arms[arm.number]
        in_log_weights, influence = arm.influence(grid)
        if influence is None:
            influence = np.zeros((subjects.count, estimate.size))
        if outcome is not None:
            target, in_arm, _ = self._shares(arm)
            missed = arm.estimand(grid).estimate().ravel() - outcome.predictions[members]
            in_log_weights = in_arm.sum() * in_log_weights + in_arm[:, None] * missed
            influence *= in_arm.sum()
            influence += outcome.through_fit
            influence += target[:, None] * (outcome.predictions - estimate)
        influence[members] += in_log_weights
        adjustment.weights.add_influence(arm.number, in_log_weights, influence)
        return influence

    def replicates(self, draws: Draws) -> Floats:
        """(replicates, curves, times), with every model fitted again."""
        adjustment = self.adjustment
        by_subject = draws._replace(values=draws.values.take(self._unit, axis=0))
        factors = by_subject.values
        weights, succeeded = adjustment.weights.refitted(factors)
        censoring: list[list[CensoringHazards] | None] = []
        if adjustment.censoring is not None:
            censoring = list(islice(adjustment.censoring.refits(by_subject), draws.lanes))

        values = np.empty((LANES, *self._estimate.shape))
        for arm, members in zip(adjustment.arms, adjustment.subjects.arms, strict=True):
            stop_if_abandoned()
            fitted = adjustment.weights.values[members, None]
            ratios = factors[members] * weights[members]
            ratios /= np.where(fitted > 0, fitted, 1.0)
            hazards = [None if refit is None else refit[arm.number] for refit in censoring]
            values[:, arm.number] = arm.replicates(self.grid, ratios, hazards)
        if adjustment.outcome is not None:
            for lane in np.flatnonzero(succeeded[: draws.lanes]).tolist():
                refit = adjustment.outcome.refit(by_subject, lane)
                self._augment(
                    values[lane], adjustment.outcome, refit, factors[:, lane], weights[:, lane]
                )

        whole = np.zeros((LANES, *self.curves.estimate.shape))
        whole[:, adjustment.places] = values.reshape(LANES, adjustment.places.size, -1)
        whole[~succeeded] = np.nan
        return whole[: draws.lanes]

    def _augment(
        self,
        values: Floats,
        outcome: OutcomeModel,
        refit: FittedCox,
        factors: Floats,
        weights: Floats,
    ) -> None:
        """From the weighted estimates of one replicate to its doubly robust ones, in place."""
        subjects = self.adjustment.subjects
        for arm in range(len(values)):
            shares = Shares.of(subjects, arm, subjects.weight * factors, weights)
            values[arm] = shares.augmented(
                values[arm], outcome.sums(arm, shares.signed, self.grid, refit)
            )
