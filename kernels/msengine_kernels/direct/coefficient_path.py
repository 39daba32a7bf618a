"""A binomial regression at each of many times, by plain passes over the cells."""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, inlined, kernel
from msengine_kernels.direct.binomial import Cells, Newton, solve
from msengine_kernels.direct.cohort import Cohort, Tally, advance
from msengine_kernels.direct.links import Model

SOLVED, ONE_RESPONSE, NO_FOLLOW_UP, DIVERGED = range(4)


class Path(NamedTuple):
    updates: Positions  # (times,) how many updates have happened by each time
    carry_on: Bools  # (times,) start from the time before, not from what `beta` holds
    beta: Floats  # (times, p); a missing start means the mean response
    status: Codes  # (times,)
    factors: Floats  # (times, p, p) Cholesky factors of the Jacobians at the starts, or empty


@inlined
def obstacle(tally: Tally) -> int:
    if tally.counts[2] > 0:
        return NO_FOLLOW_UP
    return ONE_RESPONSE if min(tally.counts[0], tally.counts[1]) == 0 else SOLVED


@kernel
def solve_times(
    cells: Cells,
    cohort: Cohort,
    tally: Tally,
    model: Model,
    newton: Newton,
    path: Path,
    begin: int,
    end: int,
) -> int:
    """Solve at times begin to end - 1. Stops at a time that diverges and returns it, else `end`."""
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
        if path.status[j] == SOLVED and not solve(
            cells, tally.weights, model, newton, path.beta[j], primed
        ):
            path.status[j] = DIVERGED
            return j
    return end
