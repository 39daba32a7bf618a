"""Joins: files, ids, dates, column types, what later steps make of them, and bad input."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import msengine as ms

PEOPLE = pd.DataFrame(
    {
        "id": [7, 12],
        "born": ["1950-03-14", "1961-07-02"],
        "entered": ["2001-02-03", "2002-01-15"],
        "left": ["2009-11-30", "2010-01-01"],
        "died": ["2009-11-30", None],
        "day": [100, 60],
        "status": [1, 0],
        "smokes": [0, 1],
    }
)
LABS = pd.DataFrame({"id": [7, 7, 12], "t": [-5, 30, 10], "ldl": [3.0, 4.0, 2.0]})
DATED = pd.DataFrame(
    {"id": [7, 7, 7, 12], "on": ["2001-02-03", "2005-06-07", "2009-11-30", "2003-04-05"]}
).assign(x=[1, 2, 3, 4])
quiet = pytest.mark.filterwarnings("ignore::msengine.MsengineWarning")


def cohort(people=PEOPLE, **options):
    events = {"dead": ("day", "status")}
    return ms.read(people, layout="wide", initial="well", events=events, **options)


def by_dates(**options):
    events = {"dead": "died"}
    columns = {"entry": "entered", "exit": "left", "events": events, "initial": "well"}
    return ms.read(PEOPLE, **{"layout": "wide"} | columns | options)


def column(h, name):
    return [None if pd.isna(value) else value for value in h.to_frame()[name]]


def test_files_and_other_tables_give_the_same(tmp_path):
    wanted = cohort().join(LABS, time="t").to_frame()
    (tmp_path / "labs.csv").write_text("ID;T;ldl\n7;-5;3,0\n7;30;4,0\n12;10;2,0\n12;20;-9\n")
    LABS.to_parquet(tmp_path / "labs.parquet")
    for table in (tmp_path / "labs.csv", str(tmp_path / "labs.parquet"), pa.table(LABS)):
        assert_frame_equal(cohort().join(table, time="t", missing_values=-9).to_frame(), wanted)
    polars = pytest.importorskip("polars")
    assert_frame_equal(cohort().join(polars.from_pandas(LABS).lazy(), time="t").to_frame(), wanted)


def test_codes_in_a_file_stay_text_and_take_patterns(tmp_path):
    (file := tmp_path / "codes.csv").write_text("id,t,code\n7,10,250.0\n7,20,250.00\n12,5,401.1\n")
    labels = {"exact": "250.00", "either": ["250*", "401*"]}
    h = cohort().join(file, time="t", kind="count", label="code", labels=labels)
    assert column(h, "exact") == [0, 0, 1, 0, 0]
    assert column(h, "either") == [0, 1, 2, 0, 1]


@pytest.mark.parametrize("ours", [int, str, "Int64", "category", "uint8"])
@pytest.mark.parametrize("theirs", [str, float, "Int64", "category", object, "int16"])
def test_ids_match_by_their_text(ours, theirs):
    h = cohort(PEOPLE.astype({"id": ours})).join(LABS.astype({"id": theirs}), time="t")
    assert column(h, "ldl") == ([None, 2, 3, 4] if ours is str else [3, 4, None, 2])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [([7, 12], ["007", "12"]), (["007", "012"], [7, 12]), (["a7", "b"], ["A7 ", "b"])],
)
def test_ids_in_another_form_are_caught(ours, theirs):
    with pytest.raises(ValueError, match="hold in another form"):
        cohort(PEOPLE.assign(id=ours)).join(LABS[1:].assign(id=theirs), time="t")


@pytest.mark.parametrize("layout", ["wide", "episodes", "events"])
def test_ids_are_looked_for_under_the_name_that_the_persons_table_gave_them(layout):
    people = PEOPLE.rename(columns={"id": "pnr"})
    if layout == "wide":
        h = cohort(people, id="pnr")
    elif layout == "episodes":
        h = ms.Histories(cohort().to_frame().rename(columns={"id": "pnr"}), id="pnr")
    else:
        people["state"] = ["dead", None]
        h = ms.Histories.from_events(people, id="pnr", time="day", initial="well")
    named = LABS.rename(columns={"id": "pnr"})
    numbered = named.assign(id=[12, 7, 7])  # The records' own numbers are no subjects.
    for labs in (named, LABS, numbered, named.set_index("pnr"), LABS.set_index(["id", "t"])):
        assert column(h.end_at(time=99).join(labs, time="t"), "ldl") == [3, 4, None, 2]
    with pytest.raises(ValueError, match="no column 'pnr'"):
        h.join(LABS.drop(columns="id"), time="t")


@quiet
def test_ids_that_a_gap_made_floats_match_after_a_trip_through_a_file(tmp_path):
    labs = pd.concat([LABS, pd.DataFrame({"id": [np.nan], "t": 1, "ldl": 9.0})])
    labs.to_csv(file := tmp_path / "labs.csv", index=False)
    assert "7.0," in file.read_text()
    assert column(cohort().join(file, time="t"), "ldl") == [3, 4, None, 2]
    family = cohort(PEOPLE.assign(id=["7.0", "7.1"]))  # Here the point is part of the id.
    assert column(family.join(LABS[:2].assign(id="7.0"), time="t"), "ldl") == [3, 4, None]


def test_what_is_left_out_is_said_and_counted():
    labs = pd.DataFrame({"id": [7, 7, 7, 9, None], "t": [5, 5, None, 1, 1], "ldl": range(5)})
    with pytest.warns(ms.DataWarning) as caught:
        h = cohort().join(labs, time="t")
    for words in ("2 records of 5 whose 'id'", "nothing in 't' (first: row 2)", "1 value that"):
        assert words in str(caught[0].message)
    counts = h.split([50]).subset("id == 7").join_summary().iloc[0]
    assert counts[["records", "within", "unknown_id", "missing", "same_time"]].tolist() == [
        *(5, 2, 2, 1, 1)
    ]
    assert len(h.notes) == 3
    assert cohort().join_summary().empty
    with pytest.warns(ms.DataWarning, match="Every record lies after"):
        cohort().join(LABS.assign(t=2005), time="t", same_time="last")
    with pytest.warns(ms.DataWarning, match="No record has 'hld' in 'k'. Did you mean 'hdl'"):
        cohort().join(LABS.assign(k="hdl"), time="t", label="k", labels="hld")


@quiet
@pytest.mark.parametrize("rows", [LABS[:0], LABS.assign(id=99)])
@pytest.mark.parametrize(
    ("options", "wanted"),
    [
        ({}, None),
        ({"expiry": 5, "same_time": "mean"}, None),
        ({"kind": "total", "expiry": 5}, 0),
        ({"kind": "time_since"}, None),
        ({"kind": "time_since", "breaks": [1]}, "never"),
        ({"kind": "exposure", "duration": "ldl", "overlap": "extend"}, 0),
    ],
)
def test_without_records_nothing_is_cut(rows, options, wanted):
    assert column(cohort().join(rows, time="t", name="x", **options), "x") == [wanted] * 2
    assert column(cohort().join(rows, time="t", kind="state", name="x"), "from") == ["well"] * 2


@pytest.mark.parametrize("tolerance", [{}, {"time_tolerance": 0}])
@pytest.mark.parametrize(
    ("options", "days"),
    [
        ({"origin": "entry", "unit": "days"}, 1),
        ({"origin": "born", "unit": "years"}, 365.25),
        ({"origin": "1990-01-01", "unit": "months"}, 365.25 / 12),
        ({"layout": "dates", "scales": {"age": "born", "period": None}}, 365.25),
    ],
)
def test_dates_count_from_each_subjects_origin(options, days, tolerance):
    h = by_dates(**options | tolerance)
    moved = [h.on_scale(name) for name in h.scales if not tolerance]
    for each in [h, *moved, *(other.on_scale("age") for other in moved)]:
        rows = each.join(DATED, time="on").to_frame()
        assert rows["x"].fillna(0).tolist() == [1, 2, 0, 4]  # None explains the death on its day.
        assert_allclose((rows["stop"] - rows["start"]) * days, [1585, 1637, 445, 2463])
    late = h.subset("id == 12").join(DATED[3:], time="on", lag="30 days", expiry="2 weeks")
    assert_allclose(np.diff(late.to_frame()["start"]) * days, [475, 14])


def test_dates_in_other_forms():
    h = by_dates(origin="entry", unit="days")
    wanted = h.join(DATED, time="on").to_frame()
    dates = pd.to_datetime(DATED["on"])
    for written, options in [
        (dates, {}),
        (dates.dt.date, {}),
        (dates.dt.tz_localize("Europe/Oslo"), {}),
        (dates.dt.strftime("%d/%m/%Y"), {}),
        (dates.dt.strftime("%Y%m%d").astype(int), {"date_format": "%Y%m%d"}),
        ((dates - pd.Timestamp("1960-01-01")).dt.days, {"date_format": "sas"}),
        ([0, 1585, 3222, 445], {"times_in": "days"}),
        ([0, 1585, 3222, 445], {"on": "current_time"}),
        (pd.to_timedelta([0, 1585, 3222, 445], "D"), {}),
    ]:
        assert_frame_equal(
            h.join(DATED.assign(on=written), time="on", **options).to_frame(), wanted
        )


def test_histories_of_numbers_are_told_their_origin():
    labs = LABS.assign(t=["2001-01-29", "2001-03-05", "2002-01-25"])
    wanted = cohort().join(LABS, time="t").to_frame()
    assert_frame_equal(
        cohort().join(labs, time="t", origin="entered", unit="days").to_frame(), wanted
    )
    labs = LABS.assign(t=["1999-12-27", "2000-01-31", "2000-01-11"])
    for origin in ("2000-01-01", datetime.date(2000, 1, 1)):
        assert_frame_equal(
            cohort(unit="days").join(labs, time="t", origin=origin).to_frame(), wanted
        )


def test_decimal_years_are_dates_where_the_histories_had_them():
    people = pd.DataFrame({"id": [7], "entry": [2001.1], "exit": [2009.3], "dead": [2009.3]})
    h = ms.Histories.from_dates(
        people, entry="entry", exit="exit", events={"dead": "dead"}, initial="well"
    )
    h = h.join(pd.DataFrame({"id": 7, "t": [2003.6, 2009.3], "x": [1, 2]}), time="t")
    assert_allclose(column(h, "stop"), [2.5, 8.2])


def test_numbers_are_converted_and_follow_a_change_of_scale():
    h = cohort(times_in="days", unit="weeks", entry=7).add_scale("age", at_entry=100)
    for table, options in [(LABS, {}), (LABS.assign(t=99 + LABS["t"] / 7), {"on": "age"})]:
        joined = h.on_scale("age").join(table, time="t", **options)
        assert_allclose(column(joined, "stop"), 99 + np.array([30, 100, 10, 60]) / 7)


def test_lengths_beside_dates_need_their_unit():
    h = by_dates(origin="entry", unit="years")
    drug = {"time": "on", "kind": "exposure", "name": "drug", "duration": "x"}
    with pytest.raises(ValueError, match="times_in='days'"):
        h.join(DATED, **drug)
    rows = h.join(DATED, **drug, times_in="days", grace="10 days").to_frame().query("drug == 1")
    assert_allclose((rows["stop"] - rows["start"]) * 365.25, [11, 12, 14])
    ends = DATED.assign(until=["2001-02-05", "9999-12-31", None, "2003-04-05"])
    assert column(h.join(ends, **drug | {"duration": None, "end": "until"}), "drug") == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("values", "otherwise"),
    [
        (["a", "b", "c"], "none"),
        (pd.Categorical(["a", "b", "c"], ["c", "b", "a"]), "none"),
        ([True, False, True], False),
        ([1, 2, 3], 0.5),
        (pd.array([1, 2, 3], dtype="Int64"), 0),
    ],
)
def test_values_keep_their_type(values, otherwise):
    labs = LABS.assign(ldl=values)
    first, second, third = values
    assert column(cohort().join(labs, time="t"), "ldl") == [first, second, None, third]
    filled = cohort().join(labs, time="t", otherwise=otherwise)
    assert column(filled, "ldl") == [first, second, otherwise, third]
    if isinstance(values, pd.Categorical):
        assert list(filled.to_frame()["ldl"].cat.categories) == ["none", "c", "b", "a"]
    updated = cohort(PEOPLE.assign(LDL=values[:2])).join(labs, time="t", update=True)
    assert column(updated, "ldl") == [first, second, second, third]


def test_ever_updates_a_column_of_answers():
    h = cohort().join(LABS[1:], time="t", kind="ever", name="smokes", update=True)
    assert column(h, "smokes") == [0, 1, 1, 1]


def test_states_take_their_place_and_prevalent_cases_start_in_them():
    h = cohort().join(LABS, time="t", kind="state", name="ill")
    assert h.states == ("well", "ill", "dead")
    assert column(h, "from") == ["ill", "well", "ill"]
    with pytest.warns(ms.DataWarning, match=r"start in 'ill' \(1 subject\) have no follow-up"):
        h = cohort().join(LABS, time="t", kind="state", name="ill", absorbing="ill")
    assert (h.absorbing, column(h, "stop")) == (("dead", "ill"), [0, 10])
    with pytest.warns(ms.DataWarning, match="For 1 record, follow-up ends in another state"):
        h = cohort().join(LABS[:1].assign(t=100), time="t", kind="state", name="ill")
    assert column(h, "to") == ["dead", None]


def test_a_move_that_is_not_allowed_names_its_record():
    h = cohort().join(LABS, time="t", kind="state", name="ill")
    cured = {"table": LABS[2:].assign(t=40), "time": "t", "kind": "state", "name": "well"}
    with pytest.raises(ms.HistoryError, match="Add 'ill->well' to transitions=") as caught:
        h.join(**cured)
    assert caught.value.faults[["id", "row"]].to_numpy().tolist() == [[12, 2]]
    assert column(h.join(**cured, transitions=["ill->well"]), "from")[-1] == "well"
    with pytest.raises(ValueError, match="Join them before you add the scale"):
        h.add_scale("sick", since="ill").join(LABS.assign(t=5), time="t", kind="state", name="ill")


def registry(**options):
    """With up to two visits for each subject, and a column that groups them."""
    rows = ms.simulate_registry(400, seed=1).to_frame()
    h = ms.Histories(rows.assign(w=1 + rows["id"] % 3, clinic=rows["id"] % 20), **options)
    generator = np.random.default_rng(1)
    ids = generator.choice(rows["id"].unique(), 500)
    return h, pd.DataFrame({"id": ids, "t": generator.uniform(-1, 8, 500)})


@pytest.mark.parametrize(
    "options", [{"weights": "w", "cluster": "clinic"}, {"weights": "w", "weight_kind": "frequency"}]
)
def test_weights_and_clusters_carry_through(options):
    h, visits = registry(**options)
    joined = h.join(visits, time="t", kind="count", name="visits")
    assert_frame_equal(ms.cox(joined, "age").to_frame(), ms.cox(h, "age").to_frame())


@quiet
def test_the_time_since_a_record_runs_as_a_scale(tmp_path):
    h, visits = registry()
    h = h.join(visits, time="t", kind="time_since", name="since")
    model = ms.poisson(h, "since", transitions="healthy->dead")
    again = ms.poisson(h.split([1, 2, 3]), "since", transitions="healthy->dead")
    assert_frame_equal(model.to_frame(), again.to_frame())
    model.save(tmp_path / "model")
    level, slope = model.to_frame()["estimate"]
    people = pd.DataFrame({"since": [np.nan, 0.0]})  # Without a record it never starts.
    found = ms.load(tmp_path / "model").cumulative_hazards(people, times=[2]).to_frame()
    assert_allclose(found["estimate"], np.exp(level) * np.array([2, np.expm1(2 * slope) / slope]))
    lives = ms.simulate(model, people[:1], n=20, horizon=2, seed=1)
    assert lives.to_frame()["since"].isna().all()
    assert h.merge_states({"alive": ["healthy", "ill"]}).scales == ("since",)
    for use in (lambda: h.on_scale("since"), lambda: h.cut("age", "old", on="since")):
        with pytest.raises(ValueError, match="starts anew at each record"):
            use()


@quiet
def test_a_landmark_sees_the_last_record_before_it():
    h, visits = registry()
    visits = pd.concat([visits, pd.DataFrame({"id": h.to_frame()["id"].unique(), "t": -2.0})])
    h = h.join(visits, time="t", kind="time_since", name="since")
    by_hand = 3 - visits.query("t <= 3").groupby("id")["t"].max()
    rows = h.to_frame()
    fixed = ms.Histories(rows.assign(since=rows["id"].map(by_hand)))
    options = {"transition": "healthy->dead", "s": 3, "times": [8]}
    found, wanted = (ms.direct_regression(each, "since", **options) for each in (h, fixed))
    assert_frame_equal(found.to_frame(), wanted.to_frame())


def test_histories_can_run_on_the_time_since_a_first_record():
    h = cohort().join(LABS, time="t", kind="time_since", name="since", since="first")
    rows = h.on_scale("since").join(LABS, time="t").to_frame()
    assert rows[["start", "stop", "ldl"]].to_numpy().tolist() == [
        [5, 35, 3],
        [35, 105, 4],
        [0, 50, 2],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "tt"}, "no column 'tt'; name the right one with time="),
        ({"kind": "events"}, "kind='events' is not known"),
        ({"kind": "ever"}, "Give name= for the new column"),
        ({"grace": 3}, "grace= does not go with kind='value'"),
        ({"kind": "exposure", "name": "x"}, "Say when a period is over"),
        ({"kind": "exposure", "name": "x", "end": "ldl"}, "negative or unknown length, in 2 rows"),
        ({"lag": -1}, "look into the future"),
        ({"lag": "30 days"}, "needs the unit"),
        ({"lag": "a while"}, "no length of time"),
        ({"expiry": 0}, "no record would ever hold"),
        ({"name": "smokes"}, "'smokes' is taken.*update=True"),
        ({"update": True}, "have no column 'ldl'"),
        ({"otherwise": "none"}, "both be numbers"),
        ({"labels": ["a"]}, "labels= needs label="),
        ({"condition": "ldl > 'a'"}, "cannot be applied"),
        ({"kind": "state", "counting": ["well", "dead"]}, "a new state for each number"),
        ({"kind": "state", "name": "Well"}, "differ only in letter case"),
        ({"kind": "state", "name": "ill", "transitions": ["dead->ill"]}, "leaves a state"),
        ({"table": LABS.assign(t=[1, "x", 3])}, "Subject 7 has 't' = 'x' \\(row 1\\)"),
        ({"table": LABS.assign(t="2001-01-01")}, "made from numbers"),
        ({"table": LABS.assign(id=2.0**60)}, "lose their last digits"),
        ({"table": LABS.assign(ldl="high"), "kind": "total"}, "needs numbers"),
        ({"table": [1, 2]}, "Expected a path"),
        ({"expirey": 3}, "Did you mean 'expiry'"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cohort().join(**{"table": LABS, "time": "t"} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "x"}, "count from dates, but 'x' holds none"),
        ({"unit": "years"}, "count in days"),
        ({"origin": "born"}, "Leave out origin="),
    ],
)
def test_times_that_contradict_the_histories_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        by_dates(origin="entry", unit="days").join(DATED, **{"time": "on"} | options)
