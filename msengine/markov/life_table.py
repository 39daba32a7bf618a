"""Known population mortality by age, period and covariates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msengine.data.frames import as_frame
from msengine.data.graph import Graph, Pair, Transition, as_list
from msengine.data.visits import numbers
from msengine.data.wording import listed, require_columns, shown
from msengine.storage.classes import stored
from msengine_kernels.compiling import Floats


@stored("life_table", private=True)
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
        self._by, self._transition = as_list(by), transition
        named = [("age", age), ("period", period), ("rate", rate)]
        require_columns(frame, [*named, *(("by", name) for name in self._by)])
        if not len(frame) or (rates := numbers(frame, rate)).min() <= 0:
            raise ValueError(f"A life table needs rows, each with a positive {rate!r}.")
        self._ages, band = np.unique(numbers(frame, age), return_inverse=True)
        dates = np.zeros(len(frame)) if period is None else numbers(frame, period)
        self._periods, era = np.unique(dates, return_inverse=True)
        self._strata = self._keys(frame).unique()
        cell = self._stratum(frame), band, era
        self._rates = np.zeros((len(self._strata), self._ages.size, self._periods.size))
        self._rates[cell], counts = rates, np.zeros(self._rates.shape, int)
        np.add.at(counts, cell, 1)
        for stratum, a, p in np.argwhere(counts != 1)[:1]:
            where = dict(zip(self._by, self._strata[stratum], strict=False)) | {age: self._ages[a]}
            where |= {} if period is None else {period: self._periods[p]}
            raise ValueError(
                f"The life table has {counts[stratum, a, p]} rows for "
                f"{', '.join(f'{name} = {shown(value)}' for name, value in where.items())}. It "
                "needs one for each combination; by= names further columns."
            )

    def _keys(self, frame: pd.DataFrame) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([frame[n] for n in self._by] or [np.zeros(len(frame))])

    def _stratum(self, frame: pd.DataFrame) -> np.ndarray:
        if absent := [name for name in self._by if name not in frame]:
            raise ValueError(f"The life table is by {listed(absent)}. Add that column to the data.")
        if (unknown := (found := self._strata.get_indexer(self._keys(frame))) < 0).any():
            raise ValueError(
                f"The life table has no {listed(self._by)} = "
                f"{listed(frame[self._by][unknown].iloc[0])}, as in row "
                f"{shown(frame.index[unknown][0])}. Code both alike."
            )
        return found

    def _pairs(self, graph: Graph) -> tuple[Pair, list[Pair]]:
        """Its own transition, and all those that are proportional to it."""
        own = graph.direct([self._transition])[0]
        return own, [pair for pair in graph.transitions if pair[1] == own[1]]

    def _at(self, stratum: Floats, age: Floats, date: Floats) -> Floats:
        bands = np.searchsorted(self._ages[1:], age), np.searchsorted(self._periods[1:], date)
        return self._rates[stratum.astype(np.intp), *bands]

    def __repr__(self) -> str:
        strata, ages, periods = self._rates.shape
        return f"LifeTable for {self._transition}: {ages} ages, {periods} periods, {strata} strata"
