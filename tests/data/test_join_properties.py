"""Joins against their twins, on few times with many ties."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import msengine as ms
from msengine.data.joins.ordering import by_subject_and_time
from naive import joins as naive_joins

pytestmark = pytest.mark.filterwarnings("ignore::msengine.DataWarning")
OWN = [("a", "b"), ("b", "a"), ("a", "a"), ("a", "dead"), ("b", "dead")]
# The second makes sums of times miss each other by rounding.
units = st.sampled_from([1.0, 1 / 365.25])


@st.composite
def cohorts(draw):
    """With late entry, gaps, split stays and recurrent events."""
    rows = []
    for subject in range(draw(st.integers(1, 3))):
        now = draw(st.integers(0, 3))
        state = draw(st.sampled_from("ab"))
        for _ in range(draw(st.integers(1, 3))):
            stop = now + draw(st.integers(1, 4))
            target = draw(st.sampled_from([None, *(b for a, b in OWN if a == state)]))
            rows.append((subject, state, target, now, stop))
            if target == "dead":
                break
            now = stop + draw(st.sampled_from([0, 0, 0, 2]))
            state = target or state if now == stop else draw(st.sampled_from("ab"))
    return rows


@st.composite
def record_lists(draw, states=("a",)):
    record = st.fixed_dictionaries(
        {
            "id": st.integers(0, 3),
            "time": st.integers(-2, 9),
            "x": st.sampled_from([None, 0.1, 0.2, 3.0]),
            "days": st.integers(0, 4),
            "open": st.sampled_from([False, False, False, True]),
            "state": st.sampled_from(states),
        }
    )
    records = draw(st.lists(record, min_size=1, max_size=14))
    return [r | {"until": None if r["open"] else r["time"] + r["days"]} for r in records]


def histories(rows, unit):
    frame = pd.DataFrame(rows, columns=["id", "from", "to", "start", "stop"])
    frame[["start", "stop"]] *= unit
    frame["w"] = 1.0 + np.arange(len(frame))
    h = ms.Histories(frame, transitions=OWN, gaps="allow", weights="w")
    return h.add_scale("age", at_entry=50)


def table(records, unit):
    frame = pd.DataFrame(records).astype({"x": float, "until": float})
    frame[["time", "days", "until"]] *= unit
    return frame


def days_of(h, unit):
    """Each row with each of its days. The rows pass all checks, and keep weights and scales."""
    frame = h.to_frame()
    followed = frame[frame["stop"] > frame["start"]]
    if len(followed):
        exits = [(state, "elsewhere") for state in h.states if state not in h.absorbing]
        ms.Histories(followed, transitions=[*h.transitions, *exits], gaps="allow", time_tolerance=0)
    entry = frame.groupby("id")["start"].transform("min")
    np.testing.assert_allclose(frame["age"], 50 + frame["start"] - entry)
    assert (frame["stop"] - frame["start"] > unit / 2)[followed.index].all()
    for row in followed.to_dict("records"):
        stop = round(row["stop"] / unit)
        for day in range(round(row["start"] / unit), stop):
            target = row["to"] if day + 1 == stop and pd.notna(row["to"]) else None
            yield row, (row["from"], target, day)


def kind(name, **optional):
    options = {key: st.sampled_from(choices) for key, choices in optional.items()}
    return st.fixed_dictionaries({"kind": st.just(name)}, optional=options)


def periods(name, **optional):
    ending = st.sampled_from([{"end": "until"}, {"duration": "days"}, {"expiry": 2}])
    return st.builds(dict.__or__, kind(name, grace=[1, 2], **optional), ending)


RULES = ["first", "last", "mean", "min", "max"]
KINDS = {
    "value": kind("value", expiry=[1, 3], same_time=RULES, otherwise=[-1.0]),
    "ever": kind("ever", expiry=[1, 3]),
    "count": kind("count", same_time=["first"]) | periods("count"),
    "total": kind("total", expiry=[2], same_time=RULES) | periods("total"),
    "time_since": kind("time_since", since=["first"], breaks=[[1, 3], [2]]),
    "exposure": periods("exposure", overlap=["extend"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
@settings(max_examples=settings().max_examples // 2)
@given(cohorts(), record_lists(), st.sampled_from([0, 0, 1, 3]), units, st.data())
def test_columns_are_those_of_the_definition(name, rows, records, lag, unit, data):
    options = data.draw(KINDS[name]) | {"lag": lag}
    scaled = {key: options[key] * unit for key in ("lag", "expiry", "grace") if key in options}
    if "breaks" in options:
        unit = 1.0
        scaled = {}
    if name in ("value", "total"):
        scaled["values"] = "x"
    h = histories(rows, unit)
    new = h.join(table(records, unit), time="time", name="new", **options | scaled)
    days = list(days_of(new, unit))
    assert [(row["id"], row["w"], day) for row, day in days] == [
        (row["id"], row["w"], day) for row, day in days_of(h, unit)
    ]
    for row, (_, _, day) in days:
        found = None if pd.isna(row["new"]) else row["new"]
        if "new" in new.scales and found is not None:
            found = (found - row["start"]) / unit + day + 0.5
        assert found == pytest.approx(naive_joins.joined(records, row["id"], day + 0.5, **options))


@given(cohorts(), record_lists(), units)
def test_the_summary_places_every_record(rows, records, unit):
    def place(record):
        spans = [row[3:] for row in rows if row[0] == record["id"]]
        if not spans:
            return "unknown_id"
        if record["x"] is None:
            return "missing"
        if any(start < record["time"] <= stop for start, stop in spans):
            return "within"
        if record["time"] <= spans[0][0]:
            return "before_entry"
        return "after_exit" if record["time"] > spans[-1][1] else "in_gap"

    h = histories(rows, unit).join(table(records, unit), time="time", values="x", lag=unit)
    summary = h.join_summary().iloc[0]
    places = list(map(place, records))
    columns = ["before_entry", "within", "in_gap", "after_exit", "unknown_id", "missing"]
    assert summary[columns].tolist() == [places.count(column) for column in columns]
    assert summary["records"] == len(records)


@given(st.integers(0, 2**32), st.sampled_from([0, 5, 50, 3000]), st.sampled_from([1, 3, 40]))
def test_the_order_is_that_of_a_stable_sort(seed, size, subjects):
    generator = np.random.default_rng(seed)
    subject = generator.integers(subjects, size=size, dtype=np.int32)
    time = generator.choice([-1.0, 0.0, 0.5, 2.0, np.inf], size)
    wanted = np.lexsort((time, subject))
    found = by_subject_and_time(subject, time)
    np.testing.assert_array_equal(found, (wanted, subject[wanted], time[wanted]))


STATES = ["a", "b", "c", "dead", "gone"]
MOVES = [(a, b) for a in "abc" for b in STATES]


def assert_same_days(h, unit, rows, records, twin):
    days = list(days_of(h, unit))
    for subject in {row[0] for row in rows}:
        own = [row for row in rows if row[0] == subject]
        wanted = twin(own, [record for record in records if record["id"] == subject])
        assert [day for row, day in days if row["id"] == subject] == wanted


@given(
    cohorts(),
    record_lists(["a", "b", "c", "c", "c", "a", "b", "dead", "gone"]),
    st.permutations(STATES),
    st.none() | st.lists(st.sampled_from(MOVES), min_size=1, unique=True),
    st.sampled_from([None, "first"]),
    units,
)
def test_moves_are_those_of_the_definition(rows, records, order, declared, same_time, unit):
    h = histories(rows, unit).join(
        table(records, unit),
        time="time",
        kind="state",
        label="state",
        labels=order,
        transitions=declared,
        absorbing="gone",
        not_allowed="ignore",
        same_time=same_time,
    )
    with_new = [(a, b) for a, b in MOVES if a != b and {a, b} & {"c", "gone"}]
    rules = {"allowed": {*OWN, *(declared or with_new)}, "absorbing": {"dead", "gone"}}
    rules |= {"order": order, "records_first": same_time == "first"}
    assert_same_days(h, unit, rows, records, lambda *own: naive_joins.moved(*own, **rules))


@given(cohorts(), record_lists("xyz"), st.sampled_from([None, "state"]), units)
def test_counting_states_are_those_of_the_definition(rows, records, label, unit):
    states = ["a", "one", "more"]
    h = histories(rows, unit).join(
        table(records, unit), time="time", kind="state", label=label, counting=states
    )
    assert_same_days(
        h, unit, rows, records, lambda *own: naive_joins.counted(*own, states, distinct=bool(label))
    )
