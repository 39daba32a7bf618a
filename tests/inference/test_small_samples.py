"""Limits, bands and tests where events, clusters or resamples are few."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logit

import msengine as ms
from helpers import close, column
from msengine.inference import resampling
from msengine.inference.resampling import summarise
from msengine.inference.settings import Settings
from msengine.results.corrections import Correction
from msengine.results.curves import Curves

Z = stats.norm.ppf(0.975)
GRAPH = ["H->I", "H->D", "I->D"]
BOOTSTRAPS = [None, ms.Bootstrap(50, seed=1), ms.Bootstrap(50, seed=1, kind="multiplier")]


def deaths(n=40):
    """One at each of the times 1 to n."""
    frame = pd.DataFrame({"id": range(n), "from": "H", "to": "D", "start": 0})
    return frame.assign(stop=np.arange(1.0, n + 1), x=np.arange(n) // 3 % 2, g=np.arange(n) % 2)


def families(count, size=4):
    random = np.random.default_rng(count)
    frame = deaths(count * size).eval("family = id // @size")
    return frame.assign(stop=random.exponential(size=len(frame)), z=random.normal(size=len(frame)))


def student(clusters):
    return stats.t.ppf(0.975, clusters - 2) / np.sqrt(1 - 2 / clusters)


def logit_margins(table):
    """How many standard errors the upper limits lie from the estimates."""
    p = table["estimate"]
    return (logit(table["upper"]) - logit(p)) * p * (1 - p) / table["se"]


@pytest.mark.parametrize("bootstrap", BOOTSTRAPS)
def test_estimates_of_0_and_1_have_wilsons_limits(bootstrap):
    result = ms.transition_probabilities(
        ms.Histories(deaths()), times=[0.5, 40], bootstrap=bootstrap
    )
    none = stats.binomtest(0, 40).proportion_ci(method="wilson").high
    close(column(result, "se"), 0)
    close(column(result, "lower", to="D"), [0, 1 - none])
    close(column(result, "upper", to="D"), [none, 1])
    close(column(result, "upper", to="H"), [1, none])
    if bootstrap:
        assert column(result, "band_upper", to="D")[0] >= none - 1e-12


def test_an_emptied_state_rests_on_the_last_at_risk():
    frame = deaths().assign(to=[None] * 36 + ["D"] * 4)
    result = ms.transition_probabilities(ms.Histories(frame), times=[40])
    close(column(result, "upper", to="H"), Z**2 / (4 + Z**2))


def test_a_hazard_and_a_mean_time_of_0_have_limits():
    h = ms.Histories(deaths())
    close(column(ms.nelson_aalen(h, times=[0, 0.5]), "upper"), [0, Z**2 / 40])
    close(column(ms.time_in_state(h, times=[0.5]), "upper", to="D"), 0.5 * Z**2 / (40 + Z**2))


@pytest.mark.parametrize(("kind", "size"), [("frequency", 80), ("sampling", 32)])
def test_weights_count_as_so_many_subjects(kind, size):
    h = ms.Histories(deaths().eval("w = 1 + 2 * g"), weights="w", weight_kind=kind)
    close(column(ms.nelson_aalen(h, times=[0.5]), "upper"), Z**2 / size)


@pytest.mark.parametrize("bootstrap", BOOTSTRAPS)
def test_certain_values_have_no_width(bootstrap):
    h = ms.simulate_registry(200, seed=1)
    options = {"s": 2, "times": [2, 4]}
    model = ms.cox(h, "sex", bootstrap=bootstrap)
    for result in (
        ms.transition_probabilities(h, bootstrap=bootstrap, **options),
        model.predict(pd.DataFrame({"sex": [1]}), **options),
        model.standardize({"sex": [1]}, **options),
    ):
        table = result.to_frame()
        certain = (table["time"] == 2) | ((table["from"] == "ill") & (table["to"] == "healthy"))
        assert ((table["lower"] == table["upper"]) == certain).all()
    alive = ms.prevalence(ms.Histories(deaths()), times=[5], bootstrap=bootstrap)
    close(column(alive, "lower"), 1)


def test_a_prediction_before_any_event_has_the_limits_of_its_first_step():
    model = ms.cox(ms.Histories(deaths()), "x")
    profiles = pd.DataFrame({"x": [0, 1]})
    hazards = model.cumulative_hazards(profiles, times=[0.5, 1])
    close(column(hazards, "upper", time=0.5), Z**2 * column(hazards, time=1))
    risks = model.predict(profiles, times=[0.5, 1])
    size = 1 / column(risks, to="D", time=1)
    close(column(risks, "upper", to="D", time=0.5), Z**2 / (size + Z**2))


def test_a_contrast_with_no_events_on_either_side_has_newcombes_limits():
    risks = ms.state_occupation(ms.Histories(deaths()), by="g", times=[0.5]).select(to_state="D")
    with pytest.warns(ms.EstimationWarning, match="too small.* at time 0.5: .* than 10 events"):
        table = ms.contrast(risks, reference={"g": 0}).to_frame()
    reach = Z**2 / (20 + Z**2)
    close(table[["estimate", "se", "lower", "upper", "p_value"]], [[0, 0, -reach, reach, 1]])


def test_a_contrast_of_whole_curves_does_not_warn_of_their_first_events():
    h = ms.simulate_registry(500, seed=1)
    for times in (None, np.linspace(0, 10, 51), [0, 5]):
        risks = ms.transition_probabilities(h, by="sex", from_state="healthy", times=times)
        assert not any("small" in note for note in ms.contrast(risks, reference={"sex": 0}).notes)


@pytest.mark.parametrize("bootstrap", BOOTSTRAPS)
@pytest.mark.parametrize(("kind", "size"), [("frequency", 80), ("sampling", 32)])
def test_rates_of_0_have_the_score_limit_of_their_person_time(kind, size, bootstrap):
    frame = deaths().eval("w = 1 + 2 * g").eval("stop = stop + 10").assign(age=50.0)
    h = ms.Histories(frame, weights="w", weight_kind=kind).add_scale("age", at_entry="age")
    rates = ms.occurrence_exposure(h, breaks=[2, 5], bootstrap=bootstrap)
    close(column(rates, "upper")[:2], Z**2 / size / np.array([2, 3]))
    # The integral of the squared kernel is 0.6, and 56832 / 12635 at the boundary.
    smooth = ms.smoothed_hazards(h, times=[0, 5], bandwidth=2, bootstrap=bootstrap)
    close(column(smooth, "upper"), Z**2 * np.array([56832 / 12635, 0.6]) / (2 * size))
    table = ms.LifeTable(pd.DataFrame({"age": [0], "rate": [0.04]}))
    options = {"breaks": {"age": [55]}, "variance": "jackknife", "bootstrap": bootstrap}
    close(column(ms.standardized_ratios(h, table, **options), "upper")[0], Z**2 / (size * 0.2))


def test_the_default_bootstrap_has_the_analytic_form_of_limits():
    h = ms.Histories(deaths())
    table = ms.state_occupation(h, times=[3, 20], bootstrap=BOOTSTRAPS[1]).to_frame()
    p, se = table["estimate"], table["se"]
    close(table["upper"], 1 / (1 + (1 - p) / p * np.exp(-Z * se / (p * (1 - p)))))
    # The two states' bands mirror each other, and stay inside the bounds.
    close(table["band_upper"][:2], 1 - table["band_lower"][2:].to_numpy())
    assert table[["band_lower", "band_upper"]].stack().between(0, 1, "neither").all()


def test_plain_limits_stay_as_asked_and_warn_of_few_events():
    boot = ms.Bootstrap(50, seed=1, interval="normal")
    with pytest.warns(ms.EstimationWarning, match="too small for interval='normal'"):
        result = ms.nelson_aalen(ms.Histories(deaths()), times=[0.5, 20], bootstrap=boot)
    close(column(result, "upper"), column(result) + Z * column(result, "se"))


def test_bands_hold_with_few_resamples():
    """Ten independent normal estimates. The plain quantile of 40 replicates covers in 86%."""
    random = np.random.default_rng(1)
    estimate = random.normal(size=(4000, 10))
    curves = Curves([{}] * 4000, np.arange(10.0), estimate)
    replicates = estimate + random.normal(size=(40, 4000, 10))
    summarise([curves], [replicates], Settings(None, ms.Bootstrap(40), 0.95))
    covers = (curves.columns["band_lower"] < 0) & (curves.columns["band_upper"] > 0)
    close(covers.all(axis=1).mean(), 0.95, 0.015)


@pytest.mark.parametrize("estimator", [ms.cox, ms.poisson, ms.parametric])
def test_few_clusters_give_t_and_f_references(estimator, tmp_path):
    model = estimator(ms.Histories(families(12), cluster="family"), "x + z")
    table = model.to_frame()
    left = 1 - 2 / 12 - len(table) / 48
    close(table["upper"] - table["estimate"], stats.t.ppf(0.975, 10) * table["se"] / np.sqrt(left))
    t = table["estimate"].abs() / table["se"] * np.sqrt(left)
    close(table["p_value"], 2 * stats.t.sf(t, 10))
    test = model.test(["x", "z"]).to_frame()
    close(test["p_value"], stats.f.sf(test["statistic"] * left * 9 / 20, 2, 9))
    model.save(tmp_path / "model")
    profile = pd.DataFrame({"x": [1], "z": 0})
    risks = [each.predict(profile, times=[1]) for each in (model, ms.load(tmp_path / "model"))]
    p, se = column(risks[0], to="D"), column(risks[0], "se", to="D")
    margin = stats.t.ppf(0.975, 10) / np.sqrt(10 / 12) * se / (p * (1 - p))
    for result in risks:
        close(column(result, "upper", to="D"), 1 / (1 + (1 - p) / p * np.exp(-margin)), 1e-9)


def test_each_group_counts_its_own_clusters():
    frame = families(40).eval("g = family < 10")
    whole = ms.nelson_aalen(ms.Histories(frame, cluster="family"), by="g", times=[1])
    part = ms.nelson_aalen(ms.Histories(frame.query("g"), cluster="family"), times=[1])
    close(column(whole, "upper", g=True), column(part, "upper"))


@pytest.mark.parametrize("bootstrap", BOOTSTRAPS)
def test_groups_of_one_block_count_their_own_clusters(bootstrap):
    frame = families(50).eval("g = family < 10").assign(age=50.0)
    h = ms.Histories(frame, cluster="family").add_scale("age", at_entry="age")
    rates = ms.LifeTable(pd.DataFrame({"age": [0], "rate": [1.0]}))
    table = ms.standardized_ratios(h, rates, by="g", bootstrap=bootstrap).to_frame()
    clusters = np.array([40, 10])
    relative = table["se"] / table["estimate"] / np.sqrt(1 - 2 / clusters)
    close(table["upper"], table["estimate"] * np.exp(student(clusters) * table.eval("se/estimate")))
    t = np.log(table["estimate"]).abs() / relative
    close(table["p_value"], 2 * stats.t.sf(t, clusters - 2))


def test_each_starting_state_and_its_contrast_count_their_own_clusters():
    """Twelve of the forty families fall ill."""
    healthy = families(40).assign(to=lambda frame: np.where(frame["family"] < 12, "I", "D"))
    ill = healthy.query("to == 'I'").eval("start = stop").eval("stop = stop + abs(z)")
    h = ms.Histories(pd.concat([healthy, ill.assign(to="D", **{"from": "I"})]), cluster="family")
    risks = ms.cox(h, "g").predict(pd.DataFrame({"g": [0, 1]}), s=0.5, times=[1.5])
    table = ms.contrast(risks.select(to_state="D"), reference={"profile": 0}).to_frame()
    close(table.eval("(upper - estimate) / se"), student(np.array([40, 12])))
    table = risks.select(to_state="D", profile=0).to_frame()
    close(logit_margins(table), student(np.array([40, 12])))


@pytest.mark.parametrize("bootstrap", BOOTSTRAPS[:2])
def test_measures_of_accuracy_count_the_clusters_that_bear_on_them(bootstrap, tmp_path):
    """Families die in turn, so that the cases and each risk group are whole families."""
    h = ms.Histories(deaths(120).eval("family = id // 4"), cluster="family")
    risk = pd.Series(np.arange(120) // 4 % 3 / 4 + 0.2)
    times = [40, 56, 72]
    models = {
        "a": pd.DataFrame(dict.fromkeys(times, risk)),
        "b": pd.DataFrame(dict.fromkeys(times, 1 - risk)),
    }
    options = {"transition": ("H", "D"), "calibration_groups": 3, "bootstrap": bootstrap}
    result = ms.accuracy(models, h, times=times, **options)
    rarer = student(np.array([10, 14, 12]))
    close(logit_margins(result.select(model="a", measure="auc").to_frame()), rarer)
    close(logit_margins(result.select(measure="brier").to_frame()), student(30))
    close(logit_margins(result.calibration().to_frame()), student(10))
    result.save(tmp_path / "accuracy")
    loaded = ms.load(tmp_path / "accuracy").select(measure="auc")
    table = ms.contrast(loaded, reference={"model": "a"}).to_frame()
    close(table.eval("(upper - estimate) / se"), rarer)
    table = ms.concordance(risk, h, bootstrap=bootstrap).to_frame()
    close(logit_margins(table), student(30))


def test_the_error_of_a_quantile_leaves_out_the_correction():
    table = ms.time_to_state(ms.Histories(families(12), cluster="family"), state="D").to_frame()
    close(table.eval("(upper - lower) / se"), 2 * student(12))


@pytest.mark.parametrize(
    "call",
    [
        ms.cox,
        ms.poisson,
        partial(ms.additive, times=[0.3]),
        partial(ms.fine_gray, transition="H->D"),
        partial(ms.direct_regression, transition="H->D", times=[0.7]),
        lambda h, name: ms.logrank(h, by=name),
        lambda h, name: ms.gray_test(h, by=name, transition="H->D"),
    ],
)
def test_an_exposure_that_few_clusters_have_warns(call):
    frame = families(50).eval("few = family < 5").eval("some = family < 15")
    h = ms.Histories(frame, cluster="family")
    with pytest.warns(ms.EstimationWarning, match="too small.*few = True count as only 5"):
        call(h, "few")
    call(h, "some")


def test_strata_and_independent_subjects_need_no_clusters():
    frame = families(50).assign(centre=lambda frame: (frame["family"] // 2).astype(str))
    ms.cox(ms.Histories(frame, cluster="family"), "z", strata="centre")
    ms.cox(ms.Histories(frame.eval("few = family < 5")), "few")
    with pytest.warns(ms.EstimationWarning, match="centre = '0' count as only 2"):
        ms.poisson(ms.Histories(frame, cluster="family"), "centre")


def test_the_correction_vanishes():
    close(Correction.of(10**7, 10**8, 25).critical(Z), Z, 1e-6)
    alone = ms.Histories(families(12).eval("family = id"), cluster="family")
    table = ms.cox(alone, "z").to_frame()
    close(table["upper"], table["estimate"] + Z * table["se"])


def test_very_few_clusters_warn():
    h = ms.Histories(families(5, 20), cluster="family")
    for call in (lambda: ms.cox(h, "z"), lambda: ms.logrank(h, by="g")):
        with pytest.warns(ms.EstimationWarning, match="clusters count as 5"):
            call()


def test_the_markov_test_takes_the_larger_of_two_variances():
    """A fifth fall ill before s, and the others after it. The p-values are close to normal."""
    first = pd.DataFrame({"id": range(100), "from": "H", "to": "I", "start": 0.0})
    first["stop"] = np.where(first["id"] < 20, 0.5, 1.5)
    boot = ms.Bootstrap(4000, seed=1, kind="multiplier")
    gains = []
    for seed in range(8):
        later = first.assign(start=first["stop"], to="D", early=first["id"] < 20, **{"from": "I"})
        later["stop"] = 2 + np.random.default_rng(seed).exponential(size=100)
        h = ms.Histories(pd.concat([first, later.drop(columns="early")]), transitions=GRAPH)
        tests = ms.markov_test(h, s=1, bootstrap=boot)
        empirical = 2 * stats.norm.sf(column(tests, "statistic")[0])
        implied = column(ms.logrank(ms.Histories(later), by="early"), "p_value")[0]
        assert -0.02 < column(tests, "p_value")[0] - max(empirical, implied) < 0.05
        gains.append(implied - empirical)
    assert max(gains) > 0.03


def test_a_critical_value_far_in_the_tail_stays_finite_and_grows():
    values = Correction(df=10, leverage=0.1).critical(np.array([2.0, 8.0, 50.0, 1e9]))
    assert np.isfinite(values).all()
    assert (np.diff(values) >= 0).all()


@pytest.mark.parametrize("subjects", [12, 30, 3000])
def test_a_multiplier_band_takes_students_tails_for_its_subjects(subjects):
    estimate = np.array([[0.0, 0.2, 0.5]])
    curves = Curves([{}], np.arange(3.0), estimate, 0.0, 1.0)
    curves.columns["se"] = np.sqrt(estimate * (1 - estimate) / subjects)
    wanted = stats.t.isf(stats.norm.sf(2.5), subjects - 1)
    close(resampling._for_few_subjects(curves, np.array([2.5])), [wanted], 1e-9)
