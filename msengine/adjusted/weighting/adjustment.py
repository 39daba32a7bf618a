"""One comparison: its three models, and the curves that follow from them.

docs/methods.md, "Adjusted comparisons", has the formulas.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from msengine.adjusted.weighting.arms import WeightedArm
from msengine.adjusted.weighting.censoring import CensoringByArm
from msengine.adjusted.weighting.outcome import OutcomeModel
from msengine.adjusted.weighting.subjects import ComparedSubjects
from msengine.adjusted.weighting.weights import TreatmentWeights
from msengine.data.times import Grid
from msengine.data.wording import span
from msengine.nonparametric.estimation import point_estimates
from msengine.results.curves import Curves
from msengine_kernels.compiling import Floats, Positions

_ROUNDING = 1e-12  # of a sum of shares, relative to its bound


class Shares(NamedTuple):
    """Weights, as shares of the total of the target population."""

    target: Floats  # (subjects,)
    in_arm: Floats  # (members,) with their treatment weights
    signed: Floats  # (subjects,) the first less the second

    @classmethod
    def of(
        cls, subjects: ComparedSubjects, arm: int, case_weight: Floats, weights: Floats
    ) -> "Shares":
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
    """Arrays of estimates have the shape (arms, states that can be reached, times).

    A total value stands in the place of a single state.
    """

    weights: TreatmentWeights
    censoring: CensoringByArm | None
    outcome: OutcomeModel | None
    arms: list[WeightedArm]

    @property
    def subjects(self) -> ComparedSubjects:
        return self.weights.subjects

    @cached_property
    def of_each_arm(self) -> list[dict[str, Hashable]]:
        """The labels of an arm's curves."""
        return self.arms[0].quantity.labels(self.subjects.sample.graph)

    @cached_property
    def reachable(self) -> list[int]:
        """Those of an arm's curves that can differ from 0."""
        return self.arms[0].quantity.curves(self.subjects.reachable)

    @cached_property
    def places(self) -> Positions:
        """Of the arms and the states that can be reached, among the curves of all states."""
        return np.add.outer(
            len(self.of_each_arm) * np.arange(len(self.arms)), self.reachable
        ).ravel()

    def curves(self, grid: Grid, *, extend: bool) -> tuple[Curves, list[str]]:
        """Without errors, and notes on what is missing or odd."""
        subjects = self.subjects
        labels = [subjects.label(arm.number) | to for arm in self.arms for to in self.of_each_arm]
        estimate = np.zeros((len(self.arms), len(self.of_each_arm), grid.times.size))
        notes = []
        ends = []
        for arm, values in zip(self.arms, estimate, strict=True):
            weighted, own_notes = point_estimates(arm.estimand(grid), [], extend)
            values[self.reachable] = weighted.estimate
            ends += [] if weighted.end is None else [weighted.end]
            if self.outcome is not None:
                augmented = self._augmented(self.outcome, arm.number, grid, weighted)
                own_notes += _notes_on(augmented, weighted)
                values[self.reachable] = augmented
            values[:, np.isnan(values).any(axis=0)] = np.nan
            notes += [subjects.about(note, arm.number) for note in own_notes]
        start = None
        if weighted.start is not None:
            at_origin = np.arange(len(self.of_each_arm)) == subjects.origin
            start = (subjects.mark.s, np.tile(at_origin, len(self.arms)).astype(np.float64))
        curves = Curves(
            labels,
            grid.times,
            estimate.reshape(len(labels), -1),
            floor=weighted.floor,
            ceiling=weighted.ceiling,
            shown=grid.shown,
            start=start,
            end=min(ends, default=None),
        )
        return curves, notes

    def _augmented(self, outcome: OutcomeModel, arm: int, grid: Grid, weighted: Curves) -> Floats:
        shares = Shares.of(self.subjects, arm, self.subjects.weight, self.weights.values)
        values = shares.augmented(weighted.estimate, outcome.sums(arm, shares.signed, grid))
        at_ceiling = np.abs(values - weighted.ceiling) <= _ROUNDING * np.abs(values)
        return np.where(at_ceiling, weighted.ceiling, values)


def _notes_on(augmented: Floats, weighted: Curves) -> list[str]:
    notes = []
    lost = (np.isnan(augmented) & ~np.isnan(weighted.estimate)).any(axis=0)
    if lost.any():
        notes.append(
            f"Estimates are missing at {span(weighted.times[lost])}, where the outcome model "
            "cannot predict for every subject."
        )
    outside = ((augmented < weighted.floor) | (augmented > weighted.ceiling)).any(axis=0)
    if outside.any():
        notes.append(
            f"Estimates leave their natural range at {span(weighted.times[outside])}, as doubly "
            "robust ones can. They are not clipped."
        )
    return notes
