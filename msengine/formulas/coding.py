"""How covariates become the columns of a design, in the fit and ever after."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame, respellings
from msengine.data.parsing import one_parser
from msengine.data.wording import listed, require_columns, suggestion
from msengine.formulas.factors import Cases, Memory, categorised_column, unknown_level
from msengine.formulas.functions import Categorised
from msengine.formulas.limits import MOST_COLUMNS, check_columns
from msengine.formulas.sandbox import check_formula
from msengine.formulas.terms import Formula, parse
from msengine.formulas.variables import as_levels, holds_numbers, variables_of
from msengine_kernels.compiling import Floats

_PIECE_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class Coding:
    """A formula with all that it learned from the data. It is a fixed function of one row."""

    formula: str
    names: list[str]
    terms: dict[str, list[int]]  # each with its columns
    variables: list[str]
    levels: dict[str, pd.Index]  # of the variables that are used as categories
    text: list[str]  # the variables that are categories by their type
    learned: dict[str, Any]  # by transforms and summaries, such as the knots of a spline
    categories: dict[str, list[Any]]  # of each factor that has them
    order: dict[str, list[Any]] = field(default_factory=dict)  # of each ordered categorical
    example: dict[str, Any] | None = None  # A row that can be coded. It is not saved.

    @classmethod
    def learn(cls, formula: str, cases: Cases, memory: Memory) -> tuple["Coding", Floats]:
        """The coding, and the design of the cases. `memory` gains what it lacks."""
        variables = list(cases.table.columns)
        parsed = parse(formula, variables)
        values = memory.learn(parsed.factors, cases)
        matrix, names, terms = _materialise(parsed, values, len(cases.table))
        text = [name for name in variables if name in memory.levels]
        levels = {name: memory.levels[name] for name in text}
        for factor in parsed.factors:
            for name in variables_of([factor], variables):
                if str(name) == categorised_column(factor):
                    levels.setdefault(name, pd.Index(memory.categories[factor.name]))

        coding = cls(
            formula=formula,
            names=names,
            terms=terms,
            variables=variables,
            levels=levels,
            text=text,
            learned=dict(memory.learned),
            categories={name: kept for name, kept in memory.categories.items() if name in values},
            order={name: kept for name, kept in memory.order.items() if name in variables},
            example=_example_row(cases, matrix),
        )
        return coding, matrix

    def _check(self) -> None:
        check_formula(self.formula, self.variables)

    @cached_property
    def variables_by_term(self) -> dict[str, set[str]]:
        terms = parse(self.formula, self.variables).terms
        return {term: set(variables_of(factors, self.variables)) for term, factors in terms.items()}

    @cached_property
    def offsets(self) -> list[str]:
        """The names of the columns whose coefficients are 1."""
        factors = parse(self.formula, self.variables).factors
        return [factor.name for factor in factors if factor.is_offset]

    @cached_property
    def key(self) -> Hashable:
        """Codings with equal keys give equal designs. One that learned numbers stands alone."""
        if self.learned:
            return self
        listings = [
            tuple((name, tuple(values)) for name, values in listing.items())
            for listing in (self.levels, self.categories, self.order)
        ]
        return self.formula, tuple(self.names), tuple(self.variables), tuple(self.text), *listings

    def columns_of(self, term: str) -> list[int]:
        """The columns of a term, as the formula spells it or as tables do, or of one column."""
        terms = self.terms | {name: [at] for at, name in enumerate(self.names)}
        for spelling in (term, self._as_named(term)):
            if spelling in terms:
                return terms[spelling]
        known = [name for name in terms if name != "1"]
        raise ValueError(
            f"There is no term {term!r}, only {listed(known)}.{suggestion(term, known)}"
        )

    def _as_named(self, term: str) -> str | None:
        try:
            named = [name for name in parse(term, self.variables).terms if name != "1"]
        except ValueError:
            return None
        return named[0] if len(named) == 1 else None

    def apply(self, frame: pd.DataFrame) -> Floats:
        """The design of new data. A row with a missing value is missing, in its place."""
        require_columns(frame, [])
        frame = frame.rename(columns=respellings(frame, self.variables))
        if absent := [name for name in self.variables if name not in frame]:
            raise ValueError(f"The new data lack {listed(absent)}, which the formula uses.")
        known = frame[self.variables].notna().all(axis=1).to_numpy()
        matrix = np.full((len(frame), len(self.names)), np.nan)
        if known.any():
            matrix[known] = self._design_of(self._checked(frame.loc[known, self.variables]))
        return np.where(np.isfinite(matrix).all(axis=1, keepdims=True), matrix, np.nan)

    def _checked(self, table: pd.DataFrame) -> pd.DataFrame:
        """The new data with the types of the fit. A level that the fit did not see is an error."""
        columns = {}
        for name, column in table.items():
            if name not in self.text and not holds_numbers(column):
                column = as_frame(column.astype(object).to_frame()).iloc[:, 0].infer_objects()
            if name in self.levels:
                unseen = as_levels(column, self.levels[name]).isna().to_numpy()
                if unseen.any():
                    at = np.argmax(unseen)
                    raise unknown_level(name, column.iloc[at], table.index[at], self.levels[name])
            if name not in self.text and not holds_numbers(column):
                raise ValueError(f"{name!r} must hold numbers, as it did in the fit.")
            columns[name] = column
        return pd.DataFrame(columns, index=table.index, copy=False)

    def _design_of(self, table: pd.DataFrame) -> Floats:
        parsed = parse(self.formula, self.variables)
        if _bare(parsed.terms) != _bare(self.terms):
            raise ValueError(
                f"The model was fitted by a release that misread the formula {self.formula!r}, so "
                "it cannot predict. Fit it again."
            )
        levels = {name: self.levels[name] for name in self.text}
        memory = Memory(levels, self.order, self.learned, self.categories)
        table = memory.typed(table)
        values = {
            factor.name: memory.values(factor, table[variables_of([factor], self.variables)])
            for factor in parsed.factors
        }
        return _materialise(parsed, values, len(table))[0]


def _example_row(cases: Cases, matrix: Floats) -> dict[str, Any] | None:
    """The first case that is used and has a finite design."""
    if not len(matrix):
        return None
    finite = np.isfinite(matrix[:, 0] if matrix.shape[1] == 1 else matrix.sum(axis=1))
    row = int(np.argmax(finite & cases.used))
    return {name: column.iloc[row] for name, column in cases.table.items()}


def _bare(terms: dict[str, Any]) -> list[str]:
    return [term.replace("`", "") for term in terms]


def _materialise(
    parsed: Formula, values: dict[str, Any], rows: int
) -> tuple[Floats, list[str], dict[str, list[int]]]:
    """The design, the names of its columns, and the columns of each term.

    A large one is made in pieces, since formulaic holds three copies of what it makes.
    """
    widths = {name: _least_columns(value) for name, value in values.items()}
    sizes = [math.prod(widths[factor.name] for factor in term) for term in parsed.terms.values()]
    check_columns(sum(sizes), rows)
    step = _PIECE_VALUES // max(sum(sizes), 1)
    if rows <= step:
        return _multiplied_out(parsed, values, rows)
    for first in range(0, rows, step):
        some = slice(first, min(first + step, rows))
        parts = {name: _rows_of(value, some) for name, value in values.items()}
        piece, names, terms = _multiplied_out(parsed, parts, some.stop - first)
        if not first:
            matrix = np.empty((rows, piece.shape[1]))
        matrix[some] = piece
    return matrix, names, terms


def _rows_of(value: Any, rows: slice) -> Any:
    """Some rows of a factor's value."""
    from formulaic import FactorValues

    if isinstance(value, Categorised):
        return value._replace(values=value.values.iloc[rows].reset_index(drop=True))
    if isinstance(value, FactorValues):
        return FactorValues(_rows_of(value.__wrapped__, rows), value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {name: _rows_of(column, rows) for name, column in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[rows].reset_index(drop=True)
    return value[rows]


def _multiplied_out(
    parsed: Formula, values: dict[str, Any], rows: int
) -> tuple[Floats, list[str], dict[str, list[int]]]:
    """Formulaic chooses the contrasts and multiplies out the terms. It learns nothing."""
    import formulaic
    from formulaic.transforms import C

    context = dict(values)
    for name, value in values.items():
        if isinstance(value, Categorised):
            # Formulaic would warn of a missing level, and code it as the reference.
            present = value.values.fillna(value.levels[0]) if value.levels else value.values
            context[name] = C(present, value.contrasts, spans_intercept=value.spans_intercept)
    spec = formulaic.ModelSpec(formula=parsed.structure, output="numpy", na_action="ignore")
    try:
        with one_parser, np.errstate(all="ignore"):
            made = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=context)
    except (formulaic.errors.FormulaicError, ValueError, TypeError, LookupError) as error:
        raise ValueError(f"The formula cannot be evaluated: {error}") from None
    matrix = np.ascontiguousarray(made, dtype=np.float64)
    if not 0 < matrix.shape[1] <= MOST_COLUMNS:
        raise ValueError(
            f"The formula gives {matrix.shape[1]:,} columns; 1 to {MOST_COLUMNS} are allowed."
        )
    terms = dict(zip(parsed.terms, map(list, made.model_spec.term_indices.values()), strict=True))
    for term, columns in terms.items():
        for factor in parsed.terms[term]:
            value = values[factor.name]
            if isinstance(value, Categorised) and value.values.hasnans:
                matrix[np.ix_(value.values.isna().to_numpy(), columns)] = np.nan
    return matrix, list(made.model_spec.column_names), terms


def _least_columns(value: Any) -> int:
    """The fewest columns that a factor with this value can give."""
    if isinstance(value, Categorised):
        return max(len(value.levels or ()) - 1, 1)
    if isinstance(value, dict):
        return max(len(value) - 1, 1)
    return value.shape[1] if np.ndim(value) == 2 else 1
