"""The people over whom predictions are averaged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.conditions import rows_meeting
from msengine.data.episodes import Episodes
from msengine.data.frames import as_frame, respellings
from msengine.data.sample import Sample
from msengine.data.wording import counted, listed, require_columns, shown
from msengine.formulas.variables import holds_numbers
from msengine.hazards.distinct import first_of_each, numbered_rows
from msengine_kernels.compiling import Codes, Floats, Positions


@dataclass(frozen=True, eq=False, kw_only=True)
class TargetPopulation:
    """Members with equal covariates share a profile."""

    frame: pd.DataFrame  # a row for each profile
    entered: Floats | None  # (profiles,) when the stay at s began, if that is known and matters
    profile: Positions  # (members,)
    weight: Floats  # (members,)
    subject: Codes | None  # (members,) of the sample, or None for a population that was given
    headcount: int

    @classmethod
    def of(
        cls, table: pd.DataFrame, entered: Floats | None = None, **members: Any
    ) -> "TargetPopulation":
        columns = [column for _, column in table.items()]
        profile = numbered_rows(len(table), columns if entered is None else [*columns, entered])
        examples = first_of_each(profile)
        return cls(
            frame=table if examples.size == len(table) else table.take(examples),
            entered=None if entered is None else entered[examples],
            profile=profile,
            **members,
        )

    def shares(self, factors: Floats | float = 1.0) -> Floats:
        """(profiles,) of the weight, with each member's multiplied by its factor.

        They are missing if no weight is left.
        """
        summed = np.bincount(self.profile, self.weight * factors, len(self.frame))
        return np.asarray(summed / (summed.sum() or np.nan))


def _at_landmark(
    sample: Sample, rows: Episodes, s: float, columns: Sequence[str], scales: Sequence[str]
) -> pd.DataFrame:
    table = sample.covariates[list(dict.fromkeys([*columns, *scales]))].take(rows.row)
    for name in scales:
        table[name] = table[name].to_numpy(dtype=np.float64) + (s - rows.start)
    return table


def present_at(sample: Sample, rows: Episodes, s: float, state: int, among: str | None) -> Episodes:
    """The rows at s of those who are then observed in the state, and meet the condition then."""
    rows = rows[rows.at(s) & (rows.origin == state)]
    if among is None:
        return rows
    sample = sample.spelled(among)
    table = _at_landmark(sample, rows, s, list(sample.covariates), list(sample.scales))
    return rows[rows_meeting(table, among)]


def sample_population(
    sample: Sample,
    rows: Episodes,
    s: float,
    columns: Sequence[str],
    *,
    scales: Sequence[str] = (),
    entered: Floats | None = None,
) -> TargetPopulation:
    """From the rows that are `present_at` s. The `scales` are read at s, and may be missing."""
    table = _at_landmark(sample, rows, s, columns, scales)
    for name in columns:
        if table[name].hasnans:
            lacking = rows.subject[table[name].isna().to_numpy()]
            raise ValueError(
                f"{name!r} is missing at s = {shown(s)} for {counted(lacking.size, 'subject')} "
                f"(first: {shown(sample.ids[lacking[0]])}), whose predictions need it. Fill it "
                "in, set it among the values, or give a population=."
            )
    headcount = sample.units.headcount(rows.subject)
    return TargetPopulation.of(
        table, entered, weight=rows.weight, subject=rows.subject, headcount=headcount
    )


class GivenPeople:
    """The rows of a table that a user gives as the population, and their weights."""

    def __init__(self, population: Any, weights: str | None, among: str | None) -> None:
        table = as_frame(population)
        require_columns(table, [("population_weights", weights)])
        weight = np.ones(len(table)) if weights is None else _weights_in(table[weights])
        kept = weight > 0
        if among is not None:
            kept &= rows_meeting(table, among)
        if not kept.any():
            condition = "" if among is None else f" that meets {among!r}"
            raise ValueError(f"population= has no row of positive weight{condition}.")
        self._table = table[kept]
        self._weight = weight[kept]

    def population(self, columns: Sequence[str], scales: Sequence[str] = ()) -> TargetPopulation:
        """The model itself knows which of its `scales` may be absent."""
        table = self._table.rename(columns=respellings(self._table, [*columns, *scales]))
        if absent := [name for name in columns if name not in table]:
            raise ValueError(f"population= lacks {listed(absent)}, which the model uses.")
        for name in columns:
            if table[name].hasnans:
                lacking = table.index[table[name].isna().to_numpy()]
                raise ValueError(
                    f"{name!r} is missing in {counted(lacking.size, 'row')} of population= (first: "
                    f"row {shown(lacking[0])}). Fill it in, or leave those rows out."
                )
        table = table[[name for name in dict.fromkeys([*columns, *scales]) if name in table]]
        return TargetPopulation.of(table, weight=self._weight, subject=None, headcount=len(table))


def _weights_in(column: pd.Series) -> Floats:
    if not holds_numbers(column):
        raise ValueError(f"The weights of population=, {column.name!r}, must be numbers.")
    weight = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if (wrong := ~(np.isfinite(weight) & (weight >= 0))).any():
        raise ValueError(
            f"The weights of population= must be finite and not negative, but {column.name!r} is "
            f"{shown(weight[wrong][0])} in row {shown(column.index[wrong][0])}."
        )
    return weight
