"""Time scales: building, cutting, splitting, tabulating and drawing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import msengine as ms
from helpers import close, cohorts, column, frame_of, histories
from naive import rates as naive

CORE = ["id", "from", "to", "start", "stop"]


def same(h, rows):
    pd.testing.assert_frame_equal(h.to_frame()[CORE], frame_of(rows), check_dtype=False)


@pytest.mark.parametrize("noise", [0, 1e-14])
def test_a_lexis_split(noise):
    h, breaks = histories("1,H,D,48,55 | 2,H,,50,57"), [50 + noise, 55 - noise]
    same(h.split(breaks), "1,H,,48,50 | 1,H,D,50,55 | 2,H,,50,55 | 2,H,,55,57")
    close(ms.person_time(h, breaks)[["person_time", "events"]], [[2, 0], [10, 1], [2, 0]])
    close(column(ms.occurrence_exposure(h, breaks=breaks), "person_time"), [2, 10, 2])


def test_the_poisson_rate_ignores_split_rows():
    for rows in ("2,H,D,0,3 | 3,H,,0,4", "2,H,,0,1 | 2,H,,1,2 | 2,H,D,2,3 | 3,H,,0,2 | 3,H,,2,4"):
        close(np.exp(column(ms.poisson(histories(f"1,H,D,0,2 | {rows}"), "1"))), 2 / 9)


@given(cohorts())
def test_splitting_on_several_scales(cohort):
    frame, graph = cohort
    h = ms.Histories(
        frame.assign(age=40 + frame["id"] % 5), transitions=graph, gaps="allow", weights="w"
    )
    h = h.add_scale("age", at_entry="age").add_scale("since", since="H")
    breaks = {"age": [42, 44.5, 47], "since": [0.5, 2, 3]}
    split, wanted = h.split(breaks), naive.split(h.to_frame(), breaks)
    numbers = ["id", "start", "stop", "age", "since"]
    close(split.to_frame()[numbers], wanted[numbers], 1e-9)
    close(split.summary()[["events", "person_time"]], h.summary()[["events", "person_time"]], 1e-9)
    table = ms.person_time(h, breaks).query("`from` == 'H' and to == 'D'")
    rows = wanted[wanted["from"] == "H"]
    for band in table.to_dict("records"):
        inside = rows
        for name, at in breaks.items():
            inside = inside[
                np.append(-np.inf, at)[np.searchsorted(at, inside[name] + 1e-9)] == band[name]
            ]
        close(
            [band["events"], band["person_time"]],
            inside["w"] @ np.column_stack([inside["to"] == "D", inside["stop"] - inside["start"]]),
            1e-9,
        )


def test_from_dates_and_estimating_on_another_scale():
    dates = {
        "born": ["1940-01-01", "1950-01-01"],
        "in": ["2000-01-01", "2004-01-01"],
        "ill": ["2004-01-01", None],
        "died": ["2008-01-01", None],
        "out": ["2008-01-01", "2016-01-01"],
    }
    frame = pd.DataFrame({name: pd.to_datetime(values) for name, values in dates.items()})
    h = ms.Histories.from_dates(
        frame,
        entry="in",
        exit="out",
        events={"I": "ill", "D": "died"},
        initial="H",
        scales={"age": "born", "year": None},
        id=None,
    )
    h = h.add_scale("since", since="I")
    assert h.scales == ("age", "year", "since")
    same(h, "0,H,I,0,4 | 0,I,D,4,8 | 1,H,,0,12")
    close(
        h.to_frame()[["age", "year", "since"]],
        [[60, 2000, np.nan], [64, 2004, 0], [54, 2004, np.nan]],
        0.003,
    )
    close(
        column(ms.nelson_aalen(h.on_scale("age"), transitions="H->I", times=[63, 64.5])), [0, 1 / 2]
    )
    same(h.on_scale("since"), "0,I,D,0,4")
    close(
        column(ms.state_counts(h, [55, 62, 65, 80], scale="age"), "count"),
        [1, 2, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1],
    )


@pytest.mark.parametrize(
    ("split_later", "after"), [(False, "D"), (True, "D(T)"), ({"D": "DT"}, "DT")]
)
def test_cutting_at_an_intermediate_event(split_later, after):
    rows = (
        "1,H,D,0,4,1 | 2,H,D,0,4, | 3,H,,0,4,-1 | 4,H,,0,2,2 | 4,H,,2,4,2 | 5,H,,0,3,3 | "
        "6,H,D,0,3,3 | 7,H,,0,1,5"
    )
    with pytest.warns(ms.DataWarning, match="just as their follow-up ends"):
        h = histories(rows, "at").cut("at", "T", split_later=split_later)
    same(
        h,
        f"1,H,T,0,1 | 1,T,{after},1,4 | 2,H,D,0,4 | 3,T,,0,4 | 4,H,T,0,2 | 4,T,,2,4 | "
        "5,H,T,0,3 | 6,H,D,0,3 | 7,H,,0,1",
    )
    assert set(h.absorbing) == {"D", after}


def test_cutting_leaves_later_states_alone():
    h = histories("1,H,I,0,2,1 | 1,I,D,2,3,1 | 2,H,I,0,1,2 | 2,I,,1,3,2", "at").cut(
        "at", "T", from_state="H"
    )
    same(h, "1,H,T,0,1 | 1,T,I,1,2 | 1,I,D,2,3 | 2,H,I,0,1 | 2,I,,1,2 | 2,I,,2,3")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: h.split({"agee": [1]}), "no time scale 'agee'"),
        (lambda h: h.add_scale("x", at_entry=0), "is taken"),
        (lambda h: h.add_scale("age", at_entry="x"), "Subject 2 has 'x' = nan"),
        (lambda h: h.add_scale("age"), "either at_entry="),
        (lambda h: h.cut("x", "D"), "exists already"),
        (lambda h: h.on_scale("time_in_state"), "starts anew"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(histories("1,H,D,0,2,50 | 2,H,,0,3,", "x"))


def test_diagrams():
    h = histories("1,H,I,0,2 | 1,I,D,2,4 | 2,H,,0,8").add_scale("age", at_entry=60)
    assert {"H\n10.0", "D", "1\n(100)", "1\n(500)"} <= {
        text.get_text() for text in ms.box_diagram(h).texts
    }
    close(
        ms.lexis_diagram(h, "current_time", "age").collections[1].get_segments(),
        [[[2, 62], [4, 64]]],
    )
