"""Comparisons with a population: their definitions, their errors and their messages."""

import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

import msengine as ms
from commands import run
from helpers import ILLNESS_DEATH, close, column, draws_of, frame_of, quietly
from naive import population
from population_data import mgus2_frame, rough_cohort, rough_table, united_states, with_scales

FLAT = pd.DataFrame({"age": [0], "rate": [0.1]})
TIMES = [1.5, 3, 5]
CAUSES = [("H", "I"), ("H", "D"), ("I", "D"), ("I", "E")]


def rough(**options):
    return ms.LifeTable(rough_table(**options), by="g", extend=True, per=1)


def as_twins_take_it():
    frame = rough_table()
    ages, periods = frame["age"].unique(), frame["period"].unique()
    return ages, periods, frame["rate"].to_numpy().reshape(2, ages.size, periods.size)


@settings(phases=[Phase.explicit, Phase.generate])  # A seed is not worth shrinking.
@example(seed=73017743, tied=True, late=True, s=0)  # Nobody is at risk at the last time.
@given(st.integers(0, 2**32), st.booleans(), st.booleans(), st.sampled_from([0, 1.5]))
def test_curves_follow_their_definitions(seed, tied, late, s):
    frame = rough_cohort(
        seed, 12, ILLNESS_DEATH, tied=tied, late=late, gaps=late, weights="changing"
    )
    h = with_scales(frame, weights="w", gaps="allow", transitions=ILLNESS_DEATH)
    rows = h.to_frame().query("stop > @s")
    rows = list(rows.assign(dies=rows["to"] == "D").itertuples())
    twin = partial(population.matched_curve, as_twins_take_it(), rows, s, TIMES)
    with quietly():
        for step in ("product", "exponential"):
            found = ms.net_survival(h, rough(), s=s, times=TIMES, step=step, variance=None)
            close(column(found), twin(step), 1e-11)
        found = ms.expected_survival(h, rough(), s=s, times=TIMES, method="ederer2")
        close(column(found), twin("ederer2"), 1e-11)


def test_a_window_is_late_entry_and_early_censoring():
    frame = rough_cohort(1, 60, [("H", "D")], tied=False)
    rows = with_scales(frame).split({"period": [2002, 2006]}).to_frame()
    inside = with_scales(rows.query("2001.9999 < period < 2005.9999"))
    found = ms.net_survival(with_scales(frame), rough(), times=TIMES, window=[2002, 2006])
    assert_frame_equal(found.to_frame(), ms.net_survival(inside, rough(), times=TIMES).to_frame())


def test_against_one_rate_net_survival_is_kaplan_meier_over_expected_survival():
    h = ms.Histories(rough_cohort(2, 80, [("H", "D")], late=True))
    alive = ms.transition_probabilities(h, times=TIMES).select(from_state="H", to_state="H")
    net = ms.net_survival(h, FLAT, times=TIMES, variance="jackknife")
    for name in ("estimate", "se"):
        close(column(net, name), column(alive, name) * np.exp(0.1 * np.array(TIMES)))


def test_a_small_ratio_and_rate_on_paper():
    rows = frame_of("1,H,D,0,2,49,a | 2,H,,0,1,50,a | 2,H,D,1,4,50,b", "age", "drug")
    h = ms.Histories(rows).add_scale("age", at_entry="age")
    table = pd.DataFrame({"age": [0, 50, 52], "rate": [0.1, 0.2, 0.4]})
    ratios = ms.standardized_ratios(h, table, by="drug").to_frame()
    close(ratios[["observed", "expected", "person_time"]], [[1, 0.5, 3], [1, 1.0, 3]])
    close(ratios["lower"], -np.log(0.975) / ratios["expected"])
    close(ratios["upper"], stats.chi2.ppf(0.975, 4) / 2 / ratios["expected"])
    close(ratios["p_value"], [2 * (1 - np.exp(-0.5)), 1])
    rate = ms.standardized_rates(h, {"<52": 3, "52+": 1}).to_frame().iloc[0]
    mean, variance, most = 3 / 16 + 1 / 8, (3 / 16) ** 2 + (1 / 8) ** 2, 3 / 16
    close(rate[["estimate", "se", "crude"]], [mean, variance**0.5, 1 / 3])
    close(rate["lower"], stats.gamma.ppf(0.025, mean**2 / variance, scale=variance / mean))
    mean, variance = mean + most, variance + most**2
    close(rate["upper"], stats.gamma.ppf(0.975, mean**2 / variance, scale=variance / mean))


def test_incidence_counts_only_the_time_at_risk_and_deaths_count_by_state():
    h = ms.simulate_registry(300, seed=1)
    counts = h.summary().dropna().set_index(["from", "to"])
    for events in ("ill", "healthy->ill", ("healthy", "ill")):
        found = ms.standardized_ratios(h, FLAT, events=events).to_frame().iloc[0]
        close(found["estimate"], counts["rate"]["healthy", "ill"] / 0.1)
    by_state = ms.standardized_ratios(h, FLAT, by="state")
    rates = counts["rate"].xs("dead", level="to")
    close(column(by_state), rates / 0.1)
    ratio = ms.contrast(by_state, reference={"state": "healthy"}, kind="ratio").to_frame()
    assert "time" not in ratio
    close(ratio["estimate"], rates["ill"] / rates["healthy"])
    close(ratio["se"] / ratio["estimate"], (1 / column(by_state, "observed")).sum() ** 0.5)


BANDS = {"<52": 1, "52+": 2}
ESTIMATORS = {
    "ratios": partial(ms.standardized_ratios, events=["D", "E"], by="state", breaks=[2]),
    "rates": lambda h, _, **options: ms.standardized_rates(
        h, {"<54": 1, "54+": 2}, events="D", by="g", **options
    ),
    "net": partial(ms.net_survival, events=["D", "E"], times=TIMES),
    "net_exponential": partial(
        ms.net_survival, events="D", times=TIMES[::-1], step="exponential", standard=BANDS, s=1
    ),
    "lost": partial(ms.life_years_lost, times=TIMES),
    "lost_ederer1": partial(ms.life_years_lost, times=TIMES, method="ederer1"),
    "excess": partial(ms.excess_hazards, formula="x", transitions="H->D"),
}
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)


def weighted(name, frame, factors=1.0, **options):
    h = with_scales(frame.assign(w=frame["w"] * factors), weights="w", cluster="ward")
    with quietly():
        return ESTIMATORS[name](h, rough(highest=0.1), **options)


def clustered_cohort():
    frame = rough_cohort(3, 150, CAUSES, late=True, weights=True)
    return frame.assign(ward=frame["id"] % 5)


@each_estimator
def test_robust_errors_are_those_of_the_derivatives_in_the_clusters_weights(name):
    frame = clustered_cohort()

    def slope(ward):
        nudge = 1e-5 * (frame["ward"] == ward)
        up, down = (column(weighted(name, frame, 1 + by, variance=None)) for by in (nudge, -nudge))
        return (up - down) / 2e-5

    wanted = np.sqrt(sum(slope(ward) ** 2 for ward in range(5)))
    assert (wanted > 0).mean() > 0.9
    close(column(weighted(name, frame), "se"), wanted, rtol=1e-6)


@each_estimator
def test_replicates_are_estimates_from_the_resamples(name):
    frame = clustered_cohort()
    bootstrap = ms.Bootstrap(3, seed=1)
    counts = draws_of(bootstrap, with_scales(frame, cluster="ward"))[:, frame["ward"]]
    wanted = [column(weighted(name, frame, drawn, variance=None)) for drawn in counts]
    close(weighted(name, frame, bootstrap=bootstrap).replicates(), wanted, 1e-8)


def test_replicates_of_excess_hazards_side_by_side_are_plain_refits():
    frame = rough_cohort(4, 400, [("H", "D")], tied=False)
    bootstrap = ms.Bootstrap(3, seed=1)
    fit = partial(ms.excess_hazards, life_table=rough(highest=0.1), formula="x", breaks=[2])
    counts = draws_of(bootstrap, with_scales(frame))[:, frame["id"]]
    wanted = [column(fit(with_scales(frame.assign(w=drawn), weights="w"))) for drawn in counts]
    close(fit(with_scales(frame), bootstrap=bootstrap).replicates(), wanted, 1e-7)


def test_an_excess_over_one_rate_is_the_rest_of_the_crude_rate_or_has_no_estimate():
    h = ms.Histories(rough_cohort(5, 100, [("H", "D")]))
    rate = h.summary()["rate"][0]
    model = ms.excess_hazards(h, FLAT, "1")
    close(column(model), np.log(rate - 0.1), 1e-9)
    alive = model.predict(pd.DataFrame({"x": [0]}), times=2).select(from_state="H", to_state="H")
    close(column(alive), np.exp(-2 * (rate - 0.1)), 1e-7)
    close(model.summary()["loglik"], ms.poisson(h, "1").summary()["loglik"], 1e-9)
    with pytest.warns(ms.EstimationWarning, match="tends to -infinity"):
        assert np.isnan(column(ms.excess_hazards(h, FLAT.assign(rate=2 * rate), "1")))


@pytest.mark.parametrize("name", ["ratios", "net", "lost"])
def test_contrasts_allow_for_shared_clusters_also_after_saving(name, tmp_path):
    result = weighted(name, clustered_cohort(), by="g")
    multiplied = weighted(
        name, clustered_cohort(), by="g", bootstrap=ms.Bootstrap(160, seed=1, kind="multiplier")
    )
    difference = partial(ms.contrast, reference={"g": 0})
    wanted = difference(result).to_frame()
    close(column(difference(multiplied), "se"), wanted["se"], rtol=0.2)
    result.save(tmp_path / "result")
    for copy in (ms.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert_frame_equal(difference(copy).to_frame(), wanted)
        assert copy.plot().lines


def test_under_late_entry_the_population_loses_the_area_above_ederers_second_curve():
    h = with_scales(rough_cohort(8, 60, [("H", "D")], tied=False)).on_scale("age")
    lost = ms.life_years_lost(h, rough(), s=51, times=[55])
    assert "Ederer II" in repr(lost)
    ages = np.linspace(51, 55, 40_001)
    alive = column(ms.expected_survival(h, rough(), s=51, times=ages, method="ederer2"))
    close(column(lost, cause="population"), integrate.trapezoid(1 - alive, ages), 1e-8)


def test_a_row_without_an_exposure_can_be_left_out_alone():
    h = ms.Histories(frame_of("1,H,,0,1, | 1,H,D,1,3,a", "drug"))
    with pytest.warns(ms.DataWarning, match="1 row"):
        ratios = ms.standardized_ratios(h, FLAT, by="drug", missing="drop_rows")
    close(column(ratios), 5)


def test_a_stratum_of_the_table_may_change_during_follow_up():
    h = ms.Histories(frame_of("1,H,,0,1,0 | 1,H,D,1,3,1 | 2,H,,0,3,0", "g"))
    table = pd.DataFrame({"g": [0, 1], "age": 0, "rate": [0.1, 0.2]})
    close(column(ms.standardized_ratios(h, table), "expected"), 0.8)
    close(column(ms.net_survival(h, table, times=3)), np.exp(0.3) / 2)
    close(
        column(ms.excess_hazards(h, table.assign(rate=table["rate"] / 2), "1")),
        np.log(1 / 15),
        1e-8,
    )


def test_times_past_follow_up_and_empty_bands_are_missing():
    h = with_scales(rough_cohort(6, 30, [("H", "D")]).assign(to=None), transitions=["H->D"])
    with pytest.warns(ms.EstimationWarning, match="missing at time 90, past the end"):
        assert np.isnan(column(ms.net_survival(h, FLAT, times=[0, 90]))).tolist() == [False, True]
    with pytest.warns(ms.EstimationWarning, match="At ages 15 to 45: Nobody is at risk"):
        assert np.isnan(column(ms.net_survival(h, FLAT, times=1, standard="icss1")))


@pytest.mark.parametrize(
    ("data", "table", "message"),
    [
        ({"stop": lambda d: d["futime"]}, {}, "if times are in days or months"),
        ({"age": lambda d: d["age"] * 365.25}, {}, "If ages are in days or months"),
        ({"period": lambda d: d["period"] - 1900}, {}, "covers it from 1940 to 2015, so 100%"),
        ({"sex": lambda d: 1 + (d["sex"] == "F")}, {}, "no 'sex' = 2.* has 'male' and 'female'"),
        ({}, {"rate": lambda t: t["rate"] * 1000}, "per 1,000 or 100,000"),
        ({}, {"rate": lambda t: t["rate"] / 365.25}, "If it is per day"),
        ({}, {"age": lambda t: t["age"] * 365.25}, "If the table's are in days"),
    ],
)
def test_a_mismatch_of_units_is_caught(data, table, message):
    h = with_scales(mgus2_frame().assign(**data))
    with pytest.raises(ValueError, match=message):
        ms.net_survival(h, united_states().assign(**table), times=1)


def test_doubtful_units_and_years_warn_until_they_are_confirmed():
    h = with_scales(mgus2_frame())
    daily = united_states().eval("rate = rate / 365.25")
    with pytest.warns(ms.EstimationWarning, match="963 events where the life table expects 1.8"):
        ms.standardized_ratios(h, daily)
    stated = ms.standardized_ratios(h, ms.LifeTable(daily, by="sex", per=1 / 365.25))
    close(column(stated), column(ms.standardized_ratios(h, united_states())))
    early = united_states().query("period < 1995")
    with pytest.warns(ms.EstimationWarning, match="from 1940 to 1995, so 1.% of the time"):
        warned = ms.standardized_ratios(h, early)
    extended = ms.standardized_ratios(h, ms.LifeTable(early, by="sex", extend=True))
    assert_frame_equal(extended.to_frame(), warned.to_frame())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: ms.net_survival(h, rough()), "absorbing states are 'D' and 'E'"),
        (lambda h: ms.net_survival(h, rough(), events="H->I", age="x"), r"add_scale\('x'"),
        (lambda h: ms.net_survival(h, rough(), events=["I", "D"]), "still at risk after"),
        (lambda h: ms.net_survival(h, rough(), events="D", window=[1, 2]), "within the window"),
        (lambda h: ms.net_survival(h, FLAT, events="D", standard={50: 1}), "lie outside"),
        (lambda h: ms.standardized_ratios(h, FLAT, events="D", by="age"), "Cut it into bands"),
        (lambda h: ms.standardized_rates(h, "world", events="D"), r"ages=\[45, 65\]"),
        (lambda h: ms.standardized_rates(h, "who", events="D", ages=[42]), "ages= takes"),
        (lambda h: ms.excess_hazards(h, FLAT, "1", transitions=CAUSES[2:]), "whole rate"),
        (
            lambda h: ms.expected_survival(h, FLAT, events="D", method="hakulinen", closing=2000),
            "after the closing date",
        ),
    ],
)
def test_messages(call, message):
    with pytest.raises(ValueError, match=message):
        call(with_scales(clustered_cohort()))


def test_a_plan_reads_the_life_table_and_keeps_an_exposure_together(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = rough_cohort(7, 100, ILLNESS_DEATH)
    frame = frame.assign(exposed=frame["start"] > 0)
    frame.to_parquet("cohort.parquet")
    rough_table().to_csv("rates.csv", index=False)
    scales = "".join(
        f'[[prepare]]\nfunction = "add_scale"\nname = "{name}"\nat_entry = "{name}"\n'
        for name in ("age", "period")
    )
    Path("plan.toml").write_text(
        f'[input]\npath = "cohort.parquet"\n{scales}'
        '[[analysis]]\nfunction = "standardized_ratios"\nlife_table = "rates.csv"\nby = "exposed"\n'
        '[[analysis]]\nfunction = "net_survival"\ntimes = [2]\nstandard = {"<52" = 1, "52+" = 2}\n'
        'life_table = {path = "rates.csv", by = "g", extend = true}\n'
    )
    run("run", "plan.toml")
    h = with_scales(frame)
    for name, wanted in (
        ("standardized_ratios", ms.standardized_ratios(h, rough(), by="exposed")),
        ("net_survival", ms.net_survival(h, rough(), times=2, standard=BANDS)),
    ):
        (file,) = Path("plan-results").rglob(f"{name}.csv")
        close(pd.read_csv(file)["estimate"], column(wanted), 1e-9)
