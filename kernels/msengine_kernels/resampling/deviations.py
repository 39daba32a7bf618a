"""How far replicates lie from their estimate: the sums behind standard errors and bands."""

import numpy as np

from msengine_kernels.compiling import Floats, kernel


@kernel
def add_deviations(values: Floats, estimate: Floats, out: Floats) -> None:
    """Add up the finite deviations d of the replicates r, in their order.

        out[:, j] += Σ_r (1, d_rj, d_rj²),    d_rj = values[r, j] - estimate[j]

    values : (replicates, k). estimate : (k,). out : (3, k).

    Source: docs/methods.md, "Uncertainty".
    Test: `test_deviations_leave_out_what_is_unknown`.
    """
    count = out[0]
    first = out[1]
    second = out[2]
    for row in values:
        for j in range(estimate.size):
            usable = abs(row[j] - estimate[j]) < np.inf
            deviation = row[j] - estimate[j] if usable else 0.0
            count[j] += usable  # Without a branch, the loop vectorises.
            first[j] += deviation
            second[j] += deviation * deviation


@kernel
def largest_deviations(values: Floats, estimate: Floats, se: Floats, out: Floats) -> None:
    """The statistic behind a band, for each replicate r and curve c.

        out[r, c] = max_t |values[r, c, t] - estimate[c, t]| / se[c, t]

    values : (replicates, curves, times). estimate, se : (curves, times).
    out : (replicates, curves). Only times with a known ratio count; without any, it is missing.

    Source: docs/methods.md, "Uncertainty".
    Test: `test_deviations_leave_out_what_is_unknown`.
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
