"""The design matrix of histories. Its coding is fixed once, from the full data."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msengine.data.episodes import Episodes
from msengine.data.sample import Sample
from msengine.data.wording import shown
from msengine.formulas.coding import Coding
from msengine.formulas.factors import Cases, Memory
from msengine.formulas.terms import Factor
from msengine.formulas.variables import formula_variables, holds_numbers, variables_of
from msengine_kernels.compiling import Bools, Floats, Positions


@dataclass(frozen=True, eq=False)
class Design:
    """One row for each subject, and one more whenever its covariates change."""

    coding: Coding
    matrix: Floats
    version: Positions  # for each row of the covariates, its row in `matrix`

    def of(self, rows: Episodes) -> Floats:
        """(rows, columns): the design of these episodes."""
        return self.matrix.take(self.version[rows.row], axis=0)


def build_design(
    sample: Sample, formula: str, used: Bools | None = None, memory: Memory | None = None
) -> Design:
    """Code the rows that have all their covariates. Those that are `used` must come out finite.

    What `memory` holds is taken as it is, and the rest is learned from these rows.
    """
    rows = sample.episodes
    version = np.zeros(len(sample.covariates), dtype=np.int64)
    if isinstance(formula, str) and formula == "1":
        version[rows.row] = rows.subject
        return Design(_constant_coding(), np.ones((sample.n_subjects, 1)), version)
    cases, place, needed = _cases_of(sample, formula_variables(formula, sample.covariates), used)
    coding, matrix = Coding.learn(formula, cases, memory.copy() if memory else Memory())
    if not np.isfinite(matrix).all():
        wrong = ~np.isfinite(matrix)[place] & needed[:, None]
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            subject = sample.ids[rows.subject[row]]
            raise ValueError(
                f"The term {coding.names[column]!r} is {matrix[place[row], column]} for subject "
                f"{shown(subject)} (row {shown(sample.covariates.index[rows.row[row]])}). "
                "Correct the value, or change the term."
            )
        matrix[~np.isfinite(matrix).all(axis=1)] = matrix[place[np.argmax(needed)]]
    version[rows.row] = place
    return Design(coding, matrix, version)


def learn_factors(
    memory: Memory, factors: list[Factor], samples: list[Sample], used: Bools | None = None
) -> None:
    """Learn factors ahead of their designs, from one sample or from several together."""
    variables = variables_of(factors, samples[0].covariates.columns)
    parts = [_cases_of(sample, variables, used)[0] for sample in samples]
    frequencies = [part.frequency for part in parts if part.frequency is not None]
    together = Cases(
        pd.concat([part.table for part in parts]),
        np.concatenate(frequencies) if frequencies else None,
        np.concatenate([part.used for part in parts]),
    )
    memory.learn(factors, together)


def _cases_of(
    sample: Sample, variables: list[str], used: Bools | None
) -> tuple[Cases, Positions, Bools]:
    """The distinct runs of covariates, the run of each row, and which rows must be coded."""
    rows = sample.episodes
    columns = {name: _with_codes(sample.covariates[name]) for name in variables}
    known = np.ones(len(rows), dtype=bool)
    # A subject of weight 0 has no effect, on levels and knots either.
    if sample.weight_column is not None:
        known &= rows.of_subjects(rows.weight > 0)
    changes = rows.first.copy()
    # Only a subject's later rows can repeat the row before.
    later = np.flatnonzero(~rows.first)
    row, row_before = rows.row.take([later, later - 1])
    differs = np.zeros(later.size, dtype=bool)
    for name, column in columns.items():
        if column.dtype.kind in "mM":
            raise ValueError(f"{name!r} holds dates. Turn it into numbers, or into classes.")
        if column.hasnans:
            known &= column.notna().to_numpy().take(rows.row)
        values = _comparable(column)
        differs |= values.take(row) != values.take(row_before)
    changes[later] = differs
    first_rows = np.flatnonzero(changes & known)
    place = np.maximum(np.cumsum(changes & known) - 1, 0)
    needed = known if used is None else known & used
    in_use = np.zeros(first_rows.size, dtype=bool)
    in_use[place[needed]] = True
    frequency = rows.weight[first_rows] if sample.has_frequencies else None
    picked = rows.row.take(first_rows)
    index = sample.covariates.index.take(picked)
    table = pd.DataFrame(
        {
            name: pd.Series(column.array.take(picked), index, column.dtype, copy=False)
            for name, column in columns.items()
        },
        index=index,
        copy=False,
    )
    return Cases(table, frequency, in_use), place, needed


def _with_codes(column: pd.Series) -> pd.Series:
    """Text as a categorical with sorted levels, which is far quicker to take from and compare."""
    return column.astype("category") if isinstance(column.dtype, pd.StringDtype) else column


def _comparable(column: pd.Series) -> NDArray[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes
    if not holds_numbers(column):
        return pd.factorize(column)[0]
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


@lru_cache(maxsize=1)
def _constant_coding() -> Coding:
    """Kept, since a model without covariates would spend most of its time in formulaic."""
    one_row = Cases(pd.DataFrame(index=[0]), None, np.ones(1, dtype=bool))
    return Coding.learn("1", one_row, Memory())[0]
