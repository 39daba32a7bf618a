"""Life histories from competing exponential waiting times."""

import math
from typing import NamedTuple

import numpy as np

from msengine_kernels.compiling import Codes, Floats, kernel
from msengine_kernels.streams import open_stream, uniform


class Rates(NamedTuple):
    """Transition k has rate (level[k] + slope[k] u) exp(x'effects[k]) after entry at time u."""

    first_exit: Codes  # (states + 1,) the transitions are sorted by the state they leave
    target: Codes
    level: Floats
    slope: Floats
    effects: Floats  # (transitions, covariates)


class Stays(NamedTuple):
    life: Codes
    origin: Codes
    target: Codes  # -1 where censored
    start: Floats
    stop: Floats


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
    """Follow n lives from one state and time, after the first `done`, while `out` has room.

    covariates : (n, p). censoring : (n,). Life i is number first + i, and depends on that number
    and the key alone. Returns the number of lives done, and of stays written.
    """
    first_exit, target, level, slope, effects = rates
    cumulative = np.empty(target.size)
    written = 0
    for life in range(done, censoring.size):
        stream, state, now, row = open_stream(key, first + life), opening, start, written
        while state >= 0 and first_exit[state] < first_exit[state + 1]:
            if row == out.life.size:
                return life, written
            rate = 0.0
            for k in range(first_exit[state], first_exit[state + 1]):
                log_ratio = 0.0
                for column in range(covariates.shape[1]):
                    log_ratio += effects[k, column] * covariates[life, column]
                rate += (level[k] + slope[k] * now) * (math.exp(log_ratio) if log_ratio else 1.0)
                cumulative[k] = rate
            stream, wait = uniform(stream)
            stream, choice = uniform(stream)
            out.life[row], out.origin[row], out.start[row] = first + life, state, now
            now -= math.log(wait) / rate
            if now >= censoring[life]:
                now, state = censoring[life], -1
            else:
                k = first_exit[state]
                while cumulative[k] < choice * rate:
                    k += 1
                state = target[k]
            out.target[row], out.stop[row] = state, now
            row += 1
        written = row
    return censoring.size, written
