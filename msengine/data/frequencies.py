"""Summaries of rows that each stand for several, without repeating the rows."""

import numpy as np
from numpy.typing import ArrayLike

from msengine_kernels.compiling import Floats


def repeated_quantiles(
    values: ArrayLike,
    frequencies: ArrayLike | None,
    probabilities: ArrayLike,
    *,
    lower: bool = False,
) -> Floats:
    """The result of ``np.quantile`` on ``np.repeat(values, frequencies)``.

    Without frequencies each value counts once. With ``lower``, a quantile that falls between two
    values is the lower of them, as in NumPy's method of that name.
    """
    values = np.asarray(values, dtype=np.float64)
    probabilities = np.asarray(probabilities, dtype=np.float64)
    if frequencies is None:
        return np.asarray(np.quantile(values, probabilities, method="lower" if lower else "linear"))
    counts = np.asarray(frequencies, dtype=np.float64)
    counted = np.flatnonzero(counts > 0)
    if not counted.size:
        raise ValueError("A quantile needs at least one value with a positive frequency.")
    order = counted[np.argsort(values[counted])]
    ascending = values[order]
    copies_so_far = np.cumsum(counts[order])

    def copy_at(position: Floats) -> Floats:
        index = np.searchsorted(copies_so_far, position, side="right")
        return np.asarray(ascending[np.minimum(index, ascending.size - 1)])

    position = probabilities * max(copies_so_far[-1] - 1, 0)
    whole = np.floor(position)
    below = copy_at(whole)
    if lower:
        return below
    above = copy_at(whole + 1)
    share = position - whole
    # NumPy interpolates from the nearer end, and so must we to agree to the last digit.
    gap = above - below
    return np.where(share < 0.5, below + gap * share, above - gap * (1 - share))
