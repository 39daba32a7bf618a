"""The columns that a formula uses, in the types that it is evaluated on."""

import ast
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.wording import listed, shown, suggestion
from msengine.formulas.functions import advice_on, namespace
from msengine.formulas.terms import Factor, column_named, parse


def formula_variables(formula: str, frame: pd.DataFrame) -> list[str]:
    """The columns that a formula uses, in the order of the frame. All its names must be known."""
    columns = [str(name) for name in frame.columns]
    try:
        factors = parse(formula, columns).factors
        for factor in factors:
            _check_names(factor, columns)
    except ValueError as error:
        raise ValueError(f"{error}{_advice_on_quotes(formula, columns)}") from None
    return variables_of(factors, frame.columns)


def variables_of(factors: Iterable[Factor], columns: Iterable[Any]) -> list[Any]:
    words = {word for factor in factors for word in factor.words}
    return [name for name in columns if str(name) in words]


def _check_names(factor: Factor, columns: list[str]) -> None:
    """Refuse a function or a column that is not known, with advice on what to write."""
    nodes = list(ast.walk(factor.tree))
    for call in nodes:
        if isinstance(call, ast.Call) and _is_unknown_function(call.func, columns):
            name = ast.unparse(call.func)
            raise ValueError(f"Formulas have no function {name}(). {advice_on(name)}")
    known = {*columns, *(node.arg for node in nodes if isinstance(node, ast.arg))}
    known |= {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    if column_named(factor.tree) is None:
        known |= namespace().keys()
    for name in sorted(factor.words - known):
        dotted = [ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute)]
        name = next((text for text in dotted if text.startswith(f"{name}.")), name)
        advice = (
            f" Write {name.title()}." if name in ("TRUE", "FALSE") else suggestion(name, columns)
        )
        raise ValueError(
            f"The formula uses {name!r}, but the covariates are "
            f"{listed(columns, 30) or 'none'}.{advice}"
        )


def _is_unknown_function(function: ast.expr, columns: list[str]) -> bool:
    match function:
        case ast.Name(id=name):
            return name not in namespace()
        case ast.Attribute(value=ast.Name(id=owner)):
            return owner in ("as", "is")
    return False


def _advice_on_quotes(formula: Any, columns: list[str]) -> str:
    """For a name such as Age (yrs.), or an R function with a dot, that was written bare."""
    if not isinstance(formula, str):
        return ""
    for function in ("as.factor", "as.numeric"):
        if f"{function}(" in formula:
            return f" {advice_on(function)}"
    for name in sorted(columns, key=len, reverse=True):
        needs_quotes = not name.replace(".", "_").isidentifier()
        if needs_quotes and name in formula and f"`{name}`" not in formula:
            return f" Put the name of the column in backquotes: `{name}`."
    return ""


def holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "iufb"


def as_numbers(column: pd.Series) -> pd.Series:
    """Integers stay so for the names of their levels. All arithmetic is in floats."""
    signed = column.dtype.kind == "i" or (column.dtype.kind == "u" and not (column >= 2**63).any())
    return column.astype(np.int64 if signed else np.float64)


def as_levels(column: pd.Series, levels: Iterable[Any], *, ordered: bool = False) -> pd.Series:
    """A categorical with these levels, which is missing where a value is not among them."""
    categories = pd.Index(list(levels), tupleize_cols=False)
    # By Python's equality, so that 1, 1.0 and True are one level.
    positions = {level: position for position, level in enumerate(categories.tolist())}
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes
        distinct = column.dtype.categories
    else:
        codes, distinct = pd.factorize(column)
    recoded = np.array([*(positions.get(value, -1) for value in distinct.tolist()), -1])
    values = pd.Categorical.from_codes(recoded[codes], categories, ordered=ordered, validate=False)
    return pd.Series(values, index=column.index)


def levels_in(column: pd.Series) -> pd.Index:
    """Those that occur: in a categorical's order, or else sorted."""
    levels = column.astype("category").array
    counts = np.bincount(levels.codes.astype(np.int64) + 1, minlength=levels.categories.size + 1)
    return levels.categories[counts[1:] > 0]


def refuse_stray_text(name: str, levels: pd.Index) -> None:
    """Refuse a column of mostly numbers that a few words have turned into text."""
    numeric = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().to_numpy()
    if levels.size > 10 and 0.8 < numeric.mean() < 1:
        raise ValueError(
            f"{name!r} holds numbers, but also text such as {shown(levels[~numeric][0])}. "
            "Correct those values, or make them missing."
        )
