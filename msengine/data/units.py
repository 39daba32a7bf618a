"""The independent units of a sample."""

from dataclasses import dataclass

import numpy as np

from msengine_kernels.compiling import Codes, Floats


@dataclass(frozen=True, eq=False)
class Units:
    """What was sampled independently: clusters, or else subjects."""

    of_subject: Codes
    count: int
    frequency: Floats | None  # how many identical units each stands for
    simple: bool  # no clusters and no sampling weights, as model-based variances assume

    def frequencies_of(self, subjects: Codes) -> Floats | None:
        """How often each of these subjects counts, or None if all count once."""
        return None if self.frequency is None else self.frequency[subjects]

    def headcount(self, subjects: Codes) -> int:
        """The number of these subjects, each counted as often as its frequency says."""
        if self.frequency is None:
            return subjects.size
        return int(self.frequency[subjects].sum())

    def covariance(self, influence: Floats) -> Floats:
        """From each unit's influence, (units, k)."""
        if self.frequency is not None:
            influence = influence / np.sqrt(np.maximum(self.frequency, 1))[:, None]
        return influence.T @ influence
