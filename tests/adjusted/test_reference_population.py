"""mgus2 against the United States' life table, as survival, relsurv and popEpi have it."""

from functools import cache

import numpy as np
import pytest

import msengine as ms
from helpers import close, column
from population_data import mgus2_frame, united_states, with_scales
from real_data import expected

TIMES = [1, 5, 10, 20]


@cache
def mgus2():
    return with_scales(mgus2_frame())


@cache
def table():
    return ms.LifeTable(united_states(), by="sex")


def in_r(case):
    """With women before men, as in our tables."""
    rows = expected("mgus2_population").query("case == @case")
    by_sex = set(rows["group"]) == {"female", "male"}
    return rows.sort_values("group", kind="stable") if by_sex else rows


def test_expected_deaths_and_exact_limits():
    ratios = ms.standardized_ratios(mgus2(), united_states(), by="sex").to_frame()
    close(ratios["expected"], in_r("pyears_plain")["estimate"], rtol=1e-11)
    for name in ("estimate", "lower", "upper"):  # popEpi rounds them.
        close(ratios[name], in_r("sir")[name], 5e-5)


def test_the_birthday_rule_is_a_period_that_lags_by_the_time_of_birth():
    frame = mgus2_frame()
    born = frame["period"] - frame["age"]
    h = with_scales(frame.assign(period=frame["period"] - born % 1))
    ratios = ms.standardized_ratios(h, table(), by="sex")
    # R counts the lag in whole days of the true calendar.
    close(column(ratios, "expected"), in_r("pyears_birthday")["estimate"], rtol=5e-5)


def test_bands_of_age_and_follow_up():
    breaks = {"age": [70, 80], "current_time": [5.01]}
    ratios = ms.standardized_ratios(mgus2(), table(), breaks=breaks).to_frame()
    assert ratios["age"].tolist() == [-np.inf, -np.inf, 70, 70, 80, 80]
    for name, rows in in_r("pyears_bands").groupby("group"):
        close(ratios[name], rows["estimate"], rtol=1e-11)


@pytest.mark.parametrize(
    ("options", "case"),
    [
        ({}, "ederer"),
        ({"method": "ederer2"}, "conditional"),
        ({"method": "hakulinen", "closing": 2001}, "hakulinen"),
    ],
)
def test_expected_survival(options, case):
    result = ms.expected_survival(mgus2(), table(), times=TIMES, **options)
    close(column(result), in_r(case)["estimate"], 1e-11)


def test_net_survival_is_relsurvs_but_for_its_daily_steps():
    result = ms.net_survival(mgus2(), table(), times=TIMES, by="sex", step="exponential")
    for name in ("estimate", "se", "lower", "upper"):
        # A rate that lags by half a day is 1.2e-4 too low.
        gap = column(result, name) / in_r("relsurv")[name] - 1
        assert (np.abs(gap) < 2.5e-5 * in_r("relsurv")["time"]).all(), name


def test_standardised_and_period_net_survival_are_popepis_but_for_its_weekly_steps():
    wanted = in_r("popepi_icss1")
    result = ms.net_survival(mgus2(), table(), times=wanted["time"], standard="icss1")
    close(column(result), wanted["estimate"], 1e-4)
    close(column(result, "se"), wanted["se"], rtol=0.02)
    # popEpi counts weights from late entry and not from diagnosis, which matters later on.
    wanted = in_r("popepi_window").iloc[0]
    result = ms.net_survival(mgus2(), table(), times=wanted["time"], window=[1985, 1995])
    close(column(result), wanted["estimate"], 1e-4)


def test_excess_hazards():
    frame = mgus2_frame().dropna(subset="mspike")
    frame = frame.assign(
        to=frame["to"].where(frame["stop"] < 5.01), stop=frame["stop"].clip(upper=5.01)
    )
    formula = "I(sex == 'F') + I(mspike > 1.5)"
    model = ms.excess_hazards(with_scales(frame), table(), formula, breaks=[1.01])
    close(column(model), in_r("relpois")["estimate"], 1e-7)
    # glm inverts the expected information, and rsadd the observed, with approximate rates.
    close(column(model, "se")[:3], in_r("rsadd")["se"].iloc[[2, 0, 1]], rtol=1e-3)


def test_life_years_lost():
    frame = mgus2_frame()
    cause = frame["pstat"].map({0: "other", 1: "myeloma"}).where(frame["death"] == 1)
    lost = ms.life_years_lost(with_scales(frame.assign(to=cause)), table(), times=10).to_frame()
    lost = lost.set_index("cause")
    wanted = in_r("years_lost").set_index("group")
    # The population's is Simpson's rule on survexp's curve.
    close(lost["estimate"][wanted.index], wanted["estimate"], 1e-9)
    close(lost["se"][["other", "myeloma"]], wanted["se"].dropna(), 1e-11)
    close(lost["estimate"]["excess"], wanted["estimate"] @ [-1, 1, 1], 1e-9)


@pytest.mark.parametrize("standard", ["world", "europe1976", "nordic"])
def test_standardised_rates(standard):
    rates = ms.standardized_rates(mgus2(), standard, ages=[50], per=1000, by="sex")
    wanted = in_r(f"rate_{standard.removesuffix('1976')}")
    for name in ("estimate", "se"):
        close(column(rates, name), 1000 * wanted[name], rtol=1e-10)
