"""A binomial regression at each of many times, by plain passes over the cells."""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, inlined, kernel
from msengine_kernels.direct.binomial import Cells, Newton, find_root
from msengine_kernels.direct.cohort import Cohort, Tally, advance
from msengine_kernels.direct.links import BinomialModel

SOLVED, ONE_RESPONSE, NO_FOLLOW_UP, DIVERGED = range(4)


class CoefficientPath(NamedTuple):
    """The times of a regression, and the solution at each."""

    updates: Positions  # (times,) how many updates have happened by each time
    carry_on: Bools  # (times,) start from the time before, not from what `beta` holds
    beta: Floats  # (times, p); a missing start means the mean response
    status: Codes  # (times,)
    factors: Floats  # (times, p, p) Cholesky factors of the Jacobians at the starts, or empty


@inlined
def obstacle(tally: Tally) -> int:
    """Why the cohort as it stands has no solution, or SOLVED if nothing is in the way."""
    if tally.counts[2] > 0:
        return NO_FOLLOW_UP
    return ONE_RESPONSE if min(tally.counts[0], tally.counts[1]) == 0 else SOLVED


@kernel
def solve_times(
    cells: Cells,
    cohort: Cohort,
    tally: Tally,
    model: BinomialModel,
    newton: Newton,
    path: CoefficientPath,
    begin: int,
    end: int,
) -> int:
    """Solve the estimating equation at the times t = begin, ..., end - 1.

        Σ_c Σ_y w_yc(t) u_c(y; β(t)) x_c = 0

    w(t) : `tally.weights` (2, chunks, LANES), from `advance` after path.updates[t] updates.
    u : as in `score_terms`. x : `cells.x` (chunks, p, LANES). β : `path.beta` (times, p).
    Stops at a time that diverges and returns it, else returns `end`.

    Source: Azarang, Scheike and de Uña-Álvarez (2017), section 2;
    docs/internals.md, "The coefficient path".
    Twin: `solve` in tests/naive/binomial.py.
    """
    for j in range(begin, end):
        advance(cohort, tally, path.updates[j])
        path.status[j] = obstacle(tally)
        for k in range(path.beta.shape[1]):
            if path.status[j] != SOLVED:
                path.beta[j, k] = np.nan
            elif path.carry_on[j]:
                path.beta[j, k] = path.beta[j - 1, k]
            for i in range(path.factors.shape[2]):
                newton.factor[k, i] = path.factors[j, k, i]
        primed = path.factors.size > 0
        if path.status[j] != SOLVED:
            continue
        if not find_root(cells, tally.weights, model, newton, path.beta[j], primed):
            path.status[j] = DIVERGED
            return j
    return end
