import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msengine as ms
from helpers import ILLNESS_DEATH, cohorts, frame_of, histories, quietly, random_cohort

CORE = ["id", "from", "to", "start", "stop"]
EVENTS = {"I": ("ill_time", "ill"), "D": ("end", "dead")}


def same(h, rows):
    pd.testing.assert_frame_equal(
        h.to_frame()[CORE].astype(str),
        histories(rows, transitions=h.transitions).to_frame().astype(str),
    )


def faults(build, *arguments, **options):
    with pytest.raises(ms.HistoryError) as caught:
        build(*arguments, **options)
    return caught.value.faults[["fault", "row"]].to_numpy().tolist()


def test_faults_in_values_and_in_sequence_are_reported_together():
    rows = (
        ",H,D,0,1 | 2,,D,0,1 | 3,H,D,soon,1 | 4,H,D,2,1 | 5,H,X,0,1 | 6,H,,0,1 | 6,H,D,2,3 | "
        "7,D,,0,inf | 8,H,I,0,1 | 8,I,H,1,2"
    )
    assert sorted(
        faults(histories, rows, transitions=ILLNESS_DEATH), key=lambda fault: fault[1]
    ) == [
        ["missing id", 0],
        ["missing state", 1],
        ["missing or unreadable start", 2],
        ["stop before start", 3],
        ["unknown state", 4],
        ["gap", 6],
        ["missing or unreadable stop", 7],
        ["undeclared transition", 9],
    ]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.rename(columns={"stop": "Stop"}), {}, "no column 'stop'.*Did you mean 'Stop'"),
        (lambda f: f[:0], {}, "no rows"),
        (lambda f: f.assign(stop=pd.Timestamp("2020")), {}, "'stop' holds dates"),
        (lambda f: f.assign(to=["I", "i ", None]), {}, "differ only in letter case"),
        (lambda f: f.assign(to=["I", "d", None]), {"states": list("HID")}, "Did you mean 'D'"),
        (
            lambda f: f.assign(c=[1, 2, 3]),
            {"cluster": "c"},
            "Subject 1 has another 'c' from time 1",
        ),
        (lambda f: f.assign(w=0.5), {"weights": "w", "weight_kind": "frequency"}, "whole numbers"),
        (lambda f: f.assign(w=0), {"weights": "w"}, "positive weight"),
        (lambda f: f, {"transitions": ["H->I", "H->D"]}, "after reaching 'I'"),
        (lambda f: f, {"gaps": True}, "gaps=True is not known"),
    ],
)
def test_mistakes_are_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        ms.Histories(change(frame_of("1,H,I,0,1 | 1,I,D,1,2 | 2,H,,0,3")), **options)


def test_any_labels_and_column_names():
    frame = pd.DataFrame(
        {
            "who": ["b", "a"],
            "was": "well",
            "now": ["censored", "gone->for good"],
            "t0": 0,
            "t1": [2, 1],
            "id": 9,
        }
    )
    h = ms.Histories(
        frame,
        id="who",
        from_state="was",
        to_state="now",
        start="t0",
        stop="t1",
        censored="censored",
    )
    assert h.transitions == (("well", "gone->for good"),)
    assert h.to_frame()[["id", "id_"]].to_numpy().tolist() == [["a", 9], ["b", 9]]
    assert ms.nelson_aalen(h, transitions=h.transitions[0]).to_frame()["estimate"].tolist() == [0.5]


def test_states_follow_the_process_unless_an_order_is_given():
    rows = "1,well,sick,0,1 | 1,sick,dead,1,2 | 2,well,away,0,1"
    assert histories(rows).states == ("well", "sick", "away", "dead")
    assert histories(rows, states=["dead", "away", "sick", "well"]).absorbing == ("dead", "away")
    assert histories("1,H,I,0,1 | 1,I,,1,2").absorbing == ()


def test_later_changes_to_the_frame_do_not_reach_the_histories():
    frame = random_cohort(1, 10, ILLNESS_DEATH)
    h, untouched = ms.Histories(frame), frame.copy()
    before = h.to_frame()
    pd.testing.assert_frame_equal(frame, untouched)
    frame.loc[:, ["stop", "x"]] = -1.0
    handed_out = h.to_frame()
    handed_out.loc[:, "stop"] = -1.0
    pd.testing.assert_frame_equal(h.to_frame(), before)


def test_the_summary():
    h = histories("1,H,I,0,1 | 1,I,D,1,4 | 2,H,,0,1 | 2,H,I,1,2 | 3,H,,1,3")
    table = h.summary()
    assert table["events"].tolist() == [2, 1, 1, 1]
    assert table["person_time"].tolist() == [5, 3, 5, 3]
    assert "3 subjects in 5 rows" in repr(h)
    assert "<table" in h._repr_html_()


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        ("merge", "1,H,D,0,2 | 2,H,,0,1 | 2,H,,1,3 | 3,H,I,0,1"),
        (
            "earlier",
            "1,H,J,0,1.5 | 1,J,I,1.5,1.75 | 1,I,D,1.75,2 | 2,H,I,0,0.5 | 2,I,H,0.5,1 | "
            "2,H,,1,3 | 3,H,I,0,0.5 | 3,I,,0.5,1",
        ),
        (
            "later",
            "1,H,J,0,2 | 1,J,I,2,2.25 | 1,I,D,2.25,2.5 | 2,H,I,0,1 | 2,I,H,1,1.5 | 2,H,,1.5,3 "
            "| 3,H,I,0,1 | 3,I,,1,1.5",
        ),
    ],
)
def test_repairs_of_several_transitions_at_one_time(rule, rows, step):
    frame = frame_of(
        "1,H,J,0,2 | 1,J,I,2,2 | 1,I,D,2,2 | 2,H,I,0,1 | 2,I,H,1,1 | 2,H,,1,3 | 3,H,I,0,1 | "
        "3,I,,1,1"
    )
    with pytest.warns(ms.DataWarning, match="4 stays"):
        same(ms.Histories(frame[::step], zero_length=rule), rows)


def test_a_shift_that_does_not_fit_is_a_fault():
    assert faults(histories, "1,H,I,0,0.2 | 1,I,D,0.2,0.2", zero_length="earlier") == [
        ["no room to move a transition", 0]
    ]


@given(
    cohorts(tied=True),
    st.sampled_from(["merge", "earlier", "later"]),
    st.sampled_from(["count", "exclude"]),
)
def test_repaired_histories_are_sound_and_keep_every_death(cohort, rule, at_entry):
    frame, graph = cohort
    coarse = frame.assign(start=frame["start"] // 2, stop=frame["stop"] // 2)
    coarse = pd.concat([coarse, frame_of("99,H,D,0,9")], ignore_index=True)
    graph = (
        [*graph, *((a, b) for a in "HIJ" for b in "HIJD" if a != b)] if rule == "merge" else graph
    )
    try:
        with quietly():
            h = ms.Histories(
                coarse, transitions=graph, gaps="allow", zero_length=rule, event_at_entry=at_entry
            )
    except ms.HistoryError as error:  # Some rows at one time have no single order.
        kinds = set(error.faults["fault"])
        h = None
    if h is None:
        assert kinds <= {"teleport", "zero-length stay", "row after absorption"}
        return
    rows = h.to_frame()
    deaths = [
        ((f["to"] == "D") | (f["from"] == "D")).sum()
        for f in (rows, coarse[coarse["id"].isin(rows["id"])])
    ]
    assert deaths[0] == deaths[1]
    stays = rows[rows["stop"] > rows["start"]]
    assert len(ms.Histories(stays, transitions=graph, gaps="allow").to_frame()) == len(stays)


def wide(**changes):
    columns = {
        "id": [1, 2, 3, 4],
        "ill_time": [1, 5, 2, np.nan],
        "ill": [1, 0, 1, 0],
        "end": [4, 5, 2, 3],
        "dead": [1, 0, 0, 1],
    }
    return pd.DataFrame(columns | changes)


def test_wide_rows():
    rows = "1,H,I,0,1 | 1,I,D,1,4 | 2,H,,0,5 | 3,H,I,0,2 | 4,H,D,0,3"
    same(ms.Histories.from_wide(wide(), events=EVENTS, initial="H"), rows)
    dates = pd.DataFrame(
        {"ill": [1, None, 2, None], "died": [4, None, None, 3], "last": [9, 5, 2, 9]},
        index=[1, 2, 3, 4],
    )
    same(
        ms.Histories.from_wide(
            dates, events={"I": "ill", "D": "died"}, initial="H", exit="last", id=None
        ),
        rows,
    )


def test_wide_rows_with_competing_risks_and_delayed_entry():
    frame = pd.DataFrame(
        {"id": [1, 2, 3], "born": [1, 2, 0], "t": [3, 4, 5], "a": [1, 0, 0], "b": [0, 1, 0]}
    )
    h = ms.Histories.from_wide(
        frame, events={"A": ("t", "a"), "B": ("t", "b")}, initial="H", entry="born"
    )
    same(h, "1,H,A,1,3 | 2,H,B,2,4 | 3,H,,0,5")
    assert h.absorbing == ("A", "B")


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({"id": [1, 1, 3, 4]}, ["repeated id", 1]),
        ({"dead": [1, 2, 0, 1]}, ["unknown status", 1]),
        ({"ill": [1, 0, 1, 1]}, ["missing or unreadable ill_time", 3]),
        ({"ill_time": [6, 5, 2, 3]}, ["row after absorption", 0]),
        ({"dead": [1, 0, 1, 1]}, ["zero-length stay", 2]),
    ],
)
def test_faults_in_wide_rows(changes, found):
    assert faults(ms.Histories.from_wide, wide(**changes), events=EVENTS, initial="H") == [found]


@given(cohorts(gaps=False, weights=False), st.integers(0, 9))
def test_event_rows_in_any_order_give_the_same_histories(cohort, seed):
    frame, graph = cohort
    frame = frame[frame["to"].notna() | (frame["id"] != frame["id"].shift(-1))]
    frame = frame.assign(start=frame.groupby("id")["stop"].shift().fillna(frame["start"]))
    opening = frame.drop_duplicates("id")[["id", "start", "from"]].set_axis(
        ["id", "time", "state"], axis=1
    )
    events = pd.concat([opening, frame[["id", "stop", "to"]].set_axis(opening.columns, axis=1)])
    built = ms.Histories.from_events(events.sample(frac=1, random_state=seed), transitions=graph)
    pd.testing.assert_frame_equal(
        built.to_frame(), ms.Histories(frame[CORE], transitions=graph).to_frame()
    )


def test_event_rows_that_confirm_a_state_or_rely_on_an_exit_column():
    events = pd.DataFrame(
        {"id": [1, 1, 1, 2, 2], "time": [0, 1, 2, 0, 3], "state": list("HHDHH"), "x": range(5)}
    )
    h = ms.Histories.from_events(events, repeated_state="stay")
    same(h, "1,H,,0,1 | 1,H,D,1,2 | 2,H,,0,3")
    assert h.to_frame()["x"].tolist() == [0, 1, 3]
    h = ms.Histories.from_events(
        events.drop([1, 4]).assign(last=[9, 9, 4]), exit="last", absorbing="D"
    )
    same(h, "1,H,D,0,2 | 2,H,,0,4")
    assert faults(ms.Histories.from_events, events.iloc[2:], absorbing="D")[0] == [
        "no starting state",
        2,
    ]
