"""A multinomial logistic model at LANES sets of coefficients, one for each bootstrap replicate.

Level 0 has the log odds 0, and level k > 0 has x'β_k. The chance of level k is p_k.
"""

import numpy as np

from msengine_kernels.compiling import Codes, Floats, inlined, kernel
from msengine_kernels.simd.lane_math import exp
from msengine_kernels.simd.lanes import LANES, item, load, spread, store
from msengine_kernels.simd.thin_products import BLOCK_ROWS, BlockedDesign, add_transposed, multiply


@inlined
def _chances(design: BlockedDesign, block: int, coefficients: Floats, out: Floats) -> None:
    """out[k, i] = p_k, for the block's rows i."""
    for level in range(1, len(out)):
        multiply(design, block, coefficients[level - 1], out[level])
    for i in range(item(design.first_row, block + 1) - item(design.first_row, block)):
        summed = spread(1.0)
        for level in range(1, len(out)):
            odds = exp(load(out, (level, i)))
            store(out, (level, i), odds)
            summed += odds
        first = 1.0 / summed
        store(out, (0, i), first)
        for level in range(1, len(out)):
            store(out, (level, i), load(out, (level, i)) * first)


@kernel
def treatment_scores(
    design: BlockedDesign, coefficients: Floats, arm: Codes, weight: Floats, out: Floats
) -> None:
    """Add the scores of the replicates.

        out[k - 1] += Σ_i w_i x_i (1(a_i = k) - p_k(x_i))

    β : `coefficients` (levels - 1, columns, LANES), as is out. a : `arm` (rows,).
    w : `weight` (rows, LANES).

    Source: docs/methods.md, "Adjusted comparisons".
    Twin: `chances` in tests/naive/weighting.py.
    """
    chances = np.empty((len(coefficients) + 1, BLOCK_ROWS, LANES))
    for block in range(design.first_row.size - 1):
        first = design.first_row[block]
        _chances(design, block, coefficients, chances)
        for level in range(1, len(chances)):
            for i in range(design.first_row[block + 1] - first):
                residual = np.float64(item(arm, first + i) == level) - load(chances, (level, i))
                store(chances, (level, i), residual * load(weight, first + i))
            add_transposed(design, block, chances[level], out[level - 1])


@kernel
def treatment_weights(
    design: BlockedDesign, coefficients: Floats, arm: Codes, eligible: Floats, out: Floats
) -> None:
    """The weights of the replicates.

        out[i] = Σ_k e_ki p_k(x_i) / p_a(x_i),    with a = arm[i]

    e : `eligible` (levels, rows), 1 or 0. out : (rows, LANES).

    Source: docs/methods.md, "Adjusted comparisons".
    Twin: `chances` in tests/naive/weighting.py.
    """
    chances = np.empty((len(coefficients) + 1, BLOCK_ROWS, LANES))
    for block in range(design.first_row.size - 1):
        first = design.first_row[block]
        _chances(design, block, coefficients, chances)
        for i in range(design.first_row[block + 1] - first):
            tilt = spread(0.0)
            for level in range(len(chances)):
                tilt += load(chances, (level, i)) * item(eligible, (level, first + i))
            store(out, first + i, tilt / load(chances, (item(arm, first + i), i)))
