"""Bootstrap draws: one byte per unit and replicate, LANES replicates side by side."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Floats, kernel
from msengine_kernels.lanes import LANES, add_to, load
from msengine_kernels.streams import binomial, open_stream, random_bits, uniform

_BITS = 10
_BLOCK = 1 << _BITS  # A block of counts stays in the first-level cache.
_PER_WORD = 64 // _BITS


@kernel
def draw_counts(key: np.uint64, first: int, out: NDArray[np.int8]) -> None:
    """Write how often each of n units comes up in n draws with replacement.

    out : (n, LANES); lane k is replicate first + k. Binomials share the draws among blocks
    of units, so the counts are exactly multinomial and no draw misses the cache.
    """
    n = out.shape[0]
    states = np.empty(LANES, np.uint64)
    remaining = np.empty(LANES, np.int64)
    for lane in range(LANES):
        states[lane], remaining[lane] = open_stream(key, first + lane), n
    flat = out.reshape(n * LANES)
    start = 0
    while start < n:
        last = n - start < 2 * _BLOCK
        size = n - start if last else _BLOCK
        block = flat[start * LANES : (start + size) * LANES]
        for i in range(block.size):
            block[i] = 0
        for lane in range(LANES):
            state, wanted = states[lane], remaining[lane]
            if not last:
                state, wanted = binomial(state, wanted, _BLOCK / (n - start))
            remaining[lane] -= wanted
            words = 0 if last else wanted // _PER_WORD
            for _ in range(words):
                state, bits = random_bits(state)
                for part in range(_PER_WORD):
                    unit = (bits >> np.uint64(_BITS * part)) & np.uint64(_BLOCK - 1)
                    block[unit * np.uint64(LANES) + np.uint64(lane)] += 1
            for _ in range(wanted - words * _PER_WORD):
                state, position = uniform(state)
                block[int(position * size) * LANES + lane] += 1
            states[lane] = state
        start += size


@kernel
def draw_signs(key: np.uint64, first: int, out: NDArray[np.int8]) -> None:
    """Write independent signs, -1 or +1, to out (n, LANES); lane k is replicate first + k."""
    states, words = np.empty(LANES, np.uint64), np.empty(LANES, np.uint64)
    for lane in range(LANES):
        states[lane] = open_stream(key, first + lane)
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
