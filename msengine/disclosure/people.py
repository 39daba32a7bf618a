"""Counting people: a frequency counts as so many, and a sampling weight or a row does not."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.graph import as_list
from msengine.data.sample import Sample
from msengine.disclosure.origins import Origin
from msengine_kernels.compiling import Codes, Floats, Positions

_GLANCE = 2000  # rows, which nearly always hold enough people to settle the matter


def people(sample: Sample, subjects: Codes) -> int:
    return sample.units.headcount(np.unique(subjects))


def enough(sample: Sample, subjects: Codes, minimum: int) -> bool:
    return people(sample, subjects[:_GLANCE]) >= minimum or people(sample, subjects) >= minimum


def few(sample: Sample, subjects: Codes, minimum: int) -> bool:
    """Some people, but too few."""
    return subjects.size > 0 and not enough(sample, subjects, minimum)


def small(counts: Any, minimum: int) -> Any:
    return (counts > 0) & (counts < minimum)


def people_by_cell(sample: Sample, cell: Positions, subjects: Codes, cells: int) -> Floats:
    """Each is counted once in a cell. Negative cells are passed over."""
    inside = cell >= 0
    pairs = np.unique(cell[inside].astype(np.int64) * sample.n_subjects + subjects[inside])
    own_cell, subject = np.divmod(pairs, sample.n_subjects)
    return np.bincount(own_cell, sample.units.frequencies_of(subject), cells).astype(np.float64)


def present(frame: pd.DataFrame, *names: Any) -> list[Any]:
    """Those of the columns that the table has."""
    return [name for name in dict.fromkeys(names) if name in frame]


def group_columns(origin: Origin, frame: pd.DataFrame) -> list[str]:
    """The columns of a table that split the subjects."""
    return present(frame, *as_list(origin.options.get("by")))


def parts_of(
    frame: pd.DataFrame, columns: Sequence[Any]
) -> Iterator[tuple[dict[Any, Any], pd.DataFrame]]:
    """The rows of a table for each combination of values, with those values."""
    if not columns:
        yield {}, frame
        return
    for values, part in frame.groupby(list(columns), sort=False, dropna=False, observed=True):
        yield dict(zip(columns, values, strict=True)), part


def rows_in(sample: Sample, labels: Mapping[str, Any], rows: Episodes | None = None) -> Episodes:
    """Those of positive weight that have these values; by default among all."""
    rows = sample.episodes if rows is None else rows
    chosen = rows.weight > 0
    for name, value in labels.items():
        equal = (sample.covariates[name] == value).to_numpy(dtype=bool, na_value=False)
        chosen &= equal[rows.row]
    return rows.part(chosen)


def events_of(sample: Sample, rows: Episodes, labels: Mapping[str, Any]) -> Episodes:
    """The rows that end in the transition of these labels; in any, if they name none."""
    ends = rows.target >= 0
    for name, states in (("from", rows.origin), ("to", rows.target)):
        if not pd.isna(labels.get(name)):
            known = labels[name] in sample.states
            ends &= (states == sample.graph.state(labels[name])) if known else False
    return rows.part(ends)
