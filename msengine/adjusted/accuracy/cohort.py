"""The subjects of one group, landmark and outcome, with each model's predictions for them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from msengine.adjusted.accuracy.censoring import CensoringWeights
from msengine.adjusted.accuracy.measures import MEASURES, KnownOutcomes, RankedRisks, Scores
from msengine.data.sorting import sums_by
from msengine.data.units import Units
from msengine.inference.batches import stop_if_abandoned
from msengine.inference.bootstrap import Draws, multiplied
from msengine.inference.unit_counts import effective_numbers
from msengine_kernels.accuracy.weighted_scores import Responses
from msengine_kernels.compiling import Bools, Codes, Floats
from msengine_kernels.simd.lanes import LANES


def own_units(units: Units, subject: Codes) -> tuple[Units, Codes]:
    """The units of some subjects numbered from 0, and the number of each in the sample.

    If each subject is a unit of its own, they have the subjects' order.
    """
    in_sample = units.of_subject.take(subject)
    present = np.zeros(units.count, dtype=bool)
    present[in_sample] = True
    if np.count_nonzero(present) == subject.size:
        of_subject = np.arange(subject.size, dtype=np.int32)
    else:
        of_subject = (np.cumsum(present, dtype=np.int32) - np.int32(1)).take(in_sample)
        in_sample = np.flatnonzero(present).astype(np.int32)
    frequency = units.frequencies_of(in_sample)
    return Units(of_subject, in_sample.size, frequency, units.simple), in_sample


class RiskGroups(NamedTuple):
    """Those of one calibration curve."""

    predicted: Floats  # the mean of each
    subjects: Floats
    outcomes: Floats  # (groups, 2): the people who are known to be controls, and cases
    clusters: Floats  # the effective number of each


class ScoredTime(NamedTuple):
    """Arrays of outputs are (models, measures + most groups), and missing where there is none."""

    outputs: Floats
    variances: Floats
    covariance: Floats  # between the measures of the first model, then the second, and so on
    groups: list[RiskGroups | None]  # for each model
    counts: Floats  # of cases, controls and the censored
    largest_weight: float
    clusters: float  # the effective number of the cases or the controls, whichever is less


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoredCohort:
    weights: CensoringWeights
    sample_unit: Codes  # of each of its own units
    times: Floats
    risks: list[Floats]  # for each model, (times, subjects)
    most_groups: int
    # By time and model. They are kept for a bootstrap.
    ranked: dict[tuple[int, int], RankedRisks] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.risks), len(MEASURES) + self.most_groups

    def _responses(self, time: float) -> tuple[Bools, Bools]:
        """Whose outcome is known, and who is a case."""
        outcome = self.weights.outcome
        done = slice(np.searchsorted(outcome.time, time, side="right"))
        changed = outcome.subject[done][outcome.before[done] != outcome.response[done]]
        flips = np.bincount(changed, minlength=outcome.end.size)
        return ~outcome.censored | (outcome.end > time), (flips & 1) != outcome.first_response

    def _outcomes(self, time: float) -> KnownOutcomes:
        known, is_case = self._responses(time)
        weight = self.weights.outcome.at_s.weight
        weighted = np.where(known, weight * self.weights.at(time), 0.0)
        return KnownOutcomes(weight, known, is_case, weighted)

    def _is_followed(self, time: float) -> bool:
        return time <= self.weights.outcome.horizon

    def _influence(self, scores: Scores, time: float) -> Floats:
        weights = self.weights
        return scores.influence(partial(weights.influence, time=time), weights.by_unit)

    def score(self, position: int, *, errors: bool, keep: bool) -> ScoredTime:
        """At one of the times. With `keep`, it is ready for replicates afterwards."""
        time = float(self.times[position])
        units = self.weights.units
        outcomes = self._outcomes(time)
        weight = outcomes.weight
        copies = np.ones(weight.size) if units.frequency is None else weight
        outputs = np.full(self.shape, np.nan)
        variances = outputs.copy()
        on_measures = np.zeros((len(self.risks), len(MEASURES), units.count if errors else 0))
        groups: list[RiskGroups | None] = [None] * len(self.risks)
        for model, risks in enumerate(self.risks):
            stop_if_abandoned()
            if not np.isfinite(risks[position]).all():
                continue
            ranked = RankedRisks.of(risks[position], weight, self.most_groups)
            means = sums_by(ranked.group, weight * ranked.risk) / sums_by(ranked.group, weight)
            classes = sums_by(
                2 * ranked.group + outcomes.is_case, copies * outcomes.known, 2 * means.size
            )
            groups[model] = RiskGroups(
                predicted=means,
                subjects=sums_by(ranked.group, copies),
                outcomes=classes.reshape(-1, 2),
                clusters=self._clusters(ranked.group, weight),
            )
            if not self._is_followed(time):
                continue
            scores = Scores(ranked, outcomes)
            outputs[model, : scores.outputs.size] = scores.outputs
            if keep:
                self.ranked[position, model] = ranked
            if errors:
                influence = self._influence(scores, time)
                variances[model, : len(influence)] = units.covariance(influence.T).diagonal()
                on_measures[model] = influence[: len(MEASURES)]
        stacked = on_measures.reshape(len(self.risks) * len(MEASURES), -1)
        outcome = self.weights.outcome
        known = outcome.settled | (outcome.end > time) | (outcomes.known & (outcome.end == time))
        of_classes = self._clusters(outcomes.is_case.astype(np.int32), outcomes.weighted)
        return ScoredTime(
            outputs=outputs,
            variances=variances,
            covariance=units.covariance(stacked.T) if errors else np.empty((0, 0)),
            groups=groups,
            counts=sums_by(np.where(known, ~outcomes.is_case, 2), copies, 3),
            largest_weight=float((outcomes.weighted / weight).max()) * self._is_followed(time),
            clusters=float(of_classes.min()),
        )

    def _clusters(self, part: Codes, weight: Floats) -> Floats:
        """The effective number in each part, or infinity if the subjects are independent."""
        units = self.weights.units
        if units.count == weight.size:
            return np.full(part.max() + 1, np.inf)
        return np.fmax(effective_numbers(part, units.of_subject, weight), 1.0)

    def _own(self, draws: Draws) -> Draws:
        return draws._replace(values=draws.values.take(self.sample_unit, axis=0))

    def _kept(self) -> Iterator[tuple[int, list[tuple[int, RankedRisks]]]]:
        """Each time that has estimates, with the models that have them."""
        for position in range(self.times.size):
            stop_if_abandoned()
            keys = [(position, model) for model in range(len(self.risks))]
            if models := [(key[1], self.ranked[key]) for key in keys if key in self.ranked]:
                yield position, models

    def refitted(self, draws: Draws) -> Floats:
        """(LANES, times, models, outputs), with each replicate's own censoring weights."""
        out = np.full((LANES, self.times.size, *self.shape), np.nan)
        own = self._own(draws)
        drawn = own.values.take(self.weights.units.of_subject, axis=0)
        weights_at = self.weights.replicates(own)
        for position, models in self._kept():
            time = float(self.times[position])
            table, slot = weights_at(time)
            responses = Responses(self.weights.outcome.at_s.weight, *self._responses(time), slot)
            for model, ranked in models:
                values = ranked.replicates(responses, drawn, table)
                out[:, position, model, : len(values)] = values.T
        return out

    def linearised(self, batches: list[Draws]) -> Floats:
        """(replicates, times, models, outputs): the influence values times the multipliers."""
        out = np.zeros((sum(draws.lanes for draws in batches), self.times.size, *self.shape))
        own = [self._own(draws) for draws in batches]
        for position, models in self._kept():
            time = float(self.times[position])
            outcomes = self._outcomes(time)
            for model, ranked in models:
                influence = np.ascontiguousarray(self._influence(Scores(ranked, outcomes), time).T)
                changes = np.concatenate([multiplied(influence, draws) for draws in own])
                out[:, position, model, : changes.shape[1]] = changes
        return out
