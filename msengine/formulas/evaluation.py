"""The value of an expression on a table, with a memory of all that depends on other rows."""

import ast
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.parsing import one_parser
from msengine.data.sample import CURRENT_TIME, TIME_IN_STATE
from msengine.data.wording import shown
from msengine.formulas import operators
from msengine.formulas.functions import Categorised, namespace
from msengine.formulas.limits import check_columns
from msengine.formulas.terms import column_named, words_of

_VALUE = "value"  # The one key of a remembered summary. Formulaic's transforms have their own.
_SUMMARIES = (int, float, str, list, tuple, dict, np.generic, np.ndarray, pd.Series, pd.Index)
_OVERFLOWING = {np.add, np.subtract, np.multiply, np.power, np.square, np.negative, np.reciprocal}
_OVERFLOWING |= {np.floor_divide, np.remainder, np.fmod, np.sign}
_ARITHMETIC_METHODS = {"add", "sub", "mul", "pow", "radd", "rsub", "rmul", "rpow"}
_SIZED = {"bs": "df", "cc": "df", "cr": "df", "cs": "df", "poly": "degree"}
_LOAD = ast.Load()
_INDEX = ast.Name("_index_", _LOAD)  # stands for np.s_, which turns a subscript into its slices


class OutsideRange(ValueError):
    """A value lies where a spline is not defined."""

    def __init__(self, position: int, value: float, low: float, high: float) -> None:
        super().__init__(
            f"{shown(value)} is outside the spline's range, {shown(low)} to {shown(high)}. Give "
            "bs() wider lower_bound= and upper_bound=, or extrapolation='extend'."
        )
        self.position = position


class ReadOtherwise(ValueError):
    """The coding comes from a release that gave the expression another, mistaken value."""


class Evaluator:
    """Evaluates syntax trees on one table.

    Parameters
    ----------
    columns : dict
        By name. They are Series of one length, indexed from 0.
    learned : dict
        By the text of an expression: the state of a transform such as `bs`, or the value of a
        summary such as `age.mean()`. What is there is used and never changed.
    learning : bool
        Whether to add what is missing to `learned`.
    anywhere : bool
        Whether a spline is missing outside its range, where it would otherwise raise an error.
    """

    def __init__(
        self,
        columns: dict[str, pd.Series],
        learned: dict[str, Any],
        *,
        learning: bool,
        anywhere: bool = False,
    ) -> None:
        self._columns = columns
        self._learned = learned
        self._learning = learning
        self._anywhere = anywhere
        self._rows = len(next(iter(columns.values()), ()))

    def __call__(self, node: ast.expr) -> Any:
        if not isinstance(node, ast.Call | ast.Subscript | ast.Attribute):
            return self._evaluate(node)
        text = ast.unparse(node)
        if _VALUE in self._learned.get(text, ()):
            return self._learned[text][_VALUE]
        earlier = set(self._learned) if self._learning else set()
        value = self._evaluate(node)
        if self._learning and self._is_summary(node, value):
            # What lies inside a summary is not needed again, and may hold subjects' values.
            for inner in set(self._learned) - earlier:
                del self._learned[inner]
            self._learned[text] = {_VALUE: value}
        return value

    def _is_summary(self, node: ast.expr, value: Any) -> bool:
        """It comes from the columns, and is not a value for each row."""
        if not isinstance(value, _SUMMARIES) or _is_factor(value):
            return False
        if not words_of(node) & self._columns.keys():
            return False
        if isinstance(value, pd.Series):
            return not value.index.equals(pd.RangeIndex(self._rows))
        if isinstance(value, np.ndarray | list) and np.ndim(value):
            return len(value) != self._rows
        return True

    def _evaluate(self, node: ast.expr) -> Any:
        if (name := column_named(node)) is not None:
            return self._columns[name] if name in self._columns else namespace()[name]
        match node:
            case ast.Constant():
                return node.value
            case ast.List():
                return [self(item) for item in node.elts]
            case ast.Tuple():
                return tuple(self(item) for item in node.elts)
            case ast.Attribute():
                return getattr(self._owner(node), node.attr)
            case ast.Subscript(slice=ast.Slice() | ast.Tuple()):
                return self(node.value)[self._as_python(ast.Subscript(_INDEX, node.slice, _LOAD))]
            case ast.Subscript():
                return self(node.value)[self(node.slice)]
            case ast.UnaryOp():
                return self._unary(node)
            case ast.BinOp():
                return self._binary(node)
            case ast.BoolOp():
                word = "'and'" if isinstance(node.op, ast.And) else "'or'"
                join = np.logical_and if isinstance(node.op, ast.And) else np.logical_or
                conditions = [
                    operators.as_condition(self(operand), word) for operand in node.values
                ]
                return functools.reduce(join, conditions)
            case ast.Compare():
                sides = [self(side) for side in (node.left, *node.comparators)]
                links = map(operators.compare, node.ops, sides, sides[1:])
                return functools.reduce(np.logical_and, links)
            case ast.IfExp():
                condition = operators.as_condition(self(node.test), "'if'")
                return np.where(condition, self(node.body), self(node.orelse))
            case ast.Call():
                return self._call(node)
        return self._as_python(node)

    def _owner(self, node: ast.Attribute) -> Any:
        """A column called np or contr does not hide the module."""
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return namespace()[node.value.id]
        return self(node.value)

    def _as_python(self, node: ast.expr) -> Any:
        """For dicts, lambdas and comprehensions. A formula from a file has none."""
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        columns = {
            name: self._columns[name.strip("`")]
            for name in names
            if name.strip("`") in self._columns
        }
        with one_parser:
            code = compile(ast.fix_missing_locations(ast.Expression(node)), "formula", "eval")
        return eval(code, namespace() | columns | {_INDEX.id: np.s_})

    def _unary(self, node: ast.UnaryOp) -> Any:
        operand = self(node.operand)
        if type(node.op) in operators.ARITHMETIC:
            return operators.calculate(operators.ARITHMETIC[type(node.op)], operand)
        if operators.kind_of(operand) != "b":
            self._corrected(node)  # ~1 was -2.
        return np.logical_not(operators.as_condition(operand, "Negation"))

    def _binary(self, node: ast.BinOp) -> Any:
        left = self(node.left)
        right = self(node.right)
        if type(node.op) in operators.BITWISE:
            return operators.combine_bits(operators.BITWISE[type(node.op)], left, right)
        if (
            isinstance(node.op, ast.Add)
            and operators.kind_of(left) == operators.kind_of(right) == "b"
        ):
            self._corrected(node)  # True + True was True.
        if self._learning and isinstance(node.op, ast.Pow):
            columns = [side for side in (left, right) if np.ndim(side)]
            if len(columns) == 2 and all(map(operators.is_indicator, columns)):
                raise ValueError("a power of two indicators is unclear. For XOR write a != b.")
        return operators.calculate(operators.ARITHMETIC[type(node.op)], left, right)

    def _corrected(self, node: ast.expr) -> None:
        """Mark an expression that release 0.2.0 misread, so that its models are told apart."""
        if self._learning:
            self._learned.setdefault(ast.unparse(node), {})
        elif ast.unparse(node) not in self._learned:
            raise ReadOtherwise

    def _call(self, node: ast.Call) -> Any:
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        function = namespace()[name] if name else self(node.func)
        arguments = [self(argument) for argument in node.args]
        options = {str(option.arg): self(option.value) for option in node.keywords}
        if name == "exp10":
            self._corrected(node)
        if getattr(function, "__is_stateful_transform__", False):
            return self._transform(node, name, function, arguments, options)
        if isinstance(function, np.ufunc):
            return _call_ufunc(function, arguments, options)
        if function is pow:
            return operators.calculate(pow, *arguments)
        column = getattr(function, "__self__", None)
        if isinstance(column, pd.Series):
            method = function.__name__
            if method in _ARITHMETIC_METHODS:
                return operators.calculate(
                    getattr(pd.Series, method), column, *arguments, **options
                )
            if method in ("where", "mask") and arguments and not callable(arguments[0]):
                arguments[0] = operators.as_condition(arguments[0], f"{method}()")
        return function(*arguments, **options)

    def _transform(
        self,
        node: ast.Call,
        name: str,
        function: Callable[..., Any],
        arguments: list[Any],
        options: dict[str, Any],
    ) -> Any:
        """Call one of formulaic's transforms, which fill their state when it is empty."""
        if name in _SIZED:
            size = arguments[1] if len(arguments) > 1 else options.get(_SIZED[name])
            check_columns(max(size or 1, options.get("degree", 1)), self._rows)
        if arguments:
            arguments[0] = operators.as_floats(arguments[0])
        state = self._state_of(ast.unparse(node))
        if name == "poly" and self._learning and not state and not options.get("raw"):
            degree = arguments[1] if len(arguments) > 1 else options.get("degree", 1)
            if pd.Series(arguments[0]).nunique() <= degree:
                raise ValueError(f"degree {degree} needs more than {degree} distinct values.")
        if name == "bs":
            if options.get("knots") is not None:
                options["knots"] = sorted(options["knots"])
            # A prediction reads a clock from 0, where no event of the fit has read it.
            if "extrapolation" not in options and words_of(node) & {TIME_IN_STATE, CURRENT_TIME}:
                options["extrapolation"] = "extend"
            if options.get("extrapolation", "raise") == "raise":
                if self._anywhere:
                    options["extrapolation"] = "na"
                else:
                    _check_range(np.asarray(arguments[0]), options | state)
        return function(*arguments, **options, _state=state)

    def _state_of(self, text: str) -> dict[str, Any]:
        if self._learning:
            return self._learned.setdefault(text, {})
        for key in (text, _as_release_020_spelled(text)):
            if key in self._learned:
                return self._learned[key]
        raise ReadOtherwise


def _is_factor(value: Any) -> bool:
    """It comes from C() or from a transform, and has a row for each row whatever its type."""
    return isinstance(value, Categorised) or hasattr(value, "__formulaic_metadata__")


def _call_ufunc(function: np.ufunc, arguments: list[Any], options: dict[str, Any]) -> Any:
    if len(arguments) > function.nin or "out" in options:  # NumPy would write into the extra one.
        raise ValueError(f"{function.__name__}() takes {function.nin} argument(s).")
    if function in _OVERFLOWING:
        return operators.calculate(function, *arguments, **options)
    if function is np.invert:
        return np.logical_not(operators.as_condition(arguments[0], "Negation"))
    if function in (np.bitwise_and, np.bitwise_or, np.bitwise_xor):
        return operators.combine_bits(function, *arguments)
    if "?" not in function.types[0]:  # NumPy would work on Booleans in half precision.
        arguments = [
            operators.as_floats(value) if operators.kind_of(value) == "b" else value
            for value in arguments
        ]
    return function(*arguments, **options)


def _check_range(values: Any, bounds: dict[str, Any]) -> None:
    low = bounds.get("lower_bound")
    high = bounds.get("upper_bound")
    low = np.nanmin(values) if low is None else low
    high = np.nanmax(values) if high is None else high
    outside = (values < low) | (values > high)
    if outside.any():
        position = int(np.argmax(outside))
        raise OutsideRange(position, values[position], low, high)


def _as_release_020_spelled(text: str) -> str:
    """It kept a transform's state under a key with underscores for what backquotes held."""

    def identifier(quoted: re.Match[str]) -> str:
        return re.sub(r"^(?=\d)|\W", "_", quoted[1])

    return re.sub(r"`([^`]*)`", identifier, text)
