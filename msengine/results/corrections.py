"""What robust limits and tests allow for when the clusters are few. See docs/methods.md."""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Floats, Positions

_SPENT = 2  # of the units: one on the mean, and one on a comparison between clusters
_MOST_LEVERAGE = 0.75
_FARTHEST = 8.0  # A band from a handful of replicates can reach so far that its tail underflows.


class Correction(NamedTuple):
    """A sandwich of few units is noisy, and too small by the share `leverage`.

    By default there is nothing to correct, and the references are normal and chi-square. Where
    the units behind an estimate change along its curve, both fields have a value for each time.
    """

    df: float | Floats = math.inf
    leverage: float | Floats = 0.0

    @classmethod
    def of(
        cls, units: float | Floats, subjects: float = math.inf, parameters: float = 0
    ) -> "Correction":
        """From the effective numbers of units and of subjects that a fit rests on."""
        df = np.maximum(units - _SPENT, 1.0)
        leverage = np.minimum(_SPENT / units + parameters / subjects, _MOST_LEVERAGE)
        return cls(df, leverage) if np.ndim(units) else cls(float(df), float(leverage))

    @property
    def is_needed(self) -> bool:
        return bool(np.isfinite(self.df).any())

    def at(self, times: Positions) -> "Correction":
        return Correction(*(each[times] if isinstance(each, np.ndarray) else each for each in self))

    def joined(self, other: "Correction") -> "Correction":
        """For a comparison, in which the side with fewer units sets it."""
        return Correction(np.minimum(self.df, other.df), np.maximum(self.leverage, other.leverage))

    def critical(self, z: float | Floats) -> float | Floats:
        """The multiple of a standard error that is as rare as the normal deviate z."""
        if not self.is_needed:
            return z
        from scipy.special import ndtr, stdtrit

        student = np.maximum(-stdtrit(self.df, ndtr(-np.minimum(z, _FARTHEST))), z)
        return student / np.sqrt(1 - self.leverage)

    def tail(self, statistic: float | Floats, rank: float = 1) -> Floats:
        """The p-value of a Wald statistic with so many degrees of freedom, by Hotelling's T²."""
        from scipy.special import chdtrc, fdtrc, ndtr

        if not self.is_needed:
            return 2 * ndtr(-np.sqrt(statistic)) if rank == 1 else chdtrc(rank, statistic)
        left = np.maximum(self.df - rank + 1, 1.0)
        return fdtrc(rank, left, statistic * (1 - self.leverage) * left / (self.df * rank))

    def discounted(self, statistic: float, rank: float = 1) -> float:
        """The chi-square that is as rare as this Wald statistic, to set against replicates."""
        if not self.is_needed:
            return statistic
        from scipy.special import chdtri

        return float(chdtri(rank, self.tail(statistic, rank)))


NO_CORRECTION = Correction()
