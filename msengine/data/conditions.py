"""Conditions on the rows of a table, such as "`Age (yrs.)` > 60 and ph.ecog < 2"."""

import re
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.parsing import one_parser
from msengine.data.wording import listed, suggestion
from msengine_kernels.compiling import Bools

_TOKEN = re.compile(
    r"""(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
    r"|`(?P<quoted>[^`]*)`"
    r"|(?P<name>(?<![\w.])[^\W\d][\w.]*)"
    r"|(?P<whole>(?<![\w.])(?<![\d.][eE][-+])\d+(?![\w.]))"
    r"|(?P<operator>[-+*^])"
)


def rows_meeting(table: pd.DataFrame, condition: str) -> Bools:
    """A gap meets no comparison. `^` is a power, as it is in formulas."""
    if not isinstance(condition, str):
        raise ValueError(f"A condition is text, such as 'age > 60', not {condition!r}.")
    operators = {token["operator"] for token in _TOKEN.finditer(condition)} - {None}
    names = {str(name): name for name in table}
    columns: dict[str, pd.Series] = {}

    def stand_in(name: str) -> str:
        """A plain name for the column, under which pandas will find it."""
        alias = f"column_{len(columns)}"
        column = table[names[name]]
        columns[alias] = _without_overflow(column) if operators else column
        return alias

    def rewritten(token: re.Match[str]) -> str:
        if token["quoted"] is not None:
            if token["quoted"] not in names:
                raise _no_column(token["quoted"], condition, table)
            return f" {stand_in(token['quoted'])} "
        if token["name"] is not None:
            name = _longest_column(token["name"], names)
            is_call = condition[token.end() :].lstrip().startswith("(") and name == token[0]
            if name is None or is_call or name in ("and", "or", "not", "in"):
                return token[0]
            return stand_in(name) + token[0].removeprefix(name)
        if token["whole"] is not None and "^" in operators:
            return f"{token[0]}.0"
        return "**" if token[0] == "^" else token[0]

    code = _TOKEN.sub(rewritten, condition).strip()
    try:
        with one_parser:
            met = pd.DataFrame(columns, index=table.index).eval(code, local_dict={}, global_dict={})
    except pd.errors.UndefinedVariableError as error:
        raise _no_column(str(error).split("'")[1], condition, table) from None
    except SyntaxError:
        raise ValueError(
            f"The condition {condition!r} cannot be read. Put a column's name in backquotes if it "
            "has spaces or signs, and compare with ==."
        ) from None
    if not isinstance(met, pd.Series) or met.dtype.kind != "b":
        raise ValueError(f"{condition!r} must be true or false for each subject.")
    return met.to_numpy(dtype=bool, na_value=False)


def without_backquotes(condition: str) -> str:
    """With a plain name wherever `rows_meeting` finds a column in backquotes."""
    return _TOKEN.sub(lambda token: token[0] if token["quoted"] is None else " column ", condition)


def _longest_column(dotted: str, names: dict[str, Any]) -> str | None:
    """The column that a name such as ph.ecog.isna begins with."""
    while dotted and dotted not in names:
        dotted = dotted.rpartition(".")[0]
    return dotted or None


def _without_overflow(column: pd.Series) -> pd.Series:
    """Whole numbers as floats, unless they are so long that they can only be ids."""
    if column.dtype.kind not in "iu" or (column.astype("Float64").abs() >= 2**53).any():
        return column
    return column.astype(np.float64 if isinstance(column.dtype, np.dtype) else "Float64")


def _no_column(name: str, condition: str, table: pd.DataFrame) -> ValueError:
    return ValueError(
        f"The condition {condition!r} names {name!r}, which is no column."
        f"{suggestion(name, table.columns)} The columns are {listed(table.columns, 30)}."
    )
