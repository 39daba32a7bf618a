"""The sweep of Markov predictions against its twin, over more steps than a block holds."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import close
from msengine.hazards.markov_sweep import LaneRatios, MarkovSweep, SharedJumps
from msengine.hazards.profiles import PredictionRequest
from msengine.nonparametric.state_quantity import MEAN_TIME, PROBABILITY, StateQuantity
from msengine_kernels.simd.lanes import LANES
from naive import hazards as naive

STEPS = 60
PAIRS = [(0, 1), (0, 3), (1, 0), (1, 3)]  # State 2 is out of reach.
BASELINES = [0, 1, 2, 1]
COEFFICIENTS = [np.array(own, dtype=int) for own in ([0, 1, 2, 3], [3, 5], [], [3, 5])]
QUANTITIES = [PROBABILITY, MEAN_TIME, StateQuantity(True, 0.02, (1.0, -0.4, 7.0, 2.5))]


def request_for(factors, times, exponential=True, quantity=PROBABILITY):
    return PredictionRequest(
        factors=factors,
        states=4,
        origin=0,
        s=0.0,
        entered=0.0,
        times=np.array(times, dtype=float),
        exponential=exponential,
        quantity=quantity,
    )


def random_jumps(generator, coefficients, baseline, scale):
    time = np.flatnonzero(generator.random(STEPS) < 0.8) + 1.0
    size = scale * generator.random(time.size) ** 4
    noisy = np.isin(time, [1, 30, 55])  # Each source costs the twin two paths.
    mean = generator.normal(size=(time.size, coefficients.size))
    return SharedJumps(time, size, size * noisy, mean, coefficients, baseline)


@settings(max_examples=12)
@given(
    st.integers(0, 2**32),
    st.booleans(),
    st.sampled_from(QUANTITIES),
    st.sampled_from([0.02, 0.3, 3.0]),
)
def test_estimates_and_variances_over_several_blocks(seed, exponential, quantity, scale):
    generator = np.random.default_rng(seed)
    scale = scale if exponential else min(scale, 0.3)
    parts = [
        random_jumps(generator, *own, scale) for own in zip(COEFFICIENTS, BASELINES, strict=True)
    ]
    multiples = generator.uniform(0.5, 1.5, (len(PAIRS), 1, LANES))
    ratios = [
        LaneRatios(ratio, ratio, generator.normal(size=(own.size, LANES)))
        for ratio, own in zip(multiples, COEFFICIENTS, strict=True)
    ]
    loadings = generator.normal(size=(6, 3)) * (generator.random((6, 3)) < 0.6)
    request = request_for(dict.fromkeys(PAIRS, 0.9), [3, STEPS], exponential, quantity)
    swept = MarkovSweep(request, parts, loadings @ loadings.T, proportional=True).predict(ratios)
    lane = seed % LANES

    def twin(step, shift, source):
        sizes = {}
        for pair, part, ratio in zip(PAIRS, parts, ratios, strict=True):
            in_logs = (ratio.design[:, lane] - part.mean) @ shift[part.coefficients]
            noise = part.noise * [(part.baseline, time) == source for time in part.time]
            size = 0.9 * ratio.size[0, lane] * (part.size * np.exp(step * in_logs) + step * noise)
            sizes[pair] = dict(zip(part.time, size, strict=True))
        path = naive.markov_path(
            lambda pair, time, _: sizes[pair].get(time, 0), PAIRS, 4, 0, STEPS, exponential
        )
        if quantity.areas:
            rate = quantity.discount
            lengths = np.exp(-rate * np.arange(STEPS + 1)) * (
                (1 - np.exp(-rate)) / rate if rate else 1
            )
            spent = path * lengths[:, None]
            path = np.cumsum(spent, axis=0) - spent
        return path[[3, STEPS]].T[[0, 1, 3]]

    directions = [(shift, None) for shift in loadings.T]
    directions += [(np.zeros(6), (number, time)) for number in range(3) for time in (1, 30, 55)]
    slopes = np.array([(twin(1e-5, *way) - twin(-1e-5, *way)) / 2e-5 for way in directions])
    if quantity.values:
        slopes = np.take(quantity.values, [[0, 1, 3]]) @ slopes
    close(swept.values[lane], twin(0, np.zeros(6), None), 1e-12)
    close(swept.variance[lane], (slopes**2).sum(axis=0), 1e-12, rtol=1e-6)


def test_a_probability_near_one_keeps_the_digits_of_its_variance():
    size = np.full(300, 0.1)
    none = np.empty(0, dtype=int)
    jumps = SharedJumps(np.arange(1.0, 301), size, size / 10, np.empty((300, 0)), none, 0)
    ones = np.ones((1, LANES))
    sweep = MarkovSweep(
        request_for({(0, 1): 1.0}, [300]), [jumps], np.empty((0, 0)), proportional=True
    )
    swept = sweep.predict([LaneRatios(ones, ones, np.empty((0, LANES)))])
    close(swept.variance / (np.exp(-60) * 300 * 0.01**2), 1, 1e-11)
