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

    def covariance(self, influence: Floats) -> Floats:
        """From each unit's influence, (units, k)."""
        if self.frequency is not None:
            influence = influence / np.sqrt(np.maximum(self.frequency, 1))[:, None]
        return influence.T @ influence
