"""Steps toward the roots of LANES equations that share one Jacobian, with Anderson's mixing."""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Bools, Floats, helper, kernel
from msengine_kernels.simd.lanes import LANES

MEMORY = 5  # earlier steps that are mixed
_RIDGE = 1e-3  # keeps steps that are nearly alike from being mixed with huge shares
_CAUTION = 4  # times the estimate of the error that is left
# Of a lane's Jacobian against the shared one. A flatter one may be running off to infinity.
_LEAST_SLOPE = 0.1
_MOST_GROWTH = 10  # of a step against the last, past which a lane is given up
_START, _STEP, _SCORE = range(3)


class Search(NamedTuple):
    """Where the lanes stand, and how they got there."""

    shifts: Floats  # (parameters, LANES)
    per_limit: Floats  # (parameters,) 1 over the error that may be left
    active: Bools  # (LANES,)
    converged: Bools  # (LANES,)
    slowest: Floats  # (LANES,) the largest ratio of a step to the one before it
    last: Floats  # (LANES, 3, parameters) the last start, step and score
    changes: Floats  # (LANES, MEMORY, 3, parameters) of those, from pass to pass, in a ring


def new_search(start: Floats, limits: Floats, wanted: Bools, fastest: float) -> Search:
    """Steps are not trusted to shrink by a smaller ratio than `fastest`."""
    if start.shape != (limits.size, LANES) or wanted.shape != (LANES,):
        raise ValueError("The start, the limits and the lanes do not fit together.")
    return Search(
        shifts=np.array(start, dtype=np.float64, order="C"),
        per_limit=1 / np.where(limits > 0, limits, np.inf),
        active=wanted.copy(),
        converged=np.zeros(LANES, dtype=bool),
        slowest=np.full(LANES, fastest),
        last=np.zeros((LANES, 3, limits.size)),
        changes=np.empty((LANES, MEMORY, 3, limits.size)),
    )


@helper
def _size(values: Floats, per_limit: Floats) -> float:
    """The largest share of its limit, or missing if any value is."""
    largest = 0.0
    for j in range(values.size):
        share = abs(values[j] * per_limit[j])
        if math.isnan(share):
            return share
        largest = max(largest, share)
    return largest


@helper
def _write_shares(changes: Floats, score: Floats, count: int, system: Floats) -> None:
    """Leave the solution a of the normal equations in system[:count, MEMORY]."""
    for a in range(count):
        for b in range(MEMORY + 1):
            system[a, b] = 0.0
        for j in range(score.size):
            for b in range(count):
                system[a, b] += changes[a, _STEP, j] * changes[b, _SCORE, j]
            system[a, MEMORY] += changes[a, _STEP, j] * score[j]
        system[a, a] += _RIDGE * (abs(system[a, a]) if system[a, a] else 1.0)
    for pivot in range(count):  # Gauss-Jordan, where the ridge makes pivoting needless.
        for a in range(count):
            multiple = (system[a, pivot] - (a == pivot)) / system[pivot, pivot]
            for b in range(MEMORY + 1):
                system[a, b] -= multiple * system[pivot, b]


@kernel
def take_steps(search: Search, step: Floats, score: Floats, passes: int) -> None:
    """Move each active lane on from its shift x, where the score is U and the plain step s = J⁻¹U.

        x <- x + s - Σ_k a_k (Δx_k + Δs_k),    with Σ_k (Δs_m' ΔU_k) a_k = Δs_m' U for each m

    Δ : the changes between the last passes, in `search.changes`. s, U : (parameters, LANES).
    So a combines the steps' ends into the point whose own step is shortest, by the information.
    `passes` came before this one. A lane has converged, with a plain last step, once the error
    that is left is within its limits. Steps that shrink by a ratio r leave r / (1 - r) of the last.

    Source: Anderson (1965); docs/internals.md, "Replicates side by side".
    Twin: `mixed_step` in tests/naive/sweeps.py.
    """
    system = np.empty((MEMORY, MEMORY + 1))
    for lane in range(LANES):
        if not search.active[lane]:
            continue
        last = search.last[lane]
        change = search.changes[lane, (passes + MEMORY - 1) % MEMORY]
        size_before = _size(last[_STEP], search.per_limit)
        for j in range(len(step)):
            for part, value in enumerate((search.shifts[j, lane], step[j, lane], score[j, lane])):
                change[part, j] = value - last[part, j]
                last[part, j] = value
        size = _size(last[_STEP], search.per_limit)
        settled = size == 0.0
        if passes:
            search.slowest[lane] = max(search.slowest[lane], size / size_before)
            moved = _size(change[_START], search.per_limit)
            steep = _size(change[_STEP], search.per_limit) >= _LEAST_SLOPE * moved
            if not (steep and search.slowest[lane] < _MOST_GROWTH):
                search.active[lane] = False
                continue
            ratio = min(search.slowest[lane], 0.9)
            settled = size * _CAUTION * ratio / (1 - ratio) <= 1
        search.converged[lane] = settled
        search.active[lane] = not settled
        count = 0 if settled else min(passes, MEMORY)
        changes = search.changes[lane]
        _write_shares(changes, last[_SCORE], count, system)
        for j in range(len(step)):
            search.shifts[j, lane] += step[j, lane]
            for k in range(count):
                change_of_end = changes[k, _START, j] + changes[k, _STEP, j]
                search.shifts[j, lane] -= system[k, MEMORY] * change_of_end
