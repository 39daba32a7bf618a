"""Sums over a lattice against their twin, for each way in which a state's stays are summed."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import close
from msengine_kernels.hazards.lattice_steps import DURATION, ENTRY, TIME, Lattice
from msengine_kernels.hazards.semi_markov_prediction import occupy, sensitivities
from msengine_kernels.simd.lanes import LANES
from naive import hazards as naive

STATES = 4
graphs = st.sampled_from(
    [[(0, 1), (0, 3), (1, 2), (1, 3), (2, 3)], [(0, 1), (0, 3), (1, 0), (1, 1), (1, 2), (2, 1)]]
)
clocks = st.lists(
    st.sampled_from([[DURATION], [TIME], [DURATION, TIME], [DURATION, ENTRY]]),
    min_size=3,
    max_size=3,
)
seeds = st.integers(0, 2**32)


def random_lattice(generator, pairs, clocks_by_state, points, start, exponential):
    origins, targets = np.array(pairs, dtype=np.int32).T
    factors = np.ones((len(pairs), 3, points))
    varies = np.zeros((len(pairs), 3), dtype=bool)
    for k, origin in enumerate(origins):
        own = clocks_by_state[origin]
        varies[k, own] = True
        factors[k, own] = generator.uniform(0.5, 1.5, (len(own), points))
        factors[k, own[0]] *= 0.03 * (generator.random(points) < 0.7)
    first_exit = np.searchsorted(origins, np.arange(STATES + 1)).astype(np.int32)
    return Lattice(factors, varies, first_exit, targets.copy(), 0, start, exponential)


def masses(lattice):
    inflow, occupied = np.zeros((2, STATES, lattice.factors.shape[2]))
    occupy(lattice, inflow, occupied)
    return inflow, occupied


@settings(max_examples=30)
@given(seeds, graphs, clocks, st.sampled_from([0, 3, 24]), st.booleans())
def test_the_masses_are_those_of_the_twin(seed, pairs, clocks, start, exponential):
    lattice = random_lattice(np.random.default_rng(seed), pairs, clocks, 25, start, exponential)

    def increment(pair, time, entered):
        factors = lattice.factors[pairs.index(pair)]
        return factors[TIME, time] * factors[DURATION, time - entered] * factors[ENTRY, entered]

    expected = naive.semi_markov_path(increment, pairs, STATES, start, 24, exponential)
    close(masses(lattice)[1].T[start:], expected, 1e-13)


@given(seeds, graphs, clocks, st.integers(1, 200), st.booleans(), st.sampled_from([0.01, 1.0]))
def test_sensitivities_are_derivatives(seed, pairs, clocks, points, exponential, rewarded):
    generator = np.random.default_rng(seed)
    start = int(generator.integers(points)) * (seed % 2)
    lattice = random_lattice(generator, pairs, clocks, points, start, exponential)
    reward = generator.normal(size=(STATES, points, LANES))
    reward *= generator.random((STATES, points, 1)) < rewarded
    slopes = np.zeros((*lattice.factors.shape, LANES))
    work = np.zeros((2 * STATES + len(pairs), points, LANES))
    sensitivities(lattice, masses(lattice)[0], reward, work, slopes)

    direction = generator.normal(size=lattice.factors.shape) * lattice.varies[..., None]
    up, down = (
        masses(lattice._replace(factors=lattice.factors * np.exp(step * direction)))[1]
        for step in (1e-5, -1e-5)
    )
    close(np.tensordot(direction, slopes, 3), np.tensordot((up - down) / 2e-5, reward, 2), 1e-8)
