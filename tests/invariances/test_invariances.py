"""What must not matter, for every estimator in table.py.

Each kind of change is tried alone on the hardest cohort, and with all the others on another.
`--hypothesis-profile thorough` draws many cohorts for both.
"""

import tempfile
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import msengine as ms
from helpers import quietly, random_cohort
from invariances.entries import Change
from invariances.studies import ODD_NAMES, Cohort, Study
from invariances.table import ESTIMATORS, NOT_ANSWERS, NOT_ESTIMATORS, RESULTS

# Hypothesis starts from the first of each choice, so the hardest come first.
COHORTS = {
    "tied": [True, False],
    "late": [True, False],
    "weights": ["sampling", "frequency", None],
    "clustered": [True, False],
    "recovery": [False],
}
NEEDED_COHORTS = {
    Change.WEIGHT_SCALE: {"weights": ["sampling"]},
    Change.REPEATED_ROWS: {"weights": ["frequency"]},
    Change.NUMBER_TYPE: {"tied": [True]},
}
TENTHS = st.integers(1, 80).map(lambda tenths: tenths / 10)
CHANGED_FIELDS = {
    Change.ROW_ORDER: {"shuffle": st.integers(0, 99), "text_ids": st.just(True)},
    Change.ID_ORDER: {"reversed_ids": st.just(True)},
    Change.SPLIT_ROWS: {"cuts": st.sets(TENTHS, max_size=3).map(lambda s: (*s | {1, 2.5, 3},))},
    # Times on both sides of a power of two are rounded apart, so their differences are inexact.
    Change.ORIGIN: {"origin": st.sampled_from([-65538.3, -3.1, 2045.3, -2.0])},
    Change.UNIT: {"unit": st.sampled_from([365.2425 * 86400, 1 / 365.25, 365.25, 1e-7])},
    Change.WEIGHT_SCALE: {"weight_scale": st.sampled_from([1e-9 / 3, 1e7 / 3, 0.01])},
    Change.REPEATED_ROWS: {"repeated": st.just(True)},
    Change.NUMBER_TYPE: {"dtype": st.sampled_from(["uint8", "int8", "Int64", "int64", "float32"])},
    Change.NAMES: {"names": st.permutations(ODD_NAMES).map(tuple)},
    Change.OTHER_TIMES: {
        "asked_times": st.sampled_from([(30, 1.25, 3), (2,), (4.5, 1, 7.75, 5)]),
        "asked_landmarks": st.sampled_from([(1.5, 0, 0.5, 1), (0,)]),
    },
    Change.OTHER_PROFILES: {"asked_profiles": st.sampled_from([(4, 3, 1, 2), (0,), (2, 0, 3)])},
    Change.SUBSET: {"by_arm": st.just(True)},
    Change.SAVING: {"reloaded": st.just(True)},
}
# Changes share a fit where none hides another. AWKWARD_CLOCKS has the unit alone.
KINDS = {
    "writing": [Change.ROW_ORDER, Change.NAMES, Change.NUMBER_TYPE],
    "id_order": [Change.ID_ORDER],
    "split_rows": [Change.SPLIT_ROWS],
    "origin": [Change.ORIGIN],
    "weight_scale": [Change.WEIGHT_SCALE],
    "repeated_rows": [Change.REPEATED_ROWS],
    "questions": [Change.OTHER_TIMES, Change.OTHER_PROFILES],
    "subset": [Change.SUBSET],
    "saving": [Change.SAVING],
}
# Whole days in years are inexact, so equal durations differ in their last digits.
AWKWARD_CLOCKS = {
    "years": {Change.UNIT: {"unit": 1 / 365.25}},
    "far_years": {Change.UNIT: {"unit": 1 / 365.25}, Change.ORIGIN: {"origin": -65538.3}},
    "nanoseconds": {Change.UNIT: {"unit": 365.2425 * 86400e9}},
}

ESTIMATES = ("estimate", "se", "lower", "upper", "band_lower", "band_upper")
POINTS_IN_TIME = ("time", "s", "band_start", "start", "stop", "current_time", "knot", "last_time")
POWERS_OF_TIME = {"person_time": 1, "gap_1": 1, "attained": 1, "rate": -1}


def few_examples():
    """One in the quick profile, and more in proportion. A seed is not worth shrinking."""
    longer = settings.default.max_examples // settings.get_profile("quick").max_examples
    return settings(max_examples=longer, phases=[Phase.generate])


def exemptions(estimator, changes):
    return [exempt for exempt in estimator.exempt if set(exempt.changes) & set(changes)]


def changes_of(estimator):
    """Those that the estimator is not wholly exempt from."""
    return [
        change
        for change in Change
        if not any(exempt.whole for exempt in exemptions(estimator, [change]))
    ]


def case(estimator, *others, name=""):
    """The tests of an estimator run in one process, where they share its plain fits."""
    return pytest.param(
        estimator,
        *others,
        id=f"{estimator}-{name}".strip("-"),
        marks=pytest.mark.xdist_group(f"invariances-{estimator}"),
    )


def draw_cohort(data, choices):
    cohort = {name: data.draw(st.sampled_from(among), name) for name, among in choices.items()}
    if cohort["weights"] == "frequency":
        cohort["clustered"] = False
    return Cohort(seed=data.draw(st.integers(0, 2**16), "seed"), **cohort)


def hardest_study(estimator):
    cohort = {name: among[0] for name, among in (COHORTS | estimator.cohorts).items()}
    return Study(Cohort(seed=0, **cohort))


@lru_cache(maxsize=4 * len(ESTIMATORS))
def fit(estimator, study):
    groups = {"by": study.name("arm")} if study.by_arm else {}
    with quietly():
        result = estimator.function(estimator.data(study), **estimator.options(study) | groups)
    if not study.reloaded:
        return result
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "result"))
        return ms.load(Path(folder, "result"))


@lru_cache(maxsize=20 * len(ESTIMATORS))
def answer_of(estimator, study, name):
    """One table of the result, with the names and in the units of the plain study."""
    answer = estimator.answers[name]
    with quietly():
        table = answer.ask(fit(estimator, study), study)
    table = study.plainly(table if isinstance(table, pd.DataFrame) else table.to_frame())
    origin = 0 if answer.durations else study.origin
    for column in table.columns.intersection(POINTS_IN_TIME):
        table[column] = table[column].astype(float) / study.unit - origin
    for column, power in (POWERS_OF_TIME | dict.fromkeys(ESTIMATES, answer.power)).items():
        if power and column in table:
            table[column] = table[column] / study.unit**power
    for column in answer.totals:
        table[column] = table[column] / study.weight_scale
    return table


def shared_part(table, plain, changed):
    """Without the times, landmarks, profiles and group that only one of the studies asks for."""
    unshared = {
        "time": set(plain.asked_times) ^ set(changed.asked_times),
        "s": set(plain.asked_landmarks) ^ set(changed.asked_landmarks),
        "profile": set(plain.asked_profiles) ^ set(changed.asked_profiles),
        "arm": {0} if changed.by_arm else set(),
    }
    for column, values in unshared.items():
        if values and column in table:
            table = table[~table[column].astype(float).round(9).isin(values)]
    if unshared["time"]:  # A band holds for all the times at once.
        table = table.drop(columns=["band_lower", "band_upper"], errors="ignore")
    return table.drop(columns="arm", errors="ignore") if changed.by_arm else table


def comparable(table, estimator, changes):
    for exempt in exemptions(estimator, changes):
        table = table.drop(columns=list(exempt.columns), errors="ignore")
        if exempt.terms and "term" in table:
            table = table[~table["term"].str.contains(exempt.terms)]
    if "term" in table and {Change.ORIGIN, Change.UNIT} & set(changes):  # Bands name their ends.
        table = table.assign(term=table["term"].str.replace(r"-?\d[\d.e+-]*", "#", regex=True))
    if "id" in table:
        table = table.sort_values("id", kind="stable")
    return table


def assert_tables_agree(found, wanted, tolerance, name):
    assert list(found) == list(wanted), name
    assert len(found) == len(wanted), name
    for column in wanted:
        where = f"{name}: {column}"
        if pd.api.types.is_numeric_dtype(wanted[column]):
            numbers = (table[column].to_numpy(float, na_value=np.nan) for table in (found, wanted))
            np.testing.assert_allclose(*numbers, rtol=tolerance, atol=tolerance / 10, err_msg=where)
        else:
            assert list(map(str, found[column])) == list(map(str, wanted[column])), where


def draw_changed(data, cohort, changes):
    fields = {name: values for change in changes for name, values in CHANGED_FIELDS[change].items()}
    return Study(cohort, **{name: data.draw(values, name) for name, values in fields.items()})


def assert_matches_the_plain_study(estimator, changed, changes):
    plain = Study(changed.cohort, only_arm=1 if changed.by_arm else None)
    left_out = {name for exempt in exemptions(estimator, changes) for name in exempt.answers}
    for name in estimator.answers:
        if name in left_out:
            continue
        tables = [answer_of(estimator, study, name) for study in (changed, plain)]
        tables = [shared_part(table, plain, changed) for table in tables]
        found, wanted = (comparable(table, estimator, changes) for table in tables)
        assert_tables_agree(found, wanted, estimator.tolerance, name)


def test_every_public_name_is_in_the_table_or_is_no_estimator():
    tabled = {estimator.function.__name__ for estimator in ESTIMATORS}
    assert sorted([*tabled, *RESULTS, *NOT_ESTIMATORS]) == sorted(ms.__all__)


@pytest.mark.parametrize("name", sorted(RESULTS))
def test_every_method_of_a_result_is_asked(name):
    kind = getattr(ms, name)
    asked = set(NOT_ANSWERS)
    for estimator in ESTIMATORS:
        if isinstance(fit(estimator, hardest_study(estimator)), kind):
            asked |= set(estimator.answers)
    assert {method for method in dir(kind) if not method.startswith("_")} <= asked


@pytest.mark.parametrize("estimator", [case(estimator) for estimator in ESTIMATORS])
def test_there_are_numbers_to_compare(estimator):
    for name in estimator.answers:
        numbers = answer_of(estimator, hardest_study(estimator), name).select_dtypes("number")
        assert numbers.notna().mean(axis=None) > 0.5, name
        assert numbers.filter(ESTIMATES).notna().any().all(), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "changes"),
    [
        case(estimator, changes, name=name)
        for estimator in ESTIMATORS
        for name, kind in KINDS.items()
        if (changes := [change for change in kind if change in changes_of(estimator)])
    ],
)
@few_examples()
@given(data=st.data())
def test_one_kind_of_change_does_not_matter(estimator, changes, data):
    choices = COHORTS | estimator.cohorts
    for change in changes:
        choices |= NEEDED_COHORTS.get(change, {})
    cohort = draw_cohort(data, choices)
    assert_matches_the_plain_study(estimator, draw_changed(data, cohort, changes), changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "clock"),
    [
        case(estimator, clock, name=name)
        for estimator in ESTIMATORS
        for name, clock in AWKWARD_CLOCKS.items()
        if set(clock) <= set(changes_of(estimator))
    ],
)
def test_an_awkward_clock_keeps_times_tied(estimator, clock):
    changed = hardest_study(estimator)
    for fields in clock.values():
        changed = replace(changed, **fields)
    assert_matches_the_plain_study(estimator, changed, list(clock))


def test_a_spline_that_is_smoothed_to_a_line_keeps_its_p_value_on_split_rows():
    (estimator,) = (own for own in ESTIMATORS if str(own) == "cox-spline_aic")
    cohort = Cohort(seed=1, tied=True, late=True, weights=None, clustered=False, recovery=False)
    smoothing = answer_of(estimator, Study(cohort), "smoothing")
    assert smoothing["effective_df"].item() < 1.001
    assert_matches_the_plain_study(estimator, Study(cohort, cuts=(1, 2.5, 3)), [Change.SPLIT_ROWS])


@pytest.mark.parametrize("estimator", [case(estimator) for estimator in ESTIMATORS])
@few_examples()
@given(data=st.data())
def test_changes_do_not_matter_together(estimator, data):
    cohort = draw_cohort(data, COHORTS | {"tied": [False, True]} | estimator.cohorts)
    changes = [
        change
        for change in changes_of(estimator)
        if all(
            getattr(cohort, name) in among for name, among in NEEDED_COHORTS.get(change, {}).items()
        )
    ]
    left_out = data.draw(st.sets(st.sampled_from(changes), max_size=4), "left out")
    changes = [change for change in changes if change not in left_out]
    assert_matches_the_plain_study(estimator, draw_changed(data, cohort, changes), changes)


@pytest.mark.parametrize("variance", ["model", "robust"])
def test_cohorts_that_share_no_risk_set_may_differ_by_any_hazard_ratio(variance):
    early = random_cohort(0, 200, [("H", "D")], late=True)
    early["x"] -= early.groupby("id")["stop"].transform("max") / 2
    later = early.assign(id=early["id"] + 200, start=early["start"] + 100, stop=early["stop"] + 100)

    def fitted(shift):
        rows = pd.concat([early, later.assign(x=later["x"] + shift)], ignore_index=True)
        with quietly():
            return ms.cox(ms.Histories(rows), "x", variance=variance).to_frame()

    wanted = fitted(0)
    assert 100 * wanted["estimate"].item() > 40  # The ratio is beyond the digits of a sum.
    assert_tables_agree(fitted(100), wanted, 1e-7, variance)
