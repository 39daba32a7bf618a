"""The kernels that follow many subjects at once, against their twins."""

from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csc_array

from helpers import close
from msengine.hazards.cox.jackknife import JumpTerms
from msengine.hazards.profiles import PredictionRequest
from msengine.hazards.standardising.generators import Generators
from msengine.nonparametric.state_quantity import StateQuantity
from msengine_kernels.hazards.population_steps import (
    Directions,
    Pooling,
    Schedule,
    add_slopes,
    advance,
    block_sums,
)
from msengine_kernels.simd.lanes import LANES
from naive import standardising

seeds = st.integers(0, 2**32)
graphs = st.sets(
    st.tuples(st.integers(0, 3), st.integers(0, 3)).filter(lambda pair: pair[0] != pair[1]),
    min_size=1,
    max_size=5,
)
STEPS = 5


class Subjects:
    """Two batches, with random hazards in steps that three report times share unevenly."""

    def __init__(self, seed, pairs, areas, scale):
        self.random = random = np.random.default_rng(seed)
        times = np.arange(1.0, 4.0)
        factors = dict.fromkeys(sorted(pairs), 1.0)
        request = PredictionRequest(
            factors, 4, min(pairs)[0], 0.0, 0.0, times, True, StateQuantity(areas)
        )
        self.generators = Generators(request)
        first_step = np.array([0, *sorted(random.integers(STEPS + 1, size=2)), STEPS])
        self.schedule = Schedule(first_step, (random.random(STEPS) < 0.7) | (scale > 1), 1e-14)
        self.hazards = scale * random.random((2, STEPS, len(self.generators.linear), LANES))
        self.shape = (times.size, self.generators.outputs)

    def advanced(self):
        generators = self.generators
        sizes = np.ascontiguousarray(generators.linear.T @ self.hazards)
        state = np.zeros((2, generators.slots, LANES))
        state[:, generators.origin] = 1.0
        out = np.empty((2, *self.shape, LANES))
        trail = np.empty((2, STEPS, 2, generators.slots + 1, LANES))
        advance(generators.entries, self.schedule, sizes, state, out, trail)
        return out, sizes, trail

    def by_twin(self, hazards):
        generators = self.generators
        matrices = np.zeros((STEPS, generators.slots, generators.slots), dtype=hazards.dtype)
        matrices[:, generators.entries.row, generators.entries.column] = hazards @ generators.linear
        first_step, exponential, _ = self.schedule
        slots = standardising.stepped_slots(matrices, exponential, first_step, generators.origin)
        return slots[:, -generators.outputs :]


@settings(max_examples=settings.default.max_examples // 2)
@given(seeds, graphs, st.booleans(), st.sampled_from([1e-4, 0.2, 4.0]))
def test_steps_and_their_slopes_are_those_of_whole_matrices(seed, pairs, areas, scale):
    subjects = Subjects(seed, pairs, areas, scale)
    random = subjects.random
    batch, lane = random.integers(2), random.integers(LANES)
    own = subjects.hazards[batch, :, :, lane]
    out, sizes, trail = subjects.advanced()
    close(out[batch, :, :, lane], subjects.by_twin(own), 1e-11)

    slopes = np.empty((STEPS, len(pairs), *subjects.shape))
    for place in np.ndindex(STEPS, len(pairs)):
        moved = own.astype(complex)
        moved[place] += 1e-20j
        slopes[place] = subjects.by_twin(moved).imag / 1e-20
    transitions = np.sort(random.integers(len(pairs), size=3))
    factor = np.zeros((2, 3, LANES))
    factor[batch, :, lane] = random.normal(size=3)
    sums = np.zeros((STEPS, 3, *subjects.shape))
    change = random.normal(size=(2, STEPS, 3, LANES))
    tangent = np.empty((2, 3, *subjects.shape, LANES))
    add_slopes(
        subjects.generators.entries,
        subjects.schedule,
        sizes,
        trail,
        Pooling(transitions, np.ones((STEPS, 3), dtype=bool), factor, sums),
        Directions(transitions, change, tangent),
    )
    close(sums, slopes[:, transitions] * factor[batch, :, lane, None, None], 1e-10)
    wanted = np.einsum("sd,sdto->dto", change[batch, :, :, lane], slopes[:, transitions])
    close(tangent[batch, ..., lane], wanted, 1e-10)


def test_a_huge_hazard_empties_its_state_in_the_shares_of_its_exits():
    subjects = Subjects(0, {(0, 1), (0, 2)}, areas=False, scale=1e120)
    first = subjects.hazards[:, 0]
    close(subjects.advanced()[0][:, -1, 1:], first / first.sum(axis=1, keepdims=True))


@given(seeds, st.integers(1, 4))
def test_the_sums_of_blocks_are_those_of_their_rows(seed, columns):
    random = np.random.default_rng(seed)
    jumps = random.normal(size=(12, columns)) * (random.random((12, columns)) < 0.5)
    first_row = np.unique([0, *random.integers(12, size=3), 12])
    totals = np.zeros((first_row.size - 1, columns))
    iterated, squares = np.zeros((2, first_row.size - 1, columns, columns))
    block_sums(jumps, first_row, totals, iterated, squares)
    for block, (first, last) in enumerate(pairwise(first_row)):
        wanted = standardising.block_products(jumps[first:last])
        for found, of_twin in zip((totals, iterated, squares), wanted, strict=True):
            close(found[block], of_twin)


@given(seeds, st.integers(0, 3))
def test_the_influence_on_a_stratums_jumps_is_the_sum_of_its_terms(seed, first):
    random = np.random.default_rng(seed)
    terms = random.normal(size=(7, 12)) * (random.random((7, 12)) < 0.3)
    jump_per_risk = random.random(6)
    gradient = random.normal(size=(5 - first, 3))
    found = JumpTerms(csc_array(terms), jump_per_risk).of(slice(first, 5), gradient)
    close(
        found, standardising.jump_influence(terms[:, 2 * first :], jump_per_risk[first:], gradient)
    )
