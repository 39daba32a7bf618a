"""Ranks of predictions, with ties."""

from typing import NamedTuple

import numpy as np

from msengine.data.sorting import stable_order, sums_by
from msengine_kernels.compiling import Bools, Codes, Floats

_ROUNDING = 1e-12  # Equal covariates can give predictions that differ in their last digits.


class Ranks(NamedTuple):
    order: Codes  # ascending
    ends_tie: Bools  # along that order: the next value is higher
    rank: Codes  # of each value among the distinct ones, from 0

    @classmethod
    def of(cls, values: Floats, size: float = 0.0) -> "Ranks":
        """Of values that are finite or -inf. Sums of terms of this `size` keep their rounding."""
        order = stable_order(values).astype(np.int32)
        ascending = values.take(order)
        ends_tie = np.ones(values.size, dtype=bool)
        with np.errstate(invalid="ignore"):
            slack = _ROUNDING * np.maximum(np.abs(ascending[1:]), size)
            np.greater(np.diff(ascending), slack, out=ends_tie[:-1])
        rank = np.empty(values.size, dtype=np.int32)
        rank[order] = np.cumsum(ends_tie, dtype=np.int32) - ends_tie
        return cls(order, ends_tie, rank)

    @property
    def distinct(self) -> int:
        return int(self.rank[self.order[-1]]) + 1 if self.order.size else 0

    def weight_below(self, weight: Floats) -> Floats:
        """For each value, the weight of the lower ones and half that of its ties."""
        of_tie = sums_by(self.rank, weight)
        return np.asarray((np.cumsum(of_tie) - of_tie / 2).take(self.rank))

    def quantile_groups(self, weight: Floats, count: int) -> Codes:
        """Up to so many groups of about equal weight, from 0 and without gaps. Ties stay whole."""
        shares = self.weight_below(weight) / weight.sum()
        # A tie that is centred on a boundary must not change sides by rounding.
        group = np.minimum(count * shares + 1e-9, count - 1).astype(np.int32)
        return (np.cumsum(np.bincount(group) > 0, dtype=np.int32) - np.int32(1)).take(group)
