"""Bootstrap draws: one byte per unit and replicate, LANES replicates side by side."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Codes, Floats, Positions, inlined, kernel
from msengine_kernels.lanes import LANES, add_to, item, load, move_transposed
from msengine_kernels.streams import binomial, open_stream, random_bits, uniform

_BITS = 10
BLOCK = 1 << _BITS  # A block of counts stays in the first-level cache.
_PER_WORD = 64 // _BITS
_ONES = np.eye(4, dtype=np.int8).view(np.uint32).ravel()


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
def _draw_block(
    streams: Streams, k: int, left: int, size: int, one: Any, out: NDArray[np.uint32]
) -> None:
    """Add `one` to `out` for each draw on the first `size` of the units that are left."""
    state, wanted = streams.state[k], streams.remaining[k]
    if size < left:
        state, wanted = binomial(state, wanted, BLOCK / left)
    streams.remaining[k] -= wanted
    words = wanted // _PER_WORD if size < left else 0
    ahead, upcoming = random_bits(state)
    for _ in range(words):  # The next word is made while this one is counted.
        state, bits = ahead, upcoming
        ahead, upcoming = random_bits(state)
        for part in range(_PER_WORD):
            out[(bits >> np.uint64(_BITS * part)) & np.uint64(BLOCK - 1)] += one
    for _ in range(wanted - words * _PER_WORD):
        state, position = uniform(state)
        out[np.uint32(np.int32(position * size))] += one
    streams.state[k] = state


@kernel
def draw_counts(streams: Streams, n: int, out: NDArray[np.int8]) -> None:
    """Write how often each of the next units comes up, when n units are left to share the draws.

    out : (units, chunks, LANES), for all n or for whole blocks that leave at least one more.
    Binomials share the draws among blocks of units, so the counts are exactly multinomial and no
    draw misses the cache. Four replicates count in the bytes of one word: bytes alone are slower.
    """
    words, start = np.zeros((4, 2 * BLOCK + 16), np.uint32), 0  # The 16 spread them in the cache.
    counts = words.view(np.int8)
    while start < out.shape[0]:
        size = n - start if n - start < 2 * BLOCK else BLOCK
        for chunk in range(out.shape[1]):
            for lane in range(LANES):
                _draw_block(
                    streams,
                    chunk * LANES + lane,
                    n - start,
                    size,
                    _ONES[lane % 4],
                    words[lane // 4],
                )
            for i in range(0, size - 3, 4):
                move_transposed(words, i, out, (start + i, chunk))
            for i in range(size - size % 4, size):
                for lane in range(LANES):
                    out[start + i, chunk, lane] = counts[lane // 4, 4 * i + lane % 4]
                    counts[lane // 4, 4 * i + lane % 4] = 0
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
