"""The accuracy of predicted probabilities, under censoring weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd

from msengine.adjusted.accuracy.censoring import CensoringWeights, CoxWeights, KaplanMeierWeights
from msengine.adjusted.accuracy.cohort import ScoredCohort, ScoredTime, own_units
from msengine.adjusted.accuracy.given import (
    MODEL,
    Label,
    Models,
    labelled_models,
    require_covariates,
    require_free,
)
from msengine.adjusted.accuracy.measures import MEASURES
from msengine.adjusted.accuracy.model_risks import FineGrayRisks, risks_of
from msengine.adjusted.accuracy.result import Accuracy
from msengine.adjusted.accuracy.risks import GivenRisks, LandmarkRows, Question, RiskSource
from msengine.adjusted.accuracy.tables import CALIBRATION, AccuracyTables, Heading
from msengine.data.episodes import Episodes
from msengine.data.graph import Transition, as_list
from msengine.data.groups import By, Group, about, named_columns
from msengine.data.histories import Histories, sample_of
from msengine.data.times import as_numbers, landmarks
from msengine.data.wording import check_choice, check_count, counted, gigabytes, shown, span
from msengine.direct.binomial import censoring_codes, modelled_pairs
from msengine.direct.landmark_covariates import LandmarkAnalysis, designs_at
from msengine.direct.outcome import EXTREME_WEIGHT, outcome_of
from msengine.disclosure.origins import witness
from msengine.formulas.design import Design
from msengine.formulas.variables import formula_variables
from msengine.inference.batches import Client, Runner
from msengine.inference.settings import Missing, Settings
from msengine.nonparametric.methods import nobody
from msengine.results.inheriting import labelled
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.compiling import Bools, Codes, Floats

Measure = Literal["auc", "brier", "null_brier", "brier_gain", "observed_expected", "calibration"]

FIXED_PREDICTIONS = (
    "Predictions are taken as fixed. On the data that a model was fitted to, its measures are "
    "optimistic and their errors do not allow for the fit."
)
_COUNTS = ("cases", "controls", "censored")
_MOST_GROUPS = 100
_MOST_PREDICTIONS = 5 * 10**8


@labelled
def accuracy(
    model: Models,
    h: Histories,
    *,
    transition: Transition | Sequence[Transition],
    times: float | Sequence[float] | Floats,
    s: float | Sequence[float] = 0,
    first_entry: bool | None = None,
    measures: Measure | Sequence[Measure] | None = None,
    calibration_groups: int = 10,
    by: By = None,
    censoring_strata: By = None,
    censoring_formula: str | None = None,
    extend: bool = False,
    variance: Literal["auto", "jackknife"] | None = "auto",
    bootstrap: Bootstrap | None = None,
    confidence_level: float = 0.95,
    missing: Missing = "error",
    threads: int | None = None,
    progress: bool | None = None,
    client: Client = None,
) -> Accuracy:
    """Judge predicted probabilities of a state by their AUC, Brier score and calibration.

    The subjects are everyone observed in the `from` state at s, with their covariates and weights
    at s. The cases at t are those in the `to` state then, and all others are controls. Those with
    a known outcome are weighted for censoring. Errors allow for the estimation of those weights,
    but take the predictions as fixed. So on a model's own data, the results are optimistic.

    Parameters
    ----------
    model : fitted model, str, Series, DataFrame, array, or a dict of these
        Any model that predicts probabilities, or your own predictions: a column of `h`, or a
        Series with the subjects' ids as its index. For several times give a list of columns, or a
        DataFrame, in the order of `times`. An array has a row for each subject, sorted by id.
        The keys of a dict go in the column `model`, which `ms.contrast` compares.
    h : Histories
        New data, or those of the fit.
    transition : str, pair or list
        The states at s and at t, as in "healthy->dead". They may be the same, and need not be
        joined directly.
    first_entry : bool, optional
        Judge the chance of having entered the `to` state by t, and not of being in it. That is
        the default if there is a Fine-Gray model. For an absorbing state the two are the same.
    measures : str or list, optional
        By default all of "auc", "brier", "null_brier" (the score without covariates), "brier_gain"
        (1 - brier / null_brier), "observed_expected" (the observed probability over the mean
        prediction) and "calibration". With "auc" alone, your predictions may be any marker.
    calibration_groups : int
        The number of groups of equal size in a calibration curve.
    censoring_strata, censoring_formula : optional
        As for `direct_regression`. By default the weights come from one Kaplan-Meier curve.
    extend : bool
        Carry a hazard model's last hazards past its own follow-up, where it has no predictions.

    Other options are as for `transition_probabilities`.

    Returns
    -------
    Accuracy
        Its table has the `by` columns, model for a dict, s, from, to, measure, time, estimate, se,
        lower and upper; with a bootstrap also band_lower and band_upper. `calibration()` has the
        calibration curves.

    Examples
    --------
    >>> model = ms.cox(ms.simulate_registry(1000, seed=1), "age + sex")
    >>> new = ms.simulate_registry(1000, seed=2)
    >>> judged = ms.accuracy(model, new, transition="healthy->dead", times=[5])
    >>> judged.to_frame()["measure"].tolist()
    ['auc', 'brier', 'null_brier', 'brier_gain', 'observed_expected']
    """
    sample = sample_of(h, censoring_strata, censoring_formula)
    check_choice("variance", variance, ("auto", "jackknife", None))
    check_choice("first_entry", first_entry, (None, True, False))
    check_choice("extend", extend, (True, False))
    wanted = _measures(measures)
    if check_count("calibration_groups", calibration_groups, 1) > _MOST_GROUPS:
        raise ValueError(f"calibration_groups can be {_MOST_GROUPS} at most.")
    runner = Runner(threads, progress, client)
    settings = Settings(variance and "jackknife", bootstrap, confidence_level, runner)
    marks = landmarks(s, as_numbers("times", times), sample.clock)
    pairs = modelled_pairs(sample.graph, transition)
    labels, given = zip(*labelled_models(model), strict=True)
    sources = [
        risks_of(each, sample, runner)
        or GivenRisks(each, sample, times, only_ranks=wanted == ["auc"])
        for each in given
    ]
    if len(marks) * len(pairs) > 1 and any(isinstance(each, GivenRisks) for each in sources):
        raise ValueError("Your own predictions hold for one s and one transition. Give only those.")
    if first_entry is None:
        first_entry = any(isinstance(each, FineGrayRisks) for each in sources)
    if first_entry and any(origin == target for origin, target in pairs):
        raise ValueError("first_entry=True needs a transition between two different states.")
    questions = {
        (number, pair): Question(sample.graph, pair, mark, first_entry, extend)
        for (number, mark), pair in product(enumerate(marks), pairs)
    }
    needs = [(each.columns(q), each.scales(q)) for each in sources for q in questions.values()]
    sample = sample.spelled(needs)
    columns = [name for names, _ in needs for name in names]
    require_covariates(sample, columns)
    analysis = LandmarkAnalysis(sample, by, missing, settings, ("jackknife", None))
    require_free(as_list(by), [MODEL, "measure", "predicted", "subjects", *_COUNTS])
    is_origin = np.isin(np.arange(len(sample.states)), [origin for origin, _ in pairs])

    def in_sample(rows: Episodes, s: float) -> Bools:
        return rows.at(s) & is_origin.take(rows.origin)

    starts = [mark.s for mark in marks]
    strata = named_columns(sample, "censoring_strata", censoring_strata)
    if censoring_formula is not None:
        columns += formula_variables(censoring_formula, sample.covariates)
    analysis.require_at([*columns, *strata], starts, in_sample)
    sample = analysis.sample
    groups = analysis.groups_at(starts)
    scorer = _Scorer(
        analysis=analysis,
        sources=list(zip(labels, sources, strict=True)),
        strata={s: censoring_codes(sample, strata, s, in_sample) for s in starts},
        tables=AccuracyTables(list(labels), wanted, analysis.settings),
        groups=calibration_groups if CALIBRATION in wanted else 1,
    )
    if censoring_formula is not None:
        scorer.designs.update(designs_at(sample, censoring_formula, starts, in_sample))
    for (group, number), pair in product(groups, pairs):
        scorer.add(group, questions[number, pair])
    return scorer.result(first_entry=first_entry)


def _measures(measures: Any) -> list[str]:
    known = [*MEASURES, CALIBRATION]
    wanted = known if measures is None else list(dict.fromkeys(as_list(measures)))
    for name in wanted or [measures]:
        check_choice("measures", name, known)
    # The table of a calibration curve alone is that of all its groups together.
    return ["observed_expected", *wanted] if wanted == [CALIBRATION] else wanted


@dataclass(frozen=True, eq=False, kw_only=True)
class _Scorer:
    """Scores the cohorts of one call. Its dicts have an entry for each landmark."""

    analysis: LandmarkAnalysis
    sources: list[tuple[Label, RiskSource]]
    strata: dict[float, Codes]  # of censoring
    designs: dict[float, Design] = field(default_factory=dict)  # of a model for censoring
    tables: AccuracyTables
    groups: int  # of a calibration curve
    counts: list[dict[str, Any]] = field(default_factory=list)

    def add(self, group: Group, question: Question) -> None:
        analysis = self.analysis
        settings = analysis.settings
        graph, pair, mark, *_ = question
        assert mark.asked is not None
        heading = Heading(group.labels, {"s": mark.label} | graph.labels(pair), mark.asked)
        rows = group.rows.landmark(mark.s, pair[0])
        if not len(rows):
            analysis.problems.append(group.about(nobody(graph, pair[0], mark.label)))
            self.tables.add_empty(heading)
            self._count(heading, np.zeros((question.times.size, len(_COUNTS))))
            return
        cohort = self._cohort(group, question, rows, heading.grid.exact)
        score = partial(cohort.score, errors=settings.analytic, keep=settings.bootstrap is not None)
        scored = list(settings.runner.map(score, range(question.times.size), "Times"))
        self.tables.add(heading, cohort, scored)
        self._count(heading, np.array([each.counts for each in scored]))
        name = f"{graph.name(pair)} from s = {shown(mark.label)}"
        analysis.problems += [
            group.about(f"For {name}, {note}") for note in _problems(cohort, scored, question.times)
        ]

    def _cohort(
        self, group: Group, question: Question, rows: Episodes, times: Floats
    ) -> ScoredCohort:
        sample = self.analysis.sample
        s = question.mark.s
        followed = question.followed_in(question.graph)
        outcome = outcome_of(followed, rows, question.pair[1], self.strata[s])
        if (size := len(self.sources) * times.size * outcome.end.size) > _MOST_PREDICTIONS:
            raise ValueError(
                f"That is {size:,} predictions, or {gigabytes(8 * size)}. Give fewer times."
            )
        units, sample_unit = own_units(sample.units, outcome.at_s.subject)
        weights: CensoringWeights = KaplanMeierWeights(outcome, units)
        if self.designs and outcome.censored.any():
            weights = CoxWeights(outcome, units, self.designs[s])
            if not weights.model.solution.converged:
                raise ValueError(
                    group.about("The censoring model does not converge. Give it fewer terms.")
                )
        subjects = LandmarkRows(sample, group.rows, outcome.at_s)
        return ScoredCohort(
            weights=weights,
            sample_unit=sample_unit,
            times=times,
            risks=[source.risks(question, subjects) for _, source in self.sources],
            most_groups=self.groups,
        )

    def _count(self, heading: Heading, counts: Floats) -> None:
        group, outcome, grid = heading
        for place in range(len(counts)) if grid.shown is None else grid.shown:
            row = dict(zip(_COUNTS, map(int, counts[place]), strict=True))
            size = {"time": grid.times[place], "subjects": sum(row.values())}
            self.counts.append(group | outcome | size | row)

    def result(self, *, first_entry: bool) -> Accuracy:
        analysis = self.analysis
        analysis.problems += self.tables.finish(analysis.sample.units)
        summary = pd.DataFrame(self.counts)
        keys = list(summary.columns[: summary.columns.get_loc("time")])
        sizes = summary.drop_duplicates(keys).groupby(["s", "from", "to"], sort=False)["subjects"]
        analysis.remarks += [
            f"Judged on the {counted(size, 'subject')} in {shown(origin)} at s = {shown(s)}."
            for (s, origin, _), size in sizes.sum().items()
            if size < analysis.subjects
        ]
        if first_entry:
            analysis.remarks.append("The outcome is having entered the state.")
        analysis.remarks.append(FIXED_PREDICTIONS)
        for label, source in self.sources:
            analysis.problems += [about(label, note) for note in source.problems]
            analysis.remarks += [about(label, note) for note in source.remarks]
        witness(details=[groups.outcomes for groups in self.tables.risk_groups])
        return Accuracy(analysis, self.tables.measures, self.tables.calibration, summary)


def _problems(cohort: ScoredCohort, scored: list[ScoredTime], times: Floats) -> list[str]:
    horizon = cohort.weights.outcome.horizon
    late = cohort.times > horizon
    one_class = np.array([not each.counts[:2].all() for each in scored]) & ~late
    extreme = np.array([each.largest_weight > EXTREME_WEIGHT * (1 + 1e-9) for each in scored])
    notes = []
    if late.any():
        notes.append(
            f"measures are missing at {span(times[late])}, where follow-up has ended "
            f"({shown(horizon)})."
        )
    if one_class.any():
        notes.append(
            f"nobody or everybody is a case at {span(times[one_class])}, so there is no AUC."
        )
    if extreme.any():
        notes.append(
            f"censoring weights exceed {EXTREME_WEIGHT:g} at {span(times[extreme])}, so measures "
            "there rest on few subjects."
        )
    return notes
