"""The values of factors on a table: numbers, or levels that are fixed when they are learned."""

import ast
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.wording import listed, shown, suggestion
from msengine.formulas.evaluation import Evaluator, OutsideRange, ReadOtherwise
from msengine.formulas.functions import Categorised
from msengine.formulas.limits import TooManyColumns, check_levels
from msengine.formulas.operators import kind_of
from msengine.formulas.terms import Factor, column_named
from msengine.formulas.variables import (
    as_levels,
    as_numbers,
    holds_numbers,
    levels_in,
    refuse_stray_text,
    variables_of,
)
from msengine_kernels.compiling import Bools, Floats

_MOST_REPEATED_ROWS = 2 * 10**7
_ROWS_TRIED_ALONE = 8
_OF_ONE_ROW = {"I", "Q", "offset", "abs", "log", "log2", "log10", "exp", "exp2", "exp10"}
_CONTRASTS = {"C", "Treatment", "Poly", "Sum", "Helmert", "Diff"}
_TRANSFORMS = {"bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"}
_REACHING = (
    ast.Attribute,
    ast.Subscript,
    ast.In,
    ast.NotIn,
    ast.MatMult,
    ast.comprehension,
    ast.IfExp,
)


class Cases(NamedTuple):
    """Rows without missing values to learn from. The table's index names them in messages."""

    table: pd.DataFrame
    frequency: Floats | None
    used: Bools  # The model needs the row, so its factors must be finite.


@dataclass(eq=False)
class Memory:
    """All that factors take from the data as a whole. What it holds is never learned again."""

    levels: dict[str, pd.Index] = field(default_factory=dict)  # of each variable of text
    order: dict[str, list[Any]] = field(default_factory=dict)  # of each ordered categorical
    learned: dict[str, Any] = field(default_factory=dict)  # as `Evaluator` keeps it
    categories: dict[str, list[Any]] = field(default_factory=dict)  # of each factor with levels
    factors: set[str] = field(default_factory=set)  # that have been learned
    takes_offsets: bool = False  # The model holds the coefficient of an offset() at 1.

    def copy(self) -> "Memory":
        """One that can learn more without changing this one."""
        return Memory(
            levels=dict(self.levels),
            order=dict(self.order),
            learned=dict(self.learned),
            categories=dict(self.categories),
            factors=set(self.factors),
            takes_offsets=self.takes_offsets,
        )

    def learn(self, factors: list[Factor], cases: Cases) -> dict[str, Any]:
        """Learn the factors that are new, and give the values of all, by name."""
        if not self.takes_offsets and any(factor.is_offset for factor in factors):
            raise ValueError(
                "Only ms.cox takes an offset() term. ms.poisson takes the log of person-time from "
                "the histories itself, so leave it out there. Otherwise fit the variable as a term."
            )
        for name, column in cases.table.items():
            if not holds_numbers(column):
                self._learn_levels(name, column)
        table = self.typed(cases.table)
        names = list(table.columns)
        values = {}
        for factor in factors:
            inputs = table[variables_of([factor], names)]
            if factor.name in self.factors:
                value = _evaluate(factor, inputs, self.learned, learning=False, anywhere=True)
                values[factor.name] = self._with_levels(factor, value, inputs.index, cases.used)
            else:
                values[factor.name] = self._learn_factor(factor, cases._replace(table=inputs))
                self.factors.add(factor.name)
        return values

    def _learn_levels(self, name: str, column: pd.Series) -> None:
        seen = levels_in(column)
        if name in self.levels:
            self.levels[name] = self.levels[name].append(seen[~seen.isin(self.levels[name])])
            return
        refuse_stray_text(name, seen)
        self.levels[name] = seen
        if getattr(column.dtype, "ordered", False):
            self.order[name] = column.cat.categories.tolist()

    def typed(self, table: pd.DataFrame) -> pd.DataFrame:
        """With numbers as 64-bit numbers, and text as categoricals with the levels of the fit."""
        columns = {}
        for name, column in table.items():
            if name in self.order:
                columns[name] = as_levels(column, self.order[name], ordered=True)
            elif name in self.levels:
                columns[name] = as_levels(column, self.levels[name])
            else:
                columns[name] = as_numbers(column)
        return pd.DataFrame(columns, index=table.index, copy=False)

    def _learn_factor(self, factor: Factor, cases: Cases) -> Any:
        calls = _calls(factor)
        table = cases.table
        if calls <= _OF_ONE_ROW | _CONTRASTS:
            value = _evaluate(factor, table, self.learned, learning=True)
        else:
            value = self._learn_from_others(factor, cases)
        if not calls <= _OF_ONE_ROW | _CONTRASTS | _TRANSFORMS:
            _require_one_row(factor, table, self.learned, value)
        if isinstance(value, Categorised):
            levels = levels_in(value.values).tolist() if value.levels is None else value.levels
            check_levels(factor.name, len(levels), len(table))
            self.categories[factor.name] = levels
        return self._with_levels(factor, value, table.index, cases.used)

    def _learn_from_others(self, factor: Factor, cases: Cases) -> Any:
        """From all rows, unless some that the model does not need spoil a mean or a knot."""
        table, frequency, used = cases
        if not used.all():
            trial = dict(self.learned)
            try:
                value = _learn_with_frequencies(factor, table, frequency, trial)
                if np.isfinite(_as_array(value, numbers_only=True)[used]).all():
                    self.learned.update(trial)
                    return value
            except ValueError:
                pass
            needed = None if frequency is None else frequency[used]
            _learn_with_frequencies(factor, table[used], needed, self.learned)
            return _evaluate(factor, table, self.learned, learning=False, anywhere=True)
        return _learn_with_frequencies(factor, table, frequency, self.learned)

    def values(self, factor: Factor, table: pd.DataFrame) -> Any:
        """Of a factor that has been learned, on a table that is `typed`."""
        value = _evaluate(factor, table, self.learned, learning=False)
        return self._with_levels(factor, value, table.index, used=True)

    def _with_levels(self, factor: Factor, value: Any, rows: pd.Index, used: Bools | bool) -> Any:
        """The value, with the levels that were learned if it has any. A used row needs one."""
        if isinstance(value, Categorised) != (factor.name in self.categories):
            raise _read_otherwise(factor)
        if not isinstance(value, Categorised):
            return value
        levels = self.categories[factor.name]
        coded = as_levels(value.values, levels)
        unseen = coded.isna().to_numpy() & value.values.notna().to_numpy() & used
        if unseen.any():
            position = np.argmax(unseen)
            raise unknown_level(factor.name, value.values.iloc[position], rows[position], levels)
        return value._replace(values=coded, levels=levels)


def unknown_level(name: str, value: Any, row: Any, levels: Any) -> ValueError:
    return ValueError(
        f"{name!r} is {shown(value)} in row {shown(row)}, but the model knows only "
        f"{listed(levels)}.{suggestion(value, levels)}"
    )


def _read_otherwise(factor: Factor) -> ValueError:
    return ValueError(
        f"The model was fitted by a release that misread {factor.name!r}, so it cannot predict. "
        "Fit it again."
    )


def needs_other_rows(factor: Factor) -> bool:
    """Whether there may be something to learn: levels, knots, a mean."""
    return not _calls(factor) <= _OF_ONE_ROW


def _calls(factor: Factor) -> set[str]:
    """What the factor calls. Other syntax that could reach another row is listed by its kind."""
    calls = set()
    for node in ast.walk(factor.tree):
        match node:
            case ast.Attribute(value=ast.Name(id="np"), attr=name):
                member = getattr(np, name, None)
                elementwise = isinstance(member, np.ufunc) and member.signature is None
                if not elementwise and not isinstance(member, float):
                    calls.add(f"np.{name}")
            case ast.Attribute(value=ast.Name(id="contr")):
                pass
            case ast.Call(func=ast.Name(id=name)):
                calls.add(name)
            case _ if isinstance(node, _REACHING):
                calls.add(type(node).__name__)
    return calls


def _learn_with_frequencies(
    factor: Factor, table: pd.DataFrame, frequency: Floats | None, learned: dict[str, Any]
) -> Any:
    """The factor's value, after learning from the rows as often as each one counts."""
    if frequency is None:
        return _evaluate(factor, table, learned, learning=True)
    # Past the limit the rows keep their proportions, and each is still there.
    copies = np.ceil(frequency * min(1.0, _MOST_REPEATED_ROWS / frequency.sum())).astype(np.int64)
    _evaluate(factor, table.take(np.repeat(np.arange(len(table)), copies)), learned, learning=True)
    return _evaluate(factor, table, learned, learning=False)


def _evaluate(
    factor: Factor,
    table: pd.DataFrame,
    learned: dict[str, Any],
    *,
    learning: bool,
    anywhere: bool = False,
) -> Any:
    """A `Categorised` with a Series, a vector of floats, or a transform's several columns."""
    columns = {str(name): column.reset_index(drop=True) for name, column in table.items()}
    try:
        with np.errstate(all="ignore"):
            value = Evaluator(columns, learned, learning=learning, anywhere=anywhere)(factor.tree)
        return _one_for_each_row(value, len(table))
    except TooManyColumns:
        raise
    except ReadOtherwise:
        raise _read_otherwise(factor) from None
    except OutsideRange as error:
        row = shown(table.index[error.position])
        raise ValueError(f"The term {factor.name!r} has no value in row {row}: {error}") from None
    except Exception as error:  # The user's own code can raise anything.
        reason = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        raise ValueError(f"The term {factor.name!r} cannot be evaluated: {reason}") from None


def _one_for_each_row(value: Any, rows: int) -> Any:
    if isinstance(value, Categorised):
        parts = [value.values]
    else:
        parts = list(value.values()) if isinstance(value, dict) else [value]
    if any(np.shape(part)[:1] != (rows,) for part in parts):
        raise ValueError("it does not give one value for each row.")
    if hasattr(value, "__formulaic_metadata__") or isinstance(value, dict | pd.DataFrame):
        return value
    if isinstance(value, Categorised):
        return value._replace(values=pd.Series(value.values).reset_index(drop=True))
    if np.ndim(value) > 1:
        return np.asarray(value, dtype=np.float64)
    column = pd.Series(value, copy=False).reset_index(drop=True)
    if kind_of(column) == "O":
        return Categorised(column, contrasts=None, levels=None, spans_intercept=True)
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def _as_array(value: Any, *, numbers_only: bool = False) -> Any:
    """(rows, columns) of floats, or one column of levels, which count as 0 for `numbers_only`."""
    if isinstance(value, Categorised):
        if numbers_only:
            return np.where(value.values.isna(), np.nan, 0.0)[:, None]
        return value.values.to_numpy(dtype=object)[:, None]
    parts = list(value.values()) if isinstance(value, dict) else [value]
    return np.column_stack([np.asarray(part, dtype=np.float64) for part in parts])


def _require_one_row(
    factor: Factor, table: pd.DataFrame, learned: dict[str, Any], value: Any
) -> None:
    """Refuse a factor whose value in a row changes when other rows are left out or reordered."""
    whole = _as_array(value)
    backwards = np.arange(len(table))[::-1]
    alone = np.unique(np.linspace(0, len(table) - 1, _ROWS_TRIED_ALONE).astype(np.int64))
    for rows in (backwards[::2], backwards[1::2], *alone[:, None]):
        try:
            part = _evaluate(factor, table.take(rows), learned, learning=False, anywhere=True)
            same = _agree(_as_array(part), whole[rows])
        except ValueError:
            same = not rows.size
        if not same:
            raise ValueError(
                f"The term {factor.name!r} depends on other rows than its own, so that new data "
                "could not be coded like the fit's. Compute it as a column first, or use center(), "
                "scale() or a summary such as x.mean(), which the model remembers."
            )


def _agree(part: Any, whole: Any) -> bool:
    if part.shape != whole.shape or part.dtype != whole.dtype:
        return False
    if part.dtype == object:
        missing = pd.isna(whole)
        return bool((pd.isna(part) == missing).all() and (part[~missing] == whole[~missing]).all())
    size = np.abs(whole[np.isfinite(whole)]).max(initial=0.0)
    return np.allclose(part, whole, rtol=1e-9, atol=1e-12 * size, equal_nan=True)


def categorised_column(factor: Factor) -> str | None:
    """The column x, if the factor is C(x)."""
    match factor.tree:
        case ast.Call(func=ast.Name(id="C"), args=[argument, *_]):
            return column_named(argument)
    return None
