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


def uniforms(key, number):
    return (((word >> 12) + 0.5) / 2**52 for word in words(key, number))


def poisson_counts(key, number, size, mean=0.9):
    """Counts below 7 own whole numbers of the 2**16 values; other values take a second draw."""
    stream = words(key, number)
    values = [word >> 16 * k & 0xFFFF for word in islice(stream, size // 4) for k in range(4)]
    shares = [2**16 * stats.poisson.pmf(k, mean) for k in range(20)]
    owners = [k for k in range(7) for _ in range(int(shares[k]))]
    rest = list(accumulate(share - owners.count(k) for k, share in enumerate(shares)))
    counts = [owners[value] if value < len(owners) else None for value in values]
    for at in sorted(range(size), key=lambda at: at % 4):
        if counts[at] is None:
            counts[at] = bisect(rest, ((next(stream) >> 12) + 0.5) / 2**52 * rest[-1])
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
