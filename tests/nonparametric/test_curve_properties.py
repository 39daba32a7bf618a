"""Nonparametric estimators against their definitions, on random cohorts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import msengine as ms
from helpers import GRAPHS, ILLNESS_DEATH, close, cohorts, column, draws_of, random_cohort, variance
from msengine.data.histories import sample_of
from naive import curves as naive

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

TIMES = [2, 3, 4.5, 7, 12]
landmarks = st.sampled_from([0, 1, 1.5, 2])
units = st.sampled_from(["id", "family"])


def build(frame, graph, unit="id", **options):
    cluster = None if unit == "id" else unit
    return ms.Histories(
        frame, transitions=graph, weights="w", gaps="allow", cluster=cluster, **options
    )


def agrees(result, estimator, frame, unit="id", **labels):
    """In the estimate, and in the variance with the numerical jackknife of the definition."""
    close(column(result, **labels), np.ravel(estimator(frame["w"].to_numpy())), 1e-11)
    close(
        variance(result, **labels),
        np.ravel(naive.jackknife(estimator, frame, unit)[1]),
        1e-11,
        rtol=1e-9,
    )


def observed(frame, s):
    return ((frame["start"] <= s) & (s < frame["stop"])).any()


@given(cohorts(), landmarks, units, st.sampled_from(["aalen_johansen", "landmark"]), st.booleans())
def test_transition_probabilities_and_their_areas(cohort, s, unit, method, areas):
    frame, graph = cohort
    h, inside = build(frame, graph, unit), naive.in_landmark(frame, s, "H")
    assume(inside.any())
    estimator = ms.time_in_state if areas else ms.transition_probabilities
    result = estimator(h, s=s, times=TIMES, from_state="H", method=method, extend=True)
    used, what = inside if method == "landmark" else 1, "area" if areas else "probability"
    agrees(
        result,
        lambda w: naive.aalen_johansen(frame, w * used, h.states, s, "H", TIMES, what),
        frame,
        unit,
    )


@given(cohorts(), landmarks, units)
def test_occupation_and_what_follows_from_it(cohort, s, unit):
    frame, graph = cohort
    assume(observed(frame, s))
    h, options = build(frame, graph, unit), {"s": s, "times": TIMES, "extend": True}

    def definition(what):
        return lambda w: naive.aalen_johansen(frame, w, h.states, s, None, TIMES, what)

    agrees(ms.state_occupation(h, **options), definition("probability"), frame, unit)
    agrees(ms.time_in_state(h, marginal=True, **options), definition("area"), frame, unit)
    pairs = tuple(zip(*sample_of(h).graph.transitions, strict=True))
    agrees(
        ms.mean_events(h, transitions=graph, **options),
        lambda w: definition("counts")(w)[pairs],
        frame,
        unit,
    )


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["id", "family"])
@pytest.mark.parametrize("graph", [GRAPHS[0], GRAPHS[-1]])
def test_the_jackknife_across_many_blocks_of_steps(unit, graph):
    frame = random_cohort(
        1, 150, graph, tied=False, late=True, weights="changing", mixed_start=True, gaps=True
    )
    h = build(frame, graph, unit)
    agrees(
        ms.state_occupation(h, times=TIMES),
        lambda w: naive.aalen_johansen(frame, w, h.states, 0, None, TIMES),
        frame,
        unit,
    )


@given(
    cohorts(weights="whole"),
    landmarks,
    st.sampled_from(["greenwood", "aalen"]),
    st.sampled_from(["H", None]),
)
def test_markov_variances(cohort, s, kind, origin):
    frame, graph = cohort
    assume(naive.in_landmark(frame, s, "H").any())
    h = build(frame, graph, weight_kind="frequency")
    options = {"s": s, "times": 5, "variance": kind, "extend": True}
    result = (
        ms.transition_probabilities(h, from_state=origin, **options)
        if origin
        else ms.state_occupation(h, **options)
    )
    wanted = naive.markov_variance(frame, frame["w"].to_numpy(), h.states, s, origin, 5, kind)
    close(variance(result), wanted)


@given(cohorts(), units)
def test_nelson_aalen(cohort, unit):
    frame, graph = cohort
    h, pair = build(frame, graph, unit), graph[0]
    at = tuple(map(h.states.index, pair))
    result = ms.nelson_aalen(h, transitions=pair, times=TIMES, extend=True)
    agrees(result, lambda w: naive.nelson_aalen(frame, w, h.states, TIMES)[at], frame, unit)


simple = {"late": False, "mixed_start": False, "gaps": False, "weights": True}


@pytest.mark.slow
@given(
    cohorts([ILLNESS_DEATH], (15, 30), **simple),
    st.sampled_from(["pepe", "km_weighted", "km_complement"]),
    st.sampled_from("HI"),
    units,
)
def test_estimators_free_of_the_markov_assumption(cohort, method, origin, unit):
    frame, graph = cohort
    result = ms.transition_probabilities(
        build(frame, graph, unit), s=2, times=[3, 5], from_state=origin, method=method, extend=True
    )
    assume(np.isfinite(column(result)).all())
    agrees(
        result,
        lambda w: np.column_stack(
            [naive.non_markov(frame, w, method, 2, origin, t) for t in (3, 5)]
        ),
        frame,
        unit,
    )


@pytest.mark.slow
@given(cohorts([ILLNESS_DEATH], (20, 40), **simple), st.sampled_from(["aalen_johansen", "pepe"]))
def test_prevalence(cohort, method):
    frame, graph = cohort
    result = ms.prevalence(build(frame, graph), state="I", times=2, method=method)

    def definition(w):
        p = (
            naive.non_markov(frame, w, method, 0, "H", 2)
            if method == "pepe"
            else naive.aalen_johansen(frame, w, list("HID"), 0, None, [2])
        )
        return p[1] / (p[0] + p[1])

    agrees(result, definition, frame)


@pytest.mark.slow
@given(
    cohorts(GRAPHS[-2:], (2, 14), gaps=False, weights=True),
    st.sampled_from([[], [2], [np.inf], [2, 1]]),
)
def test_gap_times(cohort, earlier):
    frame, graph = cohort
    limits = [None if x == np.inf else x for x in earlier]
    result = ms.gap_times(build(frame, graph), gap=len(earlier) + 1, earlier=limits, times=[1, 2.5])
    agrees(
        result, lambda w: [naive.gap_distribution(frame, w, [*earlier, y]) for y in (1, 2.5)], frame
    )


@pytest.mark.slow
@given(cohorts([GRAPHS[0], GRAPHS[3]], (15, 30)), units)
def test_rates_and_smoothed_hazards(cohort, unit):
    frame, graph = cohort
    h, pair = build(frame, graph, unit), ("H", "D")
    assume(frame["stop"][frame["from"] == "H"].max() > 3)
    rates = ms.occurrence_exposure(h, breaks=[1, 2.5], transitions=pair)
    bands = [(0, 1), (1, 2.5), (2.5, np.inf)]
    agrees(rates, lambda w: [naive.rate(frame, w, pair, *band) for band in bands], frame, unit)
    close(column(rates, "events") / column(rates, "person_time"), column(rates))
    smooth = ms.smoothed_hazards(h, transitions=pair, times=[0, 0.7, 2.9], bandwidth=1.3)
    agrees(
        smooth,
        lambda w: [naive.smoothed(frame, w, pair, t, 1.3) for t in (0, 0.7, 2.9)],
        frame,
        unit,
    )


@given(cohorts(sizes=(20, 40), weights=True), units)
def test_robust_logrank(cohort, unit):
    frame, graph = cohort
    details = ms.logrank(build(frame, graph, unit), by="g", transitions=graph[0]).details()

    def scores(w):
        return naive.logrank_scores(frame, w, graph[0], frame["g"].to_numpy())

    close(details["observed"] - details["expected"], scores(frame["w"].to_numpy()), 1e-10)
    close(details["variance"], naive.jackknife(scores, frame, unit)[1], 1e-10)


def test_a_stratified_logrank_adds_up_its_strata():
    frame = random_cohort(3, 90, ILLNESS_DEATH).assign(centre=lambda f: f["id"] % 3)
    h, columns = ms.Histories(frame), ["observed", "expected", "variance"]
    parts = [ms.logrank(h.subset(f"centre == {k}"), by="g").details()[columns] for k in range(3)]
    close(ms.logrank(h, by="g", strata="centre").details()[columns], sum(parts))


@pytest.mark.slow
@given(
    cohorts(sizes=(3, 20), late=False, weights=True),
    st.sampled_from(["probability", "time_in_state"]),
    st.sampled_from([None, "H"]),
)
def test_pseudo_values(cohort, quantity, origin):
    frame, graph = cohort
    h, what = build(frame, graph), "area" if quantity == "time_in_state" else quantity
    frame = frame[naive.in_landmark(frame, 0, "H")] if origin else frame
    assume(frame["id"].nunique() > 1 and frame["stop"].max() >= 3)
    w, own = frame["w"].to_numpy(), frame.groupby("id")["w"].first()

    def definition(weight):
        return naive.aalen_johansen(frame, weight, h.states, 0, origin, [2, 3], what)

    options = {"times": [2, 3], "quantity": quantity, "from_state": origin}
    influence = naive.jackknife(definition, frame)[0] / own.to_numpy()[:, None, None]
    close(
        column(ms.pseudo_values(h, **options)),
        np.ravel(definition(w) + own.sum() * influence),
        1e-10,
    )
    without = [
        (
            own.sum() * definition(w)
            - (own.sum() - own[i]) * definition(w * (frame["id"] != i).to_numpy())
        )
        / own[i]
        for i in own.index
    ]
    close(column(ms.pseudo_values(h, kind="leave_one_out", **options)), np.ravel(without), 1e-10)


@given(cohorts(sizes=(2, 25)), units, st.sampled_from(["resample", "multiplier"]))
def test_replicates(cohort, unit, kind):
    frame, graph = cohort
    h, boot = build(frame, graph, unit), ms.Bootstrap(18, seed=5, kind=kind)
    replicates = ms.state_occupation(h, times=TIMES, bootstrap=boot, extend=True).replicates()
    w, draws = frame["w"].to_numpy(), draws_of(boot, h)

    def definition(weight):
        with np.errstate(invalid="ignore"):
            return naive.aalen_johansen(frame, weight, h.states, 0, None, TIMES).ravel()

    if kind == "resample":
        close(
            replicates,
            [definition(w * row[pd.factorize(frame[unit], sort=True)[0]]) for row in draws],
            1e-11,
        )
    else:
        close(replicates, definition(w) + draws @ naive.jackknife(definition, frame, unit)[0], 2e-5)


@pytest.mark.slow
@given(cohorts(weights="whole"))
def test_frequencies_are_repeated_subjects(cohort):
    frame, graph = cohort
    copies = frame.loc[frame.index.repeat(frame["w"].astype(int))]
    copies = copies.assign(id=copies["id"] * 10 + copies.groupby(level=0).cumcount(), w=1.0)
    for estimator in (ms.state_occupation, ms.nelson_aalen, ms.occurrence_exposure):
        counted = estimator(build(frame, graph, weight_kind="frequency")).to_frame()
        pd.testing.assert_frame_equal(
            counted, estimator(build(copies, graph)).to_frame(), atol=1e-7
        )


@given(cohorts(), st.sampled_from([1e-9, 365.25]))
def test_row_order_and_the_unit_of_time_change_nothing(cohort, unit):
    frame, graph = cohort
    other = frame.sample(frac=1, random_state=0).assign(
        start=lambda f: f["start"] * unit, stop=lambda f: f["stop"] * unit
    )
    boot = ms.Bootstrap(20, seed=1)
    tables = [
        ms.transition_probabilities(build(f, graph), by="g", bootstrap=boot).to_frame()
        for f in (frame, other)
    ]
    pd.testing.assert_frame_equal(
        *(table.drop(columns="time") for table in tables), check_exact=True
    )
