"""Simulations against known truths."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import GRAPHS, close, column, random_cohort
from msengine.simulation.designs import AZARANG, REGISTRY, STATES
from msengine.simulation.study import TARGETS
from msengine.simulation.truth import registry_population, true_probabilities
from real_data import expected

pytestmark = pytest.mark.filterwarnings("ignore::msengine.EstimationWarning")


def z_scores(result, truth):
    se = column(result, "se")
    return np.abs(column(result) - np.ravel(truth))[se > 0] / se[se > 0]


def test_the_true_values_of_the_published_design():
    for (x, s, origin, target), rows in expected("simulation_true_probabilities").groupby(
        ["group", "s", "from", "to"]
    ):
        truth = true_probabilities(
            AZARANG, pd.DataFrame({"x": [x]}), s, STATES.index(origin), rows["time"].to_numpy()
        )
        close(truth[0, :, STATES.index(target)], rows["estimate"], 1e-10)
    wanted = expected("simulation_true_coefficients")
    for target in TARGETS:
        rows = wanted[
            (wanted["from"] + "->" + wanted["to"] == target.name) & (wanted["s"] == target.s)
        ]
        close(target.coefficients(rows["time"].to_numpy()).T, rows[["intercept", "x"]], 1e-9)


@pytest.mark.parametrize("censoring", [64, 11])
def test_the_published_design_censors_as_it_should(censoring):
    frame = ms.simulate_azarang(200_000, censoring=censoring, seed=1).to_frame()
    wanted = expected("simulation_design").set_index("quantity")["estimate"]
    close(frame["to"].isna().sum() / 200_000, wanted[f"censored_fraction_{censoring}"], 0.003)


def test_the_registry_follows_its_rates():
    h = ms.simulate_registry(100_000, seed=1)
    times = np.array([1, 5, 15])
    profiles, shares = registry_population()
    truth = np.tensordot(shares, true_probabilities(REGISTRY, profiles, 0, 0, times), 1).T
    assert z_scores(ms.state_occupation(h, times=times), truth).max() < 3
    assert (
        z_scores(ms.prevalence(h, state="ill", times=times), truth[1] / truth[:2].sum(axis=0)).max()
        < 3
    )


@pytest.mark.parametrize(
    "method", ["aalen_johansen", "landmark", "pepe", "km_weighted", "km_complement"]
)
def test_only_aalen_johansen_is_biased_without_the_markov_property(method):
    # The last illness-death times must lie within follow-up for the weighted estimator.
    h = ms.simulate_azarang(100_000, censoring=3000, seed=1).subset("x == 0")
    times = np.array([2.0, 4.0])
    truth = [
        true_probabilities(AZARANG, pd.DataFrame({"x": [0]}), 1.1, origin, times)[0].T
        for origin in (0, 1)
    ]
    worst = z_scores(ms.transition_probabilities(h, s=1.1, times=times, method=method), truth).max()
    assert worst > 20 if method == "aalen_johansen" else worst < 3


@pytest.mark.parametrize("method", ["landmark", "pepe", "km_complement"])
def test_heavy_censoring_leaves_these_unbiased(method):
    h = ms.simulate_azarang(100_000, censoring=11, seed=2).subset("x == 1")
    times = np.array([2.0, 6.0])
    truth = [
        true_probabilities(AZARANG, pd.DataFrame({"x": [1]}), 1.1, origin, times)[0].T
        for origin in (0, 1)
    ]
    assert (
        z_scores(ms.transition_probabilities(h, s=1.1, times=times, method=method), truth).max() < 3
    )


def test_constant_intensities_are_recovered_up_to_the_boundary():
    h = ms.simulate_azarang(100_000, censoring=11, seed=1).subset("x == 1")
    options = {"transitions": ["healthy->ill", "healthy->dead"]}
    assert (
        z_scores(ms.smoothed_hazards(h, times=[0, 0.1, 2], **options), [[1.5] * 3, [0.1] * 3]).max()
        < 3
    )
    for kind in ("jackknife", "poisson"):
        rates = ms.occurrence_exposure(h, breaks=[1], variance=kind, **options)
        assert z_scores(rates, [1.5, 1.5, 0.1, 0.1]).max() < 3


def poisson_process(n, seed, frailty):
    """Recurrent events at rate 1 or a gamma multiple of it, under uniform censoring."""
    generator = np.random.default_rng(seed)
    rate = generator.gamma(4, 1 / 4, (n, 1)) if frailty else 1
    stop = np.cumsum(generator.exponential(size=(n, 12)) / rate, axis=1)
    end = generator.uniform(0, 12, (n, 1))
    start = np.column_stack([np.zeros(n), stop[:, :-1]])
    frame = pd.DataFrame({"id": np.arange(n).repeat(12), "from": "H", "start": start.ravel()})
    frame["to"] = np.where(stop < end, "H", None).ravel()
    frame["stop"] = np.minimum(stop, end).ravel()
    return ms.Histories(
        frame[frame["start"] < frame["stop"]], transitions=["H->H"], time_tolerance=0
    )


def test_recurrent_events_with_dependent_gaps():
    h = poisson_process(40_000, 1, frailty=True)
    assert z_scores(ms.mean_events(h, times=[0.5, 1.5]), [0.5, 1.5]).max() < 3
    rate = np.random.default_rng(0).gamma(4, 1 / 4, (10**6, 1))
    truth = ((1 - np.exp(-rate)) * (1 - np.exp(-2 * rate)) * (1 - np.exp(-rate * [0.5, 2]))).mean(
        axis=0
    )
    assert z_scores(ms.gap_times(h, gap=3, earlier=[1, 2], times=[0.5, 2]), truth).max() < 3


def test_the_markov_test_has_power_and_keeps_its_level():
    assert ms.markov_test(ms.simulate_azarang(1000, seed=1)).to_frame()["p_value"].tolist() == [
        1 / 1001
    ]
    boot = ms.Bootstrap(199, seed=1, kind="multiplier")
    markov = (ms.Histories(random_cohort(seed, 600, GRAPHS[3], tied=False)) for seed in range(40))
    p = np.concatenate(
        [ms.markov_test(h, s=[1, 2, 3], bootstrap=boot).to_frame()["p_value"] for h in markov]
    )
    assert np.mean(p <= 0.05) < 0.1
    close(p.mean(), 0.5, 0.07)
