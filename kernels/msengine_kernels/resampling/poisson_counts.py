"""Independent Poisson counts from a random byte each, for a block of units and many streams.

Each count up to 4 owns a whole number of the 256 values, and at this mean those shares are within
0.4% of the Poisson chances. So many counts, picked at random, are then replaced by draws from
what the shares leave over, which makes the distribution exact.
"""

import math

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Floats, Positions, helper, inlined
from msengine_kernels.resampling.streams import fraction, random_bits, skipped, uniform

BITS = 10
BLOCK = 1 << BITS
SHARERS = 8  # streams, which take a byte each from the words that the first of them seeds
_TILE = 32  # units, which stay in the first-level cache; a block's tiles add up within a byte


def _poisson(mean: float, size: int) -> Floats:
    return np.array([math.exp(-mean) * mean**k / math.factorial(k) for k in range(size)])


_CHANCES = _poisson(0.9144, 21)
_OWNED = np.array([103, 94, 43, 13, 3] + [0] * 16)
_REPLACED = 1 / 253
_EDGES = tuple(np.cumsum(_OWNED[:4]).astype(np.uint8))
_REST = np.cumsum(_CHANCES - (1 - _REPLACED) * _OWNED / 256)[:-1] / _REPLACED
# A Poisson number of picks, with repeats, hits each unit independently.
_PICKS = np.cumsum(_poisson(-BLOCK * math.log1p(-_REPLACED), 32))


@inlined
def _quantile(cumulative: Floats, position: float) -> int:
    count = 0
    for k in range(cumulative.size):
        count += position > cumulative[k]  # A branch would be mispredicted.
    return count


@helper
def _first_counts(states: NDArray[np.uint64], out: NDArray[np.int8], totals: Positions) -> None:
    """The loops over a tile are flat and plain, so that they compile to vector instructions."""
    width = states.size
    groups = states.size // SHARERS
    seeds = np.empty(_TILE * groups, np.uint64)
    tallies = np.zeros(_TILE * width, np.uint8)
    for group in range(groups):
        states[SHARERS * group], seed = random_bits(states[SHARERS * group])
        for row in range(_TILE):
            seeds[row * groups + group] = skipped(seed, row)
    tiles = out.reshape(BLOCK // _TILE, tallies.size).view(np.uint8)
    for tile in range(BLOCK // _TILE):
        values = tiles[tile]
        words = values.view(np.uint64)
        for i in range(seeds.size):
            words[i] = random_bits(skipped(seeds[i], tile * _TILE))[1]
        for i in range(tallies.size):
            count = np.uint8(0)
            for edge in _EDGES:  # Comparisons that are counted vectorise.
                count = np.uint8(count + (values[i] >= edge))
            values[i] = count
            tallies[i] += count
    totals[:] = 0
    for row in range(_TILE):
        for lane in range(width):
            totals[lane] += tallies[row * width + lane]


@helper
def poisson_counts(states: NDArray[np.uint64], out: NDArray[np.int8], totals: Positions) -> None:
    """Fill out, (BLOCK, streams), and each stream's total. The streams come in SHARERS."""
    _first_counts(states, out, totals)
    for lane in range(states.size):
        state, position = uniform(states[lane])
        for _ in range(_quantile(_PICKS, position)):
            state, bits = random_bits(state)
            row = bits & np.uint64(BLOCK - 1)
            count = _quantile(_REST, fraction(bits))
            totals[lane] += count - out[row, lane]
            out[row, lane] = count
        states[lane] = state
