"""The fast ways to bootstrap a large sample, against the definitions and the plain ways."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msengine as ms
from direct_definition import Definition, awkward_registry, build, equations, links
from helpers import ILLNESS_DEATH, close, cohorts, column, draws_of, random_cohort
from msengine.direct import landmark_problem
from msengine.direct.replicate_expansion import ReplicateExpansion, _polynomial
from msengine.inference import resampling
from msengine_kernels.direct.score_roots import Polynomials, find_roots
from msengine_kernels.product_integral.replicates import WIDE

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")


@settings(max_examples=30)
@given(cohorts(sizes=(1, 300)), st.sampled_from(["resample", "multiplier"]))
def test_wide_batches_give_the_digits_of_narrow_ones(cohort, kind):
    h, boot, found = build(*cohort), ms.Bootstrap(70, seed=1, kind=kind), []
    for chunks in (1, WIDE):
        with pytest.MonkeyPatch.context() as monkeypatch:
            monkeypatch.setattr(resampling, "_chunks", lambda *_, chunks=chunks: chunks)
            found.append(ms.state_occupation(h, times=[1, 2.5, 6], bootstrap=boot).replicates())
    pd.testing.assert_frame_equal(*found, check_exact=True)


def test_replicates_that_are_not_kept_add_up_alike_on_any_threads(monkeypatch):
    h, boot = ms.simulate_registry(300, seed=1), ms.Bootstrap(100, seed=1)
    monkeypatch.setattr(resampling, "KEPT_BYTES", 2**21)
    tables = [
        ms.state_occupation(h, times=np.linspace(0, 9, 1000), bootstrap=boot, threads=k).to_frame()
        for k in (1, 3)
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_a_seed_keeps_its_draws():
    counts = draws_of(ms.Bootstrap(40, seed=1), ms.simulate_registry(5003, seed=1))
    assert (counts @ np.arange(5003))[[0, 15, 39]].tolist() == [12431382, 12490048, 12426039]


@given(st.integers(0, 999), st.integers(1, 4), st.booleans())
def test_roots_of_score_polynomials(seed, p, reachable):
    """Subject i adds x[i] * series[i, k] * (x[i] @ shift)**k to the score, for each degree k."""
    generator, (products, times, ways) = np.random.default_rng(seed), _polynomial(p)
    x = np.vstack([np.eye(p), generator.uniform(-1, 1, (6, p))])
    sample = generator.uniform(-0.01, 0.01, (len(x), 5)) - [0, 1, 0, 0, 0]
    replicate = sample + generator.uniform(-0.01, 0.01, sample.shape) * [1, 1, 1, 0, 0]
    powers, degree = np.ones((products.parent.size, len(x))), np.zeros(products.parent.size, int)
    for m, (parent, j) in list(enumerate(zip(products.parent, products.column, strict=True)))[1:]:
        powers[m], degree[m] = powers[parent] * x[:, j], degree[parent] + 1
    own, shared = ((powers * c.T[degree - 1]).sum(axis=1).take(times) for c in (replicate, sample))
    each = Polynomials(products, ways, own[None, None, :, : products.first[2]].copy(), shared[None])
    inverse = np.linalg.inv(x.T @ x)[None, None] * (1 if reachable else -1)
    shifts, out = np.zeros((1, 1, p)), np.empty((1, 1, 3, p))
    find_roots(each, inverse, np.zeros((1, 2), int), 1e-13, shifts, out)
    if not reachable:
        assert np.isnan(shifts).all()
        return
    eta = np.power.outer(x @ shifts[0, 0], range(5))
    terms = (replicate * eta).sum(axis=1), ((replicate - sample) * eta)[:, 2], (sample * eta)[:, 4]
    close(terms[0] @ x, np.zeros(p), 1e-12)
    close(out[0, 0], terms @ x, 1e-16)


def expanded(monkeypatch, h, formula, **options):
    """Replicates by expansion whatever the size, and the share that needed no plain refit."""
    shares, solve = [], ReplicateExpansion.solve

    def watched(self, draws):
        beta, trusted = solve(self, draws)
        shares.append(trusted[: draws.lanes].mean())
        return beta, trusted

    monkeypatch.setattr(landmark_problem, "is_worthwhile", lambda *sizes: sizes[-1] > 0)
    monkeypatch.setattr(ReplicateExpansion, "solve", watched)
    return ms.direct_regression(h, formula, **options), np.mean(shares or [0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "link", "equation", "tied", "unit"),
    [
        ("D", "logit", "least_squares", False, "id"),
        ("I", "logit", "least_squares", True, "family"),
        ("H", "cloglog", "likelihood", True, "id"),
    ],
)
def test_expanded_replicates_solve_their_equations(target, link, equation, tied, unit, monkeypatch):
    frame, times = random_cohort(3, 3000, ILLNESS_DEATH, weights=True, tied=tied), [2, 3]
    h, boot = build(frame, ILLNESS_DEATH, unit), ms.Bootstrap(3, seed=2)
    options = {"transition": ("H", target), "link": link, "equation": equation}
    fit, share = expanded(
        monkeypatch, h, "x", times=times, censoring_strata="g", bootstrap=boot, **options
    )
    definition = Definition(frame, ILLNESS_DEATH, 0, ("H", target), times, link, equation, True)
    units = pd.factorize(definition.at_s[unit], sort=True)[0]
    close(
        fit.replicates(),
        [definition.solve(column(fit), row[units]) for row in draws_of(boot, h)],
        1e-6,
    )
    assert share > 0.5


@settings(max_examples=25)
@given(
    st.integers(0, 99),
    st.sampled_from([300, 12_000]),
    st.sampled_from(["plain", "skewed", "outlying", "rare_level"]),
    links,
    equations,
    st.sampled_from(["healthy", "ill", "dead"]),
    st.sampled_from([None, "smoker"]),
    st.sampled_from([0, 2]),
)
def test_expanded_replicates_agree_with_plain_refits(
    seed, n, shape, link, equation, target, strata, s
):
    h, formula = awkward_registry(seed, n, shape)
    options = {"transition": ("healthy", target), "link": link, "equation": equation, "s": s}
    options |= {
        "times": [2.2, 6, 20],
        "censoring_strata": strata,
        "bootstrap": ms.Bootstrap(18, seed=seed),
    }
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(landmark_problem, "is_worthwhile", lambda *_: False)
        monkeypatch.setattr(landmark_problem, "lanes_pay", lambda *_, **__: False)
        plain = ms.direct_regression(h, formula, **options).replicates()
        close(expanded(monkeypatch, h, formula, **options)[0].replicates(), plain, 1e-5, rtol=1e-6)
