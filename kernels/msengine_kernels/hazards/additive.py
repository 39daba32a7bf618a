"""Aalen's additive hazards model: a least-squares fit in each risk set, and its derivatives.

At the event time t, S(t) = Σ w x x' over the rows at risk, and the cumulative coefficients jump by
b(t) = S(t)⁻¹ Σ w x dN(t). The derivative of b(t) in the log weight of a row at risk is
S(t)⁻¹ w x (dN(t) - x'b(t)). Where S(t) is not of full rank, the jump and its derivatives are 0.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, helper, inlined, kernel
from msengine_kernels.direct.binomial import back_solve, factorise
from msengine_kernels.simd.lanes import LANES, Lanes, add_to, load, spread, store, total

_SMALLEST_PIVOT = 1e-9  # relative to the largest diagonal entry of S


class AdditiveRows(NamedTuple):
    """Ascending in `exit`. Row i is at risk at the event times entry[i] to exit[i] - 1."""

    x: Floats  # (rows, p)
    weight: Floats
    entry: Codes
    exit: Codes
    event: Bools  # at the time exit - 1
    late: Positions  # the rows whose entry is not 0, in order of entry


@inlined
def _add_square(squares: Floats, x: Floats, row: int, weight: float) -> None:
    for j in range(x.shape[1]):
        for k in range(j + 1):
            squares[j, k] += weight * x[row, j] * x[row, k]


@inlined
def _step_back(
    rows: AdditiveRows, t: int, first: int, waiting: int, squares: Floats
) -> tuple[int, int]:
    """Take the lower triangle of S from the time t + 1 to t, and return the two counts anew.

    The rows from `first` on have been added, and those in late[waiting:] taken out again.
    """
    while waiting > 0 and rows.entry[rows.late[waiting - 1]] > t:
        waiting -= 1
        _add_square(squares, rows.x, rows.late[waiting], -rows.weight[rows.late[waiting]])
    if _number_at_risk(rows, first, waiting) == 0:  # Nobody is left, so neither is any rounding.
        for j in range(squares.shape[0]):
            for k in range(j + 1):
                squares[j, k] = 0.0
    while first > 0 and rows.exit[first - 1] > t:
        first -= 1
        _add_square(squares, rows.x, first, rows.weight[first])
    return first, waiting


@inlined
def _number_at_risk(rows: AdditiveRows, first: int, waiting: int) -> int:
    return (rows.exit.size - first) - (rows.late.size - waiting)


@helper
def _has_factor(squares: Floats, at_risk: int, factor: Floats, zeros: Floats) -> bool:
    """Whether S has full rank. If so, `factor` gets its lower Cholesky factor."""
    p = squares.shape[0]
    for j in range(p):
        for k in range(j + 1):
            factor[j, k] = squares[j, k]
    return at_risk >= p and factorise(factor, zeros, _SMALLEST_PIVOT)


@kernel
def event_effects(rows: AdditiveRows, out: Floats, solved: Bools) -> None:
    """Write what each event adds to the jump at its time to out (events, p), in the rows' order.

    out[e] = S(t)⁻¹ w x, for the row of event e and its time t. solved (times,) gets whether S(t)
    has full rank.

    Source: docs/methods.md, "Hazard models".
    Twin: `event_effects` in tests/naive/additive.py.
    """
    p = rows.x.shape[1]
    squares = np.zeros((p, p))
    factor = np.empty((p, p))
    zeros = np.zeros((p, p))
    first = rows.exit.size
    waiting = rows.late.size
    written = out.shape[0]
    for t in range(solved.size - 1, -1, -1):
        end = first
        first, waiting = _step_back(rows, t, first, waiting, squares)
        solved[t] = _has_factor(squares, _number_at_risk(rows, first, waiting), factor, zeros)
        for row in range(end - 1, first - 1, -1):
            if not rows.event[row]:
                continue
            written -= 1
            for j in range(p):
                out[written, j] = rows.weight[row] * rows.x[row, j] if solved[t] else 0.0
            if solved[t]:
                back_solve(factor, out[written])


@inlined
def _solve_lanes(factor: Floats, vectors: Floats, t: int) -> None:
    p = factor.shape[0]
    for j in range(p):
        rest = load(vectors, (t, j))
        for k in range(j):
            rest -= load(vectors, (t, k)) * factor[j, k]
        store(vectors, (t, j), rest * (1.0 / factor[j, j]))
    for j in range(p - 1, -1, -1):
        rest = load(vectors, (t, j))
        for k in range(j + 1, p):
            rest -= load(vectors, (t, k)) * factor[k, j]
        store(vectors, (t, j), rest * (1.0 / factor[j, j]))


@kernel
def solve_in_risk_sets(rows: AdditiveRows, vectors: Floats) -> None:
    """Multiply LANES vectors at each time, vectors (times, p, LANES), by S(t)⁻¹ in place.

    They become 0 where S(t) is not of full rank. The factors are made anew in each call, since
    keeping them would take p² numbers for each time.

    Source: docs/methods.md, "Errors of the additive model".
    Twin: `inverses` in tests/naive/additive.py.
    """
    p = rows.x.shape[1]
    squares = np.zeros((p, p))
    factor = np.empty((p, p))
    zeros = np.zeros((p, p))
    first = rows.exit.size
    waiting = rows.late.size
    for t in range(vectors.shape[0] - 1, -1, -1):
        first, waiting = _step_back(rows, t, first, waiting, squares)
        size = spread(0.0)
        for j in range(p):
            size += load(vectors, (t, j)) * load(vectors, (t, j))
        if total(size) == 0.0:  # As at all times after those of the outputs.
            continue
        if _has_factor(squares, _number_at_risk(rows, first, waiting), factor, zeros):
            _solve_lanes(factor, vectors, t)
        else:
            for j in range(p):
                store(vectors, (t, j), 0.0)


@inlined
def _quadratic_form(triangle: Floats, x: Floats, row: int) -> Lanes:
    """Σ triangle[j, k] x[j] x[k] over k ≤ j."""
    form = spread(0.0)
    for j in range(x.shape[1]):
        inner = spread(0.0)
        for k in range(j + 1):
            inner += load(triangle, (j, k)) * x[row, k]
        form += inner * x[row, j]
    return form


@kernel
def add_influence(
    rows: AdditiveRows, unit: Codes, jumps: Floats, solutions: Floats, out: Floats
) -> None:
    """Add each row's influence on LANES outputs Σ g(t)'b(t) to its unit's, out (units, LANES).

    With b = jumps (times, p) and h = S⁻¹g = solutions (times, p, LANES), a row's influence is
    w (x'h(t) at its event - x'(M(exit) - M(entry))x), where M(t) = Σ h(u) b(u)' over u < t. So a
    row costs one quadratic form, or two if it enters late, whatever the number of jumps.

    Source: docs/methods.md, "Errors of the additive model".
    Twin: `jump_influence` in tests/naive/additive.py.
    """
    p = rows.x.shape[1]
    running = np.zeros((p, p, LANES))  # M, with its upper triangle added to the lower
    row = 0
    entered = 0
    for t in range(jumps.shape[0]):
        while entered < rows.late.size and rows.entry[rows.late[entered]] <= t:
            late = rows.late[entered]
            add_to(out, unit[late], _quadratic_form(running, rows.x, late) * rows.weight[late])
            entered += 1
        for j in range(p):
            solution = load(solutions, (t, j))
            for k in range(j):
                both = solution * jumps[t, k] + load(solutions, (t, k)) * jumps[t, j]
                add_to(running, (j, k), both)
            add_to(running, (j, j), solution * jumps[t, j])
        while row < rows.exit.size and rows.exit[row] <= t + 1:
            residual = -_quadratic_form(running, rows.x, row)
            if rows.event[row]:
                for j in range(p):
                    residual += load(solutions, (t, j)) * rows.x[row, j]
            add_to(out, unit[row], residual * rows.weight[row])
            row += 1


@inlined
def _add_lane_squares(squares: Floats, x: Floats, row: int, weights: Lanes) -> None:
    for j in range(x.shape[1]):
        weighted = weights * x[row, j]
        for k in range(j + 1):
            add_to(squares, (j, k), weighted * x[row, k])


@kernel
def residual_sums(
    rows: AdditiveRows, unit: Codes, jumps: Floats, multipliers: NDArray[Any], out: Floats
) -> None:
    """Write the rows' residuals, summed under LANES sets of multipliers, to out (times, p, LANES).

    out[t] = Σ m w x dN(t) - (Σ m w x x') b(t) over the rows at risk, where b = jumps (times, p)
    and m is the row's unit's value in multipliers (units, LANES). S(t)⁻¹ out[t] is then the
    derivative of b(t) along the multipliers.

    Source: docs/methods.md, "Errors of the additive model".
    Twin: `jump_influence` in tests/naive/additive.py.
    """
    p = rows.x.shape[1]
    squares = np.zeros((p, p, LANES))  # the lower triangle of Σ m w x x'
    first = rows.exit.size
    waiting = rows.late.size
    for t in range(jumps.shape[0] - 1, -1, -1):
        while waiting > 0 and rows.entry[rows.late[waiting - 1]] > t:
            waiting -= 1
            late = rows.late[waiting]
            weights = load(multipliers, unit[late]) * -rows.weight[late]
            _add_lane_squares(squares, rows.x, late, weights)
        nobody_left = _number_at_risk(rows, first, waiting) == 0
        for j in range(p):
            store(out, (t, j), 0.0)
            if nobody_left:
                for k in range(j + 1):
                    store(squares, (j, k), 0.0)
        while first > 0 and rows.exit[first - 1] > t:
            first -= 1
            weights = load(multipliers, unit[first]) * rows.weight[first]
            _add_lane_squares(squares, rows.x, first, weights)
            if rows.event[first]:
                for j in range(p):
                    add_to(out, (t, j), weights * rows.x[first, j])
        for j in range(p):
            expected = spread(0.0)
            for k in range(p):
                expected += load(squares, (max(j, k), min(j, k))) * jumps[t, k]
            add_to(out, (t, j), -expected)
