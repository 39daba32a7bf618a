"""The infinitesimal-jackknife variance of a product integral at every step, in O(n log n).

Give each unit the row z = (its influence on x, its weight in each risk set). Between a unit's
own moves, every step changes z by a linear map that all units share. So the sum of z'z over the
units follows that map, and needs a correction only when a unit moves. A unit's z is brought up
to date just then, through a tree of products of the maps: they can be singular, so no inverse
is taken. The tree's leaves are blocks of steps, which keeps it small.
"""

import numpy as np

from msengine_kernels.compiling import ZERO, Codes, Floats, Positions, helper, inlined, kernel
from msengine_kernels.product_integral.covariance import write_variances
from msengine_kernels.product_integral.estimate import (
    GAIN,
    JOINED,
    LEFT,
    LOSS,
    NOWHERE,
    CountingProcess,
    Increments,
)
from msengine_kernels.simd.lanes import prefetch

_LOOK_AHEAD = 8


@inlined
def _carry(
    rows: Floats,
    row: int,
    begin: int,
    end: int,
    process: CountingProcess,
    increments: Increments,
    amounts: Floats,
) -> None:
    """Take rows[row] through the steps begin to end - 1."""
    first_move = process.first_move
    kind = process.kind
    kinds = process.kinds
    slots = process.initial.size
    for step in range(begin, end):
        first = first_move[step]
        last = first_move[step + 1]
        for move in range(first, last):
            left = max(kinds[kind[move], LEFT], 0)
            excess = rows[row, left] - rows[row, slots + left] * increments.share[move]
            amounts[move - first] = excess * increments.hazard[move]
        for move in range(first, last):
            gain = kinds[kind[move], GAIN]
            loss = kinds[kind[move], LOSS]
            if gain != NOWHERE:
                rows[row, gain] += amounts[move - first]
            if loss != NOWHERE:
                rows[row, loss] -= amounts[move - first]


@inlined
def _multiply(rows: Floats, row: int, tree: Floats, node: int, spare: Floats) -> None:
    """Take rows[row] through a node: tree[node, b] holds the weights that make entry b."""
    for b in range(tree.shape[1]):
        entry = 0.0
        for a in range(tree.shape[2]):
            entry += rows[row, a] * tree[node, b, a]
        spare[b] = entry
    for b in range(tree.shape[1]):
        rows[row, b] = spare[b]


@helper
def _product_tree(
    process: CountingProcess, increments: Increments, block: int, leaves: int
) -> Floats:
    """Node leaves + i is the map of block i, and node k that of 2k followed by 2k + 1."""
    slots = process.initial.size
    width = slots + process.risk_sets
    tree = np.empty((2 * leaves, slots, width))
    basis = np.empty((1, width))
    amounts = np.empty(process.kinds.shape[0])
    spare = np.empty(slots)
    for node in range(2 * leaves - 1, 0, -1):
        for a in range(width):
            for b in range(width):
                basis[0, b] = 1.0 if a == b else 0.0
            if node >= leaves:
                begin = (node - leaves) * block
                _carry(basis, ZERO, begin, begin + block, process, increments, amounts)
            else:
                for child in range(2 * node, 2 * node + 2):
                    _multiply(basis, ZERO, tree, child, spare)
            for b in range(slots):
                tree[node, b, a] = basis[0, b]
    return tree


@inlined
def _cross_blocks(
    rows: Floats, row: int, low: int, high: int, tree: Floats, spare: Floats, later: Positions
) -> None:
    """Take rows[row] through the leaves low to high - 1, in order."""
    waiting = 0
    while low < high:
        if low & 1:
            _multiply(rows, row, tree, low, spare)
            low += 1
        if high & 1:
            later[waiting] = high - 1
            waiting += 1
        low = low >> 1
        high = high >> 1
    for i in range(waiting - 1, -1, -1):
        _multiply(rows, row, tree, later[i], spare)


@helper
def _next_steps(process: CountingProcess, unit: Codes, units: int) -> Codes:
    """For each member, the number of steps done at its unit's next move; 0 after its last."""
    upcoming = np.zeros(units, np.int32)
    out = np.empty(unit.size, np.int32)
    for step in range(process.first_move.size - 2, -1, -1):
        begin = process.first_member[process.first_move[step]]
        for member in range(process.first_member[process.first_move[step + 1]] - 1, begin - 1, -1):
            out[member] = upcoming[unit[member]]
            upcoming[unit[member]] = step + 1
    return out


@kernel
def jackknife_variances(
    process: CountingProcess,
    increments: Increments,
    report: Positions,
    gradient: Floats,
    unit: Codes,
    size: Floats,
    units: int,
    out: Floats,
) -> None:
    """The variances Σ_u (g' a_u)² of linear functions of x, where each move from h does

        r = (a_u[h] - y_u[h] x[h] / Y[h]) dA + d_u x[h] / Y[h],
        a_u[gain] += r,    a_u[loss] -= r.

    a_u, y_u : unit u's influence on x (slots,) and its weight in each risk set (risk_sets,). Side
        by side they are z = rows[u], and `squares` is the sum of z'z.
    d_u : the sum of `size` (members,) over the members of the move whose `unit` (members,) is u.
        Units are codes below `units`.
    dA, x / Y : `increments.hazard` and `increments.share` (moves,), from `integrate`.
    g : `gradient` (m or 1, curves, slots).
    out : (m, curves), after each of `report` (m,) steps.

    Source: docs/methods.md, "Uncertainty"; docs/internals.md, "One product integral".
    Twin: `jackknife` in tests/naive/curves.py.
    """
    first_move, kind, first_member, _, _, kinds, initial, risk_sets = process
    slots = initial.size
    width = slots + risk_sets
    block = 4 * width
    leaves = report[-1] // block
    tree = _product_tree(process, increments, block, leaves)
    next_step = _next_steps(process, unit, units)
    # A unit's last column counts the steps its row has been taken through; 0 before it moves.
    rows = np.zeros((units, width + 1))
    squares = np.zeros((width, width))
    amounts = np.empty(kinds.shape[0])
    spare = np.empty(width)
    later = np.empty(64, np.int64)
    done = 0
    for j in range(report.size):
        for step in range(done, report[j]):
            now = step + 1
            moves = range(first_move[step], first_move[step + 1])
            for _ in range(2):  # Carry the rows forward, transpose, and again.
                for a in range(width):
                    _carry(squares, a, step, now, process, increments, amounts)
                for a in range(width):
                    for b in range(a):
                        squares[a, b], squares[b, a] = squares[b, a], squares[a, b]
            for move in moves:
                k = kind[move]
                for member in range(first_member[move], first_member[move + 1]):
                    prefetch(rows, unit[min(member + _LOOK_AHEAD, unit.size - 1)])
                    row = ZERO + unit[member]  # With one type, the helpers compile once.
                    reached = int(rows[row, width])
                    if 0 < reached < now:  # It waits at the end of a block.
                        low = leaves + reached // block
                        high = leaves + now // block
                        _cross_blocks(rows, row, low, high, tree, spare, later)
                        _carry(rows, row, now - now % block, now, process, increments, amounts)
                    for a in range(width):
                        spare[a] = rows[row, a]
                    if kinds[k, GAIN] != NOWHERE:
                        rows[row, kinds[k, GAIN]] += size[member] * increments.share[move]
                    if kinds[k, LOSS] != NOWHERE:
                        rows[row, kinds[k, LOSS]] -= size[member] * increments.share[move]
                    if kinds[k, LEFT] != kinds[k, JOINED]:
                        if kinds[k, LEFT] != NOWHERE:
                            rows[row, slots + kinds[k, LEFT]] -= size[member]
                        if kinds[k, JOINED] != NOWHERE:
                            rows[row, slots + kinds[k, JOINED]] += size[member]
                    for a in range(width):
                        for b in range(width):
                            squares[a, b] += rows[row, a] * rows[row, b] - spare[a] * spare[b]
                    # Go on towards its next move while these steps are in the cache.
                    ahead = min(ZERO + next_step[member], (now + block - 1) // block * block)
                    _carry(rows, row, now, ahead, process, increments, amounts)
                    rows[row, width] = ahead
        done = report[j]
        write_variances(squares, gradient, j, out)
