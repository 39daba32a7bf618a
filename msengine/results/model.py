"""What the models with a table of coefficients share."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.results.curves import Curves
from msengine.results.result import Report
from msengine_kernels.compiling import Floats

_COLUMNS = ("se", "lower", "upper", "p_value")


class Coefficient(NamedTuple):
    label: dict[str, Any]
    curves: Curves
    place: int


class Model(Report):
    def _coefficients(self) -> tuple[list[str], list[Coefficient]]:
        """The columns that label a coefficient, and the rows of the table."""
        raise NotImplementedError

    def _summary_rows(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    @cached_property
    def _table(self) -> pd.DataFrame:
        labels, found = self._coefficients()
        shown = [name for name in _COLUMNS if all(name in own.curves.columns for own in found)]
        rows = [
            label
            | {"estimate": curves.estimate[place, 0]}
            | {name: curves.columns[name][place, 0] for name in shown}
            for label, curves, place in found
        ]
        return pd.DataFrame(rows, columns=[*labels, "from", "to", "term", "estimate", *shown])

    @cached_property
    def _replicates(self) -> Floats | None:
        found = self._coefficients()[1]
        if not found or any(own.curves.replicates is None for own in found):
            return None
        return np.column_stack(
            [np.asarray(own.curves.replicates)[:, own.place, 0] for own in found]
        )

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return pd.DataFrame(self._summary_rows())

    def to_frame(self) -> pd.DataFrame:
        """The coefficients: the `by` columns, from, to, term, estimate, se, limits and p_value.

        One that several transitions share has a row for each.
        """
        return self._table.copy()

    def replicates(self) -> pd.DataFrame:
        """One row per bootstrap replicate, and one column per row of `to_frame()`."""
        if self._replicates is None:
            raise ValueError("This model has no replicates. Pass bootstrap=ms.Bootstrap().")
        return pd.DataFrame(self._replicates, copy=True)

    def usable_replicates(self) -> pd.Series:
        """How many replicates gave each coefficient."""
        return self.replicates().count().rename("usable_replicates")
