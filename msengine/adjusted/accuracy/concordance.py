"""Harrell's concordance of each transition's hazard."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from msengine.adjusted.accuracy.fitted_groups import members_of
from msengine.adjusted.accuracy.given import (
    MODEL,
    Label,
    Models,
    labelled_models,
    require_covariates,
    require_free,
)
from msengine.adjusted.accuracy.hazard_scores import HazardScores, RowsToRank, scores_of
from msengine.adjusted.accuracy.ranks import Ranks
from msengine.adjusted.accuracy.scoring import FIXED_PREDICTIONS
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph, Pair, Transitions, as_list
from msengine.data.groups import By, Group, MissingRows, about, combinations, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.sample import Sample
from msengine.data.sorting import stable_order, sums_by
from msengine.data.wording import check_choice, check_number, counted, shown
from msengine.fitting.newton import square_root
from msengine.fitting.risk_sets import AtRisk
from msengine.hazards.clocks import in_states
from msengine.hazards.cox.specification import on_clock
from msengine.inference.analysis import Analysis
from msengine.inference.batches import Client, Runner, stop_if_abandoned
from msengine.inference.bootstrap import Draws
from msengine.inference.linearisation import (
    KnownGradients,
    ParameterLinearisation,
    Prediction,
    infer,
)
from msengine.inference.rows import RowAnalysis
from msengine.inference.settings import Settings
from msengine.results.curves import Curves
from msengine.results.inheriting import labelled
from msengine.results.result import NO_AXIS, Result
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.accuracy.concordant_pairs import ScoredRows, count_pairs, tree_levels
from msengine_kernels.compiling import Codes, Floats
from msengine_kernels.hazards.partial_likelihood import RiskSets
from msengine_kernels.simd.lanes import LANES


@labelled
def concordance(
    model: Models,
    h: Histories,
    *,
    transitions: Transitions = None,
    until: float | None = None,
    strata: By = None,
    clock: Literal["forward", "reset"] | None = None,
    by: By = None,
    variance: Literal["auto", "jackknife"] | None = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: MissingRows = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Result:
    """The chance that whoever makes a transition has a higher hazard than another at risk then.

    This is Harrell's C. A tie in the hazards counts as a half, and two events at one time are not
    compared. Errors take the model as fixed. So on its own data, the results are optimistic.

    Parameters
    ----------
    model : fitted model, str, Series, array, or a dict of these
        A Cox, additive, rate or panel model; or your own score, as for `accuracy`, which is higher
        for a higher hazard. The keys of a dict go in the column `model`.
    h : Histories
        New data, or those of the fit.
    transitions : str, pair or list, optional
        By default all that every model has.
    until : float, optional
        Count only the events up to this time, on the clock of the comparison.
    strata : str or list, optional
        Compare subjects only within these groups. A model's own strata and groups always apply.
    clock : {"forward", "reset"}, optional
        Compare those at risk at the same time, or after the same time in the state. By default
        this is the model's own clock.
    missing : {"error", "drop", "drop_rows"}
        As for `cox`.

    Other options are as for `transition_probabilities`.

    Returns
    -------
    Result
        The `by` columns, model for a dict, from, to, estimate, se, lower and upper.

    Examples
    --------
    >>> h = ms.simulate_registry(1000, seed=1)
    >>> ms.concordance(ms.cox(h, "age + sex"), h).to_frame().columns.tolist()
    ['from', 'to', 'estimate', 'se', 'lower', 'upper']
    """
    sample = sample_of(h, strata)
    check_choice("variance", variance, ("auto", "jackknife", None))
    check_choice("clock", clock, (None, "forward", "reset"))
    runner = Runner(threads, progress, client)
    settings = Settings(variance and "jackknife", bootstrap, confidence_level, runner)
    graph = sample.graph
    models = [(label, scores_of(each, sample, runner)) for label, each in labelled_models(model)]
    within = named_columns(sample, "strata", strata)
    last = np.inf if until is None else check_number("until", until)
    comparisons = [
        _Comparison(label, scores, pair, own, within, clock, last)
        for pair in _shared_pairs(graph, [scores for _, scores in models], transitions)
        for label, scores in models
        for own in scores.graph.pairs([tuple(graph.labels(pair).values())])
    ]
    sample = sample.spelled([each.columns for each in comparisons])
    analysis = RowAnalysis(sample, by, missing, settings)
    require_free(as_list(by), [MODEL])
    for each in comparisons:
        require_covariates(sample, each.columns)
        analysis.require(each.columns, partial(in_states, [each.pair[0]]))
    pairs = [[each.pairs(analysis, group) for each in comparisons] for group in analysis.groups]
    predictions = [
        _estimated(analysis, number, comparisons, of_group) for number, of_group in enumerate(pairs)
    ]
    units = analysis.sample.units
    analysis.problems += infer(predictions, analysis.settings, units, partial(_refitted, pairs))
    blocks = [prediction.curves for prediction in predictions]
    for block in blocks:  # Without times, a band says no more than the limits.
        block.columns = {
            name: values for name, values in block.columns.items() if "band" not in name
        }
    analysis.remarks += [about(label, note) for label, scores in models for note in scores.remarks]
    analysis.remarks.append(FIXED_PREDICTIONS)
    return analysis.result("Concordance", "Concordance", blocks, axis=NO_AXIS)


def _shared_pairs(graph: Graph, models: list[HazardScores], transitions: Transitions) -> list[Pair]:
    names = set.intersection(*({scores.graph.name(p) for p in scores.pairs} for scores in models))
    chosen = graph.direct(transitions)
    shared = [pair for pair in chosen if graph.name(pair) in names]
    if not shared or (transitions is not None and shared != chosen):
        lacking = next(graph.name(pair) for pair in chosen if pair not in shared)
        raise ValueError(f"{lacking} is not among the transitions that every model has.")
    return shared


@dataclass(frozen=True, eq=False)
class _RankedRiskSets:
    """The rows of one of a model's groups."""

    sets: RiskSets
    rows: ScoredRows
    weight: Floats
    unit: Codes

    @classmethod
    def of(
        cls, sample: Sample, rows: Episodes, scores: Floats, target: int, strata: list[str]
    ) -> "_RankedRiskSets":
        stratum = combinations(sample, strata, rows)[0] if strata else None
        at_risk = AtRisk.of(rows.start, rows.stop, rows.target == target, stratum)
        order = at_risk.order
        size = float(np.abs(scores).max(where=np.isfinite(scores), initial=0.0))
        ranks = Ranks.of(scores.take(order), size)
        entry = at_risk.sets.entry
        by_entry = stable_order(entry.astype(np.float64)) if entry.any() else np.arange(entry.size)
        return cls(
            at_risk.sets,
            ScoredRows(ranks.rank, by_entry, tree_levels(ranks.distinct)),
            rows.weight.take(order),
            sample.units.of_subject.take(rows.subject.take(order)),
        )

    def counts(self, factors: Floats | float = 1.0) -> Floats:
        """(2, rows): the weight of each row's concordant pairs, and of all its pairs."""
        weight = self.weight * factors
        counts = np.zeros((2, weight.size))
        count_pairs(self.sets, self.rows, weight, *counts)
        return counts * weight


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Of one model on one transition."""

    label: Label
    scores: HazardScores
    pair: Pair
    own_pair: Pair  # among the model's states
    within: list[str]
    clock: str | None
    until: float

    @property
    def strata(self) -> list[str]:
        return list(dict.fromkeys([*self.scores.strata(self.own_pair), *self.within]))

    @property
    def columns(self) -> list[str]:
        names = [*self.scores.groups[0], *self.scores.columns(self.own_pair), *self.strata]
        return list(dict.fromkeys(names))

    def _ended(self, sample: Sample, rows: Episodes) -> Episodes:
        """Later events count as censoring."""
        if self.until == np.inf:
            return rows
        late = rows.stop > self.until + sample.clock.slack(np.array(self.until))
        return replace(rows, target=np.where(late, NO_STATE, rows.target))

    def pairs(self, analysis: Analysis, group: Group) -> list[_RankedRiskSets]:
        """Empty if there is nothing to compare, or a score is missing."""
        sample = analysis.sample
        source = self.scores
        origin, target = self.pair
        reset = source.resets(self.own_pair) if self.clock is None else self.clock == "reset"
        rows, entered = on_clock(sample, group.rows, origin, reset)
        rows = self._ended(sample, rows)
        labels = sample.covariates[list(source.groups[0])].take(rows.row)
        found = []
        for number, members in members_of(source.groups, labels) if len(rows) else []:
            own = rows if members.size == len(rows) else rows[members]
            times = np.unique(own.stop[own.target == target])
            if not times.size:
                continue
            given = RowsToRank(sample, number, self.own_pair, own, entered[members], reset, times)
            pieces, scores = source.scored(given)
            if (lacking := ~(scores < np.inf)).any():
                subjects = np.unique(pieces.subject[lacking])
                note = (
                    f"The model has no hazard of {sample.graph.name(self.pair)} for "
                    f"{counted(subjects.size, 'subject')} (first: "
                    f"{shown(sample.ids[subjects[0]])})."
                )
                analysis.problems.append(about(group.labels | self.label, note))
                return []
            found.append(_RankedRiskSets.of(sample, pieces, scores, target, self.strata))
        return found


def _share(counts: Sequence[Floats], weights: Sequence[Floats]) -> float:
    """Of the pairs that are concordant. What rounding leaves of no pairs at all is not a pair."""
    concordant, comparable = sum((each.sum(axis=1) for each in counts), np.zeros(2))
    least = 1e-13 * sum(float(weight @ weight) for weight in weights)
    return float(np.clip(concordant / comparable, 0, 1)) if comparable > least else np.nan


def _estimated(
    analysis: Analysis,
    number: int,
    comparisons: list[_Comparison],
    pairs: list[list[_RankedRiskSets]],
) -> Prediction[Floats]:
    settings = analysis.settings
    group = analysis.groups[number]
    graph = analysis.sample.graph
    units = analysis.sample.units
    estimate = np.empty(len(pairs))
    influence = np.zeros((len(pairs), units.count))

    def fill(place: int) -> None:
        parts = pairs[place]
        counts = [part.counts() for part in parts]
        estimate[place] = share = _share(counts, [part.weight for part in parts])
        total = sum(each[1].sum() for each in counts) / 2  # Each pair is counted from both sides.
        for part, (concordant, comparable) in zip(parts, counts, strict=True):
            if settings.wanted and not np.isnan(share):
                terms = (concordant - share * comparable) / total
                influence[place] += sums_by(part.unit, terms, units.count)

    list(settings.runner.map(fill, range(len(pairs)), "Pairs"))
    analysis.problems += [
        about(group.labels | each.label, f"No pair can be compared on {graph.name(each.pair)}.")
        for each, share in zip(comparisons, estimate, strict=True)
        if np.isnan(share)
    ]
    labels = [group.labels | each.label | graph.labels(each.pair) for each in comparisons]
    multiplied = settings.bootstrap is not None and settings.bootstrap.kind == "multiplier"
    linearisation = ParameterLinearisation(
        square_root(units.covariance(influence.T)), influence.T.copy() if multiplied else None
    )
    return Prediction(
        curves=Curves(labels, np.zeros(1), estimate[:, None], floor=0.0, ceiling=1.0),
        gradients=KnownGradients(np.eye(len(pairs))[:, None]),
        linearisation=linearisation,
        source=number,
    )


def _refitted(pairs: list[list[list[_RankedRiskSets]]], draws: Draws) -> list[Floats]:
    out = [np.full((LANES, len(of_group), 1), np.nan) for of_group in pairs]
    for lane in range(draws.lanes):
        stop_if_abandoned()
        drawn = draws.factors(slice(None), lane)
        for of_group, values in zip(pairs, out, strict=True):
            for place, parts in enumerate(of_group):
                counts = [part.counts(drawn.take(part.unit)) for part in parts]
                values[lane, place] = _share(counts, [part.weight for part in parts])
    return out
