"""Sums over the risk sets of each life's expected survival, or of its inverse, at many times.

Within a cell of the table a life's term is exp(level + λ (t - c)), a power series in t - c. Times
are grouped into blocks around centres c, so narrow that LANES terms give every digit. A life then
costs one vector for each cell and block that it meets, however many times lie within them.
"""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, Positions, inlined, kernel
from msengine_kernels.population.lives import Lives, RateCells, next_cell
from msengine_kernels.simd.lane_math import exp
from msengine_kernels.simd.lanes import (
    LANES,
    Lanes,
    add_to,
    if_less,
    item,
    load,
    spread,
    store,
    total,
)

# Of a rate times a block's radius. The first omitted term, 0.7^16 / 16!, is below 2e-16.
WIDEST_SWING = 0.7
_DEGREES = np.arange(LANES, dtype=np.float64)
_BITS_OF_DEGREES = np.array([np.arange(LANES) >> bit & 1 for bit in range(4)], dtype=np.float64)
_INVERSE_FACTORIALS = np.array([1 / math.factorial(degree) for degree in range(LANES)])


class Knots(NamedTuple):
    """The times at which sums are wanted, among which all spells start and stop."""

    times: Floats  # (knots,) ascending
    block: Codes  # (knots,)
    first_of_block: Positions  # (blocks + 1,)
    centres: Floats  # (blocks,)
    radius: float  # No knot is further from the centre of its block.
    buckets_per_time: float  # A time t falls into bucket int((t - times[0]) * buckets_per_time).
    first_of_bucket: Positions  # (buckets + 1,)


class Spells(NamedTuple):
    """Lives that are at risk at the knots k with entry < k <= exit."""

    lives: Lives
    entry: Positions
    exit: Positions
    at_entry: Floats  # the cumulative rate Λ


class _Pieces(NamedTuple):
    """Room for the parts of one spell, each within a cell and a block."""

    end: Positions  # one past its last knot. It begins where the one before it ends.
    level: Floats  # Λ, carried along its cell's rate to the centre of its block
    swing: Floats  # that rate times the radius


class Contributions(NamedTuple):
    """The terms of `add_influences`."""

    before: Floats  # (knots,) a
    at: Floats  # (knots,) b
    opening: Floats  # (spells,) o
    at_exit: Floats  # (spells,) d
    after_exit: Floats  # (spells,) x


@inlined
def _powers(x: float) -> Lanes:
    """1, x, x², ..."""
    powers = spread(1.0)
    for bit in range(4):
        powers = powers * if_less(load(_BITS_OF_DEGREES, (bit, 0)), 0.5, 1.0, x)
        x = x * x
    return powers


@inlined
def _series_at(knots: Knots, knot: int) -> Lanes:
    distance = (knots.times[knot] - knots.centres[knots.block[knot]]) / knots.radius
    return _powers(distance) * load(_INVERSE_FACTORIALS, 0)


@inlined
def _knots_up_to(knots: Knots, time: float) -> int:
    """For a time from the first knot on, and before the last."""
    bucket = int((time - knots.times[0]) * knots.buckets_per_time)
    low = item(knots.first_of_bucket, bucket)
    # A bucket seldom has two knots. Its first is passed without a branch, which would be a guess.
    low += item(knots.times, low) <= time
    if item(knots.times, low) > time:
        return low
    high = knots.first_of_bucket[bucket + 1]
    while low < high:
        middle = (low + high) >> 1
        if knots.times[middle] <= time:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _cut(
    table: RateCells, knots: Knots, spells: Spells, life: int, sign: float, pieces: _Pieces
) -> int:
    """Fill in the pieces of a spell and count them. Unless `sign` is 0, levels are exp(sign Λ)."""
    lives = spells.lives
    start = lives.start[life]
    age_band = int(lives.age_band[life])
    period_band = int(lives.period_band[life])
    knot = spells.entry[life] + 1
    end = spells.exit[life] + 1
    block = int(knots.block[knot])
    factor = sign if sign else 1.0
    cumulative = spells.at_entry[life]
    elapsed = 0.0
    count = 0
    while knot < end:
        rate, leaves, age_band, period_band = next_cell(table, lives, life, age_band, period_band)
        reach = end if start + leaves >= lives.stop[life] else _knots_up_to(knots, start + leaves)
        while knot < reach:
            knot = min(reach, item(knots.first_of_block, block + 1))
            ahead = item(knots.centres, block) - start - elapsed
            pieces.end[count] = knot
            pieces.level[count] = factor * (cumulative + rate * ahead)
            pieces.swing[count] = factor * rate * knots.radius
            count += 1
            block += knot == item(knots.first_of_block, block + 1)
        cumulative += rate * (leaves - elapsed)
        elapsed = leaves
    if sign:
        for first in range(0, count, LANES):
            store(pieces.level, first, exp(load(pieces.level, first)))
    return count


@inlined
def _series_of(pieces: _Pieces, piece: int, sign: float) -> Lanes:
    """The derivatives of a piece's term at the centre of its block, in units of the radius."""
    level = pieces.level[piece]
    swing = pieces.swing[piece]
    if sign:
        return _powers(swing) * level
    degrees = load(_DEGREES, 0)
    return if_less(degrees, 0.5, level, if_less(degrees, 1.5, swing, 0.0))


@kernel
def risk_sums(
    table: RateCells,
    knots: Knots,
    spells: Spells,
    sign: float,
    weights: Floats,
    gains: Floats,
    out: Floats,
) -> None:
    """Write Y_r(t_k) = Σ_i w_ir exp(sign Λ_i(t_k)), over the spells at risk at t_k, to out[r, k].

    If `sign` is 0, the terms are w_ir Λ_i(t_k).
    w : weights (spells, sets). gains : zeros (knots, sets, LANES). out : (sets, knots).

    Source: docs/internals.md, "Sums of expected survival".
    Twin: `risk_sums` in tests/naive/population.py.
    """
    sets = weights.shape[1]
    most = table.age_ends.size + table.period_ends.size + knots.centres.size + LANES
    pieces = _Pieces(np.zeros(most, np.int64), np.zeros(most), np.zeros(most))
    # The series is built up from its gains, going back in time. Risk sets mostly grow that way, so
    # the small ones at the end do not inherit the rounding of the large.
    for life in range(len(weights)):
        first = spells.entry[life] + 1
        for piece in range(_cut(table, knots, spells, life, sign, pieces)):
            series = _series_of(pieces, piece, sign)
            end = pieces.end[piece]
            # A piece that opens its block has nothing to undo. This is a factor, and not a branch.
            undo = -1.0 * (item(knots.block, first - 1) == item(knots.block, first))
            for column in range(sets):
                weighted = series * weights[life, column]
                add_to(gains, (end - 1, column, 0), weighted)
                add_to(gains, (first - 1, column, 0), weighted * undo)
            first = end
    for knot in range(knots.times.size - 1, -1, -1):
        series = _series_at(knots, knot)
        goes_on = knot + 1 < knots.first_of_block[knots.block[knot] + 1]
        for column in range(sets):
            if goes_on:
                add_to(gains, (knot, column, 0), load(gains, (knot + 1, column, 0)))
            out[column, knot] = total(load(gains, (knot, column, 0)) * series)


@kernel
def add_influences(
    table: RateCells,
    knots: Knots,
    spells: Spells,
    sign: float,
    terms: Contributions,
    weight: Floats,
    unit: Codes,
    report: Positions,
    out: Floats,
) -> None:
    """Add each spell's part in an estimate at the knots j = report[m] to out[unit, m]:

        w_i (Σ_{k<j} a_k y_ik + b_j y_ij + o_i [entry < j] + d_i [exit <= j] + x_i [exit < j])

    y_ik is the spell's term of `risk_sums` at t_k, or 0 if it is not at risk. `report` ascends.

    Source: docs/internals.md, "Sums of expected survival".
    Twin: `influences` in tests/naive/population.py.
    """
    most = table.age_ends.size + table.period_ends.size + knots.centres.size + LANES
    pieces = _Pieces(np.zeros(most, np.int64), np.zeros(most), np.zeros(most))
    # Row knot + block holds the sum of a_k times the series over the block's earlier knots.
    earlier = np.zeros((knots.times.size + knots.centres.size, LANES))
    for knot in range(knots.times.size):
        row = knot + knots.block[knot]
        gain = _series_at(knots, knot) * terms.before[knot]
        store(earlier, (row + 1, 0), load(earlier, (row, 0)) + gain)
    reported = np.empty((report.size, LANES))
    for column in range(report.size):
        knot = report[column]
        own = _series_at(knots, knot) * terms.at[knot]
        store(reported, (column, 0), load(earlier, (knot + knots.block[knot], 0)) + own)

    for life in range(weight.size):
        first = spells.entry[life] + 1
        column = 0
        while column < report.size and report[column] < first:
            column += 1
        so_far = terms.opening[life]
        for piece in range(_cut(table, knots, spells, life, sign, pieces)):
            series = _series_of(pieces, piece, sign)
            block = knots.block[first]
            base = load(earlier, (first + block, 0))
            first = pieces.end[piece]
            while column < report.size and report[column] < first:
                value = so_far + total(series * (load(reported, (column, 0)) - base))
                if report[column] == spells.exit[life]:
                    value += terms.at_exit[life]
                out[unit[life], column] += weight[life] * value
                column += 1
            so_far += total(series * (load(earlier, (first + block, 0)) - base))
        so_far += terms.at_exit[life] + terms.after_exit[life]
        for later in range(column, report.size):
            out[unit[life], later] += weight[life] * so_far
