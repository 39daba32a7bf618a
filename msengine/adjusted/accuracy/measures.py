"""The measures of one set of predictions at one time, with their influence and replicates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from msengine.adjusted.accuracy.ranks import Ranks
from msengine.data.sorting import sums_by
from msengine_kernels.accuracy.weighted_scores import (
    EVERYBODY,
    PAIRS,
    PREDICTED,
    SQUARES,
    RankedSubjects,
    Responses,
    ranked_sums,
)
from msengine_kernels.compiling import Bools, Codes, Floats
from msengine_kernels.simd.lanes import LANES

# Each with its floor and ceiling. The outputs are these, and then each group's observed risk.
MEASURES = {
    "auc": (0.0, 1.0),
    "brier": (0.0, 1.0),
    "null_brier": (0.0, 1.0),
    "brier_gain": (-np.inf, 1.0),
    "observed_expected": (0.0, np.inf),
}
_AUC, _BRIER, _NULL_BRIER, _GAIN, _RATIO = range(len(MEASURES))


def _over(top: Any, bottom: Any) -> Any:
    return top / np.where(bottom > 0, bottom, np.nan)


def outputs_of(classes: Floats, totals: Floats) -> Floats:
    """(measures + groups, ...) from the sums of `ranked_sums`."""
    controls, cases = classes.sum(axis=0)
    observed = _over(cases, cases + controls)
    brier = _over(totals[SQUARES], totals[EVERYBODY])
    null_brier = _over(observed * controls, totals[EVERYBODY])
    measures = [
        np.clip(_over(totals[PAIRS], cases * controls), 0, 1),
        brier,
        null_brier,
        1 - _over(brier, null_brier),
        _over(observed, _over(totals[PREDICTED], totals[EVERYBODY])),
    ]
    return np.concatenate([measures, _over(classes[:, 1], classes.sum(axis=1))])


class KnownOutcomes(NamedTuple):
    """What had happened to each subject by one time."""

    weight: Floats  # sampling weights or frequencies
    known: Bools
    is_case: Bools
    weighted: Floats  # the weight times that for censoring, and 0 where the outcome is unknown


@dataclass(frozen=True, eq=False)
class RankedRisks:
    """One model's predictions for one time."""

    risk: Floats
    ranks: Ranks
    group: Codes  # of the calibration curve

    @classmethod
    def of(cls, risk: Floats, weight: Floats, groups: int) -> "RankedRisks":
        ranks = Ranks.of(risk)
        return cls(risk, ranks, ranks.quantile_groups(weight, groups))

    @property
    def groups(self) -> int:
        return int(self.group[self.ranks.order[-1]]) + 1

    @cached_property
    def _in_order(self) -> RankedSubjects:
        order, ends_tie, _ = self.ranks
        return RankedSubjects(order, ends_tie, self.risk.take(order), self.group.take(order))

    def replicates(self, responses: Responses, drawn: Any, table: Floats) -> Floats:
        """(outputs, LANES)"""
        classes = np.zeros((self.groups, 2, LANES))
        totals = np.zeros((4, LANES))
        ranked_sums(self._in_order, responses, drawn, table, classes, totals)
        return outputs_of(classes, totals)


class Scores:
    """Predictions set against outcomes."""

    def __init__(self, predicted: RankedRisks, outcomes: KnownOutcomes) -> None:
        self._predicted = predicted
        self._outcomes = outcomes
        weight, _, is_case, weighted = outcomes
        self._cases = weighted * is_case
        self._controls_below = predicted.ranks.weight_below(weighted - self._cases)
        self._squares = weighted * (is_case - predicted.risk) ** 2
        cells = 2 * predicted.group + is_case
        self._classes = sums_by(cells, weighted, 2 * predicted.groups).reshape(-1, 2)
        self._totals = np.empty(4)
        self._totals[PAIRS] = self._cases @ self._controls_below
        self._totals[SQUARES] = self._squares.sum()
        self._totals[PREDICTED] = weight @ predicted.risk
        self._totals[EVERYBODY] = weight.sum()
        self.outputs = outputs_of(self._classes, self._totals)

    def _weighted_terms(self) -> Floats:
        """(outputs, subjects): the derivatives in the logs of `weighted`.

        The row of the gain is left at 0, and that of the ratio is for the observed risk.
        """
        _, _, is_case, weighted = self._outcomes
        group = self._predicted.group
        controls, cases = self._classes.sum(axis=0)
        everybody = self._totals[EVERYBODY]
        terms = np.zeros((self.outputs.size, weighted.size))
        if cases > 0 and controls > 0:
            auc = self.outputs[_AUC]
            of_cases = self._controls_below - auc * controls
            of_controls = (1 - auc) * cases - self._predicted.ranks.weight_below(self._cases)
            terms[_AUC] = weighted * np.where(is_case, of_cases, of_controls) / (cases * controls)
        residual = is_case - cases / (cases + controls)
        terms[_BRIER] = self._squares / everybody
        terms[_NULL_BRIER] = weighted * residual**2 / everybody
        terms[_RATIO] = weighted * residual / (cases + controls)
        observed = np.nan_to_num(self.outputs[len(MEASURES) :])
        sizes = self._classes.sum(axis=1)
        in_group = weighted * (is_case - observed.take(group))
        in_group /= np.where(sizes > 0, sizes, 1.0).take(group)
        terms[len(MEASURES) + group, np.arange(group.size)] = in_group
        return terms

    def influence(
        self, of_weighted: Callable[[Floats], Floats], by_unit: Callable[[Floats], Floats]
    ) -> Floats:
        """(outputs, units), with 0 for an output that is missing.

        The functions take terms (k, subjects) with and without censoring weights to the units.
        """
        influence = of_weighted(self._weighted_terms())
        outputs = self.outputs
        share = self._outcomes.weight / self._totals[EVERYBODY]
        expected = self._totals[PREDICTED] / self._totals[EVERYBODY]
        of_units, on_expected = by_unit(
            np.array([share, share * (self._predicted.risk - expected)])
        )
        influence[_BRIER] -= outputs[_BRIER] * of_units
        influence[_NULL_BRIER] -= outputs[_NULL_BRIER] * of_units
        on_gain = (1 - outputs[_GAIN]) * influence[_NULL_BRIER] - influence[_BRIER]
        influence[_GAIN] = _over(on_gain, outputs[_NULL_BRIER])
        influence[_RATIO] = _over(influence[_RATIO] - outputs[_RATIO] * on_expected, expected)
        influence[np.isnan(outputs)] = 0.0
        return influence
