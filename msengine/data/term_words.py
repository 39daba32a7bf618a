"""Columns, levels and the terms of models, in the user's words."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.labels import Labels, key_of
from msengine.data.numerals import band, exact
from msengine.data.term_parts import Part, call_in, compared, parts_of, split_outside

MISSING = "missing"
_OWN_TERMS = {
    "(all)": "All terms",
    "log_baseline_ratio": "Log ratio of the baselines",
    "log_mortality_ratio": "Mortality against the life table",
    "mortality_ratio": "Mortality against the life table",
    "log_shape": "Log shape",
    "log_constant": "Log constant",
    "log_sigma": "Log sigma",
    "shape_q": "Shape Q",
}
_CLOCKS = {
    "entry_time": "time of entry to the state",
    "time_in_state": "time in the state",
    "current_time": "time",
}
_FUNCTIONS = {
    "I": "{}",
    "C": "{}",
    "log": "log({})",
    "log2": "{}, per doubling",
    "log10": "{}, per tenfold",
    "sqrt": "square root of {}",
    "center": "{}, centred",
    "scale": "{}, per standard deviation",
    "standardize": "{}, per standard deviation",
}
_BASES = dict.fromkeys(("bs", "cr", "cc", "cs", "ns"), "spline term") | {"poly": "polynomial term"}
_POWERS = {"2": "squared", "3": "cubed"}
_NUMBER = r"-?(?:inf|[\d.]+(?:e[-+]?\d+)?)"
_INTERVAL = re.compile(rf"([(\[])({_NUMBER}), ({_NUMBER})([)\]])")
_SCALE_BAND = re.compile(rf"([^\[]+?) ?\(({_NUMBER}), ({_NUMBER})\]")
_ARITHMETIC = re.compile(r"(`[^`]*`|[\w.]+|\(.*\)) (/|\*\*) ([\d.]+)")
_NAME = re.compile(r"'[^']*'|`([^`]*)`|([^\W\d][\w.]*)(?![\w.(])")


class Term(NamedTuple):
    variable: str
    level: str = ""
    against: str = ""
    reference: str | None = None  # the name that a column for its reference level would have

    @property
    def is_reference(self) -> bool:
        return bool(self.level) and self.level == self.against

    def __str__(self) -> str:
        if not self.level:
            return self.variable
        if self.is_reference:
            return f"{self.variable}: {self.level} (reference)"
        against = f" against {self.against}" if self.against else ""
        return f"{self.variable}: {self.level}{against}"


def _found(words: dict[str, Any], name: Any) -> Any:
    """Options may spell a column in another case than the data do."""
    if name in words:
        return words[name]
    folded = str(name).casefold()
    return next((word for key, word in words.items() if key.casefold() == folded), None)


@dataclass(frozen=True)
class TermWords:
    labels: Labels

    def variable(self, name: Any) -> str:
        return _found(self.labels.columns, name) or _CLOCKS.get(name, str(name))

    def level(self, column: Any, value: Any) -> str:
        if column in self.labels.bands:
            return self._scale_band(column, value)
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return MISSING
        if word := (_found(self.labels.levels, column) or {}).get(key_of(value)):
            return word
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if isinstance(value, float | np.floating):
            return exact(float(value))
        if ends := _INTERVAL.fullmatch(str(value)):
            return band(float(ends[2]), float(ends[3]), "left" if ends[1] == "[" else "right")
        return str(value)

    def _scale_band(self, scale: str, start: float) -> str:
        if pd.isna(start):
            return "not begun"
        later = [at for at in self.labels.bands[scale] if at > start]
        return band(start, min(later, default=math.inf))

    def term(self, name: str) -> Term:
        if name in _OWN_TERMS:
            return Term(_OWN_TERMS[name])
        if name not in self.labels.factors and (ends := _SCALE_BAND.fullmatch(name)):
            return self._band_term(ends[1], float(ends[2]), float(ends[3]))
        terms = [self._part(part) for part in parts_of(name, self.labels.factors)]
        if len(terms) == 1:
            return terms[0]
        words = [f"({term})" if term.level else str(term) for term in terms]
        return Term(" \N{MULTIPLICATION SIGN} ".join(words))

    def _band_term(self, scale: str, low: float, high: float) -> Term:
        """A band of a piecewise constant rate, which is compared with the first."""
        if (end := self.labels.first_breaks.get(scale)) is None:
            return Term(self.variable(scale), band(low, high), "the first band")
        first = f"{scale}(-inf, {end:.12g}]"
        return Term(self.variable(scale), band(low, high), band(-math.inf, end), first)

    def _part(self, part: Part) -> Term:
        function, arguments = call_in(part.factor)
        if part.suffix:
            if function in _BASES:
                return Term(f"{self.expression(arguments[0])}, {_BASES[function]} {part.suffix}")
            kind = "column" if part.suffix.isdigit() else "contrast"
            return Term(f"{self.expression(part.factor)}, {kind} {part.suffix}")
        source = arguments[0] if function in ("C", "I") else part.factor
        if part.level is None:
            return self._numeric(part.factor, source)
        reference = self.labels.references.get(part.factor) if part.is_compared else None
        variable, level = self._categorical(source, part.level)
        if part.is_compared and not self.labels.factors.get(part.factor, True):
            reference = "0"  # of a numeric column of 0 and 1
        if reference is None:
            return Term(variable, level)
        against = self._categorical(source, reference)[1]
        return Term(variable, level, against, compared(part.factor, reference))

    def _numeric(self, factor: str, source: str) -> Term:
        """A column of 0 and 1 compares two levels, though it is coded as a number."""
        is_binary = set(_found(self.labels.levels, source.strip("`")) or ()) == {"0", "1"}
        if factor.startswith("C(") or not (is_binary or self._is_condition(source)):
            return Term(self.expression(factor))
        variable, level = self._categorical(source, 1)
        return Term(variable, level, self._categorical(source, 0)[1], compared(factor, 0))

    def _is_condition(self, source: str) -> bool:
        comparisons = {"<", "<=", ">", ">=", "==", "!="}
        words = set(split_outside(source, " "))
        is_column = source in self.labels.factors
        return not is_column and bool(words & comparisons) and "if" not in words

    def _categorical(self, source: str, level: Any) -> tuple[str, str]:
        """The words for a factor's source, and for one of its levels."""
        function, arguments = call_in(source)
        key = key_of(level)
        if function == "digitize" and key.isdigit() and (edges := _edges(arguments[1:])):
            closed = "right" if arguments[-1].endswith("True") else "left"
            place = int(key)
            return self.expression(arguments[0]), band(edges[place], edges[place + 1], closed)
        if self._is_condition(source) and key in ("0", "1"):
            level = key == "1"
        return self.expression(source), self.level(source.strip("`"), level)

    def expression(self, text: str) -> str:
        function, arguments = call_in(text)
        if _found(self.labels.columns, text) or text in _CLOCKS:
            return self.variable(text)
        if function == "Q":
            return self.variable(arguments[0][1:-1])
        if function == "C" or (function in _FUNCTIONS and len(arguments) == 1):
            return _FUNCTIONS[function].format(self.expression(arguments[0]))
        if function in _BASES:
            return f"{self.expression(arguments[0])}, {_BASES[function]}s"
        if (found := _ARITHMETIC.fullmatch(text)) and len(split_outside(text, " ")) == 3:
            base, operator, number = found.groups()
            if operator == "/":
                return f"{self.expression(base)}, per {number}"
            if number in _POWERS:
                return f"{self.expression(base)}, {_POWERS[number]}"
        if text in self.labels.factors and not function and "`" not in text:
            return text
        return _NAME.sub(lambda found: self.variable(found[1] or found[2] or found[0]), text)


def _edges(arguments: list[str]) -> list[float]:
    """Of the bands of np.digitize, if its breaks are written out and ascend."""
    try:
        breaks = [float(at) for at in arguments[0].removeprefix("bins=").strip("[]()").split(",")]
    except (ValueError, IndexError):
        return []
    return [-math.inf, *breaks, math.inf] if breaks == sorted(breaks) else []


def first_breaks_in(terms: Iterable[str]) -> dict[str, float]:
    """Of each scale that has bands among these terms."""
    firsts: dict[str, float] = {}
    for name in terms:
        if ends := _SCALE_BAND.fullmatch(name):
            firsts[ends[1]] = min(float(ends[2]), firsts.get(ends[1], math.inf))
    return firsts
