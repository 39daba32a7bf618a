"""Hazard regression against values computed with R."""

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import close, column, matches, quietly
from real_data import colon, ebmt3, expected, kidney, prova

EBMT, PROVA = "dissub + age + drmatch + tcd", "sclero + prop + both + sex + age"
PATIENTS = pd.DataFrame(
    {"dissub": ["aml", "all"], "age": ["le20", "gt40"], "drmatch": [0, 1], "tcd": [0, 1]},
    index=["a", "b"],
)
TIES = pytest.mark.parametrize("ties", ["efron", "breslow"])


def wanted(name, query=None):
    """With our names for transitions, terms and profiles."""
    table = expected(name).rename(columns={"patient": "group", "p": "p_value"})
    table = table.query(query) if query else table
    if "transition" in table:
        table = table.assign(transition=table["transition"].str.split("+")).explode("transition")
        table[["from", "to"]] = table["transition"].str.split("->", expand=True).to_numpy()
    if "term" in table:
        terms = (
            table["term"]
            .str.replace(r"^(dissub|age)_(.*)", r"\1[T.\2]", regex=True)
            .str.replace(r"^rx(.*)", r"rx[T.\1]", regex=True)
        )
        table["term"] = terms.replace(
            {"intercept": "Intercept", "global": "(all)", "entry": "entry_time"}
        )
    return table


def by_profile(result):
    return result.to_frame().rename(columns={"profile": "group"})


def statistic(tests, kind):
    return tests.to_frame().query("test == @kind")


@TIES
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_ebmt3_fits(clock, ties):
    query = f"clock == '{clock}' and ties == '{ties}'"
    model = ms.cox(ebmt3(), EBMT, clock=clock, ties=ties)
    matches(model, wanted("ebmt3_cox", query), se="se")
    matches(
        ms.cox(ebmt3(), EBMT, clock=clock, ties=ties, variance="robust"),
        wanted("ebmt3_cox", query),
        se="robust_se",
    )
    totals = wanted("ebmt3_loglik", query)
    matches(
        model.summary().rename(columns={"loglik": "estimate"}),
        totals,
        estimate="loglik",
        loglik_null="loglik_null",
        events="events",
    )
    for kind in ("score", "wald"):
        matches(
            statistic(model.test(), kind).rename(columns={"statistic": "estimate"}),
            totals,
            1e-7,
            estimate=kind,
        )
    for adjusted, formula in (("none", "1"), ("all", EBMT)):
        tests = ms.cox(ebmt3(), formula, clock=clock, ties=ties).markov_test()
        row = wanted("ebmt3_markov_test", f"{query} and adjusted == '{adjusted}'")
        matches(tests.details(), row, se="se")
        close(statistic(tests, "wald")["p_value"], row["p_wald"], 1e-8)
        close(statistic(tests, "likelihood_ratio")["statistic"], row["lr"], 1e-8)


@TIES
@pytest.mark.parametrize("transform", ["km", "identity"])
def test_proportionality(ties, transform):
    table = ms.cox(ebmt3(), EBMT, ties=ties).test_proportionality(transform).to_frame()
    rows = wanted("ebmt3_zph", f"ties == '{ties}' and transform == '{transform}'")
    matches(
        table.rename(columns={"statistic": "estimate"}),
        rows,
        estimate="statistic",
        df="df",
        p_value="p_value",
    )


def test_ebmt3_predictions():
    model = ms.cox(ebmt3(), EBMT, ties="breslow")
    hazards = wanted("ebmt3_cumhaz")
    paths = wanted("ebmt3_predict")
    matches(
        by_profile(model.cumulative_hazards(PATIENTS, times=hazards["time"].unique())),
        hazards,
        se="se",
    )
    for s, rows in paths.groupby("s"):
        matches(
            by_profile(model.predict(PATIENTS, s=s, times=rows["time"].unique(), step="product")),
            rows,
            se="se",
        )
    rows = wanted("ebmt3_predict_reset")
    reset = ms.cox(ebmt3(), EBMT, ties="breslow", clock="reset", variance=None)
    matches(by_profile(reset.predict(PATIENTS, times=rows["time"].unique(), step="product")), rows)


WAIT = ["I(1 * (time_in_state < 5))", "I(1 * (5 <= time_in_state) * (time_in_state < 10))"]
YEAR = [
    "I(1 * (current_time < 365.25))",
    "I(1 * (365.25 <= current_time) * (current_time < 730.5))",
]
STEPS = {"time_in_state": [5, 10], "current_time": [365.25, 730.5]}


@TIES
@pytest.mark.parametrize("steps", [None, STEPS])
@pytest.mark.parametrize(
    ("name", "clock", "extra", "test"),
    [
        ("t2_dead", "forward", [], "treatment_well_dead"),
        ("t2_bleed", "forward", [], "treatment_well_bleeding"),
        ("t3_left", "forward", [], None),
        ("t3_right", "forward", WAIT, "wait_terms"),
        ("t4_left", "reset", [], None),
        ("t4_right", "reset", YEAR, "time_terms"),
    ],
)
def test_prova_fits(ties, steps, name, clock, extra, test):
    rows = wanted("prova_cox", f"model == '{name}' and ties == '{ties}'")
    model = ms.cox(
        prova(),
        {rows["transition"].iloc[0]: " + ".join([PROVA, *extra])},
        clock=clock,
        ties=ties,
        time_steps=steps,
    )
    close(model.to_frame()[["estimate", "se"]], rows[["estimate", "se"]], 1e-8)
    totals = wanted("prova_loglik", f"model == '{name}' and ties == '{ties}'")
    close(
        model.summary()[["events", "loglik_null", "loglik"]],
        totals[["events", "loglik_null", "loglik"]],
        1e-8,
    )
    if test:
        tests = model.test(model.to_frame()["term"][5:].tolist() or ["sclero", "prop", "both"])
        for kind, theirs in (("likelihood_ratio", "lr"), ("wald", "wald")):
            row = wanted(
                "prova_tests", f"test == '{test}' and ties == '{ties}' and kind == '{theirs}'"
            )
            close(
                statistic(tests, kind)[["statistic", "df", "p_value"]],
                row[["statistic", "df", "p_value"]],
                1e-8,
            )


@TIES
@pytest.mark.parametrize(("variance", "se"), [("model", "se"), ("robust", "robust_se")])
def test_shared_coefficients_and_proportional_baselines(ties, variance, se):
    deaths = ["well->dead", "bleeding->dead"]
    model = ms.cox(
        prova(),
        {"well->bleeding": "sex + age", "well->dead": "sex + age", "bleeding->dead": "sex"},
        ties=ties,
        strata={"well->bleeding": "scle"},
        shared={"sex": deaths},
        proportional=deaths,
        variance=variance,
    )
    matches(model, wanted("prova_joint", f"ties == '{ties}'"), se=se)
    close(
        model.summary()["loglik"][:2].sum(),
        expected("prova_loglik").query("model == 'joint' and ties == @ties")["loglik"],
        1e-8,
    )


@pytest.mark.parametrize(
    "row",
    expected("prova_pspline_fit").to_dict("records"),
    ids=lambda row: f"{row['variable']}-{row['smoothing']}",
)
def test_penalised_splines(row):
    name = row["variable"]
    spline = ms.PSpline(df=4) if row["smoothing"] == "df4" else ms.PSpline(smoothing=row["lambda"])
    with quietly():
        model = ms.cox(
            prova(), {"well->dead": f"sex + {name}"}, splines={name: spline}, missing="drop"
        )
    close(model.to_frame()[["estimate", "se"]], [[row["sex_estimate"], row["sex_se"]]], 1e-8)
    close(model.smoothing()[["smoothing", "effective_df"]], [[row["lambda"], row["df"]]], 1e-8)
    close(model.summary()["loglik"], row["loglik"], 1e-8)
    curve = expected("prova_pspline_curve").query(
        f"variable == '{name}' and smoothing == '{row['smoothing']}'"
    )
    for variance, se in (("model", "se"), ("sandwich", "se_sandwich")):
        ratios = model.hazard_ratios(
            name, reference=curve["reference"].iloc[0], values=curve["x"], variance=variance
        )
        close(np.log(column(ratios)), curve["estimate"], 1e-8)
        close(column(ratios, "se") / column(ratios), curve[se], 1e-8)


def test_additive_model():
    rows = wanted("prova_aalen")
    matches(
        ms.additive(
            prova(),
            "scle + sex + age",
            transitions=rows["transition"].unique(),
            times=rows["time"].unique(),
        ),
        rows,
        se="se",
    )


@TIES
@pytest.mark.parametrize(("name", "variance", "atol"), [("fixed", 0.5, 1e-8), ("ml", None, 1e-6)])
def test_gamma_frailty(ties, name, variance, atol):
    query = f"model == '{name}' and ties == '{ties}'"
    model = ms.cox(
        kidney(), "age + female", ties=ties, frailty="patient", frailty_variance=variance
    )
    matches(model, wanted("kidney_frailty_coef", query), atol, se="se")
    totals = wanted("kidney_frailty_fit", query)[["theta", "marginal_loglik", "loglik_no_frailty"]]
    close(model.summary()[["frailty_variance", "loglik", "loglik_without_frailty"]], totals, atol)
    if ties == "breslow":
        close(
            model.frailties()["estimate"], wanted("kidney_frailty_values", query)["estimate"], atol
        )


def test_a_cox_model_for_censoring():
    formula = "age + sex + rx"
    for (equation, s), rows in wanted("colon_direct_cox_censoring").groupby(["equation", "s"]):
        options = {
            "transition": "healthy->dead",
            "s": s,
            "times": rows["time"].unique(),
            "equation": equation,
            "censoring_formula": formula,
        }
        matches(
            ms.direct_regression(colon(), formula, variance="fixed_weights", **options),
            rows,
            se="se_fixed",
        )
        matches(fit := ms.direct_regression(colon(), formula, **options), rows, 1e-6, se="se_ij")
    matches(fit.censoring_model(), wanted("colon_direct_cox_censoring_model"), se="se")
