"""Sums over those who stay in a Fine-Gray risk set after a competing event, each in linear time.

Row j then has the weight K(t) / K(T_j), which factors into a part for the time and a part for the
row. A slot is a run of event times over which K is constant, for the rows that share a stratum and
a censoring stratum.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, Positions, helper, kernel
from msengine_kernels.simd.lanes import item


class CarriedRows(NamedTuple):
    """Time t of stratum s lies between the edges t + s and t + s + 1."""

    row: Codes  # (carried,)
    slot: Codes  # (carried,) the first after the row's competing event
    begin: Codes  # (slots,) an edge, as is `end`
    end: Codes
    first_time: Positions  # (strata + 1,)


class CarriedWeights(NamedTuple):
    """Row j has the weight share[j] level[s] in slot s, from its first for as long as `goes_on`."""

    share: Floats  # (carried,)
    level: Floats  # (slots,)
    goes_on: Floats  # (slots + 1,) 1 if a slot takes over the rows of the one before, and else 0


@helper
def _slot_sums(rows: CarriedRows, weights: CarriedWeights, values: Floats, out: Floats) -> None:
    """For each slot, the weighted sum of the values (carried,) of its rows."""
    for s in range(out.size):
        out[s] = 0.0
    for j in range(values.size):
        out[np.uint32(item(rows.slot, j))] += item(values, j) * item(weights.share, j)
    running = 0.0
    for s in range(out.size):
        running = running * item(weights.goes_on, s) + item(out, s)
        out[s] = running * item(weights.level, s)


@helper
def _slot_increments(rows: CarriedRows, increments: Floats) -> Floats:
    """For each slot, the sum of the increments at its times."""
    first_time = rows.first_time
    before = np.zeros(first_time[-1] + first_time.size)
    for stratum in range(first_time.size - 1):
        running = 0.0
        for t in range(first_time[stratum], first_time[stratum + 1]):
            running += item(increments, t)
            before[np.uint64(t + stratum + 1)] = running
    out = np.empty(rows.begin.size)
    for s in range(out.size):
        out[s] = item(before, item(rows.end, s)) - item(before, item(rows.begin, s))
    return out


@helper
def _from_here_on(weights: CarriedWeights, of_slots: Floats) -> None:
    """Replace each slot's value by the sum of level x value over it and those that take over."""
    running = 0.0
    for s in range(of_slots.size - 1, -1, -1):
        running = running * item(weights.goes_on, s + 1) + item(weights.level, s) * item(
            of_slots, s
        )
        of_slots[np.uint64(s)] = running


@kernel
def carried_sums(
    rows: CarriedRows, weights: CarriedWeights, risk: Floats, x: Floats, out: Floats
) -> None:
    """Add the carried rows' part of the sums over the risk sets.

        out[k, t] += Σ_j r_j x[k, j] K(t) / K(T_j), over the carried rows with T_j < t

    r : `risk` (all rows,). x : (p, all rows). out : (p, times).

    Source: Fine and Gray (1999); docs/internals.md, "Fine-Gray".
    Twin: `weights_at` in tests/naive/fine_gray.py.
    """
    first_time = rows.first_time
    values = np.empty(rows.row.size)
    sums = np.empty(rows.begin.size)
    changes = np.empty(first_time[-1] + first_time.size)
    for k in range(x.shape[0]):
        for j in range(values.size):
            values[j] = item(risk, item(rows.row, j)) * item(x, (k, item(rows.row, j)))
        _slot_sums(rows, weights, values, sums)
        for edge in range(changes.size):
            changes[edge] = 0.0
        for s in range(sums.size):
            changes[np.uint32(item(rows.begin, s))] -= item(sums, s)
            changes[np.uint32(item(rows.end, s))] += item(sums, s)
        for stratum in range(first_time.size - 1):
            running = 0.0
            for t in range(first_time[stratum + 1] - 1, first_time[stratum] - 1, -1):
                running += item(changes, t + stratum + 1)
                out[k, np.uint64(t)] += running


@kernel
def while_carried(
    rows: CarriedRows, weights: CarriedWeights, increments: Floats, out: Floats
) -> None:
    """Add the weighted sum of increments, such as the baseline's, while each row is carried.

        out[j] += Σ_{t > T_j} h_t K(t) / K(T_j)

    h : `increments` (times,). out : (all rows,).

    Source: docs/internals.md, "Fine-Gray".
    Twin: `weights_at` in tests/naive/fine_gray.py.
    """
    later = _slot_increments(rows, increments)
    _from_here_on(weights, later)
    for j in range(rows.row.size):
        total = item(weights.share, j) * item(later, item(rows.slot, j))
        out[np.uint32(item(rows.row, j))] += total


@kernel
def carried_slopes(
    rows: CarriedRows,
    weights: CarriedWeights,
    points: tuple[Codes, Codes],
    values: Floats,
    increments: Floats,
    out: Floats,
) -> None:
    """Add the derivatives in log K, at each point of its grid, of

        Σ_j Σ_{t > T_j} v_j h_t K(t) / K(T_j)

    points : where each carried row reads K(T_j), and where each slot reads K(t).
    v : `values` (carried,). h : `increments` (times,). out : (points,).

    Source: docs/internals.md, "Fine-Gray".
    Twin: `numerical_influence` in tests/naive/fine_gray.py.
    """
    row_point, slot_point = points
    sums = np.empty(rows.begin.size)
    _slot_sums(rows, weights, values, sums)
    of_slots = _slot_increments(rows, increments)
    for s in range(sums.size):
        out[np.uint32(item(slot_point, s))] += item(sums, s) * item(of_slots, s)
    _from_here_on(weights, of_slots)
    for j in range(values.size):
        total = item(weights.share, j) * item(of_slots, item(rows.slot, j))
        out[np.uint32(item(row_point, j))] -= item(values, j) * total
