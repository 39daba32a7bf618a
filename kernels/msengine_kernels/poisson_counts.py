"""Independent Poisson counts from 16 random bits each, for LANES streams side by side.

Each small count owns a whole number of the 65,536 values. The few values that are left over stand
for the rest of the distribution, and take a second draw. So the counts are exact.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from msengine_kernels.compiling import Positions, inlined
from msengine_kernels.lanes import LANES, item, row_pointer
from msengine_kernels.streams import next_words, uniform

QUARTERS = 4
_MEAN, _SMALL = 0.9, 7
_CHANCES = np.array([math.exp(-_MEAN) * _MEAN**k / math.factorial(k) for k in range(20)])
_OWNED = np.floor(2**16 * _CHANCES) * (np.arange(_CHANCES.size) < _SMALL)
_EDGES = np.cumsum(_OWNED[:_SMALL]).astype(int).tolist()
_REST = np.cumsum(2**16 * _CHANCES - _OWNED)[:-1] / (2**16 - _OWNED.sum())

_SIZE = QUARTERS * LANES
_SHORTS, _BYTES, _PLACES = (ir.VectorType(ir.IntType(bits), _SIZE) for bits in (16, 8, 32))


@intrinsic
def _first_draws(_: Any, states: Any, rows: Any, out: Any, tallies: Any) -> Any:
    """Fill out[:rows] with counts, or _SMALL for the rest, and advance the states.

    tallies : (2, LANES, QUARTERS), the sum and the largest for each quarter of the words.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def place(which: int, index: Any, size: int) -> Any:
            shape = types.none(signature.args[which], types.intp)
            return row_pointer(context, builder, shape, [values[which], index], size)

        number, home = cgutils.intp_t, place(0, cgutils.intp_t(0), LANES)
        state = cgutils.alloca_once_value(builder, builder.load(home, align=1))
        summed, largest = (cgutils.alloca_once_value(builder, _SHORTS(None)) for _ in range(2))
        by_row = _PLACES([QUARTERS * lane + k for k in range(QUARTERS) for lane in range(LANES)])
        with cgutils.for_range_slice(builder, number(0), values[1], number(QUARTERS)) as (row, _):
            advanced, words = next_words(builder, builder.load(state))
            builder.store(advanced, state)
            quarters, counts = builder.bitcast(words, _SHORTS), _SHORTS(None)
            for count, edge in enumerate(_EDGES, 1):
                reached = builder.icmp_unsigned(">=", quarters, _SHORTS([edge] * _SIZE))
                counts = builder.select(reached, _SHORTS([count] * _SIZE), counts)
            builder.store(builder.add(builder.load(summed), counts), summed)
            before = builder.load(largest)
            larger = builder.icmp_unsigned(">", counts, before)
            builder.store(builder.select(larger, counts, before), largest)
            small = builder.trunc(counts, _BYTES)
            builder.store(
                builder.shuffle_vector(small, small, by_row), place(2, row, _SIZE), align=1
            )
        builder.store(builder.load(state), home, align=1)
        for k, tally in enumerate((summed, largest)):
            builder.store(builder.load(tally), place(3, number(k), _SIZE), align=1)

    return types.none(states, types.intp, out, tallies), generate


@inlined
def poisson_counts(
    states: NDArray[np.uint64],
    rows: int,
    tallies: NDArray[np.int16],
    out: NDArray[np.int8],
    totals: Positions,
) -> None:
    """Fill out[:rows], (a multiple of QUARTERS, LANES), and each lane's total.

    tallies : (2, LANES, QUARTERS), room to work in.
    """
    _first_draws(states, rows, out, tallies)
    for lane in range(LANES):
        totals[lane] = 0
        for quarter in range(QUARTERS):
            totals[lane] += tallies[0, lane, quarter]
            if tallies[1, lane, quarter] < _SMALL:
                continue
            for row in range(quarter, rows, QUARTERS):
                if item(out, (row, lane)) == _SMALL:
                    states[lane], position = uniform(states[lane])
                    count = 0
                    for edge in _REST:
                        count += position > edge
                    out[row, lane] = count
                    totals[lane] += count - _SMALL
