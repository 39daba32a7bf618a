"""The draws that follow from a bootstrap's seed."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from msengine.data.units import Units
from msengine.results.uncertainty import Bootstrap
from msengine_kernels.hazards.scale_curves import uniforms
from msengine_kernels.resampling.draws import (
    Streams,
    draw_counts,
    draw_signs,
    multiplied_sums,
    open_streams,
)
from msengine_kernels.resampling.poisson_counts import BLOCK
from msengine_kernels.simd.lanes import LANES


@lru_cache(maxsize=256)
def stream_key(seed: int | None, *purpose: int) -> np.uint64:
    """The key of the random streams that a seed gives for one purpose."""
    return np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1, np.uint64)[0]


def uniform_draws(key: np.uint64, life: NDArray[np.int64]) -> NDArray[np.float64]:
    """One for each life, which depends on the key and its number alone."""
    out = np.empty(life.size)
    uniforms(key, life, out)
    return out


def exponential_draws(key: np.uint64, life: NDArray[np.int64]) -> NDArray[np.float64]:
    return -np.log(uniform_draws(key, life))


class Draws(NamedTuple):
    """Replicates from `first` on. Weights are multiplied by base + scale * values."""

    first: int
    values: NDArray[Any]  # (units, LANES), or a multiple of LANES for a refit that asked for it
    lanes: int  # how many of them are wanted
    base: float = 0.0
    scale: float = 1.0

    def factors(self, units: Any, lane: Any = slice(None)) -> NDArray[np.float64]:
        """What the weights of these units are multiplied by."""
        return self.values[units, lane] * self.scale + self.base


def multiplied(influence: NDArray[np.float64], draws: Draws) -> NDArray[np.float64]:
    """(replicates, k): the sums of influence values (units, k) times the multipliers."""
    if len(influence) != len(draws.values):
        raise ValueError(f"{len(influence):,} influence values do not fit the draws.")
    sums = np.zeros((influence.shape[1], LANES))
    multiplied_sums(np.ascontiguousarray(influence), draws.values, sums)
    return sums.T[: draws.lanes]


def _filler(
    bootstrap: Bootstrap, first: int, units: int, width: int = LANES
) -> Callable[[int, Any], None]:
    """A function of (units left, room) that fills the room with the next units' draws."""
    streams = Streams(np.empty(width, dtype=np.uint64), np.empty(width, dtype=np.int64))
    open_streams(stream_key(bootstrap.seed), first, units, streams)
    fill = draw_counts if bootstrap.kind == "resample" else draw_signs
    return partial(fill, streams)


def draw_in_parts(bootstrap: Bootstrap, first: int, sizes: list[int]) -> Iterator[NDArray[np.int8]]:
    """The values of `draw` for so many units at a time, without holding them all."""
    left = sum(sizes)
    fill = _filler(bootstrap, first, left)
    spare = np.empty((0, LANES), dtype=np.int8)
    for size in sizes:
        # Draws come in whole blocks, and the last block takes in what remains.
        count = max(math.ceil((size - len(spare)) / BLOCK), 0) * BLOCK
        if count and left - count < BLOCK:
            count = left
        values = np.empty((len(spare) + count, LANES), dtype=np.int8)
        values[: len(spare)] = spare
        fill(left, values[len(spare) :])
        left = left - count
        spare = values[size:]
        yield values[:size]


def draw(
    bootstrap: Bootstrap, units: Units, first: int, room: NDArray[np.int8] | None = None
) -> Draws:
    """The replicates from `first` on: LANES of them, or as many as `room` (units, width) holds."""
    values = np.empty((units.count, LANES), dtype=np.int8) if room is None else room
    width = values.shape[1]
    lanes = min(width, bootstrap.n_resamples - first)
    if units.frequency is None or bootstrap.kind == "multiplier":
        _filler(bootstrap, first, units.count, width)(units.count, values)
    if units.frequency is None:
        return Draws(first, values, lanes)
    frequency = np.maximum(units.frequency, 1)[:, None]
    if bootstrap.kind == "multiplier":
        return Draws(first, values / np.sqrt(frequency), lanes)
    # Counts of frequencies do not fit in a byte.
    present = np.flatnonzero(units.frequency)
    counts = np.zeros(values.shape)
    total = units.frequency.sum()
    for lane in range(width):
        generator = np.random.default_rng([stream_key(bootstrap.seed), np.uint64(first + lane)])
        counts[present, lane] = generator.multinomial(int(total), units.frequency[present] / total)
    return Draws(first, counts / frequency, lanes)
