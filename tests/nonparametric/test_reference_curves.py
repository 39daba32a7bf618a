"""Nonparametric estimators against values computed with R."""

import pandas as pd
import pytest

import msengine as ms
from helpers import close, matches, quietly
from real_data import bladder, colon, expected, mgus2, prothr, reference_file

VARIANCES = {"jackknife": "se_ij", "greenwood": "se_greenwood", "aalen": "se_aalen"}


def asked(wanted):
    return {"s": wanted["s"].unique().tolist(), "times": wanted["time"].unique()}


def grouped(estimator, h, by, **options):
    """Overall and by group, labelled as the expected values are."""
    apart = estimator(h, by=by, **options).to_frame().rename(columns={by: "group"})
    return pd.concat(
        [estimator(h, **options).to_frame().assign(group="all"), apart.astype({"group": str})]
    )


@pytest.mark.parametrize(
    ("data", "name", "method"),
    [
        (colon, "colon_aalen_johansen", "aalen_johansen"),
        (prothr, "prothr_aalen_johansen", "aalen_johansen"),
        (mgus2, "mgus2_cumulative_incidence", "aalen_johansen"),
        (lambda: mgus2("weight"), "mgus2_cumulative_incidence_weighted", "aalen_johansen"),
        (colon, "colon_landmark_aalen_johansen", "landmark"),
        (prothr, "prothr_landmark_aalen_johansen", "landmark"),
        (colon, "colon_landmark_km_difference", "pepe"),
        (colon, "colon_km_weighted", "km_weighted"),
        (bladder, "bladder_km_weighted", "km_weighted"),
        (colon, "colon_km_weighted_complement", "km_complement"),
        (bladder, "bladder_km_weighted_complement", "km_complement"),
    ],
)
def test_transition_probabilities(data, name, method):
    wanted, h = expected(name), data()
    kinds = {kind: {"se": se} for kind, se in VARIANCES.items() if se in wanted} or {None: {}}
    for kind, columns in kinds.items():
        with quietly():
            result = ms.transition_probabilities(h, method=method, variance=kind, **asked(wanted))
        matches(result, wanted, **columns)


@pytest.mark.parametrize("kind", ["jackknife", "greenwood"])
def test_groups(kind):
    wanted = expected("colon_aalen_johansen_by_rx")
    table = grouped(ms.transition_probabilities, colon(), "rx", variance=kind, **asked(wanted))
    matches(table, wanted, se=VARIANCES[kind])


@pytest.mark.parametrize("kind", ["greenwood", "aalen"])
def test_nelson_aalen(kind):
    wanted = expected("colon_nelson_aalen")
    matches(
        ms.nelson_aalen(colon(), times=wanted["time"].unique(), variance=kind),
        wanted,
        se=VARIANCES[kind],
    )


def test_occupation_with_an_estimated_start():
    wanted = expected("prothr_occupation")
    matches(
        grouped(ms.state_occupation, prothr(), "treat", times=wanted["time"].unique()),
        wanted,
        se="se_ij",
    )


def test_time_in_state():
    wanted = expected("colon_restricted_mean")
    matches(grouped(ms.time_in_state, colon(), "rx", **asked(wanted)), wanted, se="se_ij")


def test_gap_times():
    joint, second = expected("bladder_bivariate"), expected("bladder_second_gap")
    with quietly():
        result = ms.gap_times(bladder(), times=joint["y"].unique(), earlier=[joint["x"].unique()])
    matches(
        result.to_frame().rename(columns={"gap_1": "s"}),
        joint.rename(columns={"x": "s", "y": "time"}),
    )
    with pytest.warns(ms.EstimationWarning, match="5[67]% of the total-time distribution"):
        matches(ms.gap_times(bladder(), times=second["y"]), second.rename(columns={"y": "time"}))


def test_km_weights_warn_of_short_follow_up():
    with pytest.warns(ms.EstimationWarning, match="4[56]%.*biased.*km_complement"):
        ms.transition_probabilities(colon(), times=[1825], method="km_weighted")


def test_logrank():
    wanted, tests = expected("colon_logrank"), ms.logrank(colon(), by="rx")
    details = tests.details().rename(columns={"rx": "group", "observed": "estimate"})
    matches(details, wanted, estimate="observed", expected="expected", variance="variance")
    each = wanted.drop_duplicates(["from", "to"])
    close(tests.to_frame()[["statistic", "df", "p_value"]], each[["chisq", "df", "p_value"]], 1e-8)
    close(
        ms.logrank(colon(), by="rx", ties="breslow").to_frame()["statistic"],
        each["chisq_breslow"],
        1e-8,
    )


@pytest.mark.parametrize(
    ("kind", "name"), [("leave_one_out", "leave_one_out"), ("infinitesimal", "ij")]
)
def test_pseudo_values(kind, name):
    wanted = expected("colon_pseudo_values").rename(columns={"state": "to"})
    matches(
        ms.pseudo_values(colon(), times=wanted["time"].unique(), kind=kind), wanted, estimate=name
    )


@pytest.mark.parametrize("data", [colon, prothr, mgus2, bladder])
def test_the_reference_files_read_as_the_same_histories(data):
    columns = ["id", "from", "to", "start", "stop"]
    read = ms.read(reference_file(data.__name__)).to_frame()
    pd.testing.assert_frame_equal(read[columns], data().to_frame()[columns], check_dtype=False)
