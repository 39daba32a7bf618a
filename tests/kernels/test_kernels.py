"""The kernels that no estimator's twin pins down: elementary functions, links and draws."""

import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numba import njit
from scipy import special, stats

from helpers import close
from msengine.data.sorting import stable_order
from msengine.direct.expansions import monomials
from msengine.direct.solver import LINKS, probabilities
from msengine.inference.bootstrap import stream_key
from msengine.simulation.constant_rates import simulate_stays
from msengine_kernels.constant_rate_lives import Rates
from msengine_kernels.direct.links import BinomialModel, taylor_terms
from msengine_kernels.resampling.deviations import add_deviations, largest_deviations
from msengine_kernels.resampling.draws import (
    Streams,
    draw_counts,
    draw_signs,
    multiplied_sums,
    open_streams,
)
from msengine_kernels.resampling.poisson_counts import BLOCK, poisson_counts
from msengine_kernels.resampling.streams import binomial as draw_binomial
from msengine_kernels.simd import lane_math
from msengine_kernels.simd.float32_lanes import narrow, plus_product, widen
from msengine_kernels.simd.lanes import LANES, add_to, load, spread, store
from naive import binomial, streams

KEY = np.uint64(12345)
WIDE = np.geomspace(1e-12, 1e6, 100 * LANES)


def opened(first, units, width=LANES):
    out = Streams(np.empty(width, np.uint64), np.empty(width, np.int64))
    open_streams(KEY, first, units, out)
    return out


@pytest.mark.parametrize(
    ("ours", "theirs", "x"),
    [
        (lane_math.exp, np.exp, np.linspace(-300, 300, 100 * LANES)),
        (lane_math.log, np.log, np.append(WIDE**20, 1 + np.linspace(-0.1, 0.1, LANES))),
        (lane_math.arccot, lambda x: np.arctan2(1, x), WIDE),
        (lane_math.mills_ratio, lambda x: special.erfcx(x / 2**0.5) * (np.pi / 2) ** 0.5, WIDE),
    ],
)
def test_elementary_functions(ours, theirs, x):
    @njit
    def apply(rows):
        for row in range(len(rows)):
            store(rows, row, ours(load(rows, row)))
        return rows

    close(apply(x.reshape(-1, LANES).copy()).ravel(), theirs(x), atol=0, rtol=5e-14)


def test_rounding_is_not_left_to_the_optimiser():
    """Given leave to fuse, it gives one last digit in fresh code and another from the cache."""

    @njit
    def apply(rows):
        x, y = load(rows, 0), load(rows, 1)
        add_to(rows, 0, x * y)
        store(rows, 1, (x - x * y) * (x * y - y) + lane_math.exp(x) / (x * x + y))
        store(rows, 2, widen(plus_product(narrow(x), narrow(y), np.float32(3))))

    x, y, _ = start = np.random.default_rng(1).uniform(1, 2, (3, LANES))
    apply(rows := start.copy())
    close(rows[:2], [x + x * y, (x - x * y) * (x * y - y) + np.exp(x) / (x * x + y)], 1e-14)
    close(rows[2], x + 3 * y, 1e-6)
    code = apply.inspect_llvm(apply.signatures[0])
    assert "llvm.fmuladd" in code
    assert not re.search(r"\b(contract|reassoc|fast)\b", code)


def test_bounds_checks_reach_the_last_lane():
    @njit(boundscheck=True)
    def fill(values, first):
        store(values, first, spread(1.0))

    values = np.zeros(LANES + 2)
    fill(values[:-1], 1)
    with pytest.raises(IndexError):
        fill(values[:-1], 2)
    assert values.tolist() == [0, *[1] * LANES, 0]


@pytest.mark.parametrize("link", LINKS)
def test_inverse_links_hold_in_the_tails(link):
    eta = np.linspace(-20, 5, 333)
    close(
        probabilities(eta, LINKS[link]), [f(eta) for f in binomial.LINKS[link]], atol=0, rtol=1e-12
    )


@njit
def series_at(eta, model):
    out = np.empty((9, LANES))
    taylor_terms(spread(eta), spread(0.7), spread(1.9), model, np.empty((5, 9, LANES)), out)
    return out[:, 0]


@given(st.sampled_from(list(LINKS)), st.booleans(), st.floats(0.25, 0.75))
def test_taylor_series_reproduce_the_score_term(link, likelihood, position):
    eta = {"identity": position, "log": np.log(position)}.get(link, 8 * position - 4.5)
    near = eta + np.array([-0.02, 0.0, 0.01])
    equation = "likelihood" if likelihood else "least_squares"
    terms = [
        binomial.score_terms(near[:, None], y, np.ones(1), link, equation)[:, 0] for y in (1, 0)
    ]
    series = series_at(eta, BinomialModel(LINKS[link], likelihood))
    close(
        np.polynomial.polynomial.polyval(near - eta, series) * near,
        0.7 * terms[0] + 1.9 * terms[1],
        1e-9,
    )


@given(st.integers(1, 4), st.integers(1, 5))
def test_monomials_spell_out_the_powers_of_a_sum(columns, order):
    terms, z = monomials(columns, order), np.linspace(0.3, 1.1, columns)
    values = [1.0]
    for parent, column in zip(terms.parent[1:], terms.column[1:], strict=True):
        values.append(values[parent] * z[column])
    degrees = np.arange(1, order + 2)
    close(
        np.bincount(terms.degree, terms.factor * values)[1:],
        z.sum() ** degrees / degrees,
        rtol=1e-12,
    )


def counts(n, first=0, width=LANES):
    out = np.empty((n, width), dtype=np.int8)
    draw_counts(opened(first, n, width), n, out)
    return out.astype(int)


@given(st.integers(1, 9000), st.integers(0, 1000), st.integers(0, 3))
def test_counts_add_up_and_depend_on_the_replicate_alone(n, first, chunk):
    drawn = counts(n, first * LANES, 4 * LANES)
    assert (drawn.sum(axis=0) == n).all()
    assert (np.hsplit(drawn, 4)[chunk] == counts(n, (first + chunk) * LANES)).all()


@given(st.integers(1, 300))
def test_counts_of_a_small_sample_are_plain_draws(n):
    stream = streams.uniforms(int(KEY), 3)
    assert (
        counts(n)[:, 3].tolist()
        == np.bincount([int(next(stream) * n) for _ in range(n)], minlength=n).tolist()
    )


@njit
def _poisson(states):
    out, totals = np.empty((BLOCK, LANES), np.int8), np.empty(LANES, np.int64)
    poisson_counts(states, out, totals)
    return out, totals


@given(st.integers(0, 1000), st.integers(0, LANES - 1))
def test_poisson_counts_match_the_twin(chunk, lane):
    drawn, totals = _poisson(opened(chunk * LANES, 0).state)
    assert drawn[:, lane].tolist() == streams.poisson_counts(int(KEY), chunk * LANES + lane)
    assert (drawn.sum(axis=0) == totals).all()


@pytest.mark.slow
def test_replicates_that_share_random_words_are_independent():
    drawn = np.minimum(counts(500_000), 3)
    pairs = [(drawn[:, a], drawn[:, b]) for b in range(LANES) for a in range(b)]
    pairs += [(drawn[1:, a], drawn[:-1, b]) for b in range(LANES) for a in range(LANES)]
    tables = (np.bincount(4 * one + other).reshape(4, 4) for one, other in pairs)
    p = [stats.chi2_contingency(table).pvalue for table in tables]
    assert min(p) > 0.01 / len(p)
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_large_counts_come_up_as_often_as_they_should():
    n = 10**6
    seen = sum(np.bincount(np.minimum(counts(n, k * LANES), 9).ravel()) for k in range(6))
    chances = np.append(stats.binom.pmf(range(9), n, 1 / n), stats.binom.sf(8, n, 1 / n))
    assert stats.chisquare(seen, chances / chances.sum() * seen.sum()).pvalue > 0.01


def test_counts_are_multinomial_within_and_across_blocks():
    n, drawn = 5500, np.hstack([counts(5500, first) for first in range(0, 4000, LANES)])
    assert stats.chisquare(drawn.sum(axis=1)).pvalue > 0.01
    seen, chances = np.bincount(np.minimum(drawn, 7).ravel()), stats.binom.pmf(range(7), n, 1 / n)
    assert stats.chisquare(seen, np.append(chances, 1 - chances.sum()) * drawn.size).pvalue > 0.01
    for size in (512, 1024, 3000, 4096):
        close(drawn[:size].sum(axis=0).var(), size * (1 - size / n), rtol=0.07)


@pytest.mark.parametrize(("trials", "chance"), [(2100, 0.5), (10**7, 1024e-7)])
def test_binomial_draws(trials, chance):
    @njit
    def many(state):
        out = np.empty(400_000, np.int64)
        for i in range(out.size):
            state, out[i] = draw_binomial(state, trials, chance)
        return out

    law = stats.binom(trials, chance)
    edges = np.arange(law.ppf(1e-4), law.ppf(1 - 1e-4))
    seen = np.bincount(np.searchsorted(edges, many(KEY)))
    assert stats.chisquare(seen, np.diff([0, *law.cdf(edges), 1]) * seen.sum()).pvalue > 0.01


@given(st.integers(1, 200), st.integers(1, 4))
def test_signs_and_their_sums(n, columns):
    signs, stream = np.empty((n, LANES), dtype=np.int8), streams.words(int(KEY), 7)
    draw_signs(opened(5, len(signs)), len(signs), signs)
    words = [next(stream) for _ in range(4)]
    assert signs[:, 2].tolist() == [2 * (words[i // 64] >> i % 64 & 1) - 1 for i in range(n)]
    values, sums = np.cos(np.arange(n * columns)).reshape(n, columns), np.zeros((columns, LANES))
    multiplied_sums(values, signs, sums)
    close(sums, values.T @ signs)


@given(
    arrays(
        float,
        array_shapes(min_dims=3, max_dims=3, min_side=3, max_side=11),
        elements=st.sampled_from([0.0, -0.0, 0.1, -2.5, 7.0, 1e-300, math.nan, math.inf]),
    )
)
def test_deviations_leave_out_what_is_unknown(numbers):
    estimate, se, values = numbers[0], numbers[1], numbers[2:]
    sums, largest = np.zeros((3, estimate.size)), np.empty(values.shape[:2])
    add_deviations(values.reshape(len(values), -1), estimate.ravel(), sums)
    largest_deviations(values, estimate, se, largest)
    with np.errstate(invalid="ignore"):
        deviations = (values - estimate).tolist()
    for at, (c, j) in enumerate(np.ndindex(se.shape)):
        known = [row[c][j] for row in deviations if math.isfinite(row[c][j])]
        assert sums[:, at].tolist() == pytest.approx(
            [len(known), sum(known), sum(d * d for d in known)]
        )
    for r, c in np.ndindex(largest.shape):
        t = [abs(d) / s for d, s in zip(deviations[r][c], se[c].tolist(), strict=True) if s > 0]
        expected = max((each for each in t if not math.isnan(each)), default=math.nan)
        assert np.array_equal(largest[r, c], expected, equal_nan=True)


@given(st.integers(0, 1000), st.integers(1, 30))
def test_lives_on_a_graph_with_a_cycle(seed, n):
    moves = [
        (0, 1, 1.0, 0.0, 0.3),
        (0, 2, 0.1, 0.0, -0.2),
        (1, 0, 0.8, 0.1, 0.0),
        (1, 2, 0.0, 0.05, 0.5),
    ]
    _, target, level, slope, effect = (np.array(values) for values in zip(*moves, strict=True))
    rates = Rates(
        np.array([0, 2, 4, 4], np.int32),
        target.astype(np.int32),
        level,
        slope,
        effect[:, None].copy(),
    )
    x, censoring = np.linspace(-1, 1, n), np.linspace(1, 20, n)

    def life(i):
        def exits(state, entry):
            return {
                b: (c + d * entry) * math.exp(e * x[i]) for a, b, c, d, e in moves if a == state
            }

        return [(i, *stay) for stay in streams.life(int(stream_key(seed)), i, exits, censoring[i])]

    close(
        np.column_stack(simulate_stays(rates, x[:, None].copy(), censoring, stream_key(seed))),
        [row for i in range(n) for row in life(i)],
    )


@given(st.integers(0, 99), st.sampled_from([0, 1e-300, 1e-15, 1, 1e300]), st.booleans())
def test_stable_order(seed, spread, endless):
    generator = np.random.default_rng(seed)
    times = generator.integers(-3, 4, 3000) * (seed % 2) + spread * generator.normal(size=3000)
    times[::7] = -np.inf if endless else times[0]
    assert (stable_order(times) == np.argsort(times, kind="stable")).all()
