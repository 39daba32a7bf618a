"""What a formula's syntax tells of its time scales: if it is linear, and where it may bend."""

import ast
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from msengine.formulas.coding import Coding
from msengine.formulas.terms import column_named, parse, words_of
from msengine_kernels.compiling import Floats

_CURVED = 2  # stands for any degree above 1, and for what is not a polynomial
_KEEP_LINEAR = ("I", "center", "scale", "standardize")
_ROOTS = ("sqrt", "cbrt", "power")


def is_linear(coding: Coding, scales: list[str]) -> bool:
    """Whether every term is surely linear in the scales. No sample of readings could show that."""
    terms = parse(coding.formula, coding.variables).terms.values()
    return all(sum(_degree(factor.tree, scales) for factor in term) <= 1 for term in terms)


def _degree(node: ast.AST, scales: list[str]) -> int:
    if words_of(node).isdisjoint(scales):
        return 0
    if column_named(node) is not None:
        return 1
    match node:
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return _degree(operand, scales)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(_degree(left, scales), _degree(right, scales))
        case ast.BinOp(left, ast.Mult(), right):
            return _degree(left, scales) + _degree(right, scales)
        case ast.BinOp(left, ast.Div(), right) if _degree(right, scales) == 0:
            return _degree(left, scales)
        case ast.Call(ast.Name(function), [argument]) if function in _KEEP_LINEAR:
            return _degree(argument, scales)
    return _CURVED


def _parts_with(formula: str, variables: list[str], scales: list[str]) -> list[ast.AST]:
    """Every part of the formula's expressions that uses one of the scales."""
    nodes = [node for factor in parse(formula, variables).factors for node in ast.walk(factor.tree)]
    return [node for node in nodes if not words_of(node).isdisjoint(scales)]


def categorised(formula: str, variables: list[str], scales: list[str]) -> list[str | None]:
    """For each C() of a scale, the scale if it stands there alone, and otherwise None."""
    categories = []
    for node in _parts_with(formula, variables, scales):
        match node:
            case ast.Call(ast.Name("C"), [argument, *_]):
                categories.append(column_named(argument))
    return categories


def takes_roots(coding: Coding, scales: list[str]) -> bool:
    for node in _parts_with(coding.formula, coding.variables, scales):
        match node:
            case ast.BinOp(_, ast.Pow() | ast.BitXor(), ast.Constant(int())):
                continue
            case ast.BinOp(_, ast.Pow() | ast.BitXor(), _):
                return True
            case ast.Call(ast.Attribute(_, function) | ast.Name(function)) if function in _ROOTS:
                return True
    return False


def written_numbers(coding: Coding, scale: str) -> Floats:
    """Those in comparisons and calls of the scale, with either sign. Thresholds are among them."""
    numbers: list[float] = []
    for node in _parts_with(coding.formula, coding.variables, [scale]):
        if isinstance(node, ast.Compare | ast.Call) and ast.unparse(node)[:2] != "I(":
            constants = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
            numbers += _numbers_in(constants)
    return np.unique([*numbers, *np.negative(numbers)])


def learned_numbers(coding: Coding, scale: str) -> Floats:
    """What the transforms of the scale have learned. The knots of splines are among them."""
    states = [state for factor, state in coding.learned.items() if scale in factor]
    return np.unique(np.fromiter(_numbers_in(states), dtype=np.float64))


def _numbers_in(value: Any) -> Iterator[float]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, np.ndarray):
        value = value.tolist() if value.ndim < 2 else []
    if isinstance(value, list | tuple):
        for item in value:
            yield from _numbers_in(item)
    elif isinstance(value, Real):
        yield float(value)
