"""Bootstrap draws: one byte per unit and replicate, LANES replicates side by side."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Codes, Floats, Positions, kernel
from msengine_kernels.lanes import LANES, add_to, item, load
from msengine_kernels.streams import binomial, open_stream, random_bits, uniform

_BITS = 10
BLOCK = 1 << _BITS  # A block of counts stays in the first-level cache.
_PER_WORD = 64 // _BITS


class Streams(NamedTuple):
    """Where LANES replicates have got to."""

    state: NDArray[np.uint64]
    remaining: Positions  # draws


@kernel
def open_streams(key: np.uint64, first: int, n: int, out: Streams) -> None:
    """Lane k is replicate first + k, of n units."""
    for lane in range(LANES):
        out.state[lane], out.remaining[lane] = open_stream(key, first + lane), n


@kernel
def draw_counts(streams: Streams, n: int, out: NDArray[np.int8]) -> None:
    """Write how often each of the next units comes up, when n units are left to share the draws.

    out : (n, LANES), or whole blocks that leave at least one more. Binomials share the draws
    among blocks of units, so the counts are exactly multinomial and no draw misses the cache.
    """
    states, remaining = streams
    flat = out.reshape(out.size)
    start = 0
    while start < out.shape[0]:
        last = n - start < 2 * BLOCK
        size = n - start if last else BLOCK
        block = flat[start * LANES : (start + size) * LANES]
        for i in range(block.size):
            block[i] = 0
        for lane in range(LANES):
            state, wanted = states[lane], remaining[lane]
            if not last:
                state, wanted = binomial(state, wanted, BLOCK / (n - start))
            remaining[lane] -= wanted
            words = 0 if last else wanted // _PER_WORD
            for _ in range(words):
                state, bits = random_bits(state)
                for part in range(_PER_WORD):
                    unit = (bits >> np.uint64(_BITS * part)) & np.uint64(BLOCK - 1)
                    block[unit * np.uint64(LANES) + np.uint64(lane)] += 1
            for _ in range(wanted - words * _PER_WORD):
                state, position = uniform(state)
                block[int(position * size) * LANES + lane] += 1
            states[lane] = state
        start += size


@kernel
def draw_signs(streams: Streams, n: int, out: NDArray[np.int8]) -> None:
    """As `draw_counts`, but independent signs, -1 or +1."""
    states, words = streams.state, np.empty(LANES, np.uint64)
    for unit in range(out.shape[0]):
        bit = np.uint64(unit % 64)
        if bit == 0:
            for lane in range(LANES):
                states[lane], words[lane] = random_bits(states[lane])
        for lane in range(LANES):
            out[unit, lane] = 2 * np.int8((words[lane] >> bit) & np.uint64(1)) - 1


@kernel
def multiplied_sums(values: Floats, multipliers: NDArray[Any], out: Floats) -> None:
    """Add values.T @ multipliers to out: values (n, p), multipliers (n, LANES), out (p, LANES)."""
    n = values.shape[0]
    for i in range(0, n - 1, 2):  # Two rows at a time halve the stores.
        first, second = load(multipliers, i), load(multipliers, i + 1)
        for j in range(values.shape[1]):
            add_to(out, j, first * values[i, j] + second * values[i + 1, j])
    for j in range(values.shape[1] * (n % 2)):
        add_to(out, j, load(multipliers, n - 1) * values[n - 1, j])


@kernel
def add_to_cells(
    cell: Codes, unit: Codes, weight: Floats, draws: NDArray[np.int8], out: Floats
) -> None:
    """Add each member's weight times its unit's draws to out[cell], (cells, LANES)."""
    for i in range(cell.size):
        add_to(out, item(cell, i), load(draws, item(unit, i)) * item(weight, i))
