"""Starting states, early censoring, conditions, and the types of a table's columns."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import msengine as ms

EVENTS = {"ill": ("t_ill", "ill"), "dead": ("t_end", "died")}
EARLY = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "t_ill": [2, 1, 3, 1],
        "ill": [1, 0, 0, 0],
        "t_end": [5, 8, 3, 9],
        "died": [1, 0, 1, 1],
    }
)


def stays(h):
    frame = h.to_frame()[["id", "from", "to", "start", "stop"]].astype(object)
    return frame.where(frame.notna(), None).to_numpy().tolist()


def test_initial_may_name_a_column_of_states():
    wide = pd.DataFrame(
        {"id": [1, 2, 3], "first": ["well", "ill", "ill"], "t_ill": [2, None, -1], "t": [5, 3, 4]}
    )
    wanted = [[1, "well", "ill", 0, 2], [1, "ill", "dead", 2, 5]]
    wanted += [[2, "ill", "dead", 0, 3], [3, "ill", "dead", 0, 4]]
    h = ms.Histories.from_wide(wide, initial="first", events={"ill": "t_ill", "dead": "t"})
    assert stays(h) == wanted
    assert h.states == ("well", "ill", "dead")
    rows = pd.DataFrame(
        {"id": [1, 1, 2, 3], "time": [2, 5, 3, 4], "state": ["ill", "dead", "dead", "dead"]}
    )
    rows["first"] = ["well", "well", "ill", "ill"]
    assert stays(ms.Histories.from_events(rows, initial="first")) == wanted


def test_parts_on_disk_agree_on_what_initial_names(tmp_path):
    wide = pd.DataFrame({"id": [1, 2, 3], "first": ["well", "well", "ill"], "t": 5})
    wide["t_ill"] = [2, 2, None]
    wide.to_parquet(path := tmp_path / "wide.parquet")
    options = {"layout": "wide", "initial": "first", "events": {"ill": "t_ill", "dead": "t"}}
    with pytest.raises(ValueError, match="states="):
        ms.scan(path, part_rows=1, **options)
    states = ("well", "ill", "dead")
    assert ms.scan(path, part_rows=1, states=states, **options).states == states


def test_a_state_may_share_its_name_with_a_covariate():
    wide = pd.DataFrame({"id": [1, 2], "diagnosis": ["AML", "ALL"], "t": [5, 3]})
    options = {"initial": "diagnosis", "events": {"dead": "t"}}
    with pytest.warns(ms.DataWarning, match="read as one state.*'ALL' and 'AML'"):
        assert ms.Histories.from_wide(wide, **options).states == ("diagnosis", "dead")
    for states in (["diagnosis", "dead"], ["AML", "ALL", "dead"]):
        assert stays(ms.Histories.from_wide(wide, states=states, **options))[0][1] == states[0]
    for flags in ([0, 1], ["yes", "no"]):
        assert not ms.Histories.from_wide(wide.assign(diagnosis=flags), **options).notes


def test_an_event_that_is_censored_early():
    def build(**options):
        return ms.Histories.from_wide(EARLY, initial="well", events=EVENTS, **options)

    with pytest.warns(ms.DataWarning, match="2 subjects.*subject 2, for 'ill' at 1.*'ignore'"):
        assert stays(build()) == stays(build(early_censoring="ignore"))
    with pytest.warns(ms.DataWarning, match="follow-up ends there"):
        found = stays(build(early_censoring="censor"))
    assert found[2:] == [
        [2, "well", None, 0, 1],
        [3, "well", "dead", 0, 3],
        [4, "well", None, 0, 1],
    ]


def test_fillers_and_competing_events_are_not_early_censoring():
    wide = EARLY.assign(t_ill=[2, 0, 3, 4], t_other=[2, 8, 3, 4], other=[0, 0, 0, 1])
    events = {"other": ("t_other", "other"), **EVENTS}
    assert not ms.Histories.from_wide(wide, initial="well", events=events).notes


def test_only_the_living_need_an_exit():
    wide = pd.DataFrame({"id": [1, 2], "t": [5, None], "end": [None, 7]})
    options = {"initial": "well", "exit": "end"}
    wanted = [[1, "well", "dead", 0, 5], [2, "well", None, 0, 7]]
    assert stays(ms.Histories.from_wide(wide, events={"dead": "t"}, **options)) == wanted
    with pytest.raises(ms.HistoryError, match="Subject 2 has 'end'"):
        ms.Histories.from_wide(wide.assign(end=np.nan), events={"dead": "t"}, **options)
    rows = pd.DataFrame({"id": [1], "time": [5], "state": ["dead"], "end": [np.nan]})
    assert stays(ms.Histories.from_events(rows, absorbing="dead", **options)) == wanted[:1]
    with pytest.raises(ms.HistoryError, match="Subject 1 has no 'end'"):
        ms.Histories.from_events(rows, **options)


def test_from_dates_takes_only_calendar_years():
    def build(entry, died, exit):
        wide = pd.DataFrame({"id": [1], "entry": [entry], "died": [died], "exit": [exit]})
        return ms.Histories.from_dates(
            wide, entry="entry", exit="exit", events={"dead": "died"}, initial="well"
        )

    never = datetime.date(9999, 12, 31)
    parish = build(datetime.date(1601, 1, 1), datetime.date(1605, 1, 1), never)
    assert stays(parish) == [[1, "well", "dead", 0, 4]]
    for wrong in ((36892, 38353, 38353), (2001.0, None, never), (2001.0, never, never)):
        with pytest.raises(ms.HistoryError, match=r"No calendar year.*date_format="):
            build(*wrong)


def cohort(**covariates):
    frame = pd.DataFrame({"id": [1, 2, 3], "from": "a", "to": "b", "start": 0, "stop": [1, 2, 3]})
    return ms.Histories(frame.assign(**covariates))


@pytest.mark.parametrize(
    "name",
    ["Age (yrs.)", "ph.ecog", "a#b", "it's", 'a "b"', "x^2", "år ≥ 1", "2nd", "class", "a\\b"],
)
def test_a_condition_takes_any_name_in_backquotes(name):
    h = cohort(**{name: [1, 2, 3]})
    assert h.subset(f"`{name}` > 1 and `from` == 'a'").to_frame()["id"].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("condition", "ids"),
    [
        ("k^2 > 5000", [2, 3]),
        ("2 * k ^ 2 == 200", [1]),
        ("k^-1 < 1e-2", [3]),
        ("k * k > 5000", [2, 3]),
        ("k ** 10 > 1e20", [3]),
        ("ph.ecog.isna() | (ph.ecog > 1)", [1, 3]),
        ("code == 'a^b' or abs(k) in [120]", [1, 3]),
        ("code.str.startswith('c')", [3]),
    ],
)
def test_conditions_reckon_in_floats_and_a_caret_is_a_power(condition, ids):
    k = np.array([10, 100, 120], dtype=np.int8)
    h = cohort(k=k, code=["a^b", "`k`", "c"], **{"ph.ecog": [None, 1, 2]})
    assert h.subset(condition).to_frame()["id"].tolist() == ids


def test_a_condition_names_the_column_that_it_lacks():
    for condition in ("agee > 1", "`agee` > 1"):
        with pytest.raises(ValueError, match=r"'agee'.*Did you mean 'age'"):
            cohort(age=1).subset(condition)


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ([Decimal(2), Decimal(0), Decimal(1)], [2, 0, 1]),
        ([Decimal("0.1"), None, Decimal("2.50")], [0.1, np.nan, 2.5]),
        ([2, np.int8(0), 1], [2, 0, 1]),
        ([2, pd.NA, 1.5], [2, np.nan, 1.5]),
    ],
)
def test_numbers_held_as_objects_are_numbers(cells, numbers):
    assert_frame_equal(
        cohort(k=pd.Series(cells, dtype=object)).to_frame(), cohort(k=numbers).to_frame()
    )


def test_decimals_in_new_data_and_in_arrow_columns():
    h = ms.simulate_registry(300, seed=1)
    model = ms.cox(h, "age")
    wanted = model.predict(pd.DataFrame({"age": [60.5]}), times=[5]).to_frame()
    for kind in (object, pd.ArrowDtype(pa.decimal128(4, 1))):
        newdata = pd.DataFrame({"age": pd.Series([Decimal("60.5")], dtype=kind)})
        assert_frame_equal(model.predict(newdata, times=[5]).to_frame(), wanted)


def test_long_whole_numbers_lose_no_digit():
    for cells in ([10**20 + 1, 10**20 + 2, 3], [2**60 + 1, None, 3]):
        assert cohort(k=pd.Series(cells, dtype=object)).to_frame()["k"].tolist() == cells
