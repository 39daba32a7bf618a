"""A plan's data, and its subjects in groups that run apart."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from msengine.batch.faults import PlanError
from msengine.batch.plan import Plan
from msengine.batch.scanning import scan
from msengine.batch.steps import PlannedAnalysis
from msengine.data.graph import as_list
from msengine.data.groups import by_columns, changes_within_subjects, complete, members
from msengine.data.histories import Histories
from msengine.data.partitioned import PartitionedHistories
from msengine.data.selecting import first_part, of_subjects, sample_in
from msengine.data.visits import Visits
from msengine.inference.batches import Client
from msengine.io.reading import read
from msengine_kernels.compiling import Positions

Data = Histories | PartitionedHistories | Visits
_TRIAL_SUBJECTS = 500


def load_data(plan: Plan, client: Client) -> Data:
    """Labels come last, so that they can name what the preparations add."""
    data = _prepared(plan, client)
    try:
        return data.label(**plan.labels)
    except ValueError as error:
        raise PlanError(plan.file, [f"labels: {error}"]) from None


def _prepared(plan: Plan, client: Client) -> Data:
    if plan.partitioned:
        return scan(plan.input, client=client, **plan.reading)
    data = read(plan.input, **plan.reading)
    for step in plan.preparations:
        try:
            data = step.function(data, **step.arguments)
        except Exception as error:  # A condition can fail in any way that pandas can.
            condition = step.arguments.get("condition")
            fault = str(error)
            only_condition = list(step.arguments) == ["condition"]
            if only_condition and repr(condition) not in fault:
                fault = f"The condition {condition!r} cannot be applied: {fault}"
            raise PlanError(plan.file, [f"{step.name}: {fault}"]) from None
    return data


class Subgroup(NamedTuple):
    labels: dict[str, Any]
    subjects: Positions | None  # None for all

    def size(self, data: Data) -> int:
        return data.n_subjects if self.subjects is None else self.subjects.size

    def of(self, data: Data) -> Data:
        if self.subjects is None or isinstance(data, PartitionedHistories):
            return data
        return of_subjects(data, self.subjects)

    def sample(self, data: Data) -> Data:
        """A few of its subjects, to try an analysis on."""
        if isinstance(data, PartitionedHistories):
            data = first_part(data)
        subjects = np.arange(data.n_subjects) if self.subjects is None else self.subjects
        return of_subjects(data, subjects[:: -(-subjects.size // _TRIAL_SUBJECTS)])


def with_exposures_together(analysis: PlannedAnalysis, data: Data) -> PlannedAnalysis:
    """Groups of `by` that subjects move between cannot run apart, so the estimator gets them."""
    if not isinstance(data, Histories):
        return analysis
    by = [name for name in as_list(analysis.written.get("by")) if name in analysis.groups]
    sample = sample_in(data).spelled(by)
    moving = [
        name for name in by if name in sample.covariates and changes_within_subjects(sample, name)
    ]
    if not moving:
        return analysis
    first, *later = analysis.steps
    first = replace(first, arguments=first.arguments | {"by": [*first.arguments["by"], *moving]})
    apart = [name for name in analysis.groups if name not in moving]
    return replace(analysis, steps=[first, *later], groups=apart)


def subgroups(data: Data, columns: list[str], missing: str, notes: list[str]) -> list[Subgroup]:
    if not columns or isinstance(data, PartitionedHistories):
        return [Subgroup({}, None)]
    whole = sample_in(data).spelled(columns)
    sample = complete(whole, by_columns(whole.covariates, columns), missing, notes, by_row=True)
    rows = sample.episodes
    number = np.arange(sample.n_subjects) if sample is whole else whole.ids.get_indexer(sample.ids)
    return [
        Subgroup(labels, number[rows.subject[positions[rows.first[positions]]]])
        for labels, positions in members(sample, columns, rows)
    ]
