"""The columns and the link that all the regressions of one call share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msengine.data.graph import as_list
from msengine.data.units import Units
from msengine.fitting.basis import Basis, collinearity_notes
from msengine.formulas.coding import Coding
from msengine.formulas.design import Design
from msengine.formulas.terms import INTERCEPT
from msengine.inference.analysis import Analysis
from msengine_kernels.direct.links import BinomialModel


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionDesign:
    """A formula's design, with its columns in the order of the equations."""

    coding: Coding
    at_landmark: dict[float, Design]
    columns: list[int]  # the time-varying ones, then the constant ones, without the collinear
    varying: int  # how many of them vary
    model: BinomialModel
    exact_jacobian: bool  # for the errors, in place of its expectation
    units: Units

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        at_landmark: dict[float, Design],
        model: BinomialModel,
        *,
        constant: bool | str | Sequence[str] | None,
        exact_jacobian: bool,
    ) -> "RegressionDesign":
        """`constant` names terms, or is True for all but the intercept."""
        design = next(iter(at_landmark.values()))  # They share their coding and their matrix.
        coding = design.coding
        analysis.compare_by(coding.variables)
        names = coding.names
        if constant is True:
            constant = [name for name in names if name != INTERCEPT]
        fixed = {column for term in as_list(constant or None) for column in coding.columns_of(term)}
        basis = Basis.of(design.matrix)
        analysis.problems += collinearity_notes(basis, names)
        kept = np.flatnonzero(basis.kept).tolist()
        varying = [column for column in kept if column not in fixed]
        if not varying or (INTERCEPT in names and names.index(INTERCEPT) in fixed):
            raise ValueError(
                "The intercept must be free to vary over time. Keep it out of constant=."
            )
        return cls(
            coding=coding,
            at_landmark=at_landmark,
            columns=varying + [column for column in kept if column in fixed],
            varying=len(varying),
            model=model,
            exact_jacobian=exact_jacobian,
            units=analysis.sample.units,
        )

    @property
    def names(self) -> list[str]:
        """Of all the formula's columns."""
        return self.coding.names

    @property
    def constant_names(self) -> list[str]:
        return [self.names[column] for column in self.columns[self.varying :]]
