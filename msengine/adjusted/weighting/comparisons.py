"""From a call to its comparisons, one for each group, landmark and starting state."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.adjusted.weighting.adjustment import Adjustment
from msengine.adjusted.weighting.arms import weighted_arm
from msengine.adjusted.weighting.censoring import CensoringByArm
from msengine.adjusted.weighting.diagnostics import balance_table, overlap_notes, size_table
from msengine.adjusted.weighting.outcome import OutcomeModel, outcome_formulas, outcome_variables
from msengine.adjusted.weighting.result import SubjectWeights
from msengine.adjusted.weighting.subjects import ComparedSubjects, NotComparableError
from msengine.adjusted.weighting.treatment import NOT_COMPARED, Treatment, check_treatment
from msengine.adjusted.weighting.weights import TreatmentWeights
from msengine.data.conditions import rows_meeting
from msengine.data.episodes import Episodes
from msengine.data.graph import Pair, Transition
from msengine.data.groups import Group
from msengine.data.sample import Sample
from msengine.data.sorting import sums_by
from msengine.data.times import Grid, Landmark, Times, landmarks
from msengine.data.wording import counted, listed, shown
from msengine.direct.landmark_covariates import LandmarkAnalysis, designs_at, read_at
from msengine.direct.outcome import EXTREME_WEIGHT
from msengine.exceptions import DataWarning, warn
from msengine.formulas.design import Design
from msengine.formulas.variables import formula_variables
from msengine.hazards.tasks import Step
from msengine.inference.batches import Runner
from msengine.inference.settings import InferenceTimes, inference_positions
from msengine.inference.unit_counts import effective_number
from msengine.nonparametric.methods import transient_states, transition_times
from msengine.nonparametric.state_quantity import StateQuantity
from msengine.results.corrections import NO_CORRECTION, Correction
from msengine.results.curves import Curves, check_size
from msengine_kernels.compiling import Bools, Floats, Positions

_LEAST_COST = 20_000  # of a time, in subjects
_OUTCOME_TIMES = 100  # Each time costs a prediction for every subject.


@dataclass(frozen=True, kw_only=True)
class ComparisonRequest:
    """The options that all the comparisons of a call share."""

    treatment: str
    levels: Any
    treatment_formula: str
    outcome_formula: str | Mapping[Transition, str] | None
    censoring_formula: str | None
    among: str | None
    truncate: float | None
    step: Step
    quantity: StateQuantity
    extend: bool
    inference_times: InferenceTimes
    runner: Runner

    @property
    def title(self) -> str:
        what = self.quantity.named("Time in state", "Probabilities").lower()
        how = "weighted Aalen-Johansen" if self.outcome_formula is None else "doubly robust"
        return f"Adjusted {what} ({how})" + ("" if self.among is None else f" among {self.among}")

    def remarks(self) -> list[str]:
        models = {
            "Treatment": self.treatment_formula,
            "Outcome": self.outcome_formula,
            "Censoring": self.censoring_formula,
        }
        notes = [" ".join(f"{name} model: {text}." for name, text in models.items() if text)]
        if self.truncate is not None:
            notes.append(
                f"Treatment weights are truncated at each level's {self.truncate} quantile."
            )
        return notes


class _Task(NamedTuple):
    subjects: ComparedSubjects
    treatment_design: Design
    censoring_design: Design | None
    outcome_formulas: dict[Pair, str] | None


class Estimated(NamedTuple):
    """A comparison before its errors."""

    adjustment: Adjustment
    grid: Grid
    curves: Curves
    inferred: Positions  # the times that are to get errors
    balance: pd.DataFrame
    sizes: pd.DataFrame
    problems: list[str]

    def effective_sizes(self, wanted: Bools) -> Floats:
        """For `Curves.sizes`: those of the arms, where a value is not certain."""
        subjects = self.adjustment.subjects
        of_arms = self.sizes["effective_size"].to_numpy()
        places = self.adjustment.places
        sizes = np.full(wanted.shape, np.inf)
        sizes[places] = of_arms.repeat(places.size // of_arms.size)[:, None]
        return np.where(self.grid.exact > subjects.mark.s, sizes, np.inf)

    def correction(self) -> Correction:
        """Estimated weights make the sandwich too small, in the arm that has fewest units."""
        subjects = self.adjustment.subjects
        weights = self.adjustment.weights
        units = subjects.sample.units
        fewest = members = float(self.sizes["effective_size"].min())
        if units.count < units.of_subject.size:
            unit = units.of_subject[subjects.at_s.subject]
            weight = subjects.weight * weights.values
            fewest = min(effective_number(sums_by(unit[arm], weight[arm])) for arm in subjects.arms)
        elif not weights.terms:
            return NO_CORRECTION  # These are the plain curves of the arms.
        return Correction.of(fewest, members, len(weights.terms) + 1)

    def subject_weights(self) -> SubjectWeights:
        subjects = self.adjustment.subjects
        return SubjectWeights(
            labels=[subjects.label(arm) for arm in range(len(subjects.arms))],
            arm=subjects.arm,
            ids=subjects.sample.ids,
            subject=subjects.at_s.subject,
            propensity=self.adjustment.weights.propensity,
            weight=self.adjustment.weights.values,
        )


def estimate_comparisons(
    analysis: LandmarkAnalysis, request: ComparisonRequest, *, s: Any, times: Times, from_state: Any
) -> list[Estimated]:
    """A starting state that was not asked for is left out where its arms cannot be compared."""
    marks = landmarks(s, times, analysis.sample.clock)
    origins = transient_states(analysis.sample.graph, "from_state", from_state)
    by_start = _tasks(analysis, request, marks, origins)
    if from_state is None:
        by_start = [[task for task in tasks if task.subjects.count] for tasks in by_start]
    flat = [task for tasks in by_start for task in tasks]
    outcomes = iter(
        list(analysis.settings.fitter.spread(partial(_attempt, request), flat, "Models"))
    )
    estimated = []
    for tasks in by_start:
        of_start = list(islice(outcomes, len(tasks)))
        faults = [outcome for outcome in of_start if isinstance(outcome, str)]
        if faults and (from_state is not None or len(faults) == len(of_start)):
            raise ValueError(faults[0])
        analysis.problems += [f"{fault} There are no rows from that state." for fault in faults]
        estimated += [outcome for outcome in of_start if not isinstance(outcome, str)]
    analysis.remarks += request.remarks() + request.quantity.remarks(analysis.sample.graph)
    analysis.problems += [note for each in estimated for note in each.problems]
    return estimated


def _tasks(
    analysis: LandmarkAnalysis,
    request: ComparisonRequest,
    marks: list[Landmark],
    origins: list[int],
) -> list[list[_Task]]:
    """For each group and landmark, those of the starting states."""
    starts = [mark.s for mark in marks]
    treatment = _treatment(analysis, request, starts, origins)

    def in_sample(rows: Episodes, s: float) -> Bools:
        compared = treatment.arm[rows.row] != NOT_COMPARED
        return rows.at(s) & np.isin(rows.origin, origins) & compared

    formulas = None
    if request.outcome_formula is not None:
        formulas = outcome_formulas(analysis.sample, request.outcome_formula, treatment.name)
    analysis.require_at(_variables(analysis.sample, request, formulas), starts, in_sample)
    groups = analysis.groups_at(starts)
    sample = analysis.sample
    _note_left_out(analysis, treatment, marks)

    def designs(formula: str) -> dict[float, Design]:
        return designs_at(sample, formula, starts, in_sample)

    of_treatment = designs(request.treatment_formula)
    of_censoring = {} if request.censoring_formula is None else designs(request.censoring_formula)
    eligible = [_eligible(sample, treatment, request.among, s) for s in starts]

    def task(group: Group, number: int, origin: int) -> _Task:
        mark = marks[number]
        subjects = ComparedSubjects.of(
            sample, treatment, group, mark=mark, origin=origin, eligible=eligible[number]
        )
        return _Task(subjects, of_treatment[mark.s], of_censoring.get(mark.s), formulas)

    by_start = [[task(group, number, origin) for origin in origins] for group, number in groups]
    for (group, number), tasks in zip(groups, by_start, strict=True):
        if not any(task.subjects.count for task in tasks):
            raise ValueError(group.about(_nobody(sample, marks[number], origins)))
    return by_start


def _treatment(
    analysis: LandmarkAnalysis, request: ComparisonRequest, starts: list[float], origins: list[int]
) -> Treatment:
    name = request.treatment
    by = [*analysis.groups[0].labels, *analysis.grouping_scales]
    check_treatment(analysis.sample, name, by)

    def followed(rows: Episodes) -> Bools:
        return (rows.stop > min(starts)) & (rows.weight > 0)

    analysis.require([name], followed)
    rows = analysis.sample.episodes
    for s in starts:
        if not (rows.at(s) & np.isin(rows.origin, origins) & (rows.weight > 0)).any():
            raise ValueError(_nobody(analysis.sample, Landmark(s, s, None), origins))
    return Treatment.of(analysis.sample, name, request.levels, followed(rows))


def _nobody(sample: Sample, mark: Landmark, origins: list[int]) -> str:
    states = listed(sample.states[origin] for origin in origins)
    return (
        f"Nobody is under observation in {states} at s = {shown(mark.label)}, and the treatments "
        "are compared among those who are. Give another s."
    )


def _variables(
    sample: Sample, request: ComparisonRequest, formulas: dict[Pair, str] | None
) -> list[str]:
    """The columns that the three models need."""
    variables = formula_variables(request.treatment_formula, sample.covariates)
    if request.treatment in variables:
        raise ValueError(
            f"treatment_formula has the confounders that explain {request.treatment!r}. Leave out "
            "the treatment itself."
        )
    if request.censoring_formula is not None:
        variables += formula_variables(request.censoring_formula, sample.covariates)
    return variables + outcome_variables(sample, formulas or {})


def _note_left_out(analysis: LandmarkAnalysis, treatment: Treatment, marks: list[Landmark]) -> None:
    """Late entrants have had to survive, so their treatments do not show who was treated at s."""
    rows = analysis.sample.episodes
    headcount = analysis.sample.units.headcount
    entering = rows.first & (rows.weight > 0)
    notes = [
        f"Left out {counted(late, 'subject')} who enter after s = {shown(mark.label)}: weights can "
        "be estimated only for those who are observed then."
        for mark in marks
        if (late := headcount(rows.subject[entering & (rows.start > mark.s)]))
    ]
    warn(notes, DataWarning)
    analysis.remarks += notes
    if others := headcount(rows.subject[rows.last & (treatment.arm[rows.row] == NOT_COMPARED)]):
        analysis.remarks.append(
            f"Left out {counted(others, 'subject')} with another level of {treatment.name!r}."
        )


def _eligible(sample: Sample, treatment: Treatment, among: str | None, s: float) -> Bools | None:
    """(arms, rows of the covariates): whether the condition holds under each level."""
    if among is None:
        return None
    table = read_at(sample, list(sample.scales), s).covariates
    arms = range(len(treatment.levels))
    return np.array([rows_meeting(treatment.given_to_all(table, arm), among) for arm in arms])


def _attempt(request: ComparisonRequest, task: _Task) -> Estimated | str:
    """Or why the arms cannot be compared."""
    try:
        return _estimated(request, task)
    except NotComparableError as error:
        return str(error)


def _estimated(request: ComparisonRequest, task: _Task) -> Estimated:
    subjects = task.subjects
    subjects.require_everybody()
    problems: list[str] = []
    censoring = None
    if task.censoring_design is not None:
        subjects = _until_first_gaps(subjects, problems)
        censoring = CensoringByArm.fit(subjects, task.censoring_design)
    weights = TreatmentWeights.fit(subjects, task.treatment_design, request.truncate)
    outcome = None
    if task.outcome_formulas is not None:
        outcome, notes = OutcomeModel.fit(
            subjects,
            task.outcome_formulas,
            request.runner,
            step=request.step,
            quantity=request.quantity,
        )
        problems += notes
    arms = [
        weighted_arm(subjects, arm, weights.values, censoring, quantity=request.quantity)
        for arm in range(len(subjects.arms))
    ]
    adjustment = Adjustment(weights=weights, censoring=censoring, outcome=outcome, arms=arms)

    grid = _grid(subjects, request)
    check_size(len(arms) * len(subjects.sample.states) * grid.times.size)
    curves, notes = adjustment.curves(grid, extend=request.extend)
    problems += overlap_notes(weights) + notes + _censoring_notes(censoring)
    cost = max(subjects.headcount(slice(None)), _LEAST_COST)
    inferred = inference_positions(grid.times, cost, request.inference_times)
    return Estimated(
        adjustment, grid, curves, inferred, balance_table(weights), size_table(weights), problems
    )


def _until_first_gaps(subjects: ComparedSubjects, problems: list[str]) -> ComparedSubjects:
    """The censoring model knows of no return to follow-up."""
    rows = subjects.rows
    before_gap = ~rows.continued & ~rows.last
    if not before_gap.any():
        return subjects
    if (early := before_gap & (rows.stop < subjects.mark.until)).any():
        with_gaps = np.isin(np.arange(subjects.count), rows.subject[early])
        who = counted(subjects.headcount(with_gaps), "subject")
        note = f"With a censoring model, a gap ends the follow-up of {who}."
        problems.append(subjects.about(note))
    return replace(subjects, rows=rows.through(before_gap))


def _grid(subjects: ComparedSubjects, request: ComparisonRequest) -> Grid:
    mark = subjects.mark
    grid = mark.grid(transition_times(subjects.rows), subjects.rows.stop.max())
    if request.outcome_formula is None or not grid.jumps:
        return grid
    choice = _OUTCOME_TIMES if request.inference_times is None else request.inference_times
    kept = inference_positions(grid.times, subjects.count, choice)
    return grid if kept.size == grid.times.size else grid.at(kept)


def _censoring_notes(censoring: CensoringByArm | None) -> list[str]:
    """At the last jumps of a curve the weights are always large, so only asked times count."""
    if censoring is None or censoring.subjects.mark.asked is None:
        return []
    subjects = censoring.subjects
    last = censoring.subjects.mark.asked.exact[-1]
    largest = [censoring.largest_weight(arm, last) for arm in range(len(subjects.arms))]
    return [
        subjects.about(
            f"Censoring weights exceed {EXTREME_WEIGHT:g}, so late estimates rest on few subjects.",
            arm,
        )
        for arm, weight in enumerate(largest)
        if weight > EXTREME_WEIGHT
    ]
