"""The scale of sampling weights changes nothing, and frequencies equal repeated rows."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import msengine as ms
from helpers import ILLNESS_DEATH, close, column, quietly, random_cohort
from weighted_estimators import ESTIMATORS, direct, pseudo

TOTALS = ["events", "person_time", "count", "observed", "expected"]  # These are weighted sums.
BOOTSTRAPPED = [
    "aalen_johansen",
    "km_weighted",
    "smoothed hazards",
    "direct",
    "direct cox",
    "pseudo",
]


@cache
def cohort():
    return random_cohort(3, 150, ILLNESS_DEATH, tied=False, weights="whole")


def repeated(frame):
    copies = [frame[frame["w"] > k].assign(id=frame["id"] + 1000 * k) for k in range(3)]
    return pd.concat(copies, ignore_index=True).dropna(subset="from")


def agree(estimator, h, other, factor=1.0):
    """The tables and notes are the same, but for totals, which are `factor` times as large."""
    with quietly():
        results = [estimator(h), estimator(other)]
    ours, theirs = (r if isinstance(r, pd.DataFrame) else r.to_frame() for r in results)
    ours[ours.columns.intersection(TOTALS)] /= factor
    assert ours.select_dtypes("number").notna().any().all()
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-8, check_dtype=False)
    assert getattr(results[0], "notes", None) == getattr(results[1], "notes", None)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_scale_of_sampling_weights_changes_nothing(name, scale):
    scaled = ms.Histories(cohort().assign(w=cohort()["w"] * scale), weights="w")
    agree(ESTIMATORS[name], scaled, ms.Histories(cohort(), weights="w"), scale)


@pytest.mark.parametrize("kind", ["resample", "multiplier"])
@pytest.mark.parametrize("name", BOOTSTRAPPED)
def test_nor_does_it_change_a_bootstrap(name, kind):
    estimator = partial(ESTIMATORS[name], bootstrap=ms.Bootstrap(16, seed=1, kind=kind))
    small, large = (
        ms.Histories(cohort().assign(w=cohort()["w"] * scale), weights="w", cluster="family")
        for scale in (1e-9, 1e9)
    )
    agree(estimator, small, large)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_frequencies_equal_repeated_rows(name):
    nobody = cohort().head(1).assign(id=-1, start=-3.0, stop=99.0, to=None, w=0.0)
    counted = ms.Histories(pd.concat([nobody, cohort()]), weights="w", weight_kind="frequency")
    agree(ESTIMATORS[name], counted, ms.Histories(repeated(cohort())))


def test_frequencies_count_in_notes_on_entry():
    frame = random_cohort(5, 60, ILLNESS_DEATH, late=True, mixed_start=True, weights="whole")
    entry = frame.groupby("id")["start"].transform("min")
    frame = frame[(entry > 0) | (frame["id"] % 2 == 0)]
    frame = frame.assign(w=np.where(entry[frame.index] > 0, 3, 1))
    counted = ms.Histories(frame, weights="w", weight_kind="frequency")
    for estimator in (ms.state_occupation, pseudo):
        agree(estimator, counted, ms.Histories(repeated(frame)))


def test_frequencies_choose_the_times_that_get_errors():
    frame = random_cohort(1, 400, ILLNESS_DEATH, tied=False).assign(w=1000)
    with quietly():
        fit = direct(ms.Histories(frame, weights="w", weight_kind="frequency"), times=None)
    assert any("limits are given at 100 of" in note for note in fit.notes)


JACKKNIFED = ["censoring model", "direct predictions", "direct standardised"]


@pytest.mark.parametrize("name", JACKKNIFED)
def test_errors_are_the_jackknife_over_clusters(name):
    frame = cohort().assign(family=cohort()["family"] % 8)

    def table(factors):
        h = ms.Histories(frame.assign(w=frame["w"] * factors), weights="w", cluster="family")
        with quietly():
            result = ESTIMATORS[name](h)
        return result if isinstance(result, pd.DataFrame) else result.to_frame()

    step = 1e-4
    members = [frame["family"] == family for family in range(8)]
    influences = [
        (table(1 + step * own)["estimate"] - table(1 - step * own)["estimate"]) / (2 * step)
        for own in members
    ]
    close(table(1.0)["se"], np.linalg.norm(influences, axis=0), 0, 1e-5)


def test_clusters_of_copies_have_the_errors_of_one_copy():
    frame = cohort()
    twins = pd.concat([frame.assign(of=frame["id"], id=frame["id"] + 1000 * k) for k in range(2)])
    clustered = ms.Histories(twins, weights="w", cluster="of")
    for name in ("pseudo predictions", "pseudo standardised", "logrank", "smoothed hazards"):
        estimator = ESTIMATORS[name]
        if name == "smoothed hazards":
            estimator = partial(estimator, bandwidth=2, times=[1, 3])
        with quietly():
            tables = [
                estimator(h).to_frame() for h in (clustered, ms.Histories(frame, weights="w"))
            ]
        # Only the clusters have their limits corrected for their number.
        ours, theirs = (table.drop(columns=["lower", "upper"], errors="ignore") for table in tables)
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-8, check_dtype=False)


def test_an_empty_state_has_a_count_of_exactly_zero():
    h = ms.Histories(cohort().assign(w=1e9 * np.exp(cohort()["x"])), weights="w")
    assert column(ms.state_counts(h, [500]), "count").tolist()[:2] == [0, 0]
