"""Sums over risk sets in which a row's weight at time t is proportional to exp(r A(t)).

Those are the inverse chances of being uncensored under a Cox model. They do not factor into a part
for the row and a part for the time. But within a block of times, exp(r A) is to rounding its
polynomial interpolant in A at LANES Chebyshev nodes a_k, which is a sum of such products:

    exp(r A) = Σ_k exp(r a_k) L_k(A),    with L_k the Lagrange polynomials.
"""

from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, Positions, inlined, kernel
from msengine_kernels.simd.lane_math import exp
from msengine_kernels.simd.lanes import LANES, Lanes, add_to, item, load, spread, store, total

# Of r A within a block. The interpolant's relative error is then below 2e-14.
MOST_GROWTH = 3.0

_ANGLES = (np.arange(LANES) + 0.5) * np.pi / LANES
_NODES = np.cos(_ANGLES)
_BARYCENTRIC = (-1.0) ** np.arange(LANES) * np.sin(_ANGLES)


class RowEnds(NamedTuple):
    """The exit of each row, and its entry if that is late. They ascend in `position`."""

    position: Positions  # the number of times before it
    subject: Codes
    weight: Floats  # its row's, and negative for an entry
    entry: Positions  # the position of its row's entry


class Growth(NamedTuple):
    rate: Floats  # (ends,) r of each end's subject
    level: Floats  # (times,) A, ascending
    first_time: Positions  # (blocks + 1,)
    first_end: Positions  # (blocks,) the first whose position is past the block's first time


@inlined
def _span(growth: Growth, block: int) -> tuple[float, float]:
    """The middle of A in a block, and half its range."""
    low = growth.level[growth.first_time[block]]
    high = growth.level[growth.first_time[block + 1] - 1]
    return (low + high) / 2, (high - low) / 2


@inlined
def _lagrange(level: float, middle: float, half: float) -> Lanes:
    """L_k, by the barycentric formula. The tiny term counts only on a node itself."""
    place = (level - middle) / half if half > 0.0 else 0.0
    terms = load(_BARYCENTRIC, 0) / ((place - load(_NODES, 0)) + 1e-200)
    return terms * (1.0 / total(terms))


@kernel
def sums_by_time(ends: RowEnds, growth: Growth, factor: Floats, out: Floats) -> None:
    """The weighted sizes of the risk sets, in O(blocks x rows + times).

        out[t] = Σ_i f_i w_i exp(r_i A_t) 1(entry_i <= t < exit_i), over the rows i

    f, w, r : `factor`, `ends.weight` and `growth.rate` (ends,). A : `growth.level` (times,).

    Source: docs/methods.md and docs/internals.md, "Adjusted comparisons".
    Twin: `growing_weights` in tests/naive/weighting.py.
    """
    for block in range(growth.first_end.size):
        middle, half = _span(growth, block)
        nodes = load(_NODES, 0) * half + middle
        stop = growth.first_time[block + 1]
        at_nodes = spread(0.0)
        end = ends.position.size - 1
        for time in range(stop - 1, growth.first_time[block] - 1, -1):
            while end >= 0 and item(ends.position, end) > time:
                if item(ends.entry, end) < stop:
                    signed = item(ends.weight, end) * item(factor, end)
                    at_nodes += exp(nodes * item(growth.rate, end)) * signed
                end -= 1
            out[time] = total(at_nodes * _lagrange(item(growth.level, time), middle, half))


@kernel
def sums_by_subject(ends: RowEnds, growth: Growth, values: Floats, out: Floats) -> None:
    """The transpose of `sums_by_time`, for LANES functions of time.

        out[subject of row i] += Σ_t g_t w_i exp(r_i A_t) 1(entry_i <= t < exit_i)

    g : `values` (times, LANES). out : (subjects, LANES).
    Row k of `so_far` holds the sum of g_t L_k(A_t) over the block's earlier times.

    Source: docs/internals.md, "Adjusted comparisons".
    Twin: `growing_weights` in tests/naive/weighting.py.
    """
    so_far = np.empty((LANES, LANES))
    factors = np.empty(LANES)
    for block in range(growth.first_end.size):
        middle, half = _span(growth, block)
        nodes = load(_NODES, 0) * half + middle
        time = growth.first_time[block]
        stop = growth.first_time[block + 1]
        for k in range(LANES):
            store(so_far, k, spread(0.0))
        for end in range(growth.first_end[block], ends.position.size):
            if item(ends.entry, end) >= stop:
                continue
            while time < min(item(ends.position, end), stop):
                store(factors, 0, _lagrange(item(growth.level, time), middle, half))
                for k in range(LANES):
                    add_to(so_far, k, load(values, time) * item(factors, k))
                time += 1
            store(factors, 0, exp(nodes * item(growth.rate, end)) * item(ends.weight, end))
            summed = spread(0.0)
            for k in range(LANES):
                summed += load(so_far, k) * item(factors, k)
            add_to(out, item(ends.subject, end), summed)
