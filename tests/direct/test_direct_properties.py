"""Direct regression against its definition, and its fast paths against plain passes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import msengine as ms
from direct_definition import Definition, awkward_registry, build, equations, links
from helpers import GRAPHS, ILLNESS_DEATH, close, cohorts, column, draws_of, random_cohort
from msengine.direct import expansions, outcome, path

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")


@given(
    cohorts(sizes=(60, 90)),
    links,
    equations,
    st.sampled_from("HID"),
    st.sampled_from([0, 1]),
    st.booleans(),
    st.sampled_from(["id", "family"]),
)
def test_estimates_and_errors(cohort, link, equation, target, s, strata, unit):
    frame, graph = cohort
    assume(any(target in pair for pair in graph))
    fit = ms.direct_regression(
        build(frame, graph, unit),
        "x",
        transition=("H", target),
        s=s,
        times=3,
        link=link,
        equation=equation,
        censoring_strata="g" if strata else None,
    )
    assume(np.abs(column(fit)).max() < 6)
    definition = Definition(frame, graph, s, ("H", target), [3], link, equation, strata)
    close(column(fit), definition.solve(column(fit)), 1e-9)
    close(
        column(fit, "se"),
        np.linalg.norm(definition.influence(column(fit), unit), axis=0),
        rtol=1e-5,
    )


@pytest.mark.slow
@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("kind", ["resample", "multiplier"])
@pytest.mark.parametrize("graph", [GRAPHS[0], GRAPHS[3]])
def test_replicates_and_constant_terms(constant, kind, graph):
    frame = random_cohort(2, 200, graph, weights=True)
    h, times, boot = build(frame, graph), [2, 3, 4], ms.Bootstrap(18, seed=2, kind=kind)
    options = {
        "transition": "H->I",
        "times": times,
        "censoring_strata": "g",
        "constant": "x" if constant else None,
    }
    fit = ms.direct_regression(h, "x", **options)
    definition = Definition(frame, graph, 0, "HI", times, "logit", "least_squares", True, constant)
    size = definition.x.shape[1]
    beta, influence = column(fit)[:size], definition.influence(column(fit)[:size])
    close(beta, definition.solve(beta), 1e-9)
    close(column(fit, "se")[:size], np.linalg.norm(influence, axis=0), rtol=1e-6)
    replicates = (
        ms.direct_regression(h, "x", bootstrap=boot, **options).replicates().to_numpy()[:, :size]
    )
    draws = draws_of(boot, h)
    wanted = (
        beta + draws @ influence
        if kind == "multiplier"
        else [definition.solve(beta, row) for row in draws]
    )
    close(replicates, wanted, 2e-6)


def test_covariates_take_their_values_at_s_and_late_entrants_join_later_landmarks():
    frame = random_cohort(4, 600, ILLNESS_DEATH, late=True)
    frame["x"] += frame["start"]
    fit = ms.direct_regression(
        build(frame, ILLNESS_DEATH), "x", transition=["H->D", "I->D"], s=[2, 3], times=[5], by="g"
    )
    for (g, s, origin), rows in fit.to_frame().groupby(["g", "s", "from"]):
        definition = Definition(
            frame[frame["g"] == g], ILLNESS_DEATH, s, (origin, "D"), [5], "logit", "least_squares"
        )
        close(rows["estimate"], definition.solve(rows["estimate"].to_numpy()), 1e-9)
    assert len(fit.to_frame()) == 16


def test_frequencies_are_repeated_subjects():
    frame = random_cohort(1, 80, ILLNESS_DEATH, weights="whole")
    copies = frame.loc[frame.index.repeat(frame["w"].astype(int))]
    copies = copies.assign(id=copies["id"] * 10 + copies.groupby(level=0).cumcount())
    histories = ms.Histories(frame, weights="w", weight_kind="frequency"), ms.Histories(copies)
    tables = [
        ms.direct_regression(h, "x", transition="H->D", times=[2, 4]).to_frame() for h in histories
    ]
    pd.testing.assert_frame_equal(*tables, atol=1e-9)


def path_with_order(monkeypatch, order, h, formula, **options):
    monkeypatch.setattr(expansions.ExpansionPlanner, "choose", lambda *_: order)
    return column(ms.direct_regression(h, formula, variance=None, **options))


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.integers(0, 99),
    st.sampled_from(["plain", "skewed", "outlying", "rare_level"]),
    links,
    equations,
    st.sampled_from(["healthy", "ill", "dead"]),
    st.integers(1, 6),
    st.booleans(),
)
def test_expansions_agree_with_plain_passes_at_every_jump(
    seed, shape, link, equation, target, order, strata
):
    h, formula = awkward_registry(seed, 1000, shape)
    options = {
        "transition": ("healthy", target),
        "link": link,
        "equation": equation,
        "censoring_strata": "smoker" if strata else None,
    }
    with pytest.MonkeyPatch.context() as monkeypatch:
        expanded, plain = (
            path_with_order(monkeypatch, k, h, formula, **options) for k in (order, 0)
        )
    close(expanded, plain, 1e-6, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["plain", "skewed", "outlying", "rare_level", "wide"])
def test_a_long_path_agrees_with_single_solves_out_to_both_ends(shape, monkeypatch):
    h, formula = awkward_registry(1, 2000 if shape == "wide" else 20_000, shape)
    stretches, original = [], path.follow
    monkeypatch.setattr(path, "follow", lambda *a: stretches.append(original(*a)) or stretches[-1])
    # With gross outliers only the likelihood has one solution to agree on.
    equation = "likelihood" if shape == "outlying" else "least_squares"
    options = {"transition": "healthy->dead", "variance": None, "equation": equation}
    table = ms.direct_regression(h, formula, **options).to_frame()
    assert stretches or shape == "wide"
    times = table["time"].unique()
    ends = np.geomspace(1, times.size / 2, 14).astype(int)
    for time in times[[*ends, *-ends]]:
        alone = ms.direct_regression(h, formula, times=time, **options)
        close(table["estimate"][table["time"] == time], column(alone), 1e-6)


def test_gross_outliers_under_least_squares_are_reported():
    h, formula = awkward_registry(1, 5000, "outlying")
    with pytest.warns(ms.EstimationWarning, match="'z' has values over 30 standard deviations out"):
        ms.direct_regression(h, formula, transition="healthy->dead", times=5)


def test_twenty_columns_by_expansion(monkeypatch):
    h, formula = awkward_registry(1, 20_000, "wide")
    deaths = h.to_frame().query("to == 'dead' and 4 < stop < 4.2")["stop"]
    options = {"transition": "healthy->dead", "times": deaths}
    close(*(path_with_order(monkeypatch, order, h, formula, **options) for order in (3, 0)), 1e-6)


def test_an_expansion_that_fails_its_check_is_done_again(monkeypatch):
    h, formula = awkward_registry(1, 5000, "plain")
    options = {"transition": "healthy->dead", "times": np.linspace(3, 4, 200)}
    original = path.follow
    spoiled = []

    def wrong_once(*arguments):
        last, bound = original(*arguments)
        if not spoiled and np.isfinite(bound):
            spoiled.append(last)
            arguments[-3].beta[arguments[-2] : last + 1] += 1e-3
        return last, bound

    plain = path_with_order(monkeypatch, 0, h, formula, **options)
    monkeypatch.setattr(path, "follow", wrong_once)
    close(path_with_order(monkeypatch, 3, h, formula, **options), plain, 1e-6)
    assert spoiled


@given(cohorts(sizes=(40, 80)), equations)
def test_shared_cells_agree_with_a_cell_for_each_subject(cohort, equation):
    frame, graph = cohort
    h = build(frame.assign(x=frame["x"].round()), graph)
    options = {
        "transition": "H->H",
        "equation": equation,
        "censoring_strata": "g",
        "times": [1, 2, 3],
    }
    shared = ms.direct_regression(h, "x", **options).to_frame()
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(
            outcome, "distinct_rows", lambda x, _: np.arange(len(x), dtype=np.int32)
        )
        pd.testing.assert_frame_equal(
            shared, ms.direct_regression(h, "x", **options).to_frame(), atol=1e-8
        )


def test_a_level_that_is_wholly_censored_leaves_the_other_effects():
    frame = ms.simulate_registry(5000, seed=2).to_frame()
    early = frame["id"][(frame["start"] == 0) & frame["to"].isna() & (frame["stop"] < 2)]
    h = ms.Histories(frame.assign(z=frame["id"].isin(early[:20])))
    fit = ms.direct_regression(h, "age + z", transition="healthy->dead", variance=None).to_frame()
    without = ms.direct_regression(h, "age", transition="healthy->dead", variance=None).to_frame()
    assert fit.query("term == 'z'")["estimate"].isna().all()
    close(*(t.query("term == 'age' and 2 < time < 20")["estimate"] for t in (fit, without)), 1e-6)
