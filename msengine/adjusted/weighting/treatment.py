"""The column that holds the treatment, and the levels of it that are compared."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import as_list, plain_label
from msengine.data.groups import RESULT_COLUMNS
from msengine.data.sample import Sample
from msengine.data.wording import listed, require_columns, shown, suggestion
from msengine.formulas.variables import as_levels, levels_in
from msengine_kernels.compiling import Bools, Codes

MOST_LEVELS = 20
NOT_COMPARED = -1
_TABLE_COLUMNS = (
    *RESULT_COLUMNS,
    *("id", "propensity", "weight", "before", "after", "subjects", "effective_size"),
)


@dataclass(frozen=True, eq=False)
class Treatment:
    """An arm is the subjects who have one of its levels."""

    name: str
    levels: list[Hashable]
    arm: Codes  # for each row of the covariates: its place among the levels, or NOT_COMPARED

    @classmethod
    def of(cls, sample: Sample, name: str, wanted: Any, used: Bools) -> "Treatment":
        """With the wanted levels, or else all. The rows that are `used` must have each."""
        column = sample.covariates[name]
        present = levels_in(column.take(sample.episodes.row[used])).tolist()
        levels = (
            _all_levels(column, present) if wanted is None else named_levels(name, wanted, present)
        )
        if len(levels) < 2:
            raise ValueError(
                f"A comparison needs two levels of {name!r}, and there is only {listed(levels)}."
            )
        if len(levels) > MOST_LEVELS:
            raise ValueError(
                f"{name!r} has {len(levels):,} levels, and the limit is {MOST_LEVELS}. Cut a "
                "continuous treatment into classes first."
            )
        return cls(name, levels, as_levels(column, levels).array.codes.astype(np.int32))

    def label(self, arm: int) -> dict[str, Hashable]:
        return {self.name: self.levels[arm]}

    def given_to_all(self, table: pd.DataFrame, arm: int) -> pd.DataFrame:
        """The table, with this level in every row and in the column's own type."""
        changed = table.copy(deep=False)
        level = pd.array([self.levels[arm]], dtype=table[self.name].dtype)
        changed[self.name] = level.repeat(len(table))
        return changed


def check_treatment(sample: Sample, name: Any, by: list[str]) -> None:
    if not isinstance(name, str):
        raise ValueError(f"The treatment is the name of one column, not {name!r}.")
    require_columns(sample.covariates, [("treatment", name)])
    if name in sample.scales:
        raise ValueError(f"{name!r} is a time scale. A treatment must be fixed for a subject.")
    if name in by:
        raise ValueError(
            f"{name!r} is the treatment, so its levels are compared. Leave it out of by."
        )
    if clash := [column for column in (name, *by) if column in _TABLE_COLUMNS]:
        raise ValueError(f"Rename the column {listed(clash)}: result tables use that name.")


def _all_levels(column: pd.Series, present: list[Hashable]) -> list[Hashable]:
    """A category that `subset` took out is no mistake, but one that the data never had may be."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        unused = column.dtype.categories.difference(levels_in(column), sort=False).tolist()
        if unused:
            raise ValueError(
                f"Nobody has the level {listed(unused)} of {column.name!r}. To compare the others, "
                "name them with levels=."
            )
    return present


def named_levels(name: str, wanted: Any, present: list[Hashable]) -> list[Hashable]:
    """Levels match by their text, as states do."""
    by_text = {str(plain_label(level)): level for level in present}
    levels = []
    for label in as_list(wanted):
        text = str(plain_label(label))
        if text not in by_text and label not in present:
            raise ValueError(
                f"Nobody has the level {shown(label)} of {name!r}. The levels are "
                f"{listed(present)}.{suggestion(label, present)}"
            )
        levels.append(by_text[text] if text in by_text else present[present.index(label)])
    return list(dict.fromkeys(levels))
