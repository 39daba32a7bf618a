"""Known population mortality by age, period and covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import Graph, Pair, Transition, as_list
from msengine.data.visits import numbers
from msengine.data.wording import listed, require_columns, shown
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Floats, Positions


@stored("life_table")
@dataclass(frozen=True, eq=False, kw_only=True)
class KnownMortality:
    """A life table as models see it."""

    transition: Transition
    by: list[str]
    strata: pd.MultiIndex  # the combinations of the `by` columns
    ages: Floats  # the start of each band
    periods: Floats
    rates: Floats  # (strata, ages, periods)

    def _check(self) -> None:
        shape = (len(self.strata), self.ages.size, self.periods.size)
        require(self.rates.shape == shape, "the bands and rates of its life table")

    def stratum(self, frame: pd.DataFrame) -> Positions:
        """Of each row."""
        if absent := [name for name in self.by if name not in frame]:
            raise ValueError(f"The life table is by {listed(absent)}. Add that column to the data.")
        stratum = self.strata.get_indexer(_keys(frame, self.by))
        unknown = stratum < 0
        if unknown.any():
            raise ValueError(
                f"The life table has no {listed(self.by)} = "
                f"{listed(frame[self.by][unknown].iloc[0])}, as in row "
                f"{shown(frame.index[unknown][0])}. Code both alike."
            )
        return stratum

    def pair(self, graph: Graph) -> Pair:
        """The transition whose rate the table gives."""
        return graph.direct([self.transition])[0]

    def at(self, stratum: Floats, age: Floats, date: Floats) -> Floats:
        band = np.searchsorted(self.ages[1:], age)
        era = np.searchsorted(self.periods[1:], date)
        return self.rates[stratum.astype(np.intp), band, era]


def _keys(frame: pd.DataFrame, by: list[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([frame[name] for name in by] or [np.zeros(len(frame))])


class LifeTable:
    """The known rate of one transition, such as "healthy->dead".

    Other transitions into the same state have this rate times a mortality ratio.

    Parameters
    ----------
    frame : DataFrame
        One row for each band of age, period and value of `by`.
    age, period : str
        The columns with the start of each band. `period=None` is a table for all time.
        The first and last bands also serve before and after the table.
    rate : str
        The column of deaths per unit of time.
    by : str or list, optional
        Columns, such as "sex", that the subjects have too.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        *,
        transition: Transition,
        age: str = "age",
        period: str | None = "period",
        rate: str = "rate",
        by: str | Sequence[str] | None = None,
    ) -> None:
        frame = as_frame(frame)
        by = as_list(by)
        named = [("age", age), ("period", period), ("rate", rate)]
        require_columns(frame, [*named, *(("by", name) for name in by)])
        rates = numbers(frame, rate)
        if not rates.size or rates.min() <= 0:
            raise ValueError(f"A life table needs rows, each with a positive {rate!r}.")
        ages, band = np.unique(numbers(frame, age), return_inverse=True)
        dates = np.zeros(len(frame)) if period is None else numbers(frame, period)
        periods, era = np.unique(dates, return_inverse=True)
        strata = _keys(frame, by).unique()
        grid = np.zeros((len(strata), ages.size, periods.size))
        self._mortality = KnownMortality(
            transition=transition, by=by, strata=strata, ages=ages, periods=periods, rates=grid
        )
        cell = (self._mortality.stratum(frame), band, era)
        grid[cell] = rates
        counts = np.zeros(grid.shape, int)
        np.add.at(counts, cell, 1)
        if (counts != 1).any():
            stratum, wrong_band, wrong_era = np.argwhere(counts != 1)[0]
            where = dict(zip(by, strata[stratum], strict=False)) | {age: ages[wrong_band]}
            if period is not None:
                where[period] = periods[wrong_era]
            raise ValueError(
                f"The life table has {counts[stratum, wrong_band, wrong_era]} rows for "
                f"{', '.join(f'{name} = {shown(value)}' for name, value in where.items())}. It "
                "needs one for each combination; by= names further columns."
            )

    def __repr__(self) -> str:
        strata, ages, periods = self._mortality.rates.shape
        return (
            f"LifeTable for {self._mortality.transition}: {ages} ages, {periods} periods, "
            f"{strata} strata"
        )


def mortality_of(table: LifeTable | None) -> KnownMortality | None:
    """From the option `life_table=`."""
    if not isinstance(table, LifeTable | None):
        raise TypeError("life_table= takes ms.LifeTable(frame, transition=...).")
    return None if table is None else table._mortality
