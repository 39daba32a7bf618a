"""Ending follow-up, merging states, and wide tables of causes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import msengine as ms
from commands import run
from helpers import close, cohorts, column, frame_of, histories, quietly

CORE = ["id", "from", "to", "start", "stop"]
ROWS = "1,H,I,0,1 | 1,I,H,1,2 | 1,H,D,2,4 | 2,H,I,0,3 | 2,I,J,3,5 | 2,J,D,5,6 | 3,H,,1,7"
EVENTS = {"I": ("t_ill", "ill"), "D": ("t_end", "died")}
CAUSES = {"I": ("time", "cause", 1), "D": ("time", "cause", 2)}


def listed(rows):
    table = rows.to_frame() if isinstance(rows, ms.Histories) else rows
    table = table[CORE].astype(object)
    return table.where(table.notna(), None).to_numpy().tolist()


def same(h, rows):
    assert listed(h) == listed(frame_of(rows))


def walked(frame, states=(), time=np.inf):
    """The definition, row by row."""
    kept = []
    ended = set()
    for subject, origin, target, start, stop in listed(frame):
        first = not kept or kept[-1][0] != subject
        if subject in ended or start >= time:
            continue
        if origin in states:
            kept += [[subject, origin, None, start, start]] * first
        else:
            kept.append([subject, origin, target if stop <= time else None, start, min(stop, time)])
        if origin in states or target in states:
            ended.add(subject)
    return kept


@given(cohorts(), st.sampled_from([0.5, 2, 3.3, 100]))
def test_follow_up_ends_as_the_definition_says(cohort, time):
    frame, graph = cohort
    state = graph[0][1]
    with quietly():
        h = ms.Histories(frame, transitions=graph, gaps="allow", weights="w")
        assert listed(h.end_at(time=time)) == walked(frame, time=time)
        ended = h.end_at(state, time=time)
        leading_there = [pair for pair in graph if pair[0] != state]
        declared = ms.Histories(
            frame, absorbing=state, states=h.states, transitions=leading_there, gaps="allow"
        )
    assert listed(ended) == walked(frame, [state], time)
    assert listed(declared) == walked(frame, [state])
    fixed = ended.to_frame().merge(frame, on=["id", "start"])
    close(fixed[["x_x", "w_x"]], fixed[["x_y", "w_y"]])


def test_the_graph_ends_with_follow_up():
    ended = histories(ROWS).end_at("I")
    assert set(ended.transitions) == {("H", "I"), ("H", "D")}
    assert set(ended.states) == {"H", "I", "D"}
    assert set(ended.absorbing) == {"I", "D"}
    assert not ended.notes


def test_those_who_start_in_the_state_count_in_the_starting_distribution():
    with pytest.warns(ms.DataWarning, match=r"start in 'I' \(1 subject\)"):
        h = histories("1,I,D,0,1 | 2,H,I,0,2 | 3,H,D,0,3 | 4,H,,0,4").end_at("I")
    close(column(ms.state_occupation(h, times=[1, 2]), to="I"), [1 / 4, 1 / 2])


def test_a_time_for_each_subject_and_on_a_scale():
    frame = frame_of(ROWS).assign(left=[2, 2, 2, None, None, None, 1], age=60.1)
    with pytest.warns(ms.DataWarning, match=r"1 subject .* before entry \(first: subject 3\)"):
        h = ms.Histories(frame).end_at(time="left")
    same(h, "1,H,I,0,1 | 1,I,H,1,2 | 2,H,I,0,3 | 2,I,J,3,5 | 2,J,D,5,6")
    aged = ms.Histories(frame).add_scale("age", at_entry="age").add_scale("ill_for", since="I")
    same(
        aged.end_at(time=63.1, on="age"), "1,H,I,0,1 | 1,I,H,1,2 | 1,H,,2,3 | 2,H,I,0,3 | 3,H,,1,4"
    )
    same(
        aged.end_at(time=2, on="ill_for"),
        "1,H,I,0,1 | 1,I,H,1,2 | 1,H,,2,3 | 2,H,I,0,3 | 2,I,J,3,5 | 3,H,,1,7",
    )
    with pytest.warns(ms.DataWarning, match="Left out the scale 'ill_for'"):
        assert aged.end_at("I").scales == ("age",)


def test_merged_states():
    h = histories(ROWS)
    ill = h.merge_states({"ill": ["I", "J"]})
    same(
        ill,
        "1,H,ill,0,1 | 1,ill,H,1,2 | 1,H,D,2,4 | 2,H,ill,0,3 | 2,ill,,3,5 | 2,ill,D,5,6 | 3,H,,1,7",
    )
    assert set(ill.transitions) == {("H", "ill"), ("ill", "H"), ("H", "D"), ("ill", "D")}
    with pytest.warns(ms.DataWarning, match="leaves out 4 later transitions"):
        failed = h.merge_states({"D": "I"})
    same(failed, "1,H,D,0,1 | 2,H,D,0,3 | 3,H,,1,7")
    assert failed.transitions == (("H", "D"),)
    recurrent = histories("1,H,H,0,1 | 1,H,I,1,2", transitions=["H->H", "H->I", "I->D"])
    same(recurrent.merge_states({"A": ["H", "I"]}), "1,A,A,0,1 | 1,A,,1,2")


def test_merged_states_are_analysed_as_if_they_had_been_read_so():
    h = ms.simulate_registry(300, seed=1)
    last = h.to_frame().drop_duplicates("id", keep="last")
    plain = last.assign(start=0.0, to=last["to"].where(last["to"] == "dead"), **{"from": "alive"})
    merged = h.merge_states({"alive": ["healthy", "ill"]})
    fits = [ms.cox(data, "age", clock="reset").to_frame() for data in (merged, ms.Histories(plain))]
    assert_frame_equal(*fits)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: h.end_at(), "Say where"),
        (lambda h: h.end_at("i"), "Did you mean 'I'"),
        (lambda h: h.end_at("H"), "Everybody starts in 'H'"),
        (lambda h: h.end_at(time=0), "Everybody enters at or after"),
        (lambda h: h.end_at(time="gone"), "no column 'gone'"),
        (lambda h: h.end_at(time="day"), "holds dates"),
        (lambda h: h.add_scale("age", at_entry=50).end_at(time="day", on="age"), "calendar years"),
        (lambda h: h.end_at(time=1, on="age"), "no time scale 'age'"),
        (lambda h: h.merge_states(["I", "J"]), "Map each new state"),
        (lambda h: h.merge_states({"A": ["I"], "B": ["I", "J"]}), "both 'A' and 'B'"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        change(ms.Histories(frame_of(ROWS).assign(day=pd.Timestamp("2020"))))


def test_an_absorbing_state_ends_follow_up_in_every_layout():
    wide = pd.DataFrame(
        {"id": [1, 2, 3, 4], "t_ill": [1, 2, 3, 4], "ill": [1, 1, 0, 0], "t_end": [5, 2, 3, 4]}
    ).assign(died=[1, 1, 1, 0], last=[9, 9, 9, 4])
    events = pd.DataFrame(
        {"id": [1, 1, 2, 2, 3, 4], "time": [1, 5, 2, 2, 3, 4], "state": [*"IDIDD", None]}
    )
    rows = "1,H,I,0,1 | 1,I,D,1,5 | 2,H,I,0,2 | 2,I,D,2,2 | 3,H,D,0,3 | 4,H,,0,4"
    for build in (
        lambda: ms.Histories.from_wide(
            wide, events=EVENTS, initial="H", exit="last", absorbing="I"
        ),
        lambda: ms.Histories.from_events(events, initial="H", absorbing="I"),
        lambda: histories(rows, absorbing="I"),
        lambda: histories(rows, absorbing="I", transitions=["H->I", "H->D"]),
    ):
        with pytest.warns(ms.DataWarning, match="'I' for 2 subjects .* 2 later transitions"):
            h = build()
        same(h, "1,H,I,0,1 | 2,H,I,0,2 | 3,H,D,0,3 | 4,H,,0,4")
        assert set(h.absorbing) == {"I", "D"}
        assert set(h.transitions) == {("H", "I"), ("H", "D")}


@pytest.mark.parametrize(
    ("rows", "fault"), [("1,H,D,0,2 | 1,H,D,0,2", "Overlap"), ("1,H,,0,1 | 1,D,,1,2", "Teleport")]
)
def test_an_absorbing_state_hides_no_fault(rows, fault):
    with pytest.raises(ms.HistoryError, match=fault):
        histories(rows, absorbing="D")


@pytest.mark.parametrize(
    ("rows", "repair", "transitions"),
    [
        ("1,H,I,0,1 | 1,I,D,1,1 | 2,H,I,0,2 | 2,I,,2,3", {"zero_length": "merge"}, ["HI", "HD"]),
        ("1,H,D,0,0 | 2,H,I,0,2 | 2,I,D,2,3", {"event_at_entry": "exclude"}, ["HI", "ID"]),
        ("1,H,I,0,0 | 1,I,D,0,1 | 2,H,D,0,2", {"event_at_entry": "count"}, ["HD", "ID"]),
    ],
)
def test_a_repair_leaves_no_transition_that_nobody_makes(rows, repair, transitions):
    with quietly():
        assert set(histories(rows, **repair).transitions) == set(map(tuple, transitions))


def with_causes(cause, events=CAUSES, **options):
    table = pd.DataFrame({"id": [1, 2, 3], "time": [2, 4, 5], "cause": cause})
    return ms.read(table, layout="wide", events=events, initial="H", **options)


@pytest.mark.parametrize(
    ("cause", "codes", "options"),
    [
        ([1, 0, 2], (1, 2), {}),
        ([1.0, None, 2.0], ("1", "2"), {}),
        ([1, 9, 3], (1, [2, 3]), {"censored": 9}),
        ([0, 2, 1], (0, 1), {"censored": 2}),
        (
            pd.Categorical(["relapse", "alive", "death"]),
            ("relapse", "death"),
            {"censored": "alive"},
        ),
    ],
)
def test_a_column_of_causes(cause, codes, options):
    events = {state: ("time", "cause", code) for state, code in zip("ID", codes, strict=True)}
    h = with_causes(cause, events, **options)
    same(h, "1,H,I,0,2 | 2,H,,0,4 | 3,H,D,0,5")
    assert h.absorbing == ("I", "D")


@pytest.mark.parametrize(
    ("cause", "events", "message"),
    [
        ([1, 0, 3], CAUSES, "Subject 3 has 'cause' = 3"),
        ([1, 0, None], CAUSES, "Subject 3 has nothing in 'cause'"),
        ([1, 0, 2], {"D": ("time", "cause")}, "For a column of causes"),
        ([1, 0, 1], CAUSES | {"D": ("time", "cause", 1)}, "given twice"),
    ],
)
def test_faults_in_a_column_of_causes(cause, events, message):
    with pytest.raises(ValueError, match=message):
        with_causes(cause, events)


def test_causes_by_their_value_labels(tmp_path):
    table = pd.DataFrame({"id": [1, 2, 3], "time": [2, 4, 5], "cause": [1, 9, 2]})
    labels = {"cause": {1: "relapse", 2: "death", 9: "alive"}}
    table.to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    events = {"I": ("time", "cause", "relapse"), "D": ("time", "cause", 2)}
    h = ms.read(tmp_path / "a.dta", layout="wide", events=events, initial="H", censored="alive")
    same(h, "1,H,I,0,2 | 2,H,,0,4 | 3,H,D,0,5")


PLAN = """
[input]
path = "wide.csv"
layout = "wide"
initial = "began"
events = {I = "fell_ill", C = ["time", "cause", 1], D = ["time", "cause", [2, 3]]}
[[prepare]]
function = "merge_states"
states = {dead = ["C", "D"]}
[[prepare]]
function = "end_at"
state = ["I"]
time = 4.5
[[analysis]]
function = "person_time"
"""


def test_causes_starting_states_and_views_in_commands_and_plans(tmp_path):
    (tmp_path / "wide.csv").write_text(
        "id,began,fell_ill,time,cause\n1,H,1,2,1\n2,I,,4,2\n3,H,,5,3\n4,H,,3,1\n5,H,,4,0\n"
    )
    events = ("I=fell_ill", "C=time,cause,1", "D=time,cause,2,3")
    options = [word for event in events for word in ("--event", event)]
    options += ["--layout", "wide", "--initial", "began", "--absorbing", "I"]
    printed = run("check", tmp_path / "wide.csv", *options).stderr
    assert "Absorbing: 'I', 'C' and 'D'" in printed
    assert "Ended follow-up at the absorbing state 'I' for 1 subject" in printed
    assert "Those who start in 'I' (1 subject)" in printed
    (tmp_path / "plan.toml").write_text(PLAN)
    run("run", tmp_path / "plan.toml", "--out", tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "tables" / "person_time.csv")
    assert table[["to", "events", "person_time"]].to_numpy().tolist() == [
        ["I", 1, 12.5],
        ["dead", 1, 12.5],
    ]


def dated_people():
    dates = {
        "entry": ["2001-02-03", "2002-01-15", "2000-01-01"],
        "exit": ["2005-06-30", "2005-07-01", "2003-01-01"],
        "closed": ["2005-06-30", "2005-06-30", None],
    }
    people = pd.DataFrame({name: pd.to_datetime(column) for name, column in dates.items()})
    return people.assign(id=[1, 2, 3], died=people["exit"], age=[50, 60, 70])


@pytest.mark.parametrize("time", ["2005-06-30", pd.Timestamp("2005-06-30").date(), "closed"])
def test_follow_up_ends_at_a_date_and_a_death_on_that_day_counts(time):
    columns = {"entry": "entry", "exit": "exit", "events": {"D": "died"}, "initial": "H"}
    days = ms.read(dated_people(), layout="wide", origin="entry", unit="days", **columns)
    years = ms.Histories.from_dates(dated_people(), scales={"period": None}, **columns)
    on_age = years.add_scale("age", at_entry="age").on_scale("age")
    for h, unit in [
        (days.end_at(time=time), 1),
        (years.end_at(time=time), 365.25),
        (years.end_at(time=time, on="period"), 365.25),
        (on_age.end_at(time=time), 365.25),
    ]:
        rows = h.to_frame()
        close((rows["stop"] - rows["start"]) * unit, [1608, 1262, 1096], 1e-9)
        assert rows["to"].notna().tolist() == [True, False, True]


@pytest.mark.parametrize("date", ["2005-06-30", '"2005-06-30"'])
def test_a_plan_ends_follow_up_at_a_date(tmp_path, date):
    dated_people().to_csv(tmp_path / "people.csv", index=False)
    (plan := tmp_path / "plan.toml").write_text(f"""
        [input]
        path = "people.csv"
        layout = "wide"
        initial = "H"
        entry = "entry"
        events = {{D = "died"}}
        origin = "entry"
        unit = "days"
        [[prepare]]
        function = "end_at"
        time = {date}
        [[analysis]]
        function = "person_time"
    """)
    run("run", plan)
    table = pd.read_csv(tmp_path / "plan-results/tables/person_time.csv")
    assert table[["events", "person_time"]].to_numpy().tolist() == [[2, 1608 + 1262 + 1096]]
