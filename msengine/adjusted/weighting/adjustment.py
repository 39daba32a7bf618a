"""One comparison: its curves, each unit's influence on them, and their replicates.

docs/methods.md, "Adjusted comparisons", has the formulas.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from msengine.adjusted.weighting.arms import WeightedArm, summed_rows
from msengine.adjusted.weighting.censoring import CensoringByArm, CensoringHazards
from msengine.adjusted.weighting.outcome import Linearised, OutcomeModel
from msengine.adjusted.weighting.subjects import ComparedSubjects
from msengine.adjusted.weighting.weights import TreatmentWeights
from msengine.data.times import Grid
from msengine.data.wording import span
from msengine.direct.linearisation import FactoredInfluence, PathInfluence
from msengine.hazards.cox.fitted import FittedCox
from msengine.inference.batches import Runner, stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.nonparametric.estimation import point_estimates
from msengine.results.curves import Curves
from msengine_kernels.compiling import Codes, Floats, Positions
from msengine_kernels.simd.lanes import LANES

_ROUNDING = 1e-12  # of a sum of shares, relative to its bound


class _Shares(NamedTuple):
    """Weights, as shares of the total of the target population."""

    target: Floats  # (subjects,)
    in_arm: Floats  # (members,) with their treatment weights
    signed: Floats  # (subjects,) the first less the second

    @classmethod
    def of(
        cls, subjects: ComparedSubjects, arm: int, case_weight: Floats, weights: Floats
    ) -> "_Shares":
        members = subjects.arms[arm]
        total = case_weight @ subjects.in_target
        target = case_weight * subjects.in_target / total
        in_arm = case_weight[members] * weights[members] / total
        signed = target.copy()
        signed[members] -= in_arm
        return cls(target, in_arm, signed)

    def augmented(self, weighted: Floats, signed_sum: Floats) -> Floats:
        """The mean prediction, plus the weighted sum of what the predictions miss in the arm."""
        return signed_sum + self.in_arm.sum() * weighted


@dataclass(frozen=True, eq=False, kw_only=True)
class Adjustment:
    """Arrays of estimates have the shape (arms, states that can be reached, times)."""

    weights: TreatmentWeights
    censoring: CensoringByArm | None
    outcome: OutcomeModel | None
    arms: list[WeightedArm]

    @property
    def subjects(self) -> ComparedSubjects:
        return self.weights.subjects

    @cached_property
    def places(self) -> Positions:
        """Of the arms and the states that can be reached, among the curves of all states."""
        states = len(self.subjects.sample.states)
        return np.add.outer(states * np.arange(len(self.arms)), self.subjects.reachable).ravel()

    def curves(self, grid: Grid, *, extend: bool) -> tuple[Curves, list[str]]:
        """Without errors, and notes on what is missing or odd."""
        subjects = self.subjects
        states = subjects.sample.states
        labels = [subjects.label(arm.number) | {"to": to} for arm in self.arms for to in states]
        estimate = np.zeros((len(self.arms), len(states), grid.times.size))
        notes = []
        for arm, values in zip(self.arms, estimate, strict=True):
            weighted, own_notes = point_estimates(arm.estimand(grid), [], extend)
            values[subjects.reachable] = weighted.estimate
            if self.outcome is not None:
                augmented = self._augmented(self.outcome, arm.number, grid, weighted)
                own_notes += _notes_on(augmented, weighted)
                values[subjects.reachable] = augmented
            values[:, np.isnan(values).any(axis=0)] = np.nan
            notes += [subjects.about(note, arm.number) for note in own_notes]
        start = None
        if weighted.start is not None:
            at_origin = np.arange(len(states)) == subjects.origin
            start = (subjects.mark.s, np.tile(at_origin, len(self.arms)).astype(np.float64))
        curves = Curves(
            labels,
            grid.times,
            estimate.reshape(len(labels), -1),
            floor=0.0,
            ceiling=weighted.ceiling,
            shown=grid.shown,
            start=start,
        )
        return curves, notes

    def _augmented(self, outcome: OutcomeModel, arm: int, grid: Grid, weighted: Curves) -> Floats:
        shares = _Shares.of(self.subjects, arm, self.subjects.weight, self.weights.values)
        values = shares.augmented(weighted.estimate, outcome.sums(arm, shares.signed, grid))
        at_ceiling = np.abs(values - weighted.ceiling) <= _ROUNDING * np.asarray(weighted.ceiling)
        return np.where(at_ceiling, weighted.ceiling, values)


def _notes_on(augmented: Floats, weighted: Curves) -> list[str]:
    notes = []
    lost = (np.isnan(augmented) & ~np.isnan(weighted.estimate)).any(axis=0)
    if lost.any():
        notes.append(
            f"Estimates are missing at {span(weighted.times[lost])}, where the outcome model "
            "cannot predict for every subject."
        )
    outside = ((augmented < 0) | (augmented > weighted.ceiling)).any(axis=0)
    if outside.any():
        notes.append(
            f"Estimates leave their natural range at {span(weighted.times[outside])}, as doubly "
            "robust ones can. They are not clipped."
        )
    return notes


@dataclass(frozen=True, eq=False)
class AdjustedCurves:
    """The curves of a comparison at the times that get errors."""

    adjustment: Adjustment
    grid: Grid
    curves: Curves
    runner: Runner

    @cached_property
    def _estimate(self) -> Floats:
        adjustment = self.adjustment
        reached = self.curves.estimate[adjustment.places]
        return reached.reshape(len(adjustment.arms), -1, self.grid.times.size)

    @cached_property
    def _units(self) -> tuple[Codes, Codes]:
        """Each subject's unit in the sample, and the units in the order of the influence values."""
        subjects = self.adjustment.subjects
        unit = subjects.sample.units.of_subject[subjects.at_s.subject]
        return unit, unit if subjects.sample.clusters is None else np.unique(unit)

    def influence(self) -> PathInfluence:
        """Its parameters are the estimates of `Adjustment.places`."""
        subjects = self.adjustment.subjects
        return PathInfluence(
            sweep=self._sweep,
            times=self.grid.times.size,
            solved=np.arange(self.grid.times.size),
            parameters=self.adjustment.places.size,
            units=subjects.sample.units,
            present=self._units[1],
            # Predictions run on from s, so each piece of the times would repeat those before it.
            subjects=subjects.count if self.adjustment.outcome is None else 0,
        )

    def _sweep(self, times: Positions) -> Iterator[FactoredInfluence]:
        """So many times share a pass as fill its lanes."""
        adjustment = self.adjustment
        identity = np.eye(adjustment.places.size)
        together = max(LANES // self._estimate.shape[1], 1)
        firsts = range(0, times.size, together)
        spans = [slice(first, min(first + together, times.size)) for first in firsts]
        streams = [self._of_arm(arm, times, spans) for arm in adjustment.arms]
        for some in spans:
            by_arm = list(self._arm_runner.map(next, streams, "Levels"))
            count = some.stop - some.start
            for place in range(count):
                at_time = [influence[:, place::count] for influence in by_arm]
                yield FactoredInfluence(partial(np.hstack, at_time), identity)

    @property
    def _arm_runner(self) -> Runner:
        """Threads take the arms where they cannot take pieces of the times."""
        threads = 1 if self.adjustment.outcome is None else self.runner.threads
        return Runner(threads, progress=False)

    def _of_arm(self, arm: WeightedArm, times: Positions, spans: list[slice]) -> Iterator[Floats]:
        adjustment = self.adjustment
        of_outcome: Iterable[Linearised | None] = [None] * len(spans)
        if adjustment.outcome is not None:
            signed = self._shares(arm).signed
            of_outcome = adjustment.outcome.linearised(
                arm.number, signed, self.grid.at(times), spans
            )
        for some, linearised in zip(spans, of_outcome, strict=True):
            yield self._of_units(arm, times[some], linearised)

    def _shares(self, arm: WeightedArm) -> _Shares:
        subjects = self.adjustment.subjects
        return _Shares.of(subjects, arm.number, subjects.weight, self.adjustment.weights.values)

    def _of_units(self, arm: WeightedArm, times: Positions, outcome: Linearised | None) -> Floats:
        """(units, outputs), where the outputs are the states, and within each the times."""
        stop_if_abandoned()
        estimate = self._estimate[arm.number][:, times]
        influence = self._of_subjects(arm, self.grid.at(times), estimate.ravel(), outcome)
        # At a bound all that is left is rounding, and what is missing must not spread.
        ceiling = np.broadcast_to(self.curves.ceiling, self.grid.times.shape)[times]
        fixed = np.isnan(estimate) | (estimate == 0) | (estimate == ceiling)
        influence[:, np.flatnonzero(fixed)] = 0.0
        unit, present = self._units
        if present is unit:
            return influence
        return summed_rows(np.searchsorted(present, unit), influence, present.size)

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
        by_subject = draws._replace(values=draws.values.take(self._units[0], axis=0))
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
            shares = _Shares.of(subjects, arm, subjects.weight * factors, weights)
            values[arm] = shares.augmented(
                values[arm], outcome.sums(arm, shares.signed, self.grid, refit)
            )
