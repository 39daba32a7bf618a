"""Arithmetic, logic and comparisons of columns, whatever types they happen to be stored in."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_LARGEST_EXACT = 2.0**53

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
BITWISE: dict[type, Callable[..., Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
}


def kind_of(value: Any) -> str:
    """NumPy's letter: "b" for Booleans, "i" or "u" for integers, "f" for floats, else "O"."""
    if isinstance(value, bool):
        return "b"
    if isinstance(value, int | float):
        return "i" if isinstance(value, int) else "f"
    kind = getattr(getattr(value, "dtype", None), "kind", "O")
    return kind if kind in "biuf" else "O"


def as_floats(value: Any) -> Any:
    """Integers and Booleans as floats. Anything else is left alone."""
    if isinstance(value, int | float):
        return np.float64(value)
    return value.astype(np.float64) if kind_of(value) in "biu" else value


def calculate(function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    """Apply arithmetic in floats, which neither wrap around nor refuse a negative power.

    Whole results of whole numbers are integers again, so that C(age // 10) has the level 5.
    """
    kinds = {kind_of(operand) for operand in operands}
    if kinds == {"b"} and function is operator.mul:
        return function(*operands)
    if kinds <= set("iu") and function in (operator.floordiv, operator.mod) and np.all(operands[1]):
        return function(*operands)  # Exact, for codes of more digits than a float holds.
    result = function(*map(as_floats, operands), **options)
    if kinds <= set("biu") and function is not operator.truediv and _is_whole(result):
        return int(result) if np.ndim(result) == 0 else result.astype(np.int64)
    return result


def _is_whole(values: Any) -> bool:
    if kind_of(values) != "f":
        return False
    numbers = np.asarray(values)
    return bool(np.all((np.abs(numbers) <= _LARGEST_EXACT) & (numbers == np.floor(numbers))))


def is_indicator(value: Any) -> bool:
    """It holds nothing but 0 and 1, or False and True."""
    return kind_of(value) != "O" and bool(np.all((value == 0) | (value == 1)))


def as_condition(value: Any, use: str) -> Any:
    if not is_indicator(value):
        raise ValueError(
            f"{use} needs True and False, or 1 and 0. Write a comparison, as in x > 0."
        )
    return np.not_equal(value, 0)


def combine_bits(function: Callable[..., Any], left: Any, right: Any) -> Any:
    """Logic on conditions and indicators, and masks on whole numbers, in floats too."""
    operands = []
    for operand in (left, right):
        if kind_of(operand) == "f":
            if not _is_whole(operand):
                raise ValueError("& and | join conditions, as in (age > 60) & (sex == 1).")
            operand = np.asarray(operand).astype(np.int64)
        operands.append(operand)
    return function(*operands)


def compare(sign: ast.cmpop, left: Any, right: Any) -> Any:
    if isinstance(sign, ast.In | ast.NotIn):
        if isinstance(right, str):
            raise ValueError("'in' needs a list, as in place in ['north', 'south'].")
        among = pd.Series(left).isin(right)
        return among if isinstance(sign, ast.In) else ~among
    if isinstance(sign, ast.Eq | ast.NotEq):
        if _is_category(left) and _is_category(right):  # Their lists of levels may differ.
            return _COMPARISONS[type(sign)](left.astype(object), right.astype(object))
    elif any(_is_category(side) and not side.dtype.ordered for side in (left, right)):
        raise ValueError(
            "its levels have no order. Make the column an ordered pd.Categorical, or list the "
            "levels, as in stage.isin(['III', 'IV'])."
        )
    return _COMPARISONS[type(sign)](left, right)


def _is_category(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
