"""The kernels that follow lives through a life table agree with their twins."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from helpers import close
from msengine.adjusted.population.risk_sets import knots_at
from msengine_kernels.population.lives import Lives, RateCells, cumulative_rates, restricted_lives
from msengine_kernels.population.risk_sums import Contributions, Spells, add_influences, risk_sums
from msengine_kernels.simd.lanes import LANES
from naive import population


def random_lives(seed, tied):
    """The table and the spells, for the twins and then for the kernels; and the knots."""
    generator = np.random.default_rng(seed)

    def numbers(high, size):
        drawn = generator.uniform(0, high, size)
        return drawn.round() if tied else drawn

    ages, periods = (np.unique(numbers(12, generator.integers(1, 14))) for _ in range(2))
    highest = generator.choice([0.0, 0.1, 3.0])
    rates = generator.uniform(-highest / 4, highest, (2, ages.size, periods.size)).clip(0)
    n = generator.integers(1, 8)
    start = numbers(3, n) * generator.integers(2, size=n)
    stop = start + 1 + numbers(5, n)
    age, period, level = numbers(8, n), numbers(8, n), numbers(1, n)
    stratum = generator.integers(2, size=n, dtype=np.int32)
    age_band, period_band = (
        np.searchsorted(starts[1:], at, "right").astype(np.int32)
        for starts, at in ((ages, age), (periods, period))
    )
    lives = Lives(start, stop, age, period, stratum, age_band, period_band)
    cells = RateCells(np.append(ages[1:], np.inf), np.append(periods[1:], np.inf), rates)
    times = np.unique([0, *start, *stop, *numbers(10, 4)])
    spells = Spells(lives, np.searchsorted(times, start), np.searchsorted(times, stop), level)
    plain = list(zip(stratum, age, period, start, stop, level, strict=True))
    return ((ages, periods, rates), plain), (cells, knots_at(times, highest), spells)


cases = st.builds(random_lives, st.integers(0, 2**32), st.booleans())


@given(cases)
def test_cumulative_rates_and_restricted_lives(case):
    (table, plain), (cells, knots, spells) = case
    out = np.empty(len(plain))
    cumulative_rates(cells, spells.lives, out)
    close(out, [population.cumulative_rate(table, *s[:3], s[4] - s[3]) for s in plain])
    lived = np.empty((len(plain), knots.times.size))
    restricted_lives(cells, spells.lives, knots.times, lived)
    wanted = [[population.restricted_life(table, *s[:3], t) for t in knots.times] for s in plain]
    close(lived, wanted, 1e-11)


@given(cases, st.sampled_from([1.0, -1.0, 0.0]))
def test_risk_sums(case, sign):
    (table, plain), (cells, knots, spells) = case
    weights = np.random.default_rng(0).random((len(plain), 3))
    out = np.empty((3, knots.times.size))
    risk_sums(cells, knots, spells, sign, weights, np.zeros((knots.times.size, 3, LANES)), out)
    wanted = population.risk_sums(table, plain, knots.times, sign, weights)
    close(out, wanted, 1e-14 * wanted.max(), rtol=1e-12)


@given(cases, st.sampled_from([1.0, 0.0]))
def test_influences(case, sign):
    (table, plain), (cells, knots, spells) = case
    generator = np.random.default_rng(0)
    n = len(plain)
    terms = Contributions(*generator.random((2, knots.times.size)), *generator.random((3, n)))
    report = np.flatnonzero(generator.random(knots.times.size) < 0.7)
    weight = generator.random(n)
    out = np.zeros((n, report.size))
    add_influences(
        cells, knots, spells, sign, terms, weight, np.arange(n, dtype=np.int32), report, out
    )
    close(
        out,
        weight[:, None] * population.influences(table, plain, knots.times, sign, terms, report),
        rtol=1e-11,
    )
