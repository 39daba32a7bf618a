"""Bootstrap draws: one byte per unit and replicate, LANES replicates side by side."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Codes, Floats, Positions, inlined, kernel
from msengine_kernels.lanes import LANES, add_to, copy_row, item, load
from msengine_kernels.poisson_counts import QUARTERS, poisson_counts
from msengine_kernels.streams import binomial, open_stream, random_bits, uniform

_BITS = 10
BLOCK = 1 << _BITS  # A block of counts stays in the first-level cache.
_PER_WORD = 64 // _BITS
_TILE = 64  # units, whose rows stay in that cache until each chunk is copied in


class Streams(NamedTuple):
    """Where some chunks of LANES replicates have got to."""

    state: NDArray[np.uint64]
    remaining: Positions  # draws


@kernel
def open_streams(key: np.uint64, first: int, n: int, out: Streams) -> None:
    """Stream k is replicate first + k, of n units."""
    for k in range(out.state.size):
        out.state[k], out.remaining[k] = open_stream(key, first + k), n


@inlined
def _add_draws(
    state: np.uint64, wanted: int, size: int, packed: bool, lane: int, out: NDArray[np.int8]
) -> np.uint64:
    """Count so many draws among the first `size` units, one at a time.

    `packed` takes several from each word, and needs a size of BLOCK.
    """
    if packed:
        for _ in range(wanted // _PER_WORD):
            state, bits = random_bits(state)
            for part in range(_PER_WORD):
                out[(bits >> np.uint64(_BITS * part)) & np.uint64(BLOCK - 1), lane] += 1
        wanted %= _PER_WORD
    for _ in range(wanted):
        state, position = uniform(state)
        out[np.uint32(np.int32(position * size)), lane] += 1
    return state


@inlined
def _draw_block(streams: Streams, left: int, size: int, room: Any, out: NDArray[np.int8]) -> None:
    """The counts of LANES streams, for the first `size` of the units that are left."""
    (states, remaining), (tallies, totals), whole = streams, room, size < left
    if whole:
        poisson_counts(states, BLOCK, tallies, out, totals)
    for lane in range(LANES):
        state, wanted = states[lane], remaining[lane]
        if whole:
            state, wanted = binomial(state, wanted, BLOCK / left)
        remaining[lane] -= wanted
        if whole and totals[lane] <= wanted:
            wanted -= totals[lane]
        else:  # The last block, and about one in a hundred of the others.
            for i in range(size):
                out[i, lane] = 0
        states[lane] = _add_draws(state, wanted, size, whole, lane, out)


@kernel
def draw_counts(streams: Streams, n: int, out: NDArray[np.int8]) -> None:
    """Write how often each of the next units comes up, when n units are left to share the draws.

    out : (units, chunks, LANES), for all n or for whole blocks that leave at least one more.
    Binomials share the draws among blocks of units, so no draw misses the cache. Poisson counts,
    which are multinomial given their total, stand for nine tenths of a block's draws, and the rest
    are added singly. The counts are exactly multinomial.
    """
    chunks, start = out.shape[1], 0
    counts = np.empty((chunks, 2 * BLOCK + 64, LANES), np.int8)  # The 64 spread them in the cache.
    room = np.empty((2, LANES, QUARTERS), np.int16), np.empty(LANES, np.int64)
    while start < out.shape[0]:
        size = n - start if n - start < 2 * BLOCK else BLOCK
        for chunk in range(chunks):
            own = slice(chunk * LANES, (chunk + 1) * LANES)
            lanes = Streams(streams.state[own], streams.remaining[own])
            _draw_block(lanes, n - start, size, room, counts[chunk])
        for first in range(0, size, _TILE):
            for chunk in range(chunks):
                for i in range(first, min(first + _TILE, size)):
                    copy_row(out, (start + i, chunk), counts, (chunk, i))
        start += size


@kernel
def draw_signs(streams: Streams, n: int, out: NDArray[np.int8]) -> None:
    """As `draw_counts`, but independent signs, -1 or +1."""
    states, words = streams.state, np.empty_like(streams.state)
    flat = out.reshape(out.shape[0], states.size)
    for unit in range(out.shape[0]):
        bit = np.uint64(unit % 64)
        if bit == 0:
            for k in range(states.size):
                states[k], words[k] = random_bits(states[k])
        for k in range(states.size):
            flat[unit, k] = 2 * np.int8((words[k] >> bit) & np.uint64(1)) - 1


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
