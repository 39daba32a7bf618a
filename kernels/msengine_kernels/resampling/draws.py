"""Bootstrap draws: one byte per unit and replicate, with the replicates side by side."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Codes, Floats, Positions, inlined, kernel
from msengine_kernels.resampling.poisson_counts import BITS, BLOCK, poisson_counts
from msengine_kernels.resampling.streams import binomial, open_stream, random_bits, uniform
from msengine_kernels.simd.lanes import add_to, item, load

_PER_WORD = 64 // BITS


class Streams(NamedTuple):
    """Where some replicates have got to."""

    state: NDArray[np.uint64]
    remaining: Positions  # draws


@kernel
def open_streams(key: np.uint64, first: int, n: int, out: Streams) -> None:
    """Start the streams of some replicates, each with n draws to make.

        out.state[k] = mix(key + mix((first + k + 1) g)),    out.remaining[k] = n

    mix, g : as in `resampling.streams`. first : a multiple of LANES. out : (streams,) each.

    Source: docs/internals.md, "Draws".
    Twin: `words` in tests/naive/streams.py.
    """
    for k in range(out.state.size):
        out.state[k] = open_stream(key, first + k)
        out.remaining[k] = n


@inlined
def _top_up(state: np.uint64, wanted: int, lane: int, out: NDArray[np.int8]) -> np.uint64:
    """Count so many draws among a whole block, several from each word."""
    for done in range(0, wanted, _PER_WORD):
        state, bits = random_bits(state)
        for part in range(_PER_WORD):
            row = (bits >> np.uint64(BITS * part)) & np.uint64(BLOCK - 1)
            # Parts past the last add 0, which keeps this loop unrolled and free of branches.
            out[row, np.uint64(lane)] += done + part < wanted
    return state


@inlined
def _draw_block(streams: Streams, left: int, totals: Positions, out: NDArray[np.int8]) -> None:
    """The counts of the first BLOCK of the units that are left, given Poisson counts."""
    states, remaining = streams
    for lane in range(states.size):
        state, wanted = binomial(states[lane], remaining[lane], BLOCK / left)
        remaining[lane] -= wanted
        if totals[lane] > wanted:  # About one block in forty.
            out[:, lane] = 0
            totals[lane] = 0
        states[lane] = _top_up(state, wanted - totals[lane], lane, out)


@kernel
def draw_singly(streams: Streams, out: NDArray[np.int8]) -> None:
    """Share the R remaining draws among the last m units, one draw at a time.

        counts ~ Multinomial(R; 1/m, ..., 1/m)

    R : `streams.remaining` (streams,). counts : are added to `out` (m, streams).

    Source: docs/internals.md, "Draws".
    Test: `test_counts_are_multinomial_within_and_across_blocks`.
    """
    for lane in range(streams.state.size):
        state = streams.state[lane]
        for _ in range(streams.remaining[lane]):
            state, position = uniform(state)
            out[np.uint32(np.int32(position * out.shape[0])), lane] += 1


@kernel
def draw_blocks(streams: Streams, n: int, out: NDArray[np.int8]) -> None:
    """How often each of the next units comes up, when n units are left to share R draws.

        counts ~ Multinomial(R; 1/n, ..., 1/n),    a block's total ~ Binomial(R, BLOCK / n)

    Block by block, no draw misses the cache. Poisson counts, which are multinomial given their
    total, stand for nine tenths of a block's draws, and the rest are added singly.

    R : `streams.remaining` (streams,).
    counts : `out` (units, streams), for whole blocks that leave at least one more.

    Source: docs/internals.md, "Draws".
    Twin: `poisson_counts` in tests/naive/streams.py.
    Test: `test_counts_are_multinomial_within_and_across_blocks`.
    """
    totals = np.empty_like(streams.remaining)
    for start in range(0, out.shape[0], BLOCK):
        poisson_counts(streams.state, out[start : start + BLOCK], totals)
        _draw_block(streams, n - start, totals, out[start : start + BLOCK])


def draw_counts(streams: Streams, n: int, out: NDArray[np.int8]) -> None:
    """The counts of all n units that are left, or of whole blocks that leave at least one more.

    The choice is made here, so that a small sample does not wait for `draw_blocks` to compile.
    """
    in_blocks = max(n // BLOCK - 1, 0) * BLOCK
    if in_blocks > 0:
        draw_blocks(streams, n, out[:in_blocks])
    if len(out) > in_blocks:
        out[in_blocks:] = 0
        draw_singly(streams, out[in_blocks:])


@kernel
def draw_signs(streams: Streams, n: int, out: NDArray[np.int8]) -> None:
    """Independent signs, -1 or +1, as multipliers.

        out[i, k] = 2 (bit i % 64 of word i // 64 of stream k) - 1

    out : (units, streams). n is not used; it gives this the arguments of `draw_counts`.

    Source: docs/internals.md, "Draws".
    Twin: `words` in tests/naive/streams.py.
    """
    states = streams.state
    words = np.empty_like(streams.state)
    for unit in range(out.shape[0]):
        bit = np.uint64(unit % 64)
        if bit == 0:
            for k in range(states.size):
                states[k], words[k] = random_bits(states[k])
        for k in range(states.size):
            out[unit, k] = 2 * np.int8((words[k] >> bit) & np.uint64(1)) - 1


@kernel
def multiplied_sums(values: Floats, multipliers: NDArray[Any], out: Floats) -> None:
    """Sums of influence values under LANES sets of multipliers.

        out[j, r] += Σ_i values[i, j] multipliers[i, r]

    values : (n, p). multipliers : (n, LANES). out : (p, LANES).

    Source: docs/internals.md, "Draws".
    Test: `test_signs_and_their_sums`.
    """
    n = values.shape[0]
    for i in range(0, n - 1, 2):  # Two rows at a time halve the stores.
        first = load(multipliers, i)
        second = load(multipliers, i + 1)
        for j in range(values.shape[1]):
            add_to(out, j, first * values[i, j] + second * values[i + 1, j])
    if n % 2 == 1:
        for j in range(values.shape[1]):
            add_to(out, j, load(multipliers, n - 1) * values[n - 1, j])


@kernel
def add_to_cells(
    cell: Codes, unit: Codes, weight: Floats, draws: NDArray[np.int8], out: Floats
) -> None:
    """The weight of each cell c in LANES replicates r.

        out[c, r] += Σ_i 1(cell[i] = c) weight[i] draws[unit[i], r]

    cell, unit, weight : (members,). draws : (units, LANES). out : (cells, LANES).

    Source: docs/internals.md, "Draws".
    Test: `test_cells_add_up_their_members`.
    """
    for i in range(cell.size):
        add_to(out, item(cell, i), load(draws, item(unit, i)) * item(weight, i))
