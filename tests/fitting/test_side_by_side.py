"""The thin products and the iteration that replicates side by side are built on."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from helpers import close
from msengine.fitting import side_by_side
from msengine.fitting.risk_sets import weighted_gram
from msengine.fitting.side_by_side import InfluentialRows, blocked_design, solve_side_by_side
from msengine.inference.bootstrap import Draws
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.simd.thin_products import add_transposed, exponentials, multiply
from naive import sweeps

EVERY_LANE = np.ones(LANES, dtype=bool)


@njit
def both_products(design, coefficients, values, product, transposed):
    for block in range(design.first_row.size - 1):
        first = design.first_row[block]
        multiply(design, block, coefficients, product[first:])
        add_transposed(design, block, values[first:], transposed)


@njit
def exponentials_of(values, exact):
    out = np.empty_like(values)
    exponentials(values, len(values), exact, out)
    return out


@given(seed=st.integers(0, 999), count=st.integers(1, 400), columns=st.integers(0, 12))
def test_the_products_are_those_of_the_dense_design(seed, count, columns):
    generator = np.random.default_rng(seed)
    shares = generator.choice([0, 0.01, 0.3, 0.9, 1], (columns, 1))
    x = generator.normal(size=(columns, 300)) * (generator.random((columns, 300)) < shares)
    rows = generator.integers(0, 300, count)
    edges = np.unique([0, count, *generator.integers(0, count, 4)]) if seed % 2 else None
    coefficients = generator.normal(size=(columns, LANES))
    values = generator.normal(size=(count, LANES))
    product = np.full((count, LANES), np.nan)
    transposed = np.zeros((columns, LANES))
    both_products(blocked_design(x, rows, edges), coefficients, values, product, transposed)
    np.testing.assert_allclose(product, x[:, rows].T @ coefficients, atol=1e-12)
    np.testing.assert_allclose(transposed, x[:, rows] @ values, atol=1e-11)


@pytest.mark.parametrize(("rows", "edges"), [([0, 3], None), ([-1], None), ([0, 1], [0, 3])])
def test_rows_outside_the_design_are_refused(rows, edges):
    with pytest.raises(ValueError, match="do not fit"):
        blocked_design(np.ones((2, 3)), np.array(rows), edges and np.array(edges))


@pytest.mark.parametrize(
    ("reach", "exact", "error"),
    [(0.1, False, 2e-12), (0.5, False, 3e-8), (9, False, 1e-15), (0.5, True, 1e-15)],
)
def test_exponentials_are_as_exact_as_they_say(reach, exact, error):
    values = np.linspace(-reach, reach, 8 * LANES).reshape(8, LANES)
    close(exponentials_of(values, exact), np.exp(values), 0, rtol=error)


def test_roots_are_found_where_plain_steps_would_diverge_and_a_lane_without_one_is_left():
    counts = np.random.default_rng(1).uniform(0.6, 1.5, (5, LANES))
    exposure = np.ones((5, LANES))
    exposure[0, 1] = counts[0, 1] = 2.6  # Its Jacobian is 2.6 times the sample's.
    counts[0, 1] *= 1.1
    counts[2, 3] = 0
    shifts, converged = solve_side_by_side(
        lambda shift: counts - exposure * np.exp(shift), np.eye(5), np.full(5, 1e-9), EVERY_LANE
    )
    assert list(np.flatnonzero(~converged)) == [3]
    close(shifts[:, converged], np.log((counts / exposure)[:, converged]), 1e-9)


@given(seed=st.integers(0, 999), size=st.integers(2, 30))
def test_each_pass_starts_where_the_last_six_lead(seed, size):
    generator = np.random.default_rng(seed)
    counts, exposure = generator.uniform(0.7, 1.4, (2, size, LANES))
    inverse = np.diag(generator.uniform(0.6, 1, size))
    starts = []

    def scores(shift):
        starts.append(shift.copy())
        return counts - exposure * np.exp(shift)

    solve_side_by_side(scores, inverse, np.full(size, 1e-13), EVERY_LANE)
    lane = seed % LANES
    path = np.array(starts)[:9, :, lane]
    found = counts[:, lane] - exposure[:, lane] * np.exp(path)
    for done in range(1, len(path)):
        recent = slice(max(done - 6, 0), done)
        close(
            path[done],
            sweeps.mixed_step(path[recent], found[recent] @ inverse, found[recent]),
            1e-11,
        )


def test_a_replicate_without_the_rows_of_a_rare_direction_is_not_trusted():
    whitened = np.zeros((100, 2))
    whitened[:, 0] = 0.1
    whitened[[5, 6], 1] = np.sqrt(0.5)
    counts = np.ones((100, LANES), dtype=np.int8)
    counts[[5, 6], 0] = 0
    counts[5, 1] = 0
    counts[10:45, 2] = 0
    kept = InfluentialRows.among(np.arange(100), whitened).are_kept(Draws(0, counts, LANES))
    assert list(np.flatnonzero(~kept)) == [0]


@given(
    seed=st.integers(0, 99), columns=st.sampled_from([3, 40, 61]), share=st.sampled_from([0.05, 1])
)
def test_every_way_to_a_gram_matrix_gives_the_product(seed, columns, share):
    generator = np.random.default_rng(seed)
    shape = (columns, LANES * generator.integers(1, 200))
    x = generator.normal(size=shape) * (generator.random(shape) < share)
    weight = generator.normal(size=shape[1])
    close(weighted_gram(x, weight), (x * weight) @ x.T, 1e-10)


def test_the_spare_entry_of_a_design_holds_no_stale_memory(monkeypatch):
    monkeypatch.setattr(side_by_side, "fill_blocks", lambda *arguments: None)
    monkeypatch.setattr(np, "empty", lambda shape, dtype=float: np.ones(shape, dtype))
    assert blocked_design(np.eye(40), np.arange(40)).entry_value[-1] == 0
