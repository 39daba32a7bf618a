"""The columns of each transition's design, and the coefficients that they stand for."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msengine.data.graph import Pair
from msengine.formulas.coding import Coding
from msengine.formulas.terms import INTERCEPT
from msengine.hazards.cox.smoothing import PSpline, Smooth, spline_basis
from msengine.hazards.cox.specification import Specification
from msengine.storage.classes import stored
from msengine_kernels.compiling import Floats, Positions

BASELINE_RATIO = "log_baseline_ratio"


@stored("cox_columns")
@dataclass(frozen=True, eq=False)
class Columns:
    """A transition's design: its formula's columns less the intercept, with splines spelled out."""

    coding: Coding
    splines: dict[str, tuple[PSpline, float, float]]  # each with the ends of its range
    ratio: bool  # It ends in a column of ones, for the ratio to another transition's baseline.

    @property
    def origins(self) -> list[str]:
        """For each column, the one of the formula that it comes from."""
        origins = []
        for name in self.coding.names:
            if name in self.splines:
                origins += [name] * (self.splines[name][0].intervals + 2)
            elif name != INTERCEPT:
                origins.append(name)
        return [*origins, BASELINE_RATIO] if self.ratio else origins

    @property
    def offsets(self) -> list[int]:
        """The places of the columns whose coefficients are held at 1."""
        return [k for k, name in enumerate(self.origins) if name in self.coding.offsets]

    def of_term(self, term: str) -> list[int]:
        """The places of a term's columns; empty if the formula has no such term to estimate."""
        names = [term]
        if term != BASELINE_RATIO:
            try:
                names = [self.coding.names[k] for k in self.coding.columns_of(term)]
            except ValueError:
                return []
        estimated = set(names) - set(self.coding.offsets)
        return [k for k, name in enumerate(self.origins) if name in estimated]

    def expand(self, matrix: Floats) -> Floats:
        """From the formula's columns to the design."""
        if not self.splines and not self.ratio:
            return matrix[:, 1:] if INTERCEPT in self.coding.names else matrix
        columns = [np.empty((len(matrix), 0))]
        for name, values in zip(self.coding.names, matrix.T, strict=True):
            if name in self.splines:
                spline, low, high = self.splines[name]
                columns.append(spline_basis(values, low, high, spline.intervals))
            elif name != INTERCEPT:
                columns.append(values[:, None])
        if self.ratio:
            columns.append(np.ones((len(matrix), 1)))
        return np.hstack(columns)

    def apply(self, frame: pd.DataFrame) -> Floats:
        return self.expand(self.coding.apply(frame))


@dataclass(frozen=True, eq=False)
class TransitionTerms:
    """One transition among those that are fitted together."""

    pair: Pair
    columns: Columns
    events: int
    coefficients: Positions  # of its columns, among those that are fitted together

    def of_term(self, term: str) -> Positions:
        """The coefficients of a term; empty if the formula has no such term."""
        return self.coefficients[self.columns.of_term(term)]

    def numbered_terms(self) -> list[tuple[str, int]]:
        """The name and the coefficient of each column but the offsets."""
        numbered = zip(self.columns.origins, self.coefficients.tolist(), strict=True)
        return [(term, k) for term, k in numbered if term not in self.columns.coding.offsets]

    @property
    def held(self) -> list[int]:
        """The coefficients of its offsets."""
        return self.coefficients[self.columns.offsets].tolist()

    def plain_terms(self) -> list[tuple[str, int]]:
        """As `numbered_terms`, without the splines."""
        return [(term, k) for term, k in self.numbered_terms() if term not in self.columns.splines]


class Numbering:
    """Numbers the coefficients of transitions that are fitted together, one after the other."""

    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        self._numbers: dict[Hashable, int] = {}
        self._smooths: dict[int, Smooth] = {}  # by their first coefficient

    @property
    def size(self) -> int:
        return len(self._numbers)

    @property
    def smooths(self) -> list[Smooth]:
        return list(self._smooths.values())

    def add(self, pair: Pair, columns: Columns) -> Positions:
        """The coefficient of each column. A shared column gets the number that it has already."""
        origins = columns.origins
        sharing = self._sharing(pair, columns)
        coefficients = np.empty(len(origins), dtype=np.int64)
        for column, name in enumerate(origins):
            key = (sharing.get(column, pair), name, column - origins.index(name))
            coefficients[column] = self._numbers.setdefault(key, len(self._numbers))
        for name, (spline, *_) in columns.splines.items():
            of_spline = coefficients[columns.of_term(name)]
            self._smooths.setdefault(int(of_spline[0]), Smooth(spline, of_spline))
        return coefficients

    def _sharing(self, pair: Pair, columns: Columns) -> dict[int, int]:
        """For each shared column, the entry of `shared` that names it."""
        entries: dict[int, int] = {}
        for entry, (term, pairs) in enumerate(self._spec.shared):
            if pairs is None or pair in pairs:
                if pairs and not columns.of_term(term):
                    name = self._spec.sample.graph.name(pair)
                    raise ValueError(f"{term!r} is shared with {name}, whose formula lacks it.")
                entries |= dict.fromkeys(columns.of_term(term), entry)
        return entries
