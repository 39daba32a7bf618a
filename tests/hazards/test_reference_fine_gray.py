"""Fine-Gray models and Gray's test against cmprsk, survival and mets, on real data."""

import pandas as pd
import pytest

import msengine as ms
from competing_data import PEOPLE, WOMEN, mgus2, rotterdam
from helpers import close
from real_data import expected

BY_SEX = {"strata": "male", "censoring_strata": "male"}
# The clock of mgus2, or None for rotterdam; and the options.
CASES = {
    "crr_pcm": ("months", {}),
    "crr_dead": ("months", {"transition": "mgus->dead"}),
    "crr_cengroup": ("months", {"censoring_strata": "old"}),
    "crr_rotterdam": (None, {"transition": "surgery->recurrence"}),
    "survival": ("months", {"tied_censoring": "after"}),
    "survival_late": ("age", {"s": 600}),
    "survival_late_strata": ("age", {"s": 600} | BY_SEX),
    "mets": ("untied", {}),
    "mets_strata": ("untied", {"strata": "male"}),
    "mets_censoring": ("untied", {"censoring_strata": "male"}),
    "mets_both": ("untied", BY_SEX),
    "mets_cluster": ("untied", {}),
}
# R's term for the censoring curve is another here: see docs/methods.md. The jackknife pins ours.
OTHER_ERRORS = ("crr_cengroup", "mets_strata")


@pytest.mark.parametrize("case", CASES)
def test_coefficients_errors_and_predictions_are_those_of_r(case):
    clock, options = CASES[case]
    wanted = expected("fine_gray_coef").query("case == @case")
    risks = expected("fine_gray_predict").query("case == @case")
    h = mgus2(clock, "family" if case == "mets_cluster" else None) if clock else rotterdam()
    variance = "fixed_weights" if case.startswith("survival") else "asymptotic"
    options = {"transition": "mgus->pcm", "variance": variance} | options
    model = ms.fine_gray(h, " + ".join(wanted["term"]), **options)
    predicted = model.predict(PEOPLE if clock else WOMEN, times=risks["time"].unique()).to_frame()
    close(model.to_frame()["estimate"], wanted["estimate"], 1e-9)
    close(predicted["estimate"], risks["estimate"], 1e-9)
    if case not in OTHER_ERRORS:
        close(model.to_frame()["se"], wanted["se"], 0, rtol=1e-8)
        if case.startswith("mets"):
            close(predicted["se"], risks["se"], 0, rtol=1e-8)


def test_the_summary_is_that_of_crr():
    row = ms.fine_gray(mgus2(), "age + male", transition="mgus->pcm").summary().iloc[0]
    assert row[["events", "competing", "censored"]].tolist() == [115, 860, 409]
    close(row[["loglik_null", "loglik"]].astype(float), [-793.774420403, -790.121315170], 1e-8)


@pytest.mark.parametrize(
    "row", list(expected("gray_test").itertuples()), ids=lambda row: str(row.Index)
)
def test_grays_test_is_that_of_cuminc(row):
    h = mgus2() if row.data == "mgus2" else rotterdam()
    target = "dead" if row.cause == 2 else {"mgus2": "pcm", "rotterdam": "recurrence"}[row.data]
    strata = None if pd.isna(row.strata) else row.strata
    test = ms.gray_test(h, by=row.by, transition=(h.states[0], target), strata=strata, rho=row.rho)
    close(test.to_frame()[["statistic", "df"]], [[row.statistic, row.df]], 0, rtol=1e-9)
