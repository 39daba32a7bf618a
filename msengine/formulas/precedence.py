"""Operators that Python reads otherwise than a statistician means them."""

import ast
from collections.abc import Callable

from msengine.data.parsing import one_parser

_LOGICAL = (ast.BitAnd, ast.BitOr)
_TESTS = {"isin", "between", "isna", "notna", "startswith", "endswith", "contains"}


def parse_as_meant(code: str, with_texts: Callable[[str], str]) -> ast.expr:
    """Parse with `^` as a power, and with `&` and `|` binding less tightly than comparisons.

    `code` holds no texts, in which these signs could stand; `with_texts` puts them back.
    """

    def parsed(source: str) -> ast.expr:
        with one_parser:
            return ast.parse(with_texts(source).strip(), mode="eval").body

    if not all(map(_joins_conditions, _carets(parsed(code)))):
        code = code.replace("^", "**")
    tree = parsed(code)
    if any(map(_compares_a_conjunction, ast.walk(tree))):
        tree = _AsOperators().visit(parsed(code.replace("&", " and ").replace("|", " or ")))
    return ast.fix_missing_locations(tree)


def _carets(tree: ast.expr) -> list[ast.BinOp]:
    operations = [node for node in ast.walk(tree) if isinstance(node, ast.BinOp)]
    return [node for node in operations if isinstance(node.op, ast.BitXor)]


def _joins_conditions(node: ast.BinOp) -> bool:
    """As in (age > 60) ^ (bmi > 30), where a power could not be meant."""
    return _is_condition(node.left) and _is_condition(node.right)


def _is_condition(node: ast.expr) -> bool:
    match node:
        case ast.Compare():
            return True
        case ast.UnaryOp(op=ast.Invert() | ast.Not()):
            return True
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
            return _joins_conditions(node)
        case ast.Call(func=ast.Attribute(attr=method)):
            return method in _TESTS
    return False


def _compares_a_conjunction(node: ast.AST) -> bool:
    """Python takes age > 60 & smoker for age > (60 & smoker). A mask, flags & 4 > 0, is meant."""
    if not isinstance(node, ast.Compare):
        return False
    masked = isinstance(node.left, ast.BinOp) and isinstance(node.left.right, ast.Constant)
    sides = node.comparators if masked else [node.left, *node.comparators]
    return any(isinstance(side, ast.BinOp) and isinstance(side.op, _LOGICAL) for side in sides)


class _AsOperators(ast.NodeTransformer):
    """Back from `and` and `or`, so that a term's name has the signs that the user wrote."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        joined, *others = map(self.visit, node.values)
        for other in others:
            joined = ast.BinOp(joined, operator, other)
        return joined
