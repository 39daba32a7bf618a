"""Coefficients that do not vary with time, as curves of one point for the bootstrap to fill."""

import numpy as np

from msengine.results.corrections import Correction
from msengine.results.curves import Curves
from msengine_kernels.compiling import Bools, Floats


def coefficient_curves(
    estimate: Floats, known: Bools | bool = True, correction: Correction | None = None
) -> Curves:
    """A curve for each coefficient, missing where it is not `known`."""
    values = np.where(known, estimate, np.nan)[:, None]
    return Curves([{}] * estimate.size, np.full(1, np.nan), values, null=0.0, correction=correction)
