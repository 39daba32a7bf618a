"""A landmark sample in blocks that stay in the cache, with the weights of LANES replicates."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine_kernels.compiling import Bools, Codes, Floats, Positions, helper, inlined
from msengine_kernels.simd.lanes import LANES, if_less, item, load, prefetch, spread, store

GONE = 2  # in place of a response, once a subject is censored
CHUNKS = 6
BLOCK = CHUNKS * LANES
_LOOK_AHEAD = 32


class Followed(NamedTuple):
    """Subjects are sorted as in a `Cohort`. Times are positions among those that are solved."""

    rows: Floats  # (subjects, p)
    weight: Floats
    unit: Codes
    exit: Codes  # the first time by which the subject has settled or is censored
    censored: Bools
    first_subject: Positions  # (strata + 1,)
    first_response: int
    changes: Codes  # (changes, 3): subject, first time and new response, by subject and time


class Products(NamedTuple):
    """All products of columns, by degree. Number 0 is the constant."""

    parent: Codes
    column: Codes  # what multiplies the parent
    first: Codes  # (degrees + 1,) of each degree from 1 on, and the end


class SubjectBlock(NamedTuple):
    """Up to BLOCK subjects. Places past the last repeat earlier ones, without weight."""

    products: Floats  # (products, BLOCK)
    responses: Floats  # (times, BLOCK)
    exit: Floats  # (BLOCK,)
    drawn: Floats  # (BLOCK, LANES) each replicate's weight
    settled: Floats  # (BLOCK, LANES) the same with the final censoring weight
    inverse_g: Floats  # (times, LANES), at the times when somebody in the block is still open
    running: Floats  # (3, LANES) the weight and the draws still to come in the stratum, and 1 / G
    cursor: Positions  # (4,) the next subject, its stratum, the next change, and the next time


@helper
def new_block(products: int, times: int) -> SubjectBlock:
    return SubjectBlock(
        np.ones((products, BLOCK)),
        np.zeros((times, BLOCK)),
        np.zeros(BLOCK),
        np.zeros((BLOCK, LANES)),
        np.zeros((BLOCK, LANES)),
        np.zeros((times, LANES)),
        np.zeros((3, LANES)),
        np.zeros(4, np.int64),
    )


@inlined
def _open_stratum(
    sample: Followed, draws: NDArray[Any], first: int, last: int, running: Floats
) -> None:
    """Start `running` with the subjects first to last - 1, and G = 1."""
    followed = spread(0.0)
    heads = spread(0.0)
    for i in range(first, last):
        prefetch(draws, item(sample.unit, min(i + _LOOK_AHEAD, last - 1)))
        count = load(draws, item(sample.unit, i))
        followed += count * item(sample.weight, i)
        heads += count
    store(running, 0, followed)
    store(running, 1, heads)
    store(running, 2, 1.0)


@inlined
def _fill_responses(sample: Followed, first: int, size: int, change: int, responses: Floats) -> int:
    """Returns the number of the next block's first change."""
    changes = sample.changes
    times = responses.shape[0]
    for t in range(times):
        for at in range(0, BLOCK, LANES):
            store(responses, (t, at), sample.first_response)
    while change < changes.shape[0] and item(changes, (change, 0)) < first + size:
        b = np.uint64(item(changes, (change, 0)) - first)
        for t in range(item(changes, (change, 1)), times):
            responses[np.uint64(t), b] = item(changes, (change, 2))
        change += 1
    return change


@helper
def next_block(sample: Followed, draws: NDArray[Any], terms: Products, block: SubjectBlock) -> int:
    """Fill the block, and return how many subjects it has: 0 after the last.

    A replicate that has nobody left to take a censored subject's weight gets missing weights.
    """
    rows, weight, unit, exit, censored, first_subject, _, _ = sample
    first = block.cursor[0]
    stratum = block.cursor[1]
    reached = block.cursor[3]
    if first == rows.shape[0]:
        return 0
    if first == first_subject[stratum + 1]:
        stratum += 1
    last = first_subject[stratum + 1]
    if first == first_subject[stratum]:
        _open_stratum(sample, draws, first, last, block.running)
        reached = 0
    size = min(BLOCK, last - first)
    followed = load(block.running, 0)
    heads = load(block.running, 1)
    inverse = load(block.running, 2)
    for b in range(size):
        i = first + b
        prefetch(draws, item(unit, min(i + _LOOK_AHEAD, last - 1)))
        for j in range(rows.shape[1]):
            block.products[1 + j, b] = item(rows, (i, j))
        block.exit[b] = item(exit, i)
        while reached < item(exit, i):
            store(block.inverse_g, reached, inverse)
            reached += 1
        count = load(draws, item(unit, i))
        drawn = count * item(weight, i)
        store(block.drawn, b, drawn)
        followed -= drawn
        heads -= count
        if censored[i]:
            inverse *= if_less(1e-6, heads, 1.0 + drawn / followed, math.nan)
            drawn = spread(0.0)
        store(block.settled, b, drawn * inverse)
    for b in range(size, BLOCK):
        block.exit[b] = 0.0
        store(block.settled, b, 0.0)
        for j in range(rows.shape[1]):
            block.products[1 + j, b] = block.products[1 + j, 0]
    for m in range(1 + rows.shape[1], terms.parent.size):
        for at in range(0, BLOCK, LANES):
            factor = load(block.products, (1 + terms.column[m], at))
            store(block.products, (m, at), load(block.products, (terms.parent[m], at)) * factor)
    store(block.running, 0, followed)
    store(block.running, 1, heads)
    store(block.running, 2, inverse)
    block.cursor[2] = _fill_responses(sample, first, size, block.cursor[2], block.responses)
    block.cursor[0] = first + size
    block.cursor[1] = stratum
    block.cursor[3] = reached
    return size
