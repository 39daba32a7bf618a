"""SplitMix64 in Python integers, and lives drawn from it one at a time."""

import math
from bisect import bisect
from itertools import accumulate, islice

from scipy import stats

_MASK, _GOLDEN = 2**64 - 1, 0x9E3779B97F4A7C15


def _mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & _MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & _MASK
    return z ^ z >> 31


def words(key, number):
    state = _mix(key + _mix((number + 1) * _GOLDEN & _MASK) & _MASK)
    while True:
        state = state + _GOLDEN & _MASK
        yield _mix(state)


def _fraction(word):
    return ((word >> 12) + 0.5) / 2**52


def uniforms(key, number):
    return map(_fraction, words(key, number))


def poisson_counts(key, number, size=1024, mean=0.9144, replaced=1 / 253):
    """A byte gives a count up to 4, and then a few counts are drawn from what that leaves over."""
    stream, lead = words(key, number), number - number % 8
    seed = next(stream if number == lead else words(key, lead))
    owners = [0] * 103 + [1] * 94 + [2] * 43 + [3] * 13 + [4] * 3
    shared = (_mix(seed + row * _GOLDEN & _MASK) for row in range(1, size + 1))
    counts = [owners[word.to_bytes(8, "little")[number % 8]] for word in shared]
    rest = [stats.poisson.pmf(k, mean) - (1 - replaced) * owners.count(k) / 256 for k in range(20)]
    assert min(rest) > 0
    picks = stats.poisson.ppf(_fraction(next(stream)), -size * math.log(1 - replaced))
    for word in islice(stream, int(picks)):
        counts[word % size] = bisect(list(accumulate(rest)), _fraction(word) * replaced)
    return counts


def life(key, number, exits, censoring):
    """`exits(state, entry)` gives {next state: rate}. Yields (from, to, start, stop)."""
    stream, state, now = uniforms(key, number), 0, 0.0
    while rates := exits(state, now):
        stop = now - math.log(next(stream)) / sum(rates.values())
        mark = next(stream) * sum(rates.values())
        if stop > censoring:
            yield state, -1, now, censoring
            return
        target = next(t for t in rates if sum(r for u, r in rates.items() if u <= t) >= mark)
        yield state, target, now, stop
        state, now = target, stop


def thinned_wait(key, number, rate, ceiling, width, limit):
    """The first candidate that is accepted. `ceiling(a, b)` is at least the rate from a to b."""
    stream = uniforms(key, number)
    now = 0.0
    while True:
        hazard_left = -math.log(next(stream))
        while True:
            if now >= limit:
                return math.inf
            end = min(now + width, limit)
            candidate_rate = ceiling(now, end)
            if hazard_left < candidate_rate * (end - now):
                break
            hazard_left -= candidate_rate * (end - now)
            now = end
        now += hazard_left / candidate_rate
        if next(stream) < rate(now) / candidate_rate:
            return now
