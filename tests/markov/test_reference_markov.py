"""Panel models against msm, and cross-sectional theory against Zeng, Cook and Lee (2019)."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, matches
from real_data import expected, reference_file

CAV = ["well->mild", "well->dead", "mild->well", "mild->severe"]
CAV += ["mild->dead", "severe->mild", "severe->dead"]
MODELS = {
    "homogeneous": {},
    "sex": {"formula": dict.fromkeys(CAV[:4], "sex")},
    "pci5": {"breaks": [5]},
}
PROGRESSIVE, MARKER = ["0->1", "1->2", "0->3", "1->3", "2->3"], pd.DataFrame({"x": [0, 1]})
STAGES = {"state": 2, "versus": 1}


def cav(**options):
    visits = ms.Visits(pd.read_csv(reference_file("cav")), exact="dead")
    return ms.panel(visits, transitions=CAV, **options)


def with_ends(table):
    return table.join(
        table["transition"].str.split("->", expand=True).set_axis(["from", "to"], axis=1)
    )


@pytest.mark.parametrize("name", MODELS)
def test_cav_coefficients_and_probabilities(name):
    model, precision = cav(**MODELS[name]), 2e-4 if name == "pci5" else 1e-5
    wanted = with_ends(expected("cav_coef").query("model == @name"))
    wanted = wanted.replace({"term": {"log_intensity": "Intercept", "after5": "time (5, inf]"}})
    matches(model, wanted, precision)
    both = wanted.merge(model.to_frame(), on=["from", "to", "term"])
    close((both["se_x"] - both["se_y"]) / np.maximum(both["se_x"], 1), 0, precision)
    count, deviance = expected("cav_loglik").set_index("model").loc[name]
    close(model.summary().eval("parameters"), count)
    close(-2 * model.summary()["loglik"], deviance, 1e-6)
    for (sex, s), rows in (
        expected("cav_prob").query("model == @name").fillna(0).groupby(["sex", "s"])
    ):
        matches(model.predict(pd.DataFrame({"sex": [sex]}), s=s, times=rows["time"]), rows, 1e-5)


def test_cav_intensities_and_stays():
    model, columns = cav(), ["estimate", "se", "lower", "upper"]
    close(model.intensities().to_frame()[columns], expected("cav_intensities")[columns], 1e-5)
    stays = expected("cav_sojourn")
    close(model.sojourn_times()[columns], stays[columns], 1e-5)
    total = stays["total_stay_from_well"]
    close(model.life_expectancy(from_state="well")["estimate"], [*total, total.sum()], 1e-5)


def test_cav_names_the_effect_without_a_maximum():
    with pytest.warns(ms.EstimationWarning, match="no finite estimate of 'sex on mild->dead'"):
        assert cav(formula="sex").to_frame()["estimate"].isna().sum() == 1


@pytest.mark.parametrize(
    ("name", "rates"),
    [
        ("progressive", [0.02, 0.05, 0.01, 0.03, 0.09]),
        ("direct", [0.02, 0.05, 0.01, 0.03, 0.09, 0.004]),
        ("equal_exit", [0.02, 0.01, 0.01, 0.02, 0.03]),
    ],
)
def test_theory(name, rates):
    process = ms.MarkovProcess(dict(zip([*PROGRESSIVE, "0->2"], rates, strict=False)))
    wanted = (
        expected("zeng_theory").query("model == @name").groupby("quantity")["estimate"].agg(list)
    )
    close(column(process.predict(times=[10, 50], from_state=0))[:6], wanted["probability"], 1e-11)
    close(process.life_expectancy(from_state=0)["estimate"][:3], wanted["mean_time"], 1e-9)
    close(process.population_prevalence()["estimate"], wanted["prevalence"], 1e-11)
    close(
        process.prevalence_odds(**STAGES)["estimate"],
        wanted["prevalence"][2] / wanted["prevalence"][1],
        1e-10,
    )
    by_age = np.reshape(wanted["probability"], (3, 2))
    close(column(process.prevalence(times=[10, 50])), (by_age / by_age.sum(axis=0)).ravel(), 1e-10)
    close(
        process.prevalence_odds(**STAGES, times=[10, 50])["estimate"], by_age[2] / by_age[1], 1e-9
    )
    close(
        column(process.age_distribution(times=[10, 50])),
        (by_age.T / wanted["mean_time"]).T.ravel(),
        1e-11,
    )


def marked(row):
    rates = dict(zip(PROGRESSIVE, [row.lambda0, row.lambda1, *[row.eta] * 3], strict=True))
    return ms.MarkovProcess(rates, rate_ratios={"x": {"1->2": row.rr12, "2->3": row.rr23}})


def test_limits_of_the_naive_odds_ratio():
    for row in expected("zeng_table2").itertuples():
        for births, wanted in ((None, row.estimate), ((0, 10), row.estimate_r10)):
            limits = marked(row).logistic_limits(MARKER, "x", **STAGES, births=births)
            close(np.exp(limits["estimate"][1]), wanted, 1e-8)


def test_limits_with_direct_jumps():
    for row in expected("zeng_table3").itertuples():
        rates = [row.lambda01, row.lambda12, *[row.eta] * 3, row.lambda02]
        ratios = {"x": {"0->1": row.rr01, "0->2": row.rr02, "1->2": row.rr12}}
        process = ms.MarkovProcess(
            dict(zip([*PROGRESSIVE, "0->2"], rates, strict=True)), rate_ratios=ratios
        )
        close(
            np.exp(process.logistic_limits(MARKER, "x", **STAGES)["estimate"][1]),
            row.estimate,
            1e-8,
        )


def test_limits_of_the_age_adjusted_odds_ratio():
    for _, rows in expected("zeng_age_adjusted").groupby(["rr12", "rr23"]):
        for births, name in ((None, "estimate"), ((0, 10), "estimate_r10")):
            limits = marked(rows.iloc[0]).logistic_limits(
                MARKER, "x", **STAGES, adjust_for_age=True, births=births
            )
            close(limits["estimate"], rows[name], 1e-8)
