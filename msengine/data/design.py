"""Design matrices from formulas. The coding is fixed once, from the full data."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import Episodes
from msengine.data.frames import respellings
from msengine.data.histories import Histories
from msengine.data.parsing import one_parser
from msengine.data.sandbox import check_formula
from msengine.data.wording import gigabytes, listed, require_columns, shown, suggestion
from msengine_kernels.compiling import Bools, Floats, Positions

INTERCEPT = "Intercept"
MOST_COLUMNS = 500


@lru_cache(maxsize=64)
def _parse(formula: str) -> Any:
    import formulaic

    with one_parser:
        return formulaic.Formula(formula)


def formula_variables(formula: str, frame: pd.DataFrame) -> list[str]:
    """The columns that a formula uses, in the order of the frame."""
    import formulaic

    if not isinstance(formula, str) or "~" in formula.strip().removeprefix("~"):
        raise ValueError(f"Give the covariates alone, as in 'age + sex', not {formula!r}.")
    try:
        parsed = _parse(formula)
        with one_parser:
            needed = {str(name) for name in parsed.required_variables}
        needed |= _arguments(parsed, frame.columns)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"The formula {formula!r} cannot be read: {reason}") from None
    for name in sorted(needed):
        if name not in frame and name.split(".")[0] not in frame:
            raise ValueError(
                f"The formula uses {name!r}, but the covariates are "
                f"{listed(frame.columns, 30) or 'none'}.{suggestion(name, frame.columns)}"
            )
    return [name for name in frame.columns if name in needed | {n.split(".")[0] for n in needed}]


def _arguments(parsed: Any, columns: Any) -> set[str]:
    """Columns named anywhere in a factor: formulaic misses those inside stateful transforms."""
    names = set()
    factors = [factor for term in parsed for factor in term.factors]
    for factor in factors:
        code = re.sub(r"'[^']*'|\"[^\"]*\"", "", factor.expr)
        names |= {factor.expr, *re.findall(r"`([^`]+)`", code)}
        names |= set(
            re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*(?:\(|=[^=]))", re.sub("`[^`]*`", "", code))
        )
    return names & set(columns)


@dataclass(frozen=True, eq=False)
class Coding:
    """How covariates become columns."""

    formula: str
    names: list[str]
    terms: dict[str, list[int]]  # each with its columns
    variables: list[str]
    levels: dict[str, pd.Index]  # of the variables that are used as categories
    text: list[str]  # the variables that are categories by their type
    learned: dict[str, Any]  # by the transforms, such as the knots of a spline
    categories: dict[str, list[Any]]  # of each factor that has them

    @classmethod
    def of(
        cls,
        formula: str,
        spec: Any,
        variables: list[str],
        levels: dict[str, pd.Index],
        text: list[str],
    ) -> "Coding":
        terms = {str(term): list(columns) for term, columns in spec.term_indices.items()}
        states = {factor: state for factor, (_, state) in spec.encoder_state.items()}
        categories = {
            f: list(own["categories"]) for f, own in states.items() if "categories" in own
        }
        learned = dict(spec.transform_state)
        coding = cls(
            formula, list(spec.column_names), terms, variables, levels, text, learned, categories
        )
        vars(coding)["_spec"] = spec
        return coding

    @cached_property
    def _spec(self) -> Any:
        """Only a coding from a file comes here."""
        from formulaic import ModelSpec
        from formulaic.parser.types import Factor

        kind = Factor.Kind.CATEGORICAL
        return ModelSpec(
            formula=_parse(self.formula),
            transform_state=self.learned,
            encoder_state={f: (kind, {"categories": own}) for f, own in self.categories.items()},
            output="numpy",
            na_action="ignore",
        )

    def _check(self) -> None:
        check_formula(self.formula)

    @cached_property
    def variables_by_term(self) -> dict[str, set[str]]:
        return {str(term): _arguments([term], self.variables) for term in _parse(self.formula)}

    def columns_of(self, term: str) -> list[int]:
        """The columns of a term of the formula, or the one column of that name."""
        terms = self.terms | {name: [at] for at, name in enumerate(self.names)}
        if term not in terms:
            known = [name for name in terms if name != "1"]
            raise ValueError(
                f"There is no term {term!r}, only {listed(known)}.{suggestion(term, known)}"
            )
        return terms[term]

    def apply(self, frame: pd.DataFrame) -> Floats:
        """The design of new data. A row with a missing value is missing, in its place."""
        require_columns(frame, [])
        frame = frame.rename(columns=respellings(frame, self.variables))
        if absent := [name for name in self.variables if name not in frame]:
            raise ValueError(f"The new data lack {listed(absent)}, which the formula uses.")
        known = frame[self.variables].notna().all(axis=1).to_numpy()
        used = frame.loc[known, self.variables]
        for name in self.variables:
            levels = self.levels.get(name)
            if levels is not None and (unseen := ~used[name].isin(levels)).any():
                value = used[name][unseen].iloc[0]
                raise ValueError(
                    f"{name!r} is {shown(value)} in row {shown(used.index[unseen][0])}, but the "
                    f"model knows only {listed(levels)}.{suggestion(value, levels)}"
                )
            if name in self.text:
                used[name] = pd.Categorical(used[name].astype(object), categories=levels)
            elif len(used) and used[name].infer_objects().dtype.kind not in "iufb":
                raise ValueError(f"{name!r} must hold numbers, as it did in the fit.")
            else:
                used[name] = _numbers(used[name].infer_objects())
        matrix = np.full((len(frame), len(self.names)), np.nan)
        if known.any():
            matrix[known] = _materialise(
                lambda: self._spec.get_model_matrix(used, context={}), len(used)
            )[0]
        return np.where(np.isfinite(matrix).all(axis=1, keepdims=True), matrix, np.nan)


@dataclass(frozen=True, eq=False)
class Design:
    """One row for each subject, and one more whenever its covariates change."""

    coding: Coding
    matrix: Floats
    version: Positions  # for each row of the covariates, its row in `matrix`

    def of(self, rows: Episodes) -> Floats:
        return self.matrix.take(self.version[rows.row], axis=0)


def _numbers(column: pd.Series) -> pd.Series:
    return column.astype(np.int64 if column.dtype.kind in "iu" else np.float64)


def _materialise(make: Callable[[], Any], rows: int) -> tuple[Floats, Any]:
    import formulaic

    try:
        with one_parser, np.errstate(all="ignore"):
            made = make()
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"The formula cannot be evaluated: {error}") from None
    return np.ascontiguousarray(made, dtype=np.float64).reshape(rows, -1), made.model_spec


def _model_matrix(formula: str, frame: pd.DataFrame) -> Any:
    import formulaic

    options = {"context": {}, "output": "numpy", "na_action": "ignore"}
    return formulaic.model_matrix(_parse(formula), frame, **options)


@lru_cache(maxsize=1)
def _constant_coding() -> Coding:
    """Kept, since a model without covariates would spend most of its time in formulaic."""
    return Coding.of("1", _model_matrix("1", pd.DataFrame(index=[0])).model_spec, [], {}, [])


def build_design(h: Histories, formula: str, used: Bools | None = None) -> Design:
    """Code the rows that have all their covariates. Those that are `used` must come out finite."""
    if isinstance(formula, str) and formula == "1":
        subjects = np.zeros(len(h._covariates), dtype=np.int64)
        subjects[h._episodes.row] = h._episodes.subject
        return Design(_constant_coding(), np.ones((h.n_subjects, 1)), subjects)
    rows, variables = h._episodes, formula_variables(formula, h._covariates)
    table = h._covariates[variables].take(rows.row).reset_index(drop=True)
    known, changes, text = table.notna().all(axis=1).to_numpy(), rows.first.copy(), []
    for name in variables:
        if table[name].dtype.kind in "iufb":
            values = table[name].to_numpy(dtype=np.float64, na_value=np.nan)
        elif table[name].dtype.kind in "mM":
            raise ValueError(f"{name!r} holds dates. Turn it into numbers, or into classes.")
        else:
            table[name] = table[name].where(known).astype("category").cat.remove_unused_categories()
            values = table[name].cat.codes.to_numpy()
            text.append(name)
        changes[1:] |= values[1:] != values[:-1]
    versions = table.take(np.flatnonzero(changes & known)).reset_index(drop=True)
    levels = {name: versions[name].cat.categories for name in text}
    numeric = [name for name in variables if name not in text]
    for name in numeric:
        versions[name] = _numbers(versions[name])
        if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula):
            levels[name] = pd.Index(np.unique(versions[name]))
    for name, found in levels.items():
        _check_levels(name, found, len(versions))
    _check_size(formula, levels, len(versions))
    matrix, spec = _materialise(lambda: _model_matrix(formula, versions), len(versions))
    if not 0 < matrix.shape[1] <= MOST_COLUMNS:
        raise ValueError(
            f"The formula gives {matrix.shape[1]:,} columns; 1 to {MOST_COLUMNS} are allowed."
        )
    place = np.maximum(np.cumsum(changes & known) - 1, 0)
    if not np.isfinite(matrix).all():
        needed = known if used is None else known & used
        if (wrong := ~np.isfinite(matrix)[place] & needed[:, None]).any():
            row, column = np.argwhere(wrong)[0]
            subject, label = h._ids[rows.subject[row]], h._covariates.index[rows.row[row]]
            raise ValueError(
                f"The term {spec.column_names[column]!r} is {matrix[place[row], column]} for "
                f"subject {shown(subject)} (row {shown(label)}). "
                "Correct the value, or change the term."
            )
        matrix[~np.isfinite(matrix).all(axis=1)] = matrix[place[np.argmax(needed)]]
    version = np.zeros(len(h._covariates), dtype=np.int64)
    version[rows.row] = place
    return Design(Coding.of(formula, spec, variables, levels, text), matrix, version)


def _check_size(formula: str, levels: dict[str, pd.Index], rows: int) -> None:
    """From the fewest columns that the terms can give, before any is made."""
    sizes = {name: max(found.size - 1, 1) for name, found in levels.items()}
    columns = sum(
        math.prod(_least_columns(factor.expr, sizes) for factor in term.factors)
        for term in _parse(formula)
    )
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"The formula gives {columns:,} columns or more, which would take "
            f"{gigabytes(8 * rows * columns)}; 1 to {MOST_COLUMNS} are allowed."
        )


def _least_columns(factor: str, sizes: dict[str, int]) -> int:
    if curve := re.match(r"(?:bs|cc|cr|cs|poly)\(.*?, (?:df=|degree=)?(\d+)", factor):
        return max(int(curve[1]) - 1, 1)
    category = re.match(r"C\(`?([^,()`]+)`?[,)]", factor)
    return sizes.get(category[1] if category else factor, 1)


def _check_levels(name: str, levels: pd.Index, rows: int) -> None:
    numeric = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().to_numpy()
    if levels.size > 10 and 0.8 < numeric.mean() < 1:
        raise ValueError(
            f"{name!r} holds numbers, but also text such as {shown(levels[~numeric][0])}. "
            "Correct those values, or make them missing."
        )
    if levels.size > MOST_COLUMNS:
        raise ValueError(
            f"{name!r} has {levels.size:,} levels, which would take "
            f"{gigabytes(8 * rows * levels.size)}; "
            f"the limit is {MOST_COLUMNS} columns. If it holds numbers, convert it from text."
        )
