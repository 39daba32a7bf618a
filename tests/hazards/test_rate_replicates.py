"""Replicates of rate models that are solved side by side are the fits to their resamples."""

from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msengine as ms
from helpers import ILLNESS_DEATH, close, column, draws_of, random_cohort
from msengine.data.histories import sample_of
from msengine.fitting.side_by_side import blocked_design
from msengine.hazards.rates import poisson_likelihood
from msengine.hazards.rates.families.table import FAMILIES
from msengine.hazards.rates.likelihood import RateLikelihood
from msengine.hazards.rates.poisson_replicates import MovingRecords, split_rows
from msengine.hazards.rates.replicates import RateSolver
from msengine.inference.bootstrap import draw
from msengine_kernels.hazards import rate_replicates
from msengine_kernels.simd.lanes import LANES
from naive import rates as naive

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

STEPS = np.arange(0, 30, 1.5)
# Each with its terms in time.
MODELS = {
    "constant": (ms.poisson, ""),
    "bands": (partial(ms.poisson, breaks=[1, 3]), ""),
    "spline": (partial(ms.poisson, splines={"current_time": 3}, split=STEPS), ""),
    "linear": (partial(ms.poisson, split=STEPS), " + current_time * x"),
    "curved": (partial(ms.poisson, split=STEPS), " + np.log1p(time_in_state) * x"),
    "pooled": (partial(ms.poisson, pooled=[("H", "D"), ("I", "D")], breaks=[2]), ""),
} | {name: (partial(ms.parametric, family=name), "") for name in FAMILIES}
SEVERAL_MAXIMA = [name for name, family in FAMILIES.items() if not family.has_one_maximum]
SEVERAL_MAXIMA.append("changing")
MODELS["changing"] = (partial(ms.parametric, family="royston_parmar", knots=1), " + x:current_time")


def partly_sparse(generator, columns, rows):
    shares = generator.choice([0, 0.02, 0.3, 1], (columns, 1))
    return generator.normal(size=(columns, rows)) * (generator.random((columns, rows)) < shares)


@given(seed=st.integers(0, 999), rows=st.integers(1, 300), columns=st.integers(1, 6))
def test_whole_designs_are_multiplied_as_dense_ones(seed, rows, columns):
    generator = np.random.default_rng(seed)
    x = partly_sparse(generator, columns, rows)
    design = blocked_design(x, np.arange(rows))
    coefficients = generator.normal(size=(columns, LANES))
    products = np.empty((rows, LANES))
    rate_replicates.design_products(design, coefficients, products)
    close(products, x.T @ coefficients)

    unit = generator.integers(7, size=rows, dtype=np.int32)
    factors = generator.normal(size=(7, LANES))
    sums = np.ones((columns, LANES))
    rate_replicates.add_column_sums(design, unit, factors, sums)
    close(sums, 1 + x @ factors[unit])


@settings(max_examples=30)
@given(
    seed=st.integers(0, 999),
    rows=st.integers(1, 300),
    moving=st.integers(0, 3),
    exact=st.booleans(),
)
def test_changes_of_expected_sums_are_those_of_the_whole_records(seed, rows, moving, exact):
    generator = np.random.default_rng(seed)
    row = np.repeat(np.arange(rows), generator.choice([1, 3, 200], rows, p=[0.5, 0.49, 0.01]))
    x = partly_sparse(generator, 3, rows)
    z = partly_sparse(generator, moving, row.size)
    expected = generator.random(row.size) / row.size
    unit = generator.integers(9, size=rows, dtype=np.int32)
    draws = generator.integers(4, size=(9, LANES), dtype=np.int8)
    shifts = generator.normal(0, 0.03, (3 + moving, LANES))
    split = split_rows(blocked_design(x, np.arange(rows)), unit, MovingRecords(z, row, expected))
    sums = np.zeros(shifts.shape)
    rate_replicates.add_expected_changes(
        split, draws, exact, (shifts[:3], shifts[3:]), (sums[:3], sums[3:])
    )
    wanted = naive.expected_changes(np.vstack([x[:, row], z]).T, draws[unit[row]], shifts, expected)
    close(sums, wanted, 1e-12 if exact else 1e-8)


def assert_matches_plain_refits(model, h, bootstrap, tolerance):
    """Returns the share of replicates that were solved side by side."""
    data = model._handle
    draws = draw(bootstrap, sample_of(h).units, 0)
    solved = []
    for fit, likelihood in zip(chain(*data.fits), chain(*data.likelihoods), strict=True):
        solution = fit.solution
        wanted = np.array([likelihood.refit(solution, draws, lane) for lane in range(draws.lanes)])
        known = solution.known
        se = np.sqrt(solution.covariance.diagonal()[known])
        found = data.replicates[fit][:, known]
        np.testing.assert_allclose(found / se, wanted[:, known] / se, rtol=0, atol=tolerance)
        solver = RateSolver.of(likelihood, solution)
        solved.append(0 if solver is None else solver.solve(draws).converged.mean())
    return np.mean(solved)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if name not in SEVERAL_MAXIMA])
@settings(max_examples=4)
@given(
    seed=st.integers(0, 999),
    size=st.sampled_from([40, 150, 500]),
    design=st.sampled_from(
        [
            {},
            {"weights": "w"},
            {"weights": "w", "cluster": "family"},
            {"weights": "w", "weight_kind": "frequency"},
        ]
    ),
)
def test_any_model_has_the_replicates_of_plain_refits(name, seed, size, design):
    frame = random_cohort(seed, size, ILLNESS_DEATH, tied=False, late=True, weights="whole")
    frame = frame.assign(rare=frame["id"] % 23 == 0, twice=2 * frame["g"])
    h = ms.Histories(frame, transitions=ILLNESS_DEATH, **design)
    bootstrap = ms.Bootstrap(4, seed=seed)
    estimator, in_time = MODELS[name]
    model = estimator(h, f"x + g + twice + rare{in_time}", bootstrap=bootstrap)
    assert_matches_plain_refits(model, h, bootstrap, 1e-6)


@pytest.mark.parametrize("name", ["changing", "loglogistic", "generalized_gamma"])
def test_a_flexible_family_is_solved_side_by_side(name):
    frame = ms.simulate_registry(3000, seed=1).to_frame()
    h = ms.Histories(frame.assign(x=frame["sex"], w=1 + frame["id"] % 3), weights="w")
    bootstrap = ms.Bootstrap(3, seed=1)
    estimator, in_time = MODELS[name]
    transitions = ["healthy->ill", "ill->dead"]
    model = estimator(h, f"x + age{in_time}", transitions=transitions, bootstrap=bootstrap)
    assert assert_matches_plain_refits(model, h, bootstrap, 1e-6) > 0.4


def test_among_several_maxima_a_replicate_has_that_of_a_plain_refit():
    frame = random_cohort(0, 40, ILLNESS_DEATH, tied=False, late=True, weights="whole")
    h = ms.Histories(frame.assign(rare=frame["id"] % 23 == 0))
    bootstrap = ms.Bootstrap(4, seed=0)
    model = MODELS["gompertz_makeham"][0](h, "x + g + rare", bootstrap=bootstrap)
    assert_matches_plain_refits(model, h, bootstrap, 1e-6)


def test_a_well_determined_makeham_rate_is_solved_side_by_side():
    generator = np.random.default_rng(1)
    x = generator.normal(size=5000)
    ageing = np.log1p(generator.exponential(100 * np.exp(-0.5 * x)))
    stop = np.minimum(ageing, generator.exponential(8, x.size))
    frame = pd.DataFrame({"id": range(x.size), "from": "H", "to": "D", "stop": stop, "x": x})
    h = ms.Histories(frame.assign(start=0.0))
    bootstrap = ms.Bootstrap(8, seed=1)
    model = MODELS["gompertz_makeham"][0](h, "x", bootstrap=bootstrap)
    assert assert_matches_plain_refits(model, h, bootstrap, 1e-3) > 0.9


@pytest.mark.parametrize("name", ["spline", "linear", "weibull"])
def test_a_replicate_is_the_fit_to_the_repeated_subjects(name):
    frame = random_cohort(1, 300, ILLNESS_DEATH, tied=False, late=True)
    h = ms.Histories(frame)
    bootstrap = ms.Bootstrap(2, seed=1)
    estimator, in_time = MODELS[name]
    if name == "spline":  # A replicate keeps the sample's knots.
        estimator = partial(estimator, splines={"current_time": [0, 2, 5]})
    model = estimator(h, f"x + g{in_time}", bootstrap=bootstrap)
    assert assert_matches_plain_refits(model, h, bootstrap, 1e-7) > 0.9
    counts = draws_of(bootstrap, h)[1].astype(int)
    repeated = frame.loc[frame.index.repeat(counts[frame["id"]])]
    repeated["id"] = 100 * repeated["id"] + repeated.groupby(level=0).cumcount().to_numpy()
    refit = estimator(ms.Histories(repeated.reset_index(drop=True)), f"x + g{in_time}")
    close(model.replicates().iloc[1], column(refit), 1e-7)


@pytest.mark.parametrize("name", ["bands", "weibull"])
def test_a_large_model_with_rare_levels_is_within_a_thousandth_of_an_error(name):
    frame = ms.simulate_registry(6000, seed=2).to_frame()
    # One level has no events at all, and the smallest others have a few.
    sizes = np.geomspace(40, 1, 25)
    place = np.random.default_rng(1).choice(25, 6000, p=sizes / sizes.sum())
    frame["place"] = place[frame["id"] % 6000]
    frame.loc[frame["id"].isin(frame.query("to.isna()")["id"][:9]), "place"] = 25
    h = ms.Histories(frame)
    bootstrap = ms.Bootstrap(16, seed=1)
    formula = "age + bmi + sex + C(place)"
    model = MODELS[name][0](h, formula, transitions="healthy->dead", bootstrap=bootstrap)
    assert np.isnan(column(model)).any()
    assert assert_matches_plain_refits(model, h, bootstrap, 1e-3) > 0.6


@pytest.mark.parametrize("name", ["spline", "gompertz"])
def test_a_replicate_depends_on_no_other_nor_on_threads_or_kept_records(name, monkeypatch):
    h = ms.simulate_registry(6000, seed=1)
    fit = partial(MODELS[name][0], h, "age + sex", transitions="healthy->ill")
    many = fit(bootstrap=ms.Bootstrap(20, seed=1), threads=2)
    monkeypatch.setattr(poisson_likelihood, "_KEPT_BYTES", 0)
    few = fit(bootstrap=ms.Bootstrap(3, seed=1), threads=1)
    assert few.replicates().equals(many.replicates()[:3])


@pytest.mark.parametrize("name", ["bands", "weibull"])
def test_predictions_and_saving_do_not_refit(name, monkeypatch, tmp_path):
    h = ms.simulate_registry(1000, seed=1)
    model = MODELS[name][0](h, "age", bootstrap=ms.Bootstrap(20, seed=1))
    monkeypatch.setattr(RateLikelihood, "refit", None)
    monkeypatch.setattr(RateSolver, "solve", None)
    people = pd.DataFrame({"age": [60], "current_time": [2]})
    model.save(tmp_path / "model")
    loaded = ms.load(tmp_path / "model")
    assert model.rates(people)["se"].gt(0).all()
    assert model.rates(people).equals(loaded.rates(people))
    predicted = model.predict(people[["age"]], times=5).to_frame()
    assert predicted.equals(loaded.predict(people[["age"]], times=5).to_frame())
