"""Fine-Gray models and Gray's test against their twins, and against a numerical jackknife."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import msengine as ms
from helpers import close, column, draws_of, quietly
from msengine.hazards.fine_gray.observation import Outcomes
from msengine.hazards.fine_gray.replicates import SubdistributionSolver
from msengine.hazards.fine_gray.risk_sets import SubdistributionRisk
from msengine_kernels.hazards.gray_covariance import GrayTerms, gray_covariance
from naive import fine_gray as naive

pytestmark = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")

PROFILES = pd.DataFrame({"x": [0.5, -1.0], "z": [1, 0], "stratum": [0, 1]})
TIMES = [2.0, 3.5]
OPTIONS = {"transition": "H->I", "strata": "stratum", "censoring_strata": "censoring"}


def cohort_of(seed, n, *, tied, late, strata=2, censoring=2):
    random = np.random.default_rng(seed)
    waits = random.integers(1, 6, (2, n)) if tied else random.exponential(2.5, (2, n))
    start = 1.0 * waits[0] * (random.random(n) < late)
    cause = random.choice(3, n, p=[0.3, 0.4, 0.3])
    return pd.DataFrame(
        {
            "id": np.arange(n),
            "from": "H",
            "to": np.array(["", "I", "D"])[cause],
            "start": start,
            "stop": start + waits[1],
            "cause": cause,
            "stratum": random.permutation(n) % strata,
            "censoring": random.permutation(n) % censoring,
            "x": random.normal(size=n),
            "z": random.integers(2, size=n),
            "w": random.integers(1, 4, n) / 1.7,
            "family": random.integers(n // 2 + 1, size=n),
        }
    )


def estimates_of(cohort, weight, events_first):
    """The coefficients, and then the predictions."""
    beta, incidence = naive.fit(cohort, cohort[["x", "z"]].to_numpy(), weight, events_first)
    rows = PROFILES.to_numpy()
    return np.concatenate([beta, *(incidence(row[2], row[:2], TIMES) for row in rows)])


def ours(model, name):
    predicted = model.predict(PROFILES, times=TIMES, extend=True)
    if name == "replicates":
        return np.hstack([model.replicates(), predicted.replicates()])
    return np.append(column(model, name), column(predicted, name))


@given(
    seed=st.integers(0, 2**32),
    n=st.integers(1, 60),
    tied=st.booleans(),
    late=st.sampled_from([0, 0.4, 1]),
    strata=st.integers(1, 3),
    censoring=st.sampled_from([1, 2, 15]),
    events_first=st.booleans(),
)
def test_sums_over_risk_sets_are_those_of_the_weights(seed, n, events_first, **shape):
    cohort = cohort_of(seed, n, **shape)
    random = np.random.default_rng(seed)
    weight = cohort["w"].to_numpy() * (random.random(n) < 0.8)  # as in a resample
    start, stop = cohort[["start", "stop"]].to_numpy().T.copy()
    codes = cohort[["cause", "stratum", "censoring"]].to_numpy(np.int32).T.copy()
    codes[0, codes[0] == 0] = -1
    outcomes = Outcomes(start, stop, *codes, weight)
    at_risk = SubdistributionRisk.of_outcomes(outcomes, events_first=events_first)

    first_time = at_risk.sets.first_time
    stratum = np.repeat(np.arange(first_time.size - 1), np.diff(first_time))
    shares = naive.weights_at(cohort, weight, at_risk.times, events_first)
    shares *= weight * (stratum[:, None] == codes[1])
    x = cohort["x"].to_numpy()
    sums = at_risk.in_risk_sets(at_risk.arrange(weight), at_risk.arrange(x)[None])[0]
    np.testing.assert_allclose(sums[: stratum.size], shares @ x, atol=1e-9)
    increments = random.random(stratum.size)
    totals = at_risk.accumulated(increments) * at_risk.arrange(weight)
    close(totals, at_risk.arrange(increments @ shares), 1e-9)


@settings(max_examples=settings.default.max_examples // 20, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32), tied=st.booleans())
@pytest.mark.parametrize(("late", "ties"), [(0, "together"), (0.4, "after"), (0.4, "together")])
def test_errors_and_multipliers_are_those_of_the_numerical_jackknife(late, ties, seed, tied):
    cohort = cohort_of(seed, 50, tied=tied, late=late).eval("family = family % 9")
    weight = cohort["w"].to_numpy()
    h = ms.Histories(cohort, weights="w", cluster="family")
    options = OPTIONS | {"tied_censoring": ties}
    model = ms.fine_gray(h, "x + z", **options)
    estimate = estimates_of(cohort, weight, ties == "after")
    influence = naive.numerical_influence(
        lambda w: estimates_of(cohort, w, ties == "after"), weight, cohort["family"].to_numpy()
    )
    close(ours(model, "estimate"), estimate, 1e-9)
    close(ours(model, "se"), np.linalg.norm(influence, axis=0), 1e-7)
    difference = ms.contrast(
        model.predict(PROFILES, times=TIMES, extend=True), reference={"profile": 0}
    )
    close(
        column(difference, "se"), np.linalg.norm(influence[:, 4:] - influence[:, 2:4], axis=0), 1e-7
    )

    bootstrap = ms.Bootstrap(3, seed=1, kind="multiplier")
    replicates = ours(ms.fine_gray(h, "x + z", bootstrap=bootstrap, **options), "replicates")
    close(replicates, estimate + draws_of(bootstrap, h) @ influence, 1e-7)


@pytest.mark.parametrize("late", [0, 0.3])
def test_standardised_curves_their_errors_and_resamples_are_those_of_the_twin(late):
    cohort = cohort_of(6, 80, tied=True, late=late).eval("family = family % 12")
    weight = cohort["w"].to_numpy()
    averaged = cohort.query("start == 0 and x > -1")

    def means(w):
        _, incidence = naive.fit(cohort, cohort[["x", "z"]].to_numpy(), w, events_first=late > 0)
        own = [
            np.concatenate([incidence(row.stratum, np.array([row.x, z]), TIMES) for z in (0, 1)])
            for row in averaged.itertuples()
        ]
        return np.average(own, axis=0, weights=w[averaged.index])

    def standardised(**options):
        model = ms.fine_gray(h, "x + z", **OPTIONS, **options)
        return model.standardize({"z": [0, 1]}, times=TIMES, among="x > -1")

    h = ms.Histories(cohort, weights="w", cluster="family")
    risks = standardised()
    influence = naive.numerical_influence(means, weight, cohort["family"].to_numpy())
    close(column(risks), means(weight), 1e-9)
    close(column(risks, "se"), np.linalg.norm(influence, axis=0), 1e-7)
    errors = np.linalg.norm(influence[:, 2:] - influence[:, :2], axis=0)
    close(column(ms.contrast(risks, reference={"z": 0}), "se"), errors, 1e-7)
    bootstrap = ms.Bootstrap(2, seed=1)
    wanted = [means(weight * counts[cohort["family"]]) for counts in draws_of(bootstrap, h)]
    close(standardised(bootstrap=bootstrap).replicates(), wanted, 1e-8)


@pytest.mark.parametrize("late", [0, 0.4])
@pytest.mark.parametrize("tied", [False, True])
def test_resamples_are_refits_with_their_own_weights(tied, late, monkeypatch):
    cohort = cohort_of(1, 400, tied=tied, late=late)
    h = ms.Histories(cohort, weights="w")
    bootstrap = ms.Bootstrap(3, seed=1)
    wanted = [
        estimates_of(cohort, cohort["w"].to_numpy() * counts, events_first=late > 0)
        for counts in draws_of(bootstrap, h)
    ]
    with monkeypatch.context() as patch:
        patch.setattr("msengine.hazards.cox.joint_fit.maximise", None)  # None is refitted plainly.
        side_by_side = ours(ms.fine_gray(h, "x + z", bootstrap=bootstrap, **OPTIONS), "replicates")
    close(side_by_side, wanted, 1e-8)
    monkeypatch.setattr(SubdistributionSolver, "of", lambda fit: None)
    close(
        ours(ms.fine_gray(h, "x + z", bootstrap=bootstrap, **OPTIONS), "replicates"), wanted, 1e-8
    )


def test_resamples_of_a_large_sample_are_within_a_thousandth_of_an_error(monkeypatch):
    h = ms.simulate_registry(6000, seed=1)
    options = {"transition": "healthy->ill", "bootstrap": ms.Bootstrap(16, seed=1)}
    quick = ms.fine_gray(h, "age + bmi + smoker", censoring_strata="sex", **options)
    monkeypatch.setattr(SubdistributionSolver, "of", lambda fit: None)
    plain = ms.fine_gray(h, "age + bmi + smoker", censoring_strata="sex", **options)
    close((quick.replicates() - plain.replicates()) / column(plain, "se"), 0, 1e-3)


@pytest.mark.parametrize("late", [0, 0.4])
def test_without_covariates_the_jumps_are_those_of_aalen_johansen(late):
    h = ms.Histories(cohort_of(2, 200, tied=True, late=late), weights="w")
    times = [1, 2, 3, 4, 5]
    model = ms.fine_gray(h, "1", transition="H->I", tied_censoring="after")
    hazard = -np.log1p(-column(model.predict(PROFILES[:1], times=times)))
    wanted = column(ms.transition_probabilities(h, times=times), from_state="H", to="I")
    close(1 - np.cumprod(1 - np.diff(hazard, prepend=0)), wanted)


def test_without_competing_events_it_is_a_cox_model():
    cohort = cohort_of(3, 200, tied=True, late=0.4).replace({"to": {"D": "I"}})
    h = ms.Histories(cohort, cluster="family")
    model = ms.fine_gray(h, "x + z", transition="H->I")
    cox = ms.cox(h, "x + z", ties="breslow", variance="robust")
    pd.testing.assert_frame_equal(model.to_frame(), cox.to_frame(), rtol=1e-9)
    checks = (own.test_proportionality("rank").to_frame() for own in (model, cox))
    pd.testing.assert_frame_equal(*checks, rtol=1e-9)
    wanted = cox.predict(PROFILES, times=TIMES).select(to_state="I").to_frame()
    found = model.predict(PROFILES, times=TIMES).to_frame()
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-9, check_dtype=False)


@pytest.mark.parametrize("late", [0, 0.4])
@pytest.mark.parametrize("tied", [False, True])
def test_grays_robust_variance_is_the_numerical_jackknife(tied, late):
    cohort = cohort_of(4, 90, tied=tied, late=late, censoring=3).query("start < 3")
    cohort = cohort.eval("family = family % 9")
    weight = cohort["w"].to_numpy()
    h = ms.Histories(cohort, weights="w", cluster="family")
    test = ms.gray_test(h, by="censoring", transition="H->I", strata="stratum")
    assert not [note for note in test.notes if "Left out" in note]
    scores = naive.gray_scores(cohort, weight, 3)
    influence = naive.numerical_influence(
        lambda w: naive.gray_scores(cohort, w, 3), weight, cohort["family"].to_numpy()
    )
    covariance = influence.T @ influence
    close(test.details().eval("observed - expected"), scores, 1e-10)
    close(test.details()["variance"], covariance.diagonal(), 1e-6)
    statistic = scores[1:] @ np.linalg.solve(covariance[1:, 1:], scores[1:])
    close(test.to_frame()[["statistic", "df"]], [[statistic, 2]], 1e-6)


@given(seed=st.integers(0, 2**32), times=st.integers(0, 12), groups=st.integers(1, 5))
def test_grays_covariance_is_the_sum_of_its_outer_products(seed, times, groups):
    random = np.random.default_rng(seed)
    has_events = random.random(times) < 0.6
    shares, size, noise, carry, competing = random.random((5, times, groups))
    hazard = has_events * random.random(times)
    terms = (hazard, shares, size, noise * has_events[:, None], carry - 0.5, competing)
    half = np.zeros((groups, groups))
    gray_covariance(GrayTerms(has_events, *terms), half)
    close(half + half.T, naive.gray_covariance(*terms), 1e-10)


@pytest.mark.parametrize("rho", [0, 2])
def test_grays_variance_and_the_robust_one_agree_under_the_null(rho):
    cohort = cohort_of(5, 20_000, tied=False, late=0.4)
    with quietly():
        plain, robust = (
            ms.gray_test(ms.Histories(cohort, cluster=unit), by="z", transition="H->I", rho=rho)
            for unit in (None, "family")
        )
    close(robust.details()["variance"], plain.details()["variance"], 0, rtol=0.05)
