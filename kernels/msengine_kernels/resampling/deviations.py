"""How far replicates lie from their estimate: the sums behind standard errors and bands."""

import numpy as np

from msengine_kernels.compiling import Floats, kernel


@kernel
def add_deviations(values: Floats, estimate: Floats, out: Floats) -> None:
    """Add the number, sum and sum of squares of the finite deviations to out, in row order.

    values : (replicates, k). estimate : (k,). out : (3, k).
    """
    count, first, second = out[0], out[1], out[2]
    for row in values:
        for j in range(estimate.size):
            usable = abs(row[j] - estimate[j]) < np.inf
            deviation = row[j] - estimate[j] if usable else 0.0
            count[j] += usable
            first[j] += deviation
            second[j] += deviation * deviation


@kernel
def largest_deviations(values: Floats, estimate: Floats, se: Floats, out: Floats) -> None:
    """Write each curve's largest |value - estimate| / se, among the times where that is known.

    values : (replicates, curves, times). out : (replicates, curves), missing without such a time.
    """
    t = np.empty(se.shape[1])
    # Doubles that are not negative have the order of their bits, and a largest integer vectorises.
    bits = t.view(np.int64)
    for r in range(values.shape[0]):
        for c in range(values.shape[1]):
            for j in range(t.size):
                ratio = abs(values[r, c, j] - estimate[c, j]) / se[c, j]
                t[j] = ratio if (se[c, j] > 0) & (ratio >= 0) else -1.0
            largest = -1
            for j in range(t.size):
                largest = max(largest, bits[j])
            out[r, c] = np.int64(largest).view(np.float64) if largest >= 0 else np.nan
