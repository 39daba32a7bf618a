"""A life table as estimators see it: rates by stratum, age and period."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.graph import Graph, Pair, Transition
from msengine.data.wording import listed, shown
from msengine.storage.classes import require, stored
from msengine_kernels.compiling import Floats, Positions

_SEXES = dict.fromkeys(("f", "females", "woman", "women"), "female") | dict.fromkeys(
    ("m", "males", "man", "men"), "male"
)


@stored("life_table")
@dataclass(frozen=True, eq=False, kw_only=True)
class KnownMortality:
    """The fields with defaults serve only the checks of data against the table."""

    transition: Transition | None
    by: list[str]
    strata: pd.MultiIndex  # the combinations of the `by` columns
    ages: Floats  # the start of each band
    periods: Floats
    rates: Floats  # (strata, ages, periods)
    age_end: float = np.inf
    period_end: float = np.inf
    has_stated_unit: bool = False
    extend: bool = False  # The user lets the first and last bands serve outside the table.
    notes: tuple[str, ...] = ()

    def _check(self) -> None:
        shape = (len(self.strata), self.ages.size, self.periods.size)
        require(self.rates.shape == shape, "the bands and rates of its life table")

    def stratum(self, frame: pd.DataFrame) -> Positions:
        """Of each row."""
        if absent := [name for name in self.by if name not in frame]:
            raise ValueError(f"The life table is by {listed(absent)}. Add that column to the data.")
        if not self.by:
            return np.zeros(len(frame), dtype=np.int64)
        levels = self.strata.levels
        codes = [_codes(frame[name], level) for name, level in zip(self.by, levels, strict=True)]
        shape = [len(level) + 2 for level in levels]  # with places for the unknown and missing
        known = pd.Index(np.ravel_multi_index(tuple(self.strata.codes), shape, mode="wrap"))
        stratum = known.get_indexer(np.ravel_multi_index(tuple(codes), shape, mode="wrap"))
        unknown = stratum < 0
        if unknown.any():
            has = [key[0] if len(key) == 1 else key for key in self.strata]
            raise ValueError(
                f"The life table has no {listed(self.by)} = "
                f"{listed(frame[self.by][unknown].astype(object).iloc[0])}, as in row "
                f"{shown(frame.index[unknown][0])}. It has {listed(has)}. Code both alike, or give "
                "ms.LifeTable the data's codes, as in recode={'Female': 2, 'Male': 1}."
            )
        return stratum

    def pair(self, graph: Graph) -> Pair:
        """The transition whose rate the table gives."""
        return graph.direct([self.transition])[0]

    def at(self, stratum: Any, age: Floats, date: Floats) -> Floats:
        band = np.searchsorted(self.ages[1:], age)
        era = np.searchsorted(self.periods[1:], date)
        return self.rates[stratum.astype(np.intp), band, era]


def _codes(column: pd.Series, level: pd.Index) -> Positions:
    """The place of each value among the table's, or -2. Spellings match where only one fits."""
    codes, values = pd.factorize(column)
    exact = {value: place for place, value in enumerate(level)}
    meanings = list(map(_meaning, level))
    loose = {key: place for place, key in enumerate(meanings) if meanings.count(key) == 1}
    places = [exact.get(value, loose.get(_meaning(value), -2)) for value in values]
    return np.array([*places, -1])[codes]


def _meaning(value: Any) -> Hashable:
    text = str(value).strip().casefold()
    try:
        return float(text)
    except ValueError:
        return _SEXES.get(text, text)
