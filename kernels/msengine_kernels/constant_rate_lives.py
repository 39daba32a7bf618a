"""Life histories from competing exponential waiting times."""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import ZERO, Codes, Floats, inlined, kernel
from msengine_kernels.resampling.streams import open_stream, uniform_at
from msengine_kernels.simd.lane_math import log
from msengine_kernels.simd.lanes import LANES, item, load, store

_BLOCK = 256
_EARLY = 2


class Rates(NamedTuple):
    """Transition k has rate (level[k] + slope[k] u) exp(x'effects[k]) after entry at time u."""

    first_exit: Codes  # (states + 1,) the transitions are sorted by the state they leave
    target: Codes
    level: Floats
    slope: Floats
    effects: Floats  # (transitions, covariates)


class Stays(NamedTuple):
    """Room for simulated stays, one in each row."""

    life: Codes
    origin: Codes
    target: Codes  # -1 where censored
    start: Floats
    stop: Floats


@inlined
def _shares(
    rates: Rates, covariates: Floats, life: int, state: int, now: float, out: Floats
) -> float:
    """Write the cumulative shares of a state's exits, and return the mean wait."""
    exits = range(rates.first_exit[state], rates.first_exit[state + 1])
    rate = 0.0
    for k in exits:
        log_ratio = 0.0
        for column in range(covariates.shape[1]):
            log_ratio += rates.effects[k, column] * covariates[life, column]
        rate += (rates.level[k] + rates.slope[k] * now) * math.exp(log_ratio)
        out[k] = rate
    for k in exits:
        out[k] /= rate
    return 1.0 / rate


@kernel
def simulate_lives(
    key: np.uint64,
    first: int,
    done: int,
    rates: Rates,
    covariates: Floats,
    opening: int,
    start: float,
    censoring: Floats,
    out: Stays,
) -> tuple[int, int]:
    """Follow the lives after the first `done` from `opening` at `start`, while there is room.

    Stay j of a life, entered at time u, has

        λ_k = (level_k + slope_k u) exp(x'effects_k),    length = -log U_2j / Σ_k λ_k,
        exit = the first k with λ_1 + ... + λ_k >= U_(2j+1) Σ_k λ_k.

    k : the exits of the state, in `rates`. x : `covariates` (n, p).
    U : the stream number first + i under `key`. Life i depends on nothing else that is random.
    censoring : (n,). Returns the number of lives done, and of stays written to `out`.

    Source: docs/internals.md, "Rates and lives".
    Twin: `life` in tests/naive/streams.py.
    """
    first_exit, target, _, slope, _ = rates
    lives, origins, targets, starts, stops = out
    cumulative = np.empty(target.size)
    means = np.empty(first_exit.size)
    fixed = covariates.shape[1] == 0 and not slope.any()
    if fixed:
        for state in range(first_exit.size - 1):
            means[state] = _shares(rates, covariates, ZERO, state, 0.0, cumulative)
    # The first few draws of a block of lives are made together, so that their logarithms vectorise.
    early = np.empty((_EARLY * _BLOCK // LANES, LANES))
    logs = early.reshape(early.size)
    streams = np.empty(_BLOCK, np.uint64)
    written = 0
    for begin in range(done, censoring.size, _BLOCK):
        for i in range(_BLOCK):
            stream = open_stream(key, first + begin + i)
            for draw in range(_EARLY):
                logs[_EARLY * i + draw] = uniform_at(stream, 2 * draw)
            streams[i] = stream
        for chunk in range(early.shape[0]):
            store(early, chunk, log(load(early, chunk)))
        for i in range(min(_BLOCK, censoring.size - begin)):
            life = begin + i
            stream = streams[i]
            state = opening
            now = start
            row = written
            end = item(censoring, life)
            while True:
                if row == lives.size:
                    return life, written
                stay = row - written
                if stay < _EARLY:
                    log_wait = item(logs, _EARLY * i + stay)
                else:
                    log_wait = math.log(uniform_at(stream, 2 * stay))
                if fixed:
                    mean = item(means, state)
                else:
                    mean = _shares(rates, covariates, life, state, now, cumulative)
                k = item(first_exit, state)
                last = item(first_exit, state + 1) - 1
                if k < last:  # The exit is random, so comparisons are counted without branches.
                    choice = uniform_at(stream, 2 * stay + 1)
                    other = k + 1
                    k += item(cumulative, k) < choice
                    while other < last:
                        k += item(cumulative, other) < choice
                        other += 1
                at = np.uint64(row)
                then = now - log_wait * mean
                lives[at] = first + life
                origins[at] = state
                starts[at] = now
                stops[at] = min(then, end)
                state = item(target, k)
                now = then
                row += 1
                targets[at] = state if then < end else -1
                if (then >= end) | (item(first_exit, state) == item(first_exit, state + 1)):
                    break
            written = row
    return censoring.size, written
