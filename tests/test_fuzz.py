"""Damaged input is either refused in msengine's own words, or read with nothing lost."""

import copy
import datetime
import json
import math
import re
import traceback
from collections import Counter
from decimal import Decimal
from functools import partial
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import msengine as ms
from helpers import GRAPHS, ILLNESS_DEATH, frame_of, quietly, random_cohort
from msengine.batch.options import parameters_of
from msengine.cli.main import main

pick = st.sampled_from
PACKAGE = Path(ms.__file__).parent
HUGE = 10**400  # No float holds it.
CELLS = [None, np.nan, pd.NA, pd.NaT, np.inf, -np.inf, -1, 0, 1, 2, 3, 2.5, 1 + 1e-14, 1e308]
CELLS += [-1e308, HUGE, True, "", " ", "2", "H", "I", "D", "h", "?", b"H", 1j, Decimal(2)]
CELLS += [[1], (1, 2), {"a": 1}, datetime.date(2020, 1, 1), pd.Timestamp(2020, 1, 1)]
DTYPES = [object, str, "string", "category", "Float64", "Int64", "float32", "float16", "uint8"]
DTYPES += [bool, complex, ">f8", ">i4", "double[pyarrow]", "int64[pyarrow]", "m8[s]", "M8[s]"]
DTYPES += ["Sparse[float]"]
REPAIRS = {
    "zero_length": pick(["merge", "earlier", "later"]),
    "event_at_entry": pick(["count", "exclude"]),
    "gaps": st.just("allow"),
    "shift": pick([0.25, 1, 5, 1e-15]),
}


def attempt(build, frame, **options):
    """What is built, or None after a clear refusal. The caller's table stays as it was."""
    dtypes, cells = list(frame.dtypes), repr(records(frame))
    try:
        with quietly():
            return build(frame, **options)
    except (ValueError, TypeError) as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        if not (Path(place.filename).is_relative_to(PACKAGE) and place.line.startswith("raise ")):
            raise
        refusal = error
    finally:
        assert (list(frame.dtypes), repr(records(frame))) == (dtypes, cells)
    assert re.search(r"[Ss]ubject|\brows?\b|[Cc]olumn|\bstates?\b|visits|'\w+'", str(refusal))
    if isinstance(refusal, ms.HistoryError):
        assert len(refusal.faults)
        assert set(refusal.faults["row"]) <= set(frame.index)
    return None


def records(frame):
    columns = [frame[name].tolist() for name in frame]
    return [dict(zip(frame, row, strict=True)) for row in zip(*columns, strict=True)]


def label(value):
    """A state as text, or None for no state."""
    if pd.isna(value) or not str(value).strip():
        return None
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def real(value):
    return complex(float(value) if isinstance(value, Decimal) else value).real


def same_time(a, b):
    return math.isclose(real(a), real(b), rel_tol=1e-11, abs_tol=1e-11)


@st.composite
def damaged(draw, frame):
    """The column `line` then numbers the rows, so that each can be traced."""
    for _ in range(draw(pick([0, 1, 1, 1, 2, 3]))):
        harm = draw(pick(["cell"] * 3 + ["copy"] * 4 + ["dtype"] * 3 + ["rows", "rows", "index"]))
        name, row = draw(pick(list(frame))), pick(range(len(frame)))
        if harm == "dtype":
            try:
                frame = frame.astype({name: draw(pick(DTYPES))})
            except (ValueError, TypeError, ArithmeticError, RuntimeWarning, NotImplementedError):
                continue
        elif harm == "index":
            n = len(frame)
            pairs = pd.MultiIndex.from_arrays([range(n), ["a"] * n])
            frame = frame.set_axis(draw(pick([[7] * n, [f"r{k}" for k in range(n)], pairs])))
        elif harm == "rows":
            rows = draw(st.lists(row, max_size=len(frame) + 1, unique=draw(st.booleans())))
            table = records(frame)
            if not rows:
                return frame[:0].assign(line=0)
            frame = pd.DataFrame([table[k] for k in rows], dtype=object)
            frame = frame.apply(_inferred)
        else:
            values = frame[name].tolist()
            near = frame[draw(pick(["start", "stop"]))] if name in ("start", "stop") else values
            values[draw(row)] = draw(pick(CELLS if harm == "cell" else list(near)))
            frame = frame.assign(**{name: _inferred(pd.Series(values, frame.index, object))})
    return frame.assign(line=range(len(frame)))


def _inferred(column):
    return column if any(value is HUGE for value in column) else column.infer_objects()


def sound_stays(h, options):
    """The rows by subject, once the promises of a Histories are seen to hold."""
    by_subject = {}
    for row in records(h.to_frame()):
        row |= {"from": label(row["from"]), "to": label(row["to"])}
        by_subject.setdefault(row["id"], []).append(row)
    transitions = {(label(a), label(b)) for a, b in h.transitions}
    absorbing = set(map(label, h.absorbing))
    assert len(by_subject) == h.n_subjects > 0
    assert len(set(map(label, h.states))) == len(h.states)
    assert not absorbing & {a for a, _ in transitions}
    for rows in by_subject.values():
        for row in rows:
            assert math.isfinite(row["stop"] - row["start"])
            assert row["from"] in map(label, h.states)
            assert row["to"] is None or (row["from"], row["to"]) in transitions
            if row["start"] == row["stop"]:  # It only counts in the starting distribution.
                assert row is rows[0]
                assert row["to"] is None
                assert h.notes
            else:
                assert row["start"] < row["stop"]
                assert row["from"] not in absorbing
        for one, next_one in pairwise(rows):
            assert one["to"] not in absorbing
            if one["stop"] == next_one["start"]:
                assert next_one["from"] == (one["to"] or one["from"])
            else:
                assert one["stop"] < next_one["start"]
                assert options.get("gaps") == "allow"
    table = h.summary()
    moves = sum(row["to"] is not None for rows in by_subject.values() for row in rows)
    assert table["events"][table["to"].notna()].sum() == moves
    assert repr(h).startswith("Histories of")
    return by_subject


def noted(h, *words):
    return any(word in note for note in h.notes for word in words)


def check_subjects(h, stays, given):
    lost = {row["id"] for row in given} - set(stays)
    assert noted(h, f"Excluded {len(lost)} subject") if lost else not noted(h, "Excluded")


@st.composite
def episode_tables(draw):
    graph, seed = draw(pick(GRAPHS)), draw(st.integers(0, 999))
    frame = random_cohort(seed, draw(pick([1, 2, 4])), graph, late=True, gaps=seed % 4 == 0)
    if draw(st.booleans()):  # A coarse clock makes stays of zero length.
        frame[["start", "stop"]] //= 2
    options = draw(st.fixed_dictionaries({}, optional=REPAIRS))
    options |= draw(pick([{}, {"transitions": graph}, {"transitions": graph}, {"absorbing": "D"}]))
    frequencies = {"weights": "w", "weight_kind": "frequency"}
    options |= draw(pick([{}, {"weights": "w"}, frequencies, {"cluster": "family"}]))
    return draw(damaged(frame.drop(columns=["x", "g"]))), options


@given(episode_tables())
def test_episodes(case):
    frame, options = case
    if (h := attempt(ms.Histories, frame, **options)) is None:
        return
    stays, given = sound_stays(h, options), records(frame)
    check_subjects(h, stays, given)
    kept = {row["line"]: row for rows in stays.values() for row in rows}
    assert len(kept) == len(h.to_frame())
    for row in (row for row in given if row["id"] in stays):
        if "weights" in options:
            assert 0 <= real(row["w"]) < math.inf
        if noted(h, "rounding") and not same_time(row["start"], row["stop"]):
            continue
        if same_time(row["start"], row["stop"]):
            assert noted(h, "zero length", "time of entry")
            continue
        found = kept[row["line"]]
        assert (found["id"], found["from"]) == (row["id"], label(row["from"]))
        assert found["to"] == label(row["to"]) or noted(h, "into the transition before")
        slack = options.get("shift", 0.5) if noted(h, "Moved") else 0
        assert all(abs(found[t] - real(row[t])) <= slack + 1e-11 for t in ("start", "stop"))


def check_events(h, rows, wanted):
    """The transitions of one subject are the wanted (time, state), unless a note says why not."""
    found = [(row["stop"], row["to"]) for row in rows if row["to"]]
    if not h.notes:
        assert Counter(found) == Counter(wanted)
    elif not noted(h, "into the transition before", "Started", "Left out"):
        assert Counter(state for _, state in found) == Counter(state for _, state in wanted)


@st.composite
def wide_tables(draw):
    times, flags = st.integers(0, 4), st.integers(0, 1)
    rows = draw(st.lists(st.tuples(times, flags, times, flags), min_size=1, max_size=3))
    rows = [(k, 0, a + 1, ill, a + b + 1, dead, 9) for k, (a, ill, b, dead) in enumerate(rows)]
    frame = pd.DataFrame(rows, columns=["id", "entry", "t_I", "I", "t_D", "D", "exit"])
    options = draw(st.fixed_dictionaries({}, optional=REPAIRS))
    options |= draw(pick([{}, {"entry": "entry"}, {"entry": 1}, {"exit": "exit"}]))
    options |= draw(pick([{}, {"transitions": ILLNESS_DEATH}]))
    events = {"I": ("t_I", "I"), "D": ("t_D", "D")}
    if draw(st.booleans()):
        frame["t_I"], events["I"] = frame["t_I"].where(frame["I"] == 1), ("t_I",)
    return draw(damaged(frame)), options | {"initial": "H", "events": events}


@given(wide_tables())
def test_wide_rows(case):
    frame, options = case
    if (h := attempt(ms.Histories.from_wide, frame, **options)) is None:
        return
    stays, given = sound_stays(h, options), records(frame)
    check_subjects(h, stays, given)
    assert len({row["id"] for row in given}) == len(given)
    for row in (row for row in given if row["id"] in stays):
        wanted = [
            (real(row[time]), state)
            for state, (time, *status) in options["events"].items()
            if (
                str(row[state]) in ("1", "1.0", "(1+0j)", "True")
                if status
                else not pd.isna(row[time])
            )
        ]
        rows = stays[row["id"]]
        check_events(h, rows, wanted)
        assert {own["line"] for own in rows} == {row["line"]}
        if not h.notes:
            entry = options.get("entry", 0)
            assert (rows[0]["from"], rows[0]["start"]) == ("H", real(row.get(entry, entry)))
            ends = [row["exit"]] if "exit" in options else [row["t_I"], row["t_D"]]
            end = max(real(time) for time in ends if not pd.isna(time))
            assert rows[-1]["stop"] == end or rows[-1]["to"] == "D"


@st.composite
def event_tables(draw):
    seed, graph = draw(st.integers(0, 999)), draw(pick(GRAPHS[:4]))
    episodes = random_cohort(seed, draw(pick([1, 2, 4])), graph)
    episodes = episodes[episodes["to"].notna() | ~episodes["id"].duplicated(keep="last")]
    frame = episodes[["id", "stop", "to"]].set_axis(["id", "time", "state"], axis=1)
    options = draw(st.fixed_dictionaries({}, optional=REPAIRS))
    options |= draw(pick([{}, {"transitions": graph}, {"exit": 30}, {"repeated_state": "stay"}]))
    if draw(st.booleans()):
        options["initial"] = draw(pick(["H"] * 6 + ["D", "", 0]))
    else:
        starts = pd.DataFrame({"id": frame["id"].unique(), "time": 0.0, "state": "H"})
        frame = pd.concat([starts, frame], ignore_index=True)
    return draw(damaged(frame)), options


@given(event_tables())
def test_event_rows(case):
    frame, options = case
    if (h := attempt(ms.Histories.from_events, frame, **options)) is None:
        return
    stays, given = sound_stays(h, options), records(frame)
    check_subjects(h, stays, given)
    for subject, rows in stays.items():
        own = [(real(row["time"]), label(row["state"])) for row in given if row["id"] == subject]
        if not h.notes:
            assert rows[-1]["stop"] >= max(time for time, state in own if state or len(own) == 1)
            for time, state in (pair for pair in own if pair[1]):
                assert any(
                    (time, state) in ((r["start"], r["from"]), (r["stop"], r["to"] or r["from"]))
                    for r in rows
                )
        joined = all(a["stop"] == b["start"] for a, b in pairwise(rows))
        if "initial" in options and "repeated_state" not in options and joined:
            check_events(h, rows, [pair for pair in own if pair[1]])


@st.composite
def visit_tables(draw):
    visit = st.tuples(st.integers(0, 2), st.integers(0, 9), pick("HID"))
    rows = draw(st.lists(visit, min_size=1, max_size=6, unique_by=lambda row: row[:2]))
    frame = pd.DataFrame(rows, columns=["id", "time", "state"]).assign(born=1950.0)
    options = draw(pick([{}, {"initial_state": "H"}, {"birth": "born"}, {"exact": "D"}]))
    return draw(damaged(frame)), options


@given(visit_tables())
def test_visits(case):
    frame, options = case
    if (visits := attempt(ms.Visits, frame, **options)) is None:
        return
    rows, given = records(visits.to_frame()), records(frame)
    assert sorted(row["line"] for row in rows) == list(range(len(given)))
    for row in rows:
        assert all(row[name] == given[row["line"]][name] for name in ("id", "time", "state"))
    assert visits.n_subjects == len({row["id"] for row in given})
    assert sum(a["id"] != b["id"] for a, b in pairwise(rows)) == visits.n_subjects - 1
    assert all(a["time"] < b["time"] for a, b in pairwise(rows) if a["id"] == b["id"])
    assert all(math.isfinite(row["time"]) and not pd.isna(row["state"]) for row in rows)
    assert repr(visits).startswith("Visits of")


EPISODES = frame_of("1,H,I,0,1 | 1,I,D,1,3 | 2,H,,0,2")
WIDE = pd.DataFrame({"id": [1, 2, 3], "t_D": [1, 3, 2], "D": [1, 1, 0]})
EVENTS = pd.DataFrame({"id": [1, 1, 2], "time": [1, 3, 2], "state": ["I", "D", "I"]})
LAYOUTS = {
    "episodes": (EPISODES, ms.Histories),
    "wide": (WIDE, partial(ms.Histories.from_wide, initial="H", events={"D": ("t_D", "D")})),
    "events": (EVENTS, partial(ms.Histories.from_events, initial="H")),
    "visits": (EVENTS, ms.Visits),
}


@pytest.mark.parametrize(
    ("layout", "name", "value"),
    [
        *product(LAYOUTS, ["id"], [[1], {"a": 1}, datetime.date(2020, 1, 1)]),
        *product(["events", "visits"], ["state"], [["I"]]),
        ("episodes", "to", ["D"]),
        ("episodes", "stop", 3 + 1j),
        ("wide", "t_D", 3 + 1j),
    ],
    ids=str,
)
def test_a_cell_that_is_no_label_or_time_is_named(layout, name, value):
    frame, build = LAYOUTS[layout]
    cells = pd.Series([frame[name][0], value, frame[name][2]], dtype=object)
    with pytest.raises(ValueError, match=rf"(?s)'{name}'.*row 1\b"):
        build(frame.assign(**{name: cells}))


@pytest.mark.parametrize("dtype", [">i4", ">f8", "float16", "Sparse[float]"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_unusual_storage_changes_nothing(layout, dtype):
    frame, build = LAYOUTS[layout]
    unusual = frame[::-1].astype(dict.fromkeys(frame.select_dtypes("number"), dtype))
    assert_frame_equal(build(unusual).to_frame(), build(frame).to_frame(), check_dtype=False)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_empty_table_is_refused(layout):
    frame, build = LAYOUTS[layout]
    with pytest.raises(ValueError, match=r"no rows|no visits"):
        build(frame[:0])


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        ("events", {"censored": "H"}, "initial='H' means no state"),
        ("events", {"initial": np.nan}, "initial=nan means no state"),
        ("events", {"initial": ["H", "I"]}, "must be one state"),
        ("wide", {"initial": None}, "initial=None means no state"),
        ("wide", {"events": {"": ("t_D", "D")}}, "events='' means no state"),
        ("episodes", {"id": ["id"]}, "There is no column"),
    ],
)
def test_options_that_name_no_state_or_column(layout, options, message):
    frame, build = LAYOUTS[layout]
    with pytest.raises(ValueError, match=message):
        build(frame, **options)


@pytest.mark.parametrize("rule", ["earlier", "later"])
@pytest.mark.parametrize(("time", "tolerance"), [(1.7e12, 1e-12), (1.7e18, 0)])
def test_a_shift_that_is_lost_in_rounding_is_a_fault(rule, time, tolerance):
    frame = frame_of(f"1,H,I,0,{time} | 1,I,D,{time},{time}")
    with pytest.raises(ms.HistoryError, match=r"(?s)Shift too small.*Subject 1 .*row 1"):
        ms.Histories(frame, zero_length=rule, time_tolerance=tolerance)


def test_an_event_after_censoring_is_not_lost_in_silence():
    frame = EVENTS.assign(state=[None, "D", "D"])
    with pytest.raises(ms.HistoryError, match=r"1 is censored at 1 but enters 'D' at 3 \(row 1\)"):
        ms.Histories.from_events(frame, initial="H")
    with pytest.warns(ms.DataWarning, match="Left out 1 state entered after censoring"):
        h = ms.Histories.from_events(frame, initial="H", gaps="allow")
    assert h.to_frame()["stop"].tolist() == [1, 2]
    assert noted(h, "Left out")


def test_a_number_too_large_for_a_float_is_refused():
    with pytest.raises(ValueError, match="shift must be a positive number"):
        ms.Histories(EPISODES, shift=HUGE)


def test_a_file_name_may_start_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EPISODES.to_csv(tmp_path / "~export.csv", index=False)
    assert ms.read("~export.csv").n_subjects == 2


# Plans

ANALYSES = [
    {"function": "person_time", "breaks": [1, 2], "by": "g"},
    {"function": "logrank", "by": "g", "groups": "site", "name": "test"},
    {"function": "state_counts", "times": "1:3:3"},
    {
        "function": "nelson_aalen",
        "times": [1, 2],
        "by": "g",
        "bootstrap": {"n_resamples": 20},
        "then": [{"function": "contrast", "reference": {"g": 0}}],
    },
    {"function": "transition_probabilities", "s": [0, 1], "times": [2, 3], "save": True},
    {
        "function": "cox",
        "formula": "x",
        "then": [{"function": "predict", "newdata": [{"x": 0}], "times": [2]}],
    },
]
PREPARATIONS = [
    {"function": "subset", "condition": "x > -5"},
    {"function": "split", "breaks": [1.5]},
    {"function": "add_scale", "name": "age", "at_entry": "x"},
    {"function": "cut", "at": "x", "state": "J"},
]
INPUTS = [{"path": "data.csv"}, {"path": "data.parquet"}, {"path": "data.csv", "weights": "w"}]
VALUES = [0, 1, -1, 2, 2**63 - 1, HUGE, 0.5, math.nan, math.inf, True, False, "", " ", ".", "none"]
VALUES += ["x", "g", "id", "H", "H->D", "->", "1:2", "3:1:0", "x +", "x / g", "x > 'a'", "(", "é"]
VALUES += ["\0", "~no-such-user/a", "a" * 300, "data.csv", "plan.toml", "cox", "wide", "visits"]
VALUES += ["1/0 > x", "x.isin(1)", "g.between(1)", "x is None", "C(g)", "log(x, 1, 2)", "x @ x"]
VALUES += [datetime.date(2020, 1, 1), datetime.time(1), [], [[]], [1, "x"], ["x", "x"], [-1, 9]]
VALUES += [[["H", "D"]], [math.nan], {}, [{}], {"x": 1}, {"x": []}, {"path": "data.csv"}]
KEYS = ["title", "seed", "out", "version", "name", "groups", "save", "of", "then", "partitioned"]
KEYS += ["function", "threads", "", "Times"]
# The words of Python and of other libraries, which say nothing of the plan.
FOREIGN = r"[a-z]Error\b|Exception|Warning: [a-z]|object|"
FOREIGN += r"operand|dtype|array|embedded null|Errno|ufunc|hashable"


def toml(value):
    if isinstance(value, dict):
        return f"{{{', '.join(f'{json.dumps(k)} = {toml(own)}' for k, own in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def tables_in(value):
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
    return [value] * isinstance(value, dict) + [table for own in inner for table in tables_in(own)]


def options_of(table):
    function = str(table.get("function"))
    owners = [own for own in (ms, ms.Histories, ms.CoxModel) if hasattr(own, function)]
    if owners:
        return list(parameters_of(getattr(owners[0], function)))
    if "path" in table:
        return [*parameters_of(ms.read), *parameters_of(ms.Histories)]
    return list(parameters_of(ms.Bootstrap, 0)) if "n_resamples" in table else KEYS


@st.composite
def plans(draw):
    plan = {"input": draw(pick(INPUTS)), "analysis": [draw(pick(ANALYSES))]}
    plan = copy.deepcopy(plan | {"prepare": draw(st.lists(pick(PREPARATIONS), max_size=1))})
    for _ in range(draw(pick([1, 1, 1, 2]))):
        table = draw(pick(tables_in(plan)))
        options = options_of(table)
        key = draw(pick(draw(pick([list(table) or KEYS, options, options, KEYS]))))
        if key in table and draw(pick([False] * 5 + [True])):
            del table[key]
        else:
            table[key] = copy.deepcopy(draw(pick(VALUES)))
    return text_of(plan)


def text_of(plan):
    return "\n".join(f"{json.dumps(key)} = {toml(value)}" for key, value in plan.items())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return with_data(tmp_path_factory.mktemp("plans"))


def with_data(folder):
    frame = random_cohort(1, 60, ILLNESS_DEATH).assign(site=lambda frame: frame["id"] % 2)
    frame.to_csv(folder / "data.csv", index=False)
    frame.to_parquet(folder / "data.parquet")
    return folder


def checked(folder, text):
    """What `--check` says."""
    (folder / "plan.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
    arguments = ["run", str(folder / "plan.toml"), "--check", "--threads", "1"]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code in (0, 1)
    assert ("Error: " if result.exit_code else "The plan is sound") in result.stderr
    ours = re.sub(r"cannot be (applied|evaluated|read): .*", "", result.stderr)
    assert not re.search(FOREIGN, ours.replace(str(folder), "")), result.stderr
    assert {file.name for file in folder.iterdir()} == {"data.csv", "data.parquet", "plan.toml"}
    return result.stderr


@pytest.mark.parametrize("analysis", ANALYSES, ids=lambda own: own["function"])
def test_the_plans_are_sound_before_they_are_damaged(folder, analysis):
    plan = {"input": INPUTS[0], "prepare": PREPARATIONS[:3], "analysis": [analysis]}
    assert "The plan is sound" in checked(folder, text_of(plan))


@given(plans())
def test_plans_with_wrong_keys_types_and_values(folder, text):
    assert "It is not TOML" not in checked(folder, text)


@given(st.integers(0, 120), st.integers(0, 8), st.binary(max_size=3))
def test_plans_with_damaged_text(folder, place, length, inserted):
    text = b'seed = 1\n[input]\npath = "data.csv"\n[[analysis]]\nfunction = "person_time"\n'
    text += b'breaks = "1:3:3"\nby = ["g"]\nname = "exposure"\n'
    said = checked(folder, text[:place] + inserted + text[place + length :])
    assert "The plan is sound" in said or "plan.toml has" in said


def predicting(newdata):
    return {"analysis": [ANALYSES[5] | {"then": [{"function": "predict", "newdata": newdata}]}]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"out": "~no-such-user/a"}, "out = '~no-such-user/a' starts with ~"),
        ({"out": "\0"}, "cannot be the name of a file"),
        ({"input": {"path": "~no-such-user/a"}}, "input: path = '~no-such-user/a' starts with ~"),
        ({"input": {"path": "a" * 300}}, "cannot be the name of a file"),
        ({"input": INPUTS[0] | {"encoding": "\0"}}, "There is no encoding"),
        (predicting("~no-such-user/a"), "cox.predict: newdata = '~no-such-user/a' starts with ~"),
        (predicting("a" * 300), "cannot be the name of a file"),
        ({"prepare": [PREPARATIONS[3] | {"state": ["J", "K"]}]}, "prepare 1: state = ['J', 'K']"),
        ({"prepare": [PREPARATIONS[0] | {"condition": "x > 'a'"}]}, "cannot be applied"),
        ({"prepare": [PREPARATIONS[0] | {"condition": "x is None"}]}, "cannot be applied"),
        (
            {"analysis": [ANALYSES[3] | {"then": [{"function": "contrast", "reference": {}}]}]},
            "reference is empty",
        ),
    ],
)
def test_faults_of_plans_that_fuzzing_found(folder, change, message):
    plan = {"input": INPUTS[0], "analysis": ANALYSES[:1]} | change
    assert message in checked(folder, text_of(plan))


STAYS = {"id": [1, 2, 3, 4], "from": "H", "to": "D", "start": 0.0, "stop": [1.0, 2, 3, 4]}


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (ms.Histories, {"id": None}, "id= must name a column"),
        (ms.Histories.from_events, {"time": None}, "time= must name a column"),
        (ms.Histories.from_wide, {"events": {"D": ("stop", None)}, "initial": "H"}, "events= maps"),
        (ms.Visits, {"state": None}, "state= must name a column"),
        (ms.Visits, {"time": "stop", "state": "to", "sets": ["H"]}, "sets= maps"),
    ],
)
def test_options_of_the_wrong_kind(build, options, message):
    with pytest.raises(ValueError, match=message):
        build(pd.DataFrame(STAYS), **options)


def test_one_wild_time_does_not_merge_the_others():
    h = ms.Histories(pd.DataFrame(STAYS | {"start": [-1e300, 0, 0, 0]}))
    assert h.to_frame()["stop"].tolist() == STAYS["stop"]
