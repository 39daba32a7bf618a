"""Aalen's additive hazards model: a least-squares fit in each risk set."""

import numpy as np

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, inlined, kernel
from msengine_kernels.direct.binomial import back_solve, factorise


@inlined
def _add_square(squares: Floats, x: Floats, row: int, weight: float) -> None:
    for j in range(x.shape[1]):
        for k in range(j + 1):
            squares[j, k] += weight * x[row, j] * x[row, k]


@kernel
def event_effects(
    x: Floats,
    weight: Floats,
    entry: Codes,
    exit: Codes,
    event: Bools,
    by_entry: Positions,
    out: Floats,
    solved: Bools,
) -> None:
    """Write (X'WX)^-1 w x to out[e] for each event e, with X the rows at risk at its time.

    x : (rows, p), ascending in `exit`; row i is at risk at times entry[i] to exit[i] - 1.
    by_entry : the rows in order of entry. solved : (times,) whether X had full rank.
    """
    p = x.shape[1]
    squares, factor, nothing = np.zeros((p, p)), np.empty((p, p)), np.zeros((p, p))
    row, gone, written = x.shape[0] - 1, x.shape[0] - 1, out.shape[0]
    for t in range(solved.size - 1, -1, -1):
        last = row
        while gone >= 0 and entry[by_entry[gone]] > t:
            _add_square(squares, x, by_entry[gone], -weight[by_entry[gone]])
            gone -= 1
        if gone == row:  # Nobody is left, so neither is any rounding.
            squares[:] = 0.0
        while row >= 0 and exit[row] > t:
            _add_square(squares, x, row, weight[row])
            row -= 1
        for j in range(p):
            for k in range(j + 1):
                factor[j, k] = squares[j, k]
        solved[t] = gone - row >= p and factorise(factor, nothing, 1e-9)
        for i in range(last, row, -1):
            if event[i]:
                written -= 1
                for j in range(p):
                    out[written, j] = weight[i] * x[i, j] * solved[t]
                if solved[t]:
                    back_solve(factor, out[written])
