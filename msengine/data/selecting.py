"""Choosing subjects from data of any kind: histories, histories on disk, or visits."""

from msengine.data.histories import Histories, derived, histories_of
from msengine.data.partitioned import PartitionedHistories
from msengine.data.sample import Sample
from msengine.data.visits import Visits, rows_of, visits_of_subjects
from msengine_kernels.compiling import Positions


def sample_in(data: Histories | Visits) -> Sample:
    """That of visits has a row for each visit, to carry subjects and covariates into groups."""
    return rows_of(data).sample() if isinstance(data, Visits) else data._sample


def of_subjects(data: Histories | Visits, subjects: Positions) -> Histories | Visits:
    """The data of the subjects at these positions."""
    if isinstance(data, Visits):
        return visits_of_subjects(data, subjects)
    return derived(data, data._sample.of_subjects(subjects))


def first_part(data: PartitionedHistories) -> Histories:
    """In memory, with all its covariates."""
    return histories_of(data._sample.part(0, {name: name for name in data._sample.covariates}))
