"""Random numbers that depend on a key and a stream number alone (SplitMix64).

    word(key, number, j) = mix(mix(key + mix((number + 1) g)) + (j + 1) g)    modulo 2^64
    U(key, number, j) = (the upper 52 bits of that word + 1/2) / 2^52

Here mix is `_scramble` and g is `_GOLDEN`. A stream's state is one 64-bit word, which the functions
take and hand back.
"""

import math

import numpy as np

from msengine_kernels.compiling import helper, inlined

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST = np.uint64(0xBF58476D1CE4E5B9)
_SECOND = np.uint64(0x94D049BB133111EB)


@inlined
def _scramble(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@inlined
def open_stream(key: np.uint64, number: int) -> np.uint64:
    return _scramble(key + _scramble(np.uint64(number + 1) * _GOLDEN))


@inlined
def random_bits(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    state += _GOLDEN
    return state, _scramble(state)


@inlined
def skipped(state: np.uint64, draws: int) -> np.uint64:
    """The state after so many draws."""
    return state + np.uint64(draws) * _GOLDEN


@inlined
def fraction(bits: np.uint64) -> float:
    """The upper 52 bits, as a point of the open interval (0, 1)."""
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@inlined
def uniform(state: np.uint64) -> tuple[np.uint64, float]:
    state, bits = random_bits(state)
    return state, fraction(bits)


@inlined
def uniform_at(state: np.uint64, position: int) -> float:
    """The draw that the stream would give after so many others."""
    return uniform(skipped(state, position))[1]


@helper
def binomial(state: np.uint64, trials: int, chance: float) -> tuple[np.uint64, int]:
    """Exact for chance <= 1/2 and a mean of 10 or more: Hörmann's transformed rejection."""
    sd = math.sqrt(trials * chance * (1.0 - chance))
    slope = 1.15 + 2.53 * sd
    tail = -0.0873 + 0.0248 * slope + 0.01 * chance
    mode = math.floor((trials + 1) * chance)
    while True:
        state, position = uniform(state)
        state, height = uniform(state)
        margin = 0.5 - abs(position - 0.5)
        drawn = math.floor((2.0 * tail / margin + slope) * (position - 0.5) + trials * chance + 0.5)
        if drawn < 0 or drawn > trials:
            continue
        if margin >= 0.07 and height <= 0.92 - 4.2 / slope:
            return state, drawn
        envelope = (2.83 + 5.1 / slope) * sd / (tail / (margin * margin) + slope)
        log_mass_against_mode = (
            math.lgamma(mode + 1.0)
            + math.lgamma(trials - mode + 1.0)
            - math.lgamma(drawn + 1.0)
            - math.lgamma(trials - drawn + 1.0)
            + (drawn - mode) * math.log(chance / (1.0 - chance))
        )
        if math.log(height * envelope) <= log_mass_against_mode:
            return state, drawn
