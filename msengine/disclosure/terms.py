"""The cells into which the terms of a formula split people, and on which coefficients rest."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.sample import CURRENT_TIME, ENTRY_TIME, TIME_IN_STATE, Sample
from msengine.formulas.coding import Coding
from msengine_kernels.compiling import Floats, Positions


class TermCells(NamedTuple):
    """The cells of one term, crossed with those of the terms that it contains."""

    columns: list[int]  # of the design: its own, and those of the terms that it contains
    cell: Positions  # for each row
    own_column: list[int | None]  # for each cell, the one coefficient that it alone informs


def values_at(
    sample: Sample, rows: Episodes, times: Floats, names: list[str], steps: Any = None
) -> pd.DataFrame:
    """Covariates, scales and clocks as they stand in each row at its time."""
    clocks = {CURRENT_TIME: times, TIME_IN_STATE: times - rows.entered, ENTRY_TIME: rows.entered}
    table = {}
    for name in names:
        if name in sample.covariates:
            column = sample.covariates[name].take(rows.row).reset_index(drop=True)
            table[name] = column + (times - rows.start) if name in sample.scales else column
        elif name in clocks:
            table[name] = pd.Series(clocks[name])
            if isinstance(steps, Mapping) and name in steps:
                breaks = np.unique(steps[name])
                table[name] = pd.Series(np.append(0, breaks)[np.searchsorted(breaks, clocks[name])])
    return pd.DataFrame(table, index=pd.RangeIndex(len(rows)))


def design_at(
    coding: Coding, sample: Sample, rows: Episodes, times: Floats, steps: Any = None
) -> Floats:
    """(rows, columns), with missing values in a row that cannot be coded."""
    sample = sample.spelled(coding.variables)
    return coding.apply(values_at(sample, rows, times, coding.variables, steps))


def without_levels(terms: pd.Series) -> pd.Series:
    """The name of a rare level, or of a band, could itself point to someone."""
    return terms.astype(str).str.replace(r"(?s)\[.*\]| ?\([^()]*\]", "", regex=True)


def _classes(column: Floats, levels: int, *, interaction: bool) -> Floats | None:
    """A column of a factor as it is; another by what sets a minority apart, if anything does."""
    values, counts = np.unique(column, return_counts=True)
    if values.size <= levels:
        return column
    if interaction:
        return (column != 0).astype(np.float64)
    if 2 * counts.max() > column.size:
        return (column != values[np.argmax(counts)]).astype(np.float64)
    return None


def cells_of(classes: list[Floats], size: int) -> Positions:
    """The number of each row's combination of values."""
    cell = np.zeros(size, dtype=np.int64)
    for column in classes:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        cell = pd.factorize(cell * len(levels) + codes)[0]
    return cell


def cells_by(sample: Sample, rows: Episodes, names: list[str]) -> Positions:
    """The number of each row's combination of these covariates."""
    table = sample.spelled(names).covariates
    return cells_of([table[name].to_numpy()[rows.row] for name in names], len(rows))


def indicator_cells(design: Floats, columns: list[int]) -> TermCells:
    """Of the columns of one term. Under treatment coding, each level but one has its own."""
    values = design[:, columns]
    cell = cells_of(list(values.T), len(design))
    patterns = values[np.unique(cell, return_index=True)[1]]
    is_coded_so = np.isin(patterns, (0, 1)).all() and (patterns.sum(axis=1) <= 1).all()
    if is_coded_so and patterns.any(axis=1).all():  # The reference level has nobody.
        return TermCells(columns, cell, [None] * (len(patterns) + 1))
    own = [columns[np.argmax(each)] if is_coded_so and each.any() else None for each in patterns]
    return TermCells(columns, cell, own)


def term_cells(coding: Coding, design: Floats) -> Iterator[TermCells]:
    """For each term that splits these rows."""
    variables = {term: names for term, names in coding.variables_by_term.items() if names}
    terms = {term: columns for term, columns in coding.terms.items() if term in variables}
    classes = {
        column: _classes(design[:, column], len(columns) + 1, interaction=len(variables[term]) > 1)
        for term, columns in terms.items()
        for column in columns
    }
    for term, own in terms.items():
        inner = [k for other in terms if variables[other] < variables[term] for k in terms[other]]
        splitting = [found for k in (*own, *inner) if (found := classes[k]) is not None]
        if not inner and all(np.array_equal(classes[k], design[:, k]) for k in own):  # type: ignore[arg-type]
            yield indicator_cells(design, own)
        elif splitting:
            cell = cells_of(splitting, len(design))
            yield TermCells([*own, *inner], cell, [None] * (cell.max(initial=-1) + 1))
