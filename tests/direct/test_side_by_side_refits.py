"""Replicates of regressions over time side by side, against the definitions and plain refits."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msengine as ms
from direct_definition import awkward_registry, equations, links
from helpers import close, column
from msengine.direct import landmark_problem, replicate_solver
from msengine.direct.replicate_solver import ReplicateSolver
from msengine.direct.solver import LINKS
from msengine.fitting import row_blocks
from msengine.fitting.side_by_side import blocked_design
from msengine_kernels.direct.links import BinomialModel
from msengine_kernels.direct.replicate_scores import (
    WeightedRows,
    binomial_scores,
    inverse_survivals,
)
from msengine_kernels.simd.float32_products import in_float32
from msengine_kernels.simd.lanes import LANES
from naive import binomial as naive

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
seeds = st.integers(0, 2**32)
SUBJECTS = 6000
FORMULA = "age + bmi + sex + smoker + region + year:smoker"
TIMES = [3, 5, 9]


@given(seeds, st.integers(20, 300), links, equations, st.booleans())
def test_scores_in_lanes(seed, count, link, equation, with_risks):
    generator = np.random.default_rng(seed)

    def uniform(*shape):
        return generator.random(shape, dtype=np.float32)

    x = uniform(count, 4) * (uniform(count, 4) < [1, 0.9, 0.3, 0.05])
    x[:, 0] = 1
    beta = generator.uniform(-0.1, 0.1, (4, LANES))
    beta[0] += -1 if link == "log" else 0.5
    rows = WeightedRows(
        known=int(generator.integers(15, count + 1)),
        drawn=generator.integers(4, size=(count, LANES), dtype=np.int8),
        weight=uniform(count),
        slot=generator.integers(5, size=count, dtype=np.int32),
        censoring=uniform(5, LANES),
        risk=uniform(count if with_risks else 0, LANES),
        response=generator.integers(3, size=count, dtype=np.int32),
        responses=uniform(3, LANES),
    )
    design = in_float32(blocked_design(x.T.astype(float, order="C"), np.arange(count)))
    score = np.zeros((4, LANES))
    binomial_scores(design, rows, BinomialModel(LINKS[link], equation == "likelihood"), beta, score)
    censoring = rows.censoring[rows.slot]
    weights = np.exp(censoring * rows.risk) if with_risks else censoring
    weights *= rows.drawn * rows.weight[:, None]
    weights[rows.known :] = 0
    for lane in range(LANES):
        y = rows.responses[rows.response, lane]
        terms = naive.score_terms(x, y, beta[:, lane], link, equation)
        close(score[:, lane], weights[:, lane] @ terms, 1e-6 * count)


@given(seeds, st.integers(1, 40))
def test_censoring_weights_in_lanes(seed, count):
    generator = np.random.default_rng(seed)
    stratum = np.sort(generator.integers(2, size=count))
    drawn = generator.integers(3, size=(count, LANES), dtype=np.int8)
    weight = generator.uniform(0.5, 2, count)
    censored = generator.random(count) < 0.5
    out = np.empty((count, LANES), dtype=np.float32)
    first_subject = np.searchsorted(stratum, range(3))
    inverse_survivals(drawn, weight, censored, first_subject, np.arange(count, dtype=np.int32), out)
    for factors, found in zip(drawn.T, out.T, strict=True):
        wanted = naive.censoring_weights(
            np.arange(count), ~censored, weight * factors, stratum, count
        )
        settled = ~censored & (factors > 0)
        close(np.where(settled, found, 0), np.where(settled, wanted, 0), rtol=1e-6)
        for members in (np.flatnonzero(stratum == k) for k in np.unique(stratum)):
            present = members[factors[members] > 0]
            assert np.isnan(found[members[-1]]) == censored[present[-1:]].any()


@pytest.fixture(autouse=True, scope="module")
def _lanes_even_where_slower():
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(replicate_solver, "_STEERING", 0)
        yield


@pytest.fixture(scope="module")
def frame():
    generator = np.random.default_rng(1)
    frame = ms.simulate_registry(SUBJECTS, seed=1).to_frame()
    columns = {
        "region": generator.choice(list("ABCD"), SUBJECTS),
        "year": generator.integers(2000, 2020, SUBJECTS),
        "family": generator.integers(SUBJECTS // 3, size=SUBJECTS),
        "w": generator.integers(1, 4, SUBJECTS),
    }
    frame = frame.assign(**{name: values[frame["id"] - 1] for name, values in columns.items()})
    return frame.assign(tiny=frame["w"] * 1e-60, shifted=frame["age"] * 1e-3 + 1e4)


def share_in_lanes(estimator, h, formula, **options):
    """Compare with plain refits, and return the share of the replicates that needed none."""
    shares = []
    solve = ReplicateSolver.solve

    def watched(self, draws, sweep):
        beta, solved = solve(self, draws, sweep)
        shares.append(solved.mean())
        return beta, solved

    bootstrap = ms.Bootstrap(LANES, seed=3)
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(landmark_problem, "is_worthwhile", lambda *_: False)
        monkeypatch.setattr(ReplicateSolver, "solve", watched)
        found = estimator(h, formula, bootstrap=bootstrap, **options).replicates().to_numpy()
        monkeypatch.setattr(replicate_solver, "SMALL_SAMPLE", np.inf)
        plain = estimator(h, formula, bootstrap=bootstrap, **options).replicates().to_numpy()
    assert (np.isnan(found) == np.isnan(plain)).all()
    allowed = np.fmax(column(estimator(h, formula, **options), "se") / 1000, 1e-6)
    assert not (np.abs(found - plain) > allowed).any()
    return np.mean(shares or [0])


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({}, {}),
        ({}, {"transition": "healthy->ill", "equation": "likelihood", "censoring_strata": "sex"}),
        ({"cluster": "family"}, {"transition": "healthy->healthy", "link": "cloglog", "s": 0.1}),
        ({"weights": "tiny"}, {"link": "probit", "equation": "likelihood"}),
        ({"weights": "w", "weight_kind": "frequency"}, {"link": "log"}),
        ({}, {"link": "identity", "constant": ["age", "region"]}),
        ({"weights": "w"}, {"censoring_formula": "age + sex", "censoring_strata": "smoker"}),
        ({"cluster": "family"}, {"censoring_formula": "age", "constant": "bmi"}),
    ],
)
def test_replicates_in_lanes_are_full_refits(frame, data, options):
    options = {"transition": "healthy->dead", "times": TIMES} | options
    h = ms.Histories(frame, **data)
    assert share_in_lanes(ms.direct_regression, h, FORMULA, **options) > 0.9


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({"cluster": "family"}, {}),
        ({"weights": "w"}, {"quantity": "time_in_state", "constant": ["age", "sex"]}),
        ({}, {"quantity": "time_in_state", "link": "log", "constant": False}),
    ],
)
def test_replicates_of_pseudo_values_in_lanes_are_full_refits(frame, data, options):
    options = {"state": "healthy", "times": TIMES} | options
    h = ms.Histories(frame, **data)
    assert share_in_lanes(ms.pseudo_regression, h, FORMULA, **options) > 0.9


@pytest.mark.parametrize("formula", ["shifted + I(age**2) + I(age**3)", "0 + region + age"])
def test_single_precision_copes_with_awkward_columns(frame, formula):
    options = {"transition": "healthy->dead", "times": TIMES}
    assert share_in_lanes(ms.direct_regression, ms.Histories(frame), formula, **options) > 0.9


def test_a_design_that_is_read_in_blocks(frame, monkeypatch):
    monkeypatch.setattr(row_blocks, "_SMALL", 0)
    monkeypatch.setattr(row_blocks, "_BLOCK", 5000)
    options = {"transition": "healthy->dead", "times": 5}
    assert share_in_lanes(ms.direct_regression, ms.Histories(frame), FORMULA, **options) > 0.9


def test_tied_times_and_the_end_of_follow_up(frame):
    tied = frame.assign(start=np.ceil(frame["start"] * 4), stop=np.ceil(frame["stop"] * 4))
    tied = tied[tied["from"] == "healthy"]
    last = tied["stop"].max()
    options = {"transition": "healthy->dead", "times": [20, last - 1, last, last + 1]}
    for censoring in ({"censoring_strata": "region"}, {"censoring_formula": "age"}):
        h = ms.Histories(tied)
        assert share_in_lanes(ms.direct_regression, h, "age + sex", **options, **censoring) > 0.3


@pytest.mark.parametrize("link", ["logit", "identity"])
def test_replicates_that_lose_a_level_or_all_events_get_plain_refits(frame, link):
    second_death = np.sort(frame.loc[frame["to"] == "dead", "stop"])[1]
    options = {"transition": "healthy->dead", "times": [second_death, 9, 14], "link": link}
    died = frame.loc[(frame["to"] == "dead") & (frame["stop"] < 9), "id"]
    lived = frame.loc[frame["stop"] > 14, "id"]
    h = ms.Histories(frame.assign(rare=frame["id"].isin([*died[:2], *lived[:3]])))
    share = share_in_lanes(ms.direct_regression, h, "age + rare", **options)
    assert 0 < share < 1


@settings(max_examples=8)
@given(
    st.integers(0, 99),
    st.sampled_from(["skewed", "outlying", "rare_level", "wide"]),
    links,
    equations,
    st.sampled_from(["healthy", "ill", "dead"]),
)
def test_awkward_covariates_agree_with_plain_refits(seed, shape, link, equation, target):
    h, formula = awkward_registry(seed, SUBJECTS, shape)
    options = {"transition": ("healthy", target), "link": link, "equation": equation}
    share_in_lanes(ms.direct_regression, h, formula, times=[2.2, 6], **options)


def test_a_replicate_does_not_depend_on_threads_or_the_number_of_resamples(frame):
    few, many = (
        ms.direct_regression(
            ms.Histories(frame),
            FORMULA,
            transition="healthy->dead",
            times=TIMES,
            bootstrap=ms.Bootstrap(resamples, seed=1),
            threads=threads,
        ).replicates()
        for resamples, threads in [(3, 1), (20, 2)]
    )
    pd.testing.assert_frame_equal(few, many[:3], check_exact=True)
