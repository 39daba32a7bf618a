"""The sweeps of the additive model against their twins."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from helpers import close
from msengine_kernels.hazards.additive import (
    AdditiveRows,
    add_influence,
    event_effects,
    residual_sums,
    solve_in_risk_sets,
)
from msengine_kernels.simd.lanes import LANES
from naive import additive as naive

UNITS = 5


@st.composite
def risk_sets(draw):
    """Rows with ties and late entry, their units, and a generator.

    Covariates are small whole numbers, so a risk set is either singular or well conditioned.
    """
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.integers(1, 30))
    exit = np.sort(generator.integers(1, draw(st.integers(2, 9)), size)).astype(np.int32)
    longest = draw(st.sampled_from([1, 3, 20]))
    entry = np.maximum(exit - generator.integers(1, longest + 1, size), 0).astype(np.int32)
    event = generator.random(size) < 0.5
    event[-1] = True
    late = np.flatnonzero(entry)
    rows = AdditiveRows(
        x=generator.integers(-1, 2, (size, draw(st.integers(1, 4)))).astype(float),
        weight=generator.uniform(0.5, 2, size),
        entry=entry,
        exit=exit,
        event=event,
        late=late[np.argsort(entry[late])],
    )
    return rows, generator.integers(UNITS, size=size).astype(np.int32), generator


def vectors_for(rows, generator):
    """Some times have none, as after the time of an output."""
    vectors = generator.normal(size=(rows.exit[-1], rows.x.shape[1], LANES))
    vectors[generator.random(len(vectors)) < 0.3] = 0
    return vectors


@given(risk_sets())
def test_effects_of_events(case):
    rows, _, _ = case
    effects = np.full((rows.event.sum(), rows.x.shape[1]), np.nan)
    solved = np.empty(rows.exit[-1], dtype=bool)
    event_effects(rows, effects, solved)
    close(effects, naive.event_effects(rows), 1e-9)
    assert (solved == naive.inverses(rows).any(axis=(1, 2))).all()


@given(risk_sets())
def test_solutions_in_the_risk_sets(case):
    rows, _, generator = case
    vectors = vectors_for(rows, generator)
    wanted = naive.inverses(rows) @ vectors
    solve_in_risk_sets(rows, vectors)
    close(vectors, wanted, 1e-9)


@given(risk_sets())
def test_influence_of_the_units(case):
    rows, unit, generator = case
    gradient = vectors_for(rows, generator)
    influence = np.zeros((UNITS, LANES))
    add_influence(rows, unit, naive.jumps(rows), naive.inverses(rows) @ gradient, influence)
    wanted = np.einsum("utj,tjk->uk", naive.jump_influence(rows, unit, UNITS), gradient)
    close(influence, wanted, 1e-8)


@given(risk_sets(), st.sampled_from([np.int8, np.float64]))
def test_derivatives_along_multipliers(case, dtype):
    rows, unit, generator = case
    multipliers = generator.integers(-2, 3, (UNITS, LANES)).astype(dtype)
    sums = np.full((rows.exit[-1], rows.x.shape[1], LANES), np.nan)
    residual_sums(rows, unit, naive.jumps(rows), multipliers, sums)
    wanted = np.einsum("utj,uk->tjk", naive.jump_influence(rows, unit, UNITS), multipliers)
    close(naive.inverses(rows) @ sums, wanted, 1e-8)
