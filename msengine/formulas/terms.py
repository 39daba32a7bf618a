"""Reading a formula: its terms, and each factor as a syntax tree.

Formulaic expands the operators between factors. It never sees the factors themselves, since it
loses brackets around `^` and trips over names with dots, quotes or keywords.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from msengine.data.parsing import one_parser
from msengine.formulas.precedence import parse_as_meant

INTERCEPT = "Intercept"

_TEXT = r"""(?:\b[rR])?(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_QUOTED_OR_WORD = re.compile(rf"`(?P<name>[^`]*)`|(?P<text>{_TEXT})|(?P<word>[\w.]+)(?P<call>\()?")
_HIDDEN_NAME = re.compile(r"_hidden_name_(\d+)_")
_HIDDEN_TEXT = re.compile(r"_hidden_text_(\d+)_")


@dataclass(frozen=True, eq=False)
class Factor:
    """A column or an expression. In the tree, names keep their backquotes."""

    name: str
    tree: ast.expr

    @cached_property
    def words(self) -> frozenset[str]:
        """The names in it that stand for values, as opposed to functions."""
        return words_of(self.tree)

    @property
    def is_offset(self) -> bool:
        return _calls_offset(self.tree)


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula that has been read. `structure` is formulaic's, with factors that it looks up."""

    factors: list[Factor]
    terms: dict[str, list[Factor]]
    structure: Any

    @cached_property
    def words(self) -> frozenset[str]:
        return frozenset(word for factor in self.factors for word in factor.words)


def _calls_offset(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == "offset"


def column_named(node: ast.AST) -> str | None:
    """The column that a bare name, a name in backquotes or Q('name') stands for."""
    match node:
        case ast.Name(id=name):
            return name.strip("`")
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


def words_of(node: ast.AST) -> frozenset[str]:
    """The names in a tree that stand for values, as opposed to functions."""
    if (name := column_named(node)) is not None:
        return frozenset([name])
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        children.remove(node.func)
    return frozenset().union(*map(words_of, children))


def parse(formula: str, columns: Iterable[Any] = ()) -> Formula:
    """Read a formula. The columns tell a name such as ph.ecog from an attribute."""
    if not isinstance(formula, str):
        raise _not_covariates(formula)
    odd = [name for name in columns if isinstance(name, str) and not _is_plain(name)]
    return _parse(formula, frozenset(name for name in odd if name in formula))


def tokens_of(formula: str, columns: Iterable[Any] = ()) -> list[Factor | str]:
    """The factors of a formula, and the operators, brackets and numbers between them."""
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos import tokenize

    hidden = _Hidden(formula, {name for name in columns if isinstance(name, str)})
    tokens: list[Factor | str] = []
    try:
        for token in tokenize(hidden.formula):
            if token.kind.value == "name":
                tokens.append(hidden.column(token.token))
            elif token.kind.value == "python":
                tokens.append(hidden.expression(token.token))
            else:
                tokens.append("%in%" if token.token == "in" else token.token)
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise _unreadable(formula, error) from None
    return tokens


@lru_cache(maxsize=256)
def _parse(formula: str, odd_columns: frozenset[str]) -> Formula:
    import formulaic
    from formulaic.parser import types

    tokens = tokens_of(formula, odd_columns)
    _refuse_idle_powers(tokens)
    factors = {token.name: token for token in tokens if isinstance(token, Factor)}
    for token in tokens:
        if isinstance(token, Factor) and token.words != factors[token.name].words:
            raise ValueError(
                f"{token.name!r} is both a column and an expression. Rename the column."
            )
    aliases = {name: f"factor_{number}" for number, name in enumerate(factors)}
    outline = [aliases[token.name] if isinstance(token, Factor) else token for token in tokens]
    try:
        with one_parser:
            expanded = formulaic.Formula(" ".join(outline))
    except formulaic.errors.FormulaicError as error:
        raise _unreadable(formula, error, aliases) from None
    if not isinstance(expanded, formulaic.SimpleFormula):
        raise _not_covariates(formula)

    names = {alias: name for name, alias in aliases.items()}

    def named(factor: Any) -> Any:
        if factor.expr not in names:
            return factor
        return types.Factor(names[factor.expr], eval_method="lookup")

    terms = [types.Term(map(named, term.factors)) for term in expanded]

    def spelled(factor: Any) -> str:
        """Only a column's own colon is quoted, as it would read as an interaction."""
        is_column = factor.expr in factors and isinstance(factors[factor.expr].tree, ast.Name)
        return repr(factor) if is_column else factor.expr

    by_term = {
        ":".join(map(spelled, term.factors)): [
            factors[part.expr] for part in term.factors if part.expr in factors
        ]
        for term in terms
    }
    used = dict.fromkeys(factor for of_term in by_term.values() for factor in of_term)
    _check_offsets(tokens, by_term)
    return Formula(list(used), by_term, formulaic.SimpleFormula(terms))


class _Hidden:
    """A formula with plain words in place of its texts and odd names, and the way back."""

    def __init__(self, formula: str, columns: set[str]) -> None:
        self._columns = columns
        self._names: list[str] = []
        self._texts: list[str] = []
        self.formula = _QUOTED_OR_WORD.sub(self._hide, formula)

    def _hide(self, match: re.Match[str]) -> str:
        if match["text"]:
            self._texts.append(match["text"])
            return f"_hidden_text_{len(self._texts) - 1}_"
        if match["name"] is not None:
            return self._hide_name(f"`{match['name']}`")
        parts = match["word"].split(".")
        # The last part of a call is a function or method; a column may stand before it.
        longest = len(parts) - 1 if match["call"] else len(parts)
        for count in range(longest, 0, -1):
            name = ".".join(parts[:count])
            if name in self._columns and not _is_plain(name) and not _is_syntax(name):
                return self._hide_name(name) + match[0][len(name) :]
        return match[0]

    def _hide_name(self, name: str) -> str:
        self._names.append(name)
        return f"_hidden_name_{len(self._names) - 1}_"

    def _shown(self, code: str) -> str:
        code = _HIDDEN_NAME.sub(lambda match: self._names[int(match[1])], code)
        return self._with_texts(code)

    def _with_texts(self, code: str) -> str:
        return _HIDDEN_TEXT.sub(lambda match: self._texts[int(match[1])], code)

    def column(self, word: str) -> Factor:
        if _HIDDEN_TEXT.search(word):
            raise ValueError(f"{self._shown(word)} is text. Put a column's name in backquotes.")
        column = self._shown(word).strip("`")
        # These would be taken for the intercept, or for a number that scales a term.
        ambiguous = column == INTERCEPT or re.fullmatch(r"[\d.]+", column)
        return Factor(f"`{column}`" if ambiguous else column, ast.Name(f"`{column}`", ast.Load()))

    def expression(self, code: str) -> Factor:
        try:
            tree = parse_as_meant(code, self._with_texts)
        except SyntaxError:
            raise ValueError(f"{self._shown(code)!r} is not a valid expression.") from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = self._shown(node.id)
        return Factor(ast.unparse(tree), tree)


def _is_plain(name: str) -> bool:
    """Python reads the name as it stands. It would turn the micro sign into a Greek mu."""
    normal = unicodedata.is_normalized("NFKC", name)
    return name.isidentifier() and normal and not keyword.iskeyword(name)


def _is_syntax(word: str) -> bool:
    """A column with such a name needs backquotes inside an expression."""
    operators = ("and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None")
    return word in operators or re.fullmatch(r"[\d.]+(e\d+)?", word) is not None


def _refuse_idle_powers(tokens: list[Factor | str]) -> None:
    """Between terms a power means interactions, so that age^2 would be plain age."""
    for base, operator, exponent in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if isinstance(base, Factor) and operator in ("^", "**") and exponent != "1":
            power = exponent.name if isinstance(exponent, Factor) else exponent
            raise ValueError(
                f"Outside I(), {operator} expands interactions, so {base.name}{operator}{power} "
                f"would be just {base.name}. For a power write I({base.name}**{power})."
            )


def _check_offsets(tokens: list[Factor | str], terms: dict[str, list[Factor]]) -> None:
    """An offset is a term of its own. One that is subtracted would silently be no term at all."""
    alone = {factors[0].name for factors in terms.values() if len(factors) == 1}
    interacting = {part.name for factors in terms.values() if len(factors) > 1 for part in factors}
    for factor in (token for token in tokens if isinstance(token, Factor)):
        allowed = factor.is_offset and factor.name in alone - interacting
        if sum(map(_calls_offset, ast.walk(factor.tree))) > allowed:
            raise ValueError(
                f"An offset is added as a term of its own, and {factor.name!r} is not. Put all "
                "arithmetic inside it, as in age + offset(-2 * x)."
            )


def _not_covariates(formula: Any) -> ValueError:
    return ValueError(f"Give the covariates alone, as in 'age + sex', not {formula!r}.")


def _unreadable(
    formula: str, error: Exception, aliases: dict[str, str] | None = None
) -> ValueError:
    reason = (str(error) or type(error).__name__).splitlines()[0]
    for name, alias in reversed((aliases or {}).items()):
        reason = reason.replace(alias, name)
    return ValueError(f"The formula {formula!r} cannot be read: {reason}")
