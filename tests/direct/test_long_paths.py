"""Long paths with many columns: shared passes, fits that run off, and designs read in blocks."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msengine as ms
from direct_definition import awkward_registry, equations, links
from helpers import close, column
from msengine.direct import expansions, neighbouring_times, solver
from msengine.direct.expansions import PLAIN_PASSES, SIDE_BY_SIDE
from msengine.direct.neighbouring_times import NeighbouringTimes
from msengine.direct.outcome import new_tally
from msengine.direct.sparse_design import SparseDesign
from msengine.fitting import row_blocks
from msengine.fitting.basis import Basis, lay_out
from msengine_kernels.direct import binomial as binomial_kernels
from msengine_kernels.direct.cohort import Cohort, advance
from msengine_kernels.direct.links import BinomialModel
from msengine_kernels.simd.lanes import LANES
from naive import binomial

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
seeds = st.integers(0, 2**32)


def cells_of(x):
    return lay_out(x, np.arange(len(x), dtype=np.int32), -(-len(x) // LANES))


def naive_score(x, weights, beta, link, equation):
    by_response = weights.reshape(2, -1)[:, : len(x)]
    return sum(by_response[y] @ binomial.score_terms(x, y, beta, link, equation) for y in (0, 1))


@given(seeds, st.integers(1, 14), st.integers(1, 300))
def test_the_jacobian_of_a_linear_model_is_the_gram_matrix(seed, columns, rows):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, columns))
    cells = cells_of(x)
    weights = np.zeros((2, len(cells.x), LANES))
    weights[0].ravel()[:rows] = weight = generator.random(rows)
    model = BinomialModel(solver.LINKS["identity"], False)
    jacobian = solver.derivatives(cells, weights, model, np.zeros(columns)).jacobian
    close(jacobian, (x.T * weight) @ x, 1e-11)


@given(seeds, st.integers(1, 9), links, equations, st.sampled_from([1e-3, 0.03, 0.3]))
def test_scores_side_by_side_are_those_of_each_time(seed, columns, link, equation, distance):
    generator = np.random.default_rng(seed)
    subjects = 4 * LANES
    x = np.column_stack([np.ones(subjects), generator.uniform(-1, 1, (subjects, columns - 1))])
    x[:, 2::2] *= generator.random(x[:, 2::2].shape) < 0.3
    # Some change their response and go on. Then the first of each stratum settle or are censored.
    leaving = np.arange(subjects).reshape(2, -1)[:, :20].T.ravel()
    subject = np.append(generator.permutation(subjects)[:20], leaving).astype(np.int32)
    cohort = Cohort(
        cell=np.arange(subjects, dtype=np.int32),
        weight=generator.uniform(0.5, 2, subjects),
        stratum=np.array([0, 0, 1, 1], dtype=np.int32),
        first_response=0,
        subject=subject,
        response=np.append(np.ones(20), generator.integers(2, size=40)).astype(np.int32),
        fate=np.append(np.zeros(20), generator.integers(1, 3, 40)).astype(np.int32),
    )
    beta = generator.uniform(-distance, distance, (columns, LANES)) / columns
    beta[0] += 0.5 if link == "identity" else -0.7
    tally = new_tally(cohort)
    advance(cohort, tally, 5)
    updates = np.sort(generator.integers(5, 61, LANES))
    model = BinomialModel(solver.LINKS[link], equation == "likelihood")
    identity = np.eye(columns)
    basis = Basis(np.zeros(columns), identity, identity, np.ones(columns, bool), None, None)
    design = SparseDesign.of(x, basis, np.arange(subjects))
    neighbours = NeighbouringTimes(cells_of(x), design, cohort, tally, model)
    centre = beta.mean(axis=1)
    scores = neighbours.scores(neighbours.advance(updates, centre), beta - centre[:, None])

    alone = new_tally(cohort)
    for lane in range(LANES):
        advance(cohort, alone, updates[lane])
        wanted = naive_score(x, alone.weights, beta[:, lane], link, equation)
        close(scores[:, lane], wanted, 1e-4 * (distance + 0.1))


def path_by(way, h, formula, **options):
    def choose(self, times, updates_per_time, neighbours):
        return way if neighbours else PLAIN_PASSES

    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(expansions.ExpansionPlanner, "choose", choose)
        return column(ms.direct_regression(h, formula, variance=None, **options))


@settings(max_examples=15)
@given(
    st.integers(0, 99),
    st.sampled_from(["plain", "skewed", "outlying", "rare_level"]),
    links,
    equations,
    st.sampled_from(["healthy", "ill", "dead"]),
    st.sampled_from(
        [{}, {"censoring_strata": "smoker"}, {"constant": "sex", "inference_times": 3}]
    ),
)
def test_times_side_by_side_agree_with_plain_passes(seed, shape, link, equation, target, options):
    h, formula = awkward_registry(seed, 600, shape)
    options = options | {"transition": ("healthy", target), "link": link, "equation": equation}
    shared, plain = (path_by(way, h, formula, **options) for way in (SIDE_BY_SIDE, PLAIN_PASSES))
    close(shared, plain, 1e-6, rtol=1e-7)


def test_a_wide_path_shares_passes_and_agrees_with_single_solves(monkeypatch):
    h, formula = awkward_registry(1, 10_000, "wide")
    solved = []
    original = neighbouring_times.NeighbouringTimes.solve

    def counted(*arguments):
        times = original(*arguments)
        solved.append(len(times.beta))
        return times

    monkeypatch.setattr(neighbouring_times.NeighbouringTimes, "solve", counted)
    options = {"transition": "healthy->dead", "variance": None}
    times = np.linspace(4, 6, 200)
    table = ms.direct_regression(h, formula, times=times, **options).to_frame()
    assert sum(solved) > 150
    alone = ms.direct_regression(h, formula, times=times[::37], **options)
    close(table["estimate"][table["time"].isin(times[::37])], column(alone), 1e-6)


def test_a_level_that_is_censored_at_one_stroke_is_lost_side_by_side_too():
    frame = ms.simulate_registry(3000, seed=2).to_frame()
    long_healthy = frame["id"][(frame["start"] == 0) & (frame["stop"] > 6)][:30]
    frame["z"] = frame["id"].isin(long_healthy)
    frame = frame[~frame["z"] | (frame["start"] == 0)]
    # Half of them are ill from time 1, so that the level has an effect until all leave at time 5.
    ill = frame[frame["id"].isin(long_healthy[:15])].assign(start=1.0, **{"from": "ill"})
    frame = pd.concat([frame, ill], ignore_index=True)
    frame.loc[frame["z"], ["stop", "to"]] = [5.0, None]
    falls_ill = frame["id"].isin(long_healthy[:15]) & (frame["start"] == 0)
    frame.loc[falls_ill, ["stop", "to"]] = [1.0, "ill"]
    h = ms.Histories(frame)
    options = {"transition": "healthy->ill", "times": np.linspace(4.9, 5.1, 100)}
    shared, plain = (path_by(way, h, "age + z", **options) for way in (SIDE_BY_SIDE, PLAIN_PASSES))
    close(shared, plain, 1e-6)
    assert np.isnan(shared).sum() == 50


@pytest.mark.parametrize("events", [1, 12])
def test_the_cells_that_steer_a_far_fit_decide_it_as_all_would(events):
    """With one event the responses are separated. With more, the solution is only very steep."""
    rows = LANES * binomial_kernels._MANY_CHUNKS
    x = np.column_stack([np.ones(rows), np.sort(np.random.default_rng(0).normal(size=rows))])
    y = np.arange(rows) >= rows - events
    if events > 1:
        y[[-events - 1, -events]] = [True, False]
    weights = np.array([~y, y], dtype=float).reshape(2, -1, LANES)
    beta = np.full(2, np.nan)
    model = BinomialModel(solver.LINKS["logit"], True)
    solved = solver.solve_once(cells_of(x), weights, model, solver.new_newton(2, 1e-11), beta)
    assert solved == (events > 1)
    if solved:
        assert np.linalg.norm(beta) > binomial_kernels._FAR
        close(weights[1].ravel() @ x, 1 / (1 + np.exp(np.minimum(-x @ beta, 700))) @ x, 1e-9)


@pytest.fixture
def in_small_blocks(monkeypatch):
    def shrink():
        monkeypatch.setattr(row_blocks, "_SMALL", 0)
        monkeypatch.setattr(row_blocks, "_BLOCK", 1000)

    return shrink


@pytest.mark.parametrize(
    "options", [{}, {"constant": "age"}, {"censoring_formula": "sex"}, {"by": "sex"}]
)
def test_a_design_that_is_read_in_blocks_gives_the_same_fit(options, in_small_blocks):
    h = ms.simulate_registry(2000, seed=1)
    options = options | {"transition": "healthy->dead", "times": [3, 6]}
    whole = ms.direct_regression(h, "age + sex + smoker", **options).to_frame()
    in_small_blocks()
    in_blocks = ms.direct_regression(h, "age + sex + smoker", **options).to_frame()
    pd.testing.assert_frame_equal(in_blocks, whole, atol=1e-10)


def test_a_basis_and_its_cells_need_no_copy_of_a_large_design(in_small_blocks):
    in_small_blocks()
    matrix = np.random.default_rng(0).normal(size=(200 * LANES, 40))
    cell = np.arange(len(matrix), dtype=np.int32)
    Basis.of(matrix)  # Its first call imports.
    tracemalloc.start()
    x = row_blocks.picked(matrix, np.arange(len(matrix))[::-1])
    Basis.of(x)
    cells = lay_out(x, cell, 200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * cells.x.nbytes
    close(cells.x[0, :, 0], matrix[-1])


def test_a_run_begins_with_plain_passes_and_a_narrow_model_then_takes_expansions():
    for columns, wanted in ((5, range(1, 7)), (25, [SIDE_BY_SIDE])):
        planner = expansions.ExpansionPlanner(10**5, columns, strata=1)
        assert planner.choose(5000, updates_per_time=2, neighbours=16) == PLAIN_PASSES
        planner.learn(np.full(columns, 1e-5 * columns**2), 2, PLAIN_PASSES, exhausted=False)
        assert planner.choose(5000, updates_per_time=2, neighbours=16) in wanted
