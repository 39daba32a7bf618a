"""The units' influence on weighted sums of a Breslow baseline's jumps."""

import numpy as np

from msengine_kernels.compiling import Codes, Floats, Positions, kernel


@kernel
def add_jump_influence(
    first_term: Positions,
    unit: Codes,
    value: Floats,
    jump_per_risk: Floats,
    gradient: Floats,
    out: Floats,
) -> None:
    """Add to out (units, k) the influence on Σ_t g(t) jump(t), for the gradient g (times, k).

        out[unit] += value g(t)                         for the terms of column 2t
        out[unit] += value Σ_(u<=t) g(u) jump(u) / S(u)   for those of column 2t + 1

    first_term : (2 times + 1,) where each column's terms begin, for the times of one stratum.

    Source: docs/methods.md, "Errors of predictions".
    Twin: `jump_influence` in tests/naive/standardising.py.
    """
    running = np.zeros(out.shape[1])
    for time in range(gradient.shape[0]):
        own = gradient[time]
        for k in range(running.size):
            running[k] += own[k] * jump_per_risk[time]
        for term in range(first_term[2 * time], first_term[2 * time + 2]):
            factors = own if term < first_term[2 * time + 1] else running
            row = out[unit[term]]
            size = value[term]
            for k in range(row.size):
                row[k] += size * factors[k]
