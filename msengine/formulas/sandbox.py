"""Formulas and conditions from files. Both are evaluated as Python, so only arithmetic may pass."""

import ast
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from msengine.data.conditions import without_backquotes
from msengine.data.parsing import one_parser
from msengine.data.wording import listed
from msengine.formulas.limits import MOST_COLUMNS
from msengine.formulas.terms import Factor, tokens_of

_FUNCTIONS = {"C", "I", "Q", "bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"}
_FUNCTIONS |= {"Treatment", "Poly", "Sum", "Helmert", "Diff", "abs", "offset"}
_MATHS = {"log", "log2", "log10", "exp", "exp2", "exp10"}
_NUMPY = {"log1p", "expm1", "sqrt", "cbrt", "square", "power", "abs", "sign", "sin", "cos", "tanh"}
_NUMPY |= {"floor", "ceil", "round", "minimum", "maximum", "clip", "where", "isin", "digitize"}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "quantile"}
_MEMBERS = {
    "np": _MATHS | _NUMPY | _SUMMARIES | {"pi", "inf", "e"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly"},
}
_METHODS = {"isin", "between", "clip", "fillna", "isna", "notna", "abs", "round"} | _SUMMARIES
_SIZED = {"bs", "cc", "cr", "cs", "poly"}
_PLAIN = (ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.Compare, ast.BoolOp, ast.UnaryOp)
_OPERATORS = (ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load)
_LONGEST = 20_000
_MOST_TERMS = 5000


def check_formula(formula: str, columns: Iterable[Any] = ()) -> None:
    """Check the very trees that would be evaluated."""
    tokens = tokens_of(formula, columns) if len(formula) <= _LONGEST else None
    if tokens is None or _most_terms(tokens) > _MOST_TERMS:
        raise ValueError(f"The formula {formula[:200]!r} has far over {MOST_COLUMNS} columns.")
    for token in tokens:
        if isinstance(token, Factor):
            try:
                fault = _fault_in(token.tree)
            except RecursionError:
                raise ValueError(f"{token.name[:200]!r} is not a valid expression.") from None
            _refuse(fault, token.name)


class _TermCount(NamedTuple):
    """Bounds on the terms within one pair of brackets, as far as they have been read."""

    earlier: float = 0.0  # in the summands that are complete
    summand: float = 0.0  # in the one being read
    factor: float = 1.0  # in its last factor

    @property
    def total(self) -> float:
        return self.earlier + self.summand

    def after(self, operator: str, operand: str, size: float) -> "_TermCount":
        """With one more operand, which has `size` terms."""
        if operator.startswith(("**", "^")):
            growth = 1e6
            if operand.isdecimal():
                growth = min(self.factor, 1e6) ** (min(int(operand[:3]), 20) - 1)
            return _TermCount(self.earlier, self.summand * growth, self.factor * growth)
        if operator[0] == ":":
            return _TermCount(self.earlier, self.summand * size, size)
        if operator[0] in "*/%":
            return _TermCount(self.earlier, self.summand * size + self.summand + size, size)
        return _TermCount(self.total, size, size)


def _most_terms(tokens: list[Factor | str]) -> float:
    """A bound that costs nothing, as expanding a formula takes time exponential in its length."""
    counts = [_TermCount()]  # for the formula, and for each open bracket
    before_brackets: list[str] = []  # the operator before each of those
    operator = "+"
    for token in tokens:
        text = "factor" if isinstance(token, Factor) else token
        if not re.match(r"[\w.()\[\]]", text):
            operator = text
            continue
        if text in ("(", "["):
            counts.append(_TermCount())
            before_brackets.append(operator)
            operator = "+"
            continue
        size = 1.0
        if text in (")", "]") and len(counts) > 1:
            size = counts.pop().total
            operator = before_brackets.pop()
        counts[-1] = counts[-1].after(operator, text, size)
    return sum(count.total for count in counts)


def check_expression(code: str) -> None:
    """Columns, constants, operators, and the functions that are listed here."""
    plain = without_backquotes(code)
    try:
        with one_parser:
            tree = ast.parse(plain.strip(), mode="eval")
        fault = "A backslash or backquote" if re.search(r"[\\`]", plain) else _fault_in(tree)
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        raise ValueError(f"{code!r} is not a valid expression.") from None
    _refuse(fault, code)


def _refuse(fault: str | None, code: str) -> None:
    if fault:
        raise ValueError(
            f"{fault} is not allowed in {code!r}. A file may use columns, numbers, operators, "
            f"common np functions, and {listed(sorted(_FUNCTIONS | _MATHS), 30)}. Compute anything "
            "else as a column first, and put a name with dots or spaces in backquotes."
        )


def _fault_in(node: ast.AST) -> str | None:
    """The text of the first part of the tree that is not allowed, if there is one."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        allowed = _may_call(node)
        children = [*node.args, *(keyword.value for keyword in node.keywords)]
        if isinstance(node.func, ast.Attribute) and not _is_member(node.func):
            children.append(node.func.value)
    elif isinstance(node, ast.Attribute):
        allowed = _is_member(node)
        children = []
    elif isinstance(node, ast.Name):
        allowed = not node.id.startswith("__") and node.id not in _MEMBERS
    elif isinstance(node, ast.BinOp):
        allowed = _is_bounded(node)
    else:
        allowed = isinstance(node, _PLAIN + _OPERATORS)
    if not allowed:
        return repr(ast.unparse(node))
    return next(filter(None, map(_fault_in, children)), None)


def _is_member(node: ast.Attribute) -> bool:
    return isinstance(node.value, ast.Name) and node.attr in _MEMBERS.get(node.value.id, ())


def _may_call(call: ast.Call) -> bool:
    if any(
        not option.arg or option.arg[0] == "_" or option.arg in ("out", "inplace")
        for option in call.keywords
    ):
        return False
    if isinstance(call.func, ast.Attribute):
        return _is_member(call.func) or call.func.attr in _METHODS
    if not isinstance(call.func, ast.Name):
        return False
    sizes = [
        *call.args[1:2],
        *(option.value for option in call.keywords if option.arg in ("df", "degree")),
    ]
    if call.func.id in _SIZED:
        return all(isinstance(n, ast.Constant) and n.value in range(MOST_COLUMNS) for n in sizes)
    return call.func.id in _FUNCTIONS | _MATHS


def _is_bounded(node: ast.BinOp) -> bool:
    """Python would spend for ever on 9**9**9, and all memory on repeating a list."""
    if any(isinstance(side, ast.List | ast.Tuple) for side in (node.left, node.right)):
        return False
    if any(isinstance(getattr(side, "value", 0), str | bytes) for side in (node.left, node.right)):
        return False
    if not isinstance(node.op, ast.Pow | ast.LShift):
        return True
    inner = [part for side in (node.left, node.right) for part in ast.walk(side)]
    exponents = [part.value for part in ast.walk(node.right) if isinstance(part, ast.Constant)]
    nested = any(isinstance(part, ast.Pow | ast.LShift) for part in inner)
    small = len(exponents) < 3 and all(isinstance(n, int | float) and n <= 100 for n in exponents)
    return small and not (nested and not any(isinstance(part, ast.Name) for part in inner))
