"""Adjusted probabilities against their definition, a numerical jackknife and plain refits."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import msengine as ms
from helpers import GRAPHS, close, column, draws_of, random_cohort
from msengine.adjusted.weighting.growing_sums import GrowingSums, row_ends
from msengine.fitting.side_by_side import blocked_design
from msengine_kernels.simd.lanes import LANES
from msengine_kernels.weighting.treatment_replicates import treatment_scores, treatment_weights
from naive import weighting

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")
TIMES = [2, 3.5]
seeds = st.integers(0, 2**32)


def confounded(seed, n, graph, arms=2, **options):
    frame = random_cohort(seed, n, graph, **options)
    luck = np.random.default_rng([seed, 1]).normal(size=n)[frame["id"]]
    return frame.assign(arm=np.digitize(luck + 0.4 * frame["x"], [0] if arms == 2 else [-0.5, 0.5]))


def adjusted(frame, graph, data=None, **options):
    h = ms.Histories(frame, weights="w", transitions=graph, **data or {})
    defaults = {"treatment_formula": "x + g", "times": TIMES, "from_state": "H", "extend": True}
    return ms.adjusted_probabilities(h, "arm", **defaults | options)


@given(seeds, st.integers(1, 40), st.sampled_from([0.0, 0.1, 3.0, 40.0]))
def test_sums_of_growing_weights(seed, times, growth):
    random = np.random.default_rng(seed)
    entry, exit = np.sort(random.integers(times + 1, size=(2, 30)), axis=0)
    entry *= random.integers(2, size=30)
    subject = random.integers(20, size=30, dtype=np.int32)
    weight, rate, factor = random.random(30), random.random(20), random.random(20)
    level = np.sort(random.integers(8, size=times)) * growth / 7
    values = random.normal(size=(times, LANES)) * (np.arange(times) <= seed % times)[:, None]
    wanted = weighting.growing_weights(entry, exit, weight, rate[subject], level)
    sums = GrowingSums.of(row_ends(entry, exit, subject, weight), rate, level)
    by_subject = np.zeros((20, LANES))
    sums.add_by_subject(values, by_subject)
    # A running sum is as exact as the largest weight that has passed through it in one block.
    rounding = 1e-11 * np.exp(rate.max() * level)
    assert (np.abs(sums.by_time(factor) - factor[subject] @ wanted) <= rounding).all()
    owns = subject == np.arange(20)[:, None]
    rounding = 1e-11 * np.exp(rate * level[-1])[:, None]
    assert (np.abs(by_subject - owns @ wanted @ values) <= rounding).all()


@given(seeds, st.integers(1, 300), st.integers(2, 4))
def test_the_treatment_model_in_lanes(seed, n, levels):
    random = np.random.default_rng(seed)
    x = np.array([np.ones(n), random.normal(size=n), random.random(n) < 0.1])
    beta = random.normal(size=(levels - 1, 3, LANES))
    arm = random.integers(levels, size=n, dtype=np.int32)
    weight = random.random((n, LANES))
    eligible = 1.0 * random.integers(2, size=(levels, n))
    design = blocked_design(x, np.arange(n))
    scores, weights = np.zeros_like(beta), np.empty((n, LANES))
    treatment_scores(design, beta, arm, weight, scores)
    treatment_weights(design, beta, arm, eligible, weights)
    for lane in (0, 7, LANES - 1):
        p = weighting.chances(x.T, beta[:, :, lane].T)
        close(scores[:, :, lane], ((np.eye(levels)[arm] - p).T * weight[:, lane])[1:] @ x.T, 1e-10)
        close(weights[:, lane], (eligible.T * p).sum(axis=1) / p[range(n), arm], rtol=1e-11)


@settings(max_examples=settings.default.max_examples // 5, phases=[Phase.generate])
@given(
    seed=seeds,
    graph=st.sampled_from(GRAPHS),
    arms=st.sampled_from([2, 3]),
    cohort=st.fixed_dictionaries(dict.fromkeys(("tied", "late", "weights"), st.booleans())),
    s=st.sampled_from([0, 1]),
    among=st.sampled_from([None, "arm == 1", "x > -1", "arm == 0 or g == 1"]),
    censoring=st.sampled_from([(), ("x",)]),
)
def test_weighted_curves_follow_their_definition(seed, graph, arms, cohort, s, among, censoring):
    frame = confounded(seed, 200, graph, arms, **cohort)
    options = {"s": s, "among": among, "censoring_formula": "+".join(censoring) or None}
    found = [
        adjusted(frame, graph, quantity=q, **options) for q in ("probability", "time_in_state")
    ]
    states = list(found[0].to_frame()["to"].unique())
    wanted = weighting.adjusted_curves(
        frame,
        states,
        list(set(states) - {origin for origin, _ in graph}),
        TIMES,
        s=s,
        among=among and (lambda people, arm: people.assign(arm=arm).eval(among).to_numpy()),
        censoring=censoring,
    )
    close([column(result) for result in found], wanted.reshape(2, -1), 1e-9)


CASES = {
    "weighted": (GRAPHS[0], 2, True, {}),
    "censoring": (GRAPHS[4], 3, True, {"censoring_formula": "x", "among": "arm == 1", "s": 1}),
    "areas": (GRAPHS[3], 2, False, {"censoring_formula": "x + g", "quantity": "time_in_state"}),
    "robust": (GRAPHS[0], 3, False, {"outcome_formula": "x", "censoring_formula": "g"}),
    "robust areas": (
        GRAPHS[3],
        2,
        False,
        {"outcome_formula": "x", "among": "arm == 1", "s": 0.5, "quantity": "time_in_state"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_errors_and_replicates_are_those_of_reweighted_data(case):
    graph, arms, tied, options = CASES[case]
    frame = confounded(1, 150, graph, arms, tied=tied, late=True, weights=True)
    frame["family"] %= 6

    def estimated(factors=None, **more):
        weighted = (
            frame if factors is None else frame.assign(w=frame["w"] * factors[frame["family"]])
        )
        return adjusted(weighted, graph, {"cluster": "family"}, **options | more)

    def estimates(factors):
        return column(estimated(factors, variance=None))

    result = estimated()
    nudges = 1e-5 * np.eye(6)
    influence = np.array([estimates(1 + nudge) - estimates(1 - nudge) for nudge in nudges]) / 2e-5
    close(column(result, "se"), np.linalg.norm(influence, axis=0), 1e-7)
    by_arm = influence.reshape(6, arms, -1)
    differences = (by_arm[:, 1:] - by_arm[:, :1]).reshape(6, -1)
    contrast = ms.contrast(result, reference={"arm": 0})
    close(column(contrast, "se"), np.linalg.norm(differences, axis=0), 1e-7)

    h = ms.Histories(frame, transitions=graph, cluster="family")
    signs = ms.Bootstrap(20, seed=1, kind="multiplier")
    wanted = column(result) + draws_of(signs, h) @ influence
    close(estimated(bootstrap=signs).replicates(), wanted, 1e-7)
    resamples = ms.Bootstrap(2, seed=1)
    found = estimated(bootstrap=resamples).replicates().to_numpy()
    assert np.isfinite(found).all()
    for replicate, counts in zip(found, draws_of(resamples, h).astype(int), strict=True):
        drawn = frame.loc[frame.index.repeat(counts[frame["family"]])]
        drawn = drawn.assign(id=drawn["id"] + 1000 * drawn.groupby(level=0).cumcount())
        close(replicate, column(adjusted(drawn, graph, variance=None, **options)), 1e-6)


def test_truncated_weights_are_cut_at_each_level_s_quantile_and_then_held():
    frame = confounded(2, 120, GRAPHS[0]).eval("family = id % 6")
    full = adjusted(frame, GRAPHS[0]).weights()
    caps = full.groupby("arm")["weight"].transform(np.quantile, 0.8, method="inverted_cdf")
    result = adjusted(frame, GRAPHS[0], {"cluster": "family"}, truncate=0.8)
    close(result.weights()["weight"], np.minimum(full["weight"], caps), rtol=1e-8)

    def estimates(factors):
        nudged = frame.assign(w=factors[frame["family"]])
        weights = adjusted(nudged, GRAPHS[0], variance=None).weights()["weight"]
        nudged["w"] *= weights.where(full["weight"] <= caps, caps).to_numpy()[frame["id"]]
        h = ms.Histories(nudged, weights="w")
        return column(ms.state_occupation(h, by="arm", times=TIMES, variance=None))

    close(column(result), estimates(np.ones(6)), 1e-8)
    influence = [estimates(1 + nudge) - estimates(1 - nudge) for nudge in 1e-5 * np.eye(6)]
    close(column(result, "se"), np.linalg.norm(influence, axis=0) / 2e-5, 1e-7)


@pytest.mark.parametrize("censoring", [None, "1", "arm"])
def test_without_covariates_it_is_the_landmark_estimator(censoring):
    frame = confounded(3, 300, GRAPHS[3], late=True, weights="changing", mixed_start=True)
    options = {"s": [1, 2], "times": [2, 3, 4]}
    found = adjusted(
        frame,
        GRAPHS[3],
        treatment_formula="1",
        censoring_formula=censoring,
        from_state=None,
        **options,
    )
    h = ms.Histories(frame, weights="w")
    wanted = ms.transition_probabilities(h, by="arm", method="landmark", **options)
    keys = ["arm", "s", "from", "to", "time"]
    tables = [each.to_frame().sort_values(keys, ignore_index=True) for each in (found, wanted)]
    pd.testing.assert_frame_equal(*tables, atol=1e-10)


@pytest.mark.parametrize("step", ["exponential", "product"])
def test_the_doubly_robust_estimate_corrects_the_mean_prediction(step):
    graph = GRAPHS[3]
    frame = confounded(4, 150, graph, 3, weights=True)
    options = {"among": "g == 1", "censoring_formula": "x"}
    weighted = adjusted(frame, graph, **options)
    people = frame.drop_duplicates("id").reset_index(drop=True)
    model = ms.cox(ms.Histories(frame, weights="w"), "x + C(arm)", variance=None)
    target = people["w"] * people["g"]
    wanted = []
    for arm in range(3):
        risks = model.predict(people.assign(arm=arm), times=TIMES, from_state="H", step=step)
        risks = column(risks).reshape(len(people), -1)
        own = people["w"] * weighted.weights()["weight"] * (people["arm"] == arm)
        wanted.append((target @ risks + own @ (column(weighted, arm=arm) - risks)) / target.sum())
    for formula in ("x", "x + C(arm)"):
        found = adjusted(frame, graph, outcome_formula=formula, step=step, **options)
        close(column(found), np.ravel(wanted), 1e-9)


def test_an_arm_without_events_of_a_transition_still_gets_a_doubly_robust_estimate():
    graph = GRAPHS[2]
    frame = confounded(5, 200, graph).query("arm == 0 or to != 'D'")
    found = adjusted(frame, graph, outcome_formula="x")
    assert any(note.count("In the outcome model") for note in found.notes)
    close(column(found, arm=1, to="D"), 0, 1e-8)
    weighted = adjusted(frame, graph)
    close(column(found), column(weighted), 0.02)
    close(column(found, "se"), column(weighted, "se"), 0.005)
