"""Time scales, Poisson rates and simulation against values computed with R's Epi."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column
from msengine.hazards.rates.curves import natural_spline
from real_data import dmlate, expected

QUARTERS, FORMULA = {"duration": np.arange(0, 20.1, 0.25)}, "I(period - 2000) + female"
KNOTS = expected("dmlate_knots").groupby("set")["knot"].apply(np.array)
DEATHS = {"age": KNOTS["age_dead"], "duration": KNOTS["dur_dead"]}
START = pd.DataFrame({"female": [0, 1], "age": 60, "duration": 5, "period": 1995}, index=["M", "F"])


@cache
def model(name):
    splines = {"dm->ins": {"age": 5, "duration": 5}, "dm->dead": {"age": 5, "duration": 5}}
    if name == "separate":
        return ms.poisson(
            dmlate(),
            FORMULA,
            splines=splines | {"ins->deadins": DEATHS | {"tins": 5}},
            split=QUARTERS,
        )
    formulas = {"dm->ins": FORMULA} | dict.fromkeys(
        ["dm->dead", "ins->deadins"], f"{FORMULA} + state"
    )
    return ms.poisson(
        dmlate(),
        formulas,
        splines=splines | {"dm->dead": DEATHS},
        split=QUARTERS,
        pooled=["dm->dead", "ins->deadins"],
    )


def fitted(name):
    """The model that holds one of the expected fits, and its transition."""
    ends = {
        "dm_ins": ("dm", "ins"),
        "dm_dead": ("dm", "dead"),
        "ins_dead": ("ins", "deadins"),
        "all_dead": ("dm", "dead"),
    }[name]
    return model(
        "proportional" if name == "all_dead" else "separate"
    ), f"`from` == '{ends[0]}' and to == '{ends[1]}'"


@pytest.mark.parametrize("stage", ["cut", "split"])
def test_records_and_person_time(stage):
    frame = (
        (dmlate().split(QUARTERS) if stage == "split" else dmlate()).to_frame().fillna({"to": ""})
    )
    found = (
        frame.eval("length = stop - start").groupby(["from", "to"])["length"].agg(["size", "sum"])
    )
    wanted = (
        expected("dmlate_summary")
        .query("stage == @stage")
        .fillna({"to": ""})
        .set_index(["from", "to"])
        .sort_index()
    )
    close(found, wanted[["records", "risk_time"]], 1e-6)
    assert stage == "cut" or len(frame) == 223_886


def test_knots_and_basis():
    knots = model("separate").knots().groupby(["to", "scale"])["knot"].apply(np.array)
    for name, key in {
        "age_ins": ("ins", "age"),
        "dur_ins": ("ins", "duration"),
        "age_dead": ("dead", "age"),
        "dur_dead": ("dead", "duration"),
        "tins_dead": ("deadins", "tins"),
    }.items():
        close(knots[key], KNOTS[name], 1e-8)
    basis = expected("dmlate_basis")
    close(
        natural_spline("age", KNOTS["age_dead"]).columns(basis["x"].to_numpy()).T,
        basis.iloc[:, 2:],
        1e-8,
    )


@pytest.mark.parametrize("name", ["dm_ins", "dm_dead", "ins_dead", "all_dead"])
def test_deviances_coefficients_and_rates(name):
    fit, query = fitted(name)
    columns = ["records", "events", "null_deviance", "deviance", "df_residual", "loglik"]
    close(
        fit.summary().query(query)[columns],
        expected("dmlate_deviance").query("model == @name")[columns],
        1e-6,
    )
    renamed = {
        "Intercept": "intercept",
        r"I\(period.*": "per",
        r"state.*": "ins",
        r"ns\((age|dur|tins).*\[(\d)\]": r"\1\2",
    }
    ours = fit.to_frame().query(query).replace({"term": renamed}, regex=True).set_index("term")
    wanted = expected("dmlate_coef").query("model == @name")
    close(ours.loc[wanted["term"], ["estimate", "se"]], wanted[["estimate", "se"]], 1e-7)
    for transition, rows in expected("dmlate_rates").query("model == @name").groupby("transition"):
        new = rows.rename(columns={"dur": "duration", "per": "period"}).eval(
            "female = 1 * (sex == 'F')"
        )
        close(
            fit.rates(new, transitions=transition)[["estimate", "lower", "upper"]],
            rows[["estimate", "lower", "upper"]],
            1e-8,
        )


def test_a_cox_model_on_duration():
    frame = dmlate().split(QUARTERS).to_frame()
    diagnosis = natural_spline("age", KNOTS["age_dead"]).columns(
        (frame["age"] - frame["duration"]).to_numpy()
    )
    frame = frame.assign(**{f"a{k}": values for k, values in enumerate(diagnosis)})
    deaths = ["dm->dead", "ins->deadins"]
    terms = ["a0", "a1", "a2", "a3", "period", "female"]
    fit = ms.cox(
        ms.Histories(frame),
        " + ".join(terms),
        transitions=deaths,
        shared=terms,
        proportional=deaths,
    )
    wanted = expected("dmlate_coef").query("model == 'cox_dead'").iloc[[0, 1, 2, 3, 5, 6, 4]]
    close(fit.to_frame()[["estimate", "se"]][6:], wanted[["estimate", "se"]], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["separate", "proportional"])
def test_occupation_by_integration_and_by_simulation(name):
    wanted = (
        expected("dmlate_occupancy")
        .query("model == @name")
        .rename(columns={"sex": "profile", "estimate": "truth"})
    )
    times = wanted["time"].unique()

    def beside(result):
        both = wanted[["profile", "to", "time", "truth"]].merge(result.to_frame())
        assert len(both) == len(wanted)
        return both

    exact = beside(model(name).predict(START, times=times, from_state="dm"))
    close(exact["estimate"], exact["truth"], 1e-5)
    counted = beside(ms.simulate_counts(model(name), START, n=10**6, times=times, seed=1))
    assert ((counted["estimate"] - counted["truth"]).abs() < 3.5 * counted["mc_se"]).all()
    lives = ms.simulate(model(name), START, n=100_000, horizon=12, seed=1)
    close(beside(ms.state_counts(lives, times, by="profile"))["estimate"], exact["truth"], 0.008)
    drawn = ms.simulate_counts(
        model(name), START[:1], n=200_000, times=12, parameter_draws=100, seed=1
    )
    close(
        column(drawn, "se"),
        column(model(name).predict(START[:1], times=12, from_state="dm"), "se"),
        rtol=0.25,
    )
