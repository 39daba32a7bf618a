"""Wide rows and event rows, rewritten as episodes. Rows keep their labels for messages."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msengine.data import early_censoring as early
from msengine.data.coding import Declared, factorized, sorted_codes
from msengine.data.faults import Faults
from msengine.data.graph import as_list, plain_label
from msengine.data.wording import check_number, counted, listed, require_columns, shown
from msengine_kernels.compiling import Bools, Floats, Positions

EPISODE_COLUMNS = ("id", "from", "to", "start", "stop")
_ANSWERS = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}


def _assemble(source: pd.DataFrame, rows: Any, used: list[Any], columns: list[Any]) -> pd.DataFrame:
    covariates = source.drop(columns=[name for name in used if isinstance(name, str)])
    if clash := [name for name in EPISODE_COLUMNS if name in covariates]:
        raise ValueError(f"Rename the column {listed(clash)}: episodes use that name.")
    episodes = covariates.take(rows)
    for position, (name, values) in enumerate(zip(EPISODE_COLUMNS, columns, strict=True)):
        episodes.insert(position, name, values)
    return episodes


def _times(
    frame: pd.DataFrame, option: str, value: Any, faults: Faults, *, required: Any = True
) -> Floats:
    if isinstance(value, str):
        return faults.numbers(frame[value], required=required)
    return np.full(len(frame), check_number(option, value))


def _named(value: Any) -> str | None:
    return value if isinstance(value, str) else None


def _check_state(option: str, label: Any, blank: Collection[str] = ("",)) -> None:
    if not pd.api.types.is_hashable(label):
        raise ValueError(f"{option}={label!r} must be one state, as a number or text.")
    if pd.isna(label) is True or str(plain_label(label)).strip() in blank:
        raise ValueError(f"{option}={label!r} means no state here. Name a state.")


def _starting_states(
    frame: pd.DataFrame,
    initial: Hashable,
    known: Iterable[Any],
    used: list[Any],
    faults: Faults,
    notes: list[str],
) -> tuple[Positions, list[Hashable]]:
    """Each row's state at entry, as a position among the labels that are returned.

    A state may share its name with a covariate, so `initial` is a column only if that holds states.
    """
    states = {str(plain_label(label)) for label in known}
    if isinstance(initial, str) and initial in frame and initial not in {*states, *used}:
        codes, distinct = factorized(frame[initial], sort=True)
        labels = [plain_label(label) for label in distinct]
        if states & set(map(str, labels)):
            faults.add(
                "missing state",
                codes < 0,
                lambda _: f"has nothing in {initial!r}",
                "Give the state that the subject starts in.",
            )
            return codes, labels
        words = {label.strip().lower() for label in labels if isinstance(label, str)}
        if words - {*_ANSWERS, initial.lower()} or all(state.isdecimal() for state in states):
            notes.append(
                f"initial={initial!r} is read as one state, though a column has that name. List "
                f"all states in states=, with {initial!r} or with the column's {listed(labels, 3)}."
            )
    return np.zeros(len(frame), dtype=np.int64), [plain_label(initial)]


def event_rows(frame: pd.DataFrame, columns: list[str], faults: Faults) -> Bools:
    """Where the event happened, by its time column alone, or by the status column after it."""
    if len(columns) == 1:
        return frame[columns[0]].notna().to_numpy()
    status = columns[1]
    column = frame[status]
    if column.dtype.kind == "O":
        words = column.astype(str).str.strip().str.lower().map(_ANSWERS)
        column = column.astype(object).where(words.isna(), words)
    values = faults.numbers(column)
    faults.add(
        "unknown status",
        np.isfinite(values) & ~np.isin(values, (0, 1)),
        lambda i: f"has {status!r} = {shown(values[i])}",
        "Code it as 1 for the event and 0 for none.",
    )
    return values == 1


def episodes_from_wide(
    frame: pd.DataFrame,
    events: Mapping[Hashable, Any],
    initial: Hashable,
    id: str | None,
    entry: str | float,
    exit: str | float | None,
    declared: Declared,
    early_censoring: str,
) -> tuple[pd.DataFrame, list[str]]:
    """The episodes, and notes on what is in doubt."""
    columns = [as_list(named) for named in events.values()] if isinstance(events, Mapping) else []
    if not columns or any(len(named) not in (1, 2) or None in named for named in columns):
        raise ValueError(
            "events= maps each state to its time column, or to its time and status columns, "
            "as in {'ill': ('ill_time', 'ill'), 'dead': ('death_time', 'dead')}."
        )
    _check_state("initial", initial)
    for label in events:
        _check_state("events", label)
    used = [("events", name) for named in columns for name in named]
    used += [("id", id), ("entry", _named(entry)), ("exit", _named(exit))]
    require_columns(frame, used)
    ids = frame.index.to_series() if id is None else frame[id]
    faults = Faults(ids)
    advice = "Wide data have one row per subject."
    subject = pd.Series(factorized(ids)[0])
    again = subject.duplicated() & (subject >= 0)
    faults.add("repeated id", again, lambda _: "is listed again", advice)
    happened = np.column_stack([event_rows(frame, named, faults) for named in columns])
    times = np.column_stack(
        [faults.numbers(frame[c[0]], required=happened[:, k]) for k, c in enumerate(columns)]
    )
    begin = _times(frame, "entry", entry, faults)
    names = [name for _, name in used]
    notes: list[str] = []
    starts_in, starting = _starting_states(
        frame, initial, [*events, *declared.named], names, faults, notes
    )
    reached = [plain_label(label) for label in events]
    by_column = starting != [plain_label(initial)]
    if by_column:  # Labels match by their text.
        starting = [{str(own): own for own in reached}.get(str(s), s) for s in starting]
    leading = [label for label in starting if not (by_column and label in reached)]
    states = list(dict.fromkeys([*leading, *reached]))
    starts_in = np.array([states.index(label) for label in starting])[starts_in]
    entered = np.array([states.index(label) for label in reached])
    final = np.isin([str(label) for label in states], list(declared.ends_follow_up()))
    if by_column:  # A subject who starts ill may have a date of illness.
        happened &= (entered != starts_in[:, None]) | (times > begin[:, None])
    absorbed = (happened & final[entered]).any(axis=1)
    end = np.fmax.reduce(times, axis=1)
    if exit is not None:
        leaves = _times(frame, "exit", exit, faults, required=~absorbed)
        end = np.where(np.isnan(leaves), end, leaves)
    last_event = np.where(happened, times, -np.inf).max(axis=1)
    faults.add(
        "no end of follow-up",
        np.isnan(end) & ~faults.faulty
        if exit is not None or any(len(named) == 2 for named in columns)
        else ~absorbed,
        lambda _: "has no time of censoring",
        "Name the column that holds it with exit=.",
    )
    faults.add(
        "event after exit",
        last_event > end,
        lambda i: f"has an event at {shown(last_event[i])} but leaves at {shown(end[i])}",
        "Correct one of the two times.",
    )
    faults.raise_any()

    order = np.argsort(np.where(happened, times, np.inf), axis=1, kind="stable")
    count = happened.sum(axis=1)
    path = np.column_stack([starts_in, entered[order], starts_in])
    clock = np.column_stack([begin, np.take_along_axis(times, order, axis=1), end])
    everyone = np.arange(len(frame))
    goes_on = (count == 0) | ((end > clock[everyone, count]) & ~final[path[everyone, count]])
    path[everyone, count + 1] = -1
    clock[everyone, count + 1] = end
    rows, stay = np.nonzero(np.arange(len(columns) + 1) < (count + goes_on)[:, None])
    stays = early.Stays(
        subject=rows,
        origin=path[rows, stay],
        target=path[rows, stay + 1],
        start=clock[rows, stay],
        stop=clock[rows, stay + 1],
    )
    if early_censoring != "ignore" and (watched := ~happened & (times < end[:, None])).any():
        possible = early.possible_transitions(stays, states, declared)
        censored_at = np.where(watched, times, np.nan)
        since, event = early.unwatched_from(stays, censored_at, entered, possible)
        if (found := np.isfinite(since)).any():
            example = states[entered[event[np.argmax(found)]]]
            notes.append(early.note_on(ids, since, example, early_censoring))
            if early_censoring == "censor":
                stays = early.censored_at_first(stays, since)
    origin, target = (pd.Categorical.from_codes(c, states) for c in (stays.origin, stays.target))
    built = [ids.array.take(stays.subject), origin, target, stays.start, stays.stop]
    return _assemble(frame, stays.subject, names, built), notes


def episodes_from_events(
    frame: pd.DataFrame,
    id: str,
    time: str,
    state: str,
    initial: Hashable | None,
    entry: str | float,
    exit: str | float | None,
    censored: Any,
    repeats_stay: bool,
    declared: Declared,
    allow_gaps: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """The episodes, and notes on what they leave out."""
    used: list[tuple[str, Any]] = [("id", id), ("time", time), ("state", state)]
    used += [("entry", _named(entry)), ("exit", _named(exit))]
    require_columns(frame, used)
    if not len(frame):
        raise ValueError("The table has no rows.")
    faults = Faults(frame[id])
    subject = sorted_codes(frame[id])[0]
    faults.add("missing id", subject < 0, lambda _: "has no id", "Give every row an id.")
    at = faults.numbers(frame[time])
    begin = _times(frame, "entry", entry, faults)
    end = at if exit is None else _times(frame, "exit", exit, faults, required=False)
    faults.raise_any()

    code, found = factorized(frame[state])
    blank = {"", *(str(plain_label(label)) for label in as_list(censored))}
    names = [name for _, name in used]
    starting: list[Hashable] = []
    notes: list[str] = []
    if initial is not None:
        _check_state("initial", initial, blank)
        known = [
            label for label in (*found, *declared.named) if str(plain_label(label)) not in blank
        ]
        starts_in, starting = _starting_states(frame, initial, known, names, faults, notes)
        faults.raise_any()
        for label in starting:
            _check_state("initial", label, blank)
    by_text = {str(label): label for label in map(plain_label, [*starting, *found])}
    texts = sorted(set(by_text) - blank)
    places = [texts.index(t) if t in texts else -1 for t in map(str, map(plain_label, found))]
    code, rows = np.array([*places, -1])[code], np.arange(len(frame))
    # At a tie, states that nobody is seen after come last, and censoring after them.
    latest = pd.Series(at).groupby(subject).transform("max").to_numpy()
    outlived = np.bincount(code[at < latest] + 1, minlength=len(texts) + 1)[code + 1] > 0
    rows = np.lexsort((~outlived, code < 0, at, subject))
    subject, code, at = subject[rows], code[rows], at[rows]
    if initial is not None:
        first = np.flatnonzero(np.diff(subject, prepend=-1))
        start_code = np.array([texts.index(str(own)) for own in starting])[starts_in[rows[first]]]
        code, at = np.insert(code, first, start_code), np.insert(at, first, begin[rows[first]])
        subject = np.insert(subject, first, subject[first])
        rows = np.insert(rows, first, rows[first])
    first = np.diff(subject, prepend=-1) != 0
    last = np.roll(first, -1)
    target = np.where(last, -1, np.roll(code, -1))
    stop = np.where(last, end[rows] if exit is not None else at, np.roll(at, -1))
    if repeats_stay:
        target = np.where(target == code, -1, target)
    final = np.append(np.isin(texts, list(declared.ends_follow_up())), True)[code]
    advice = "Begin with a row for the starting state, or name that state with initial=."
    faults.add(
        "no starting state", first & (last | (code < 0)) & final, lambda _: "has none", advice, rows
    )
    faults.add(
        f"missing or unreadable {exit}",
        last & ~final & np.isnan(stop),
        lambda _: f"has no {exit!r}",
        "Give a finite number, or leave the subject out.",
        rows,
    )
    faults.add(
        "event after exit",
        last & (stop < at),
        lambda i: f"has a row at {shown(at[i])} but leaves at {shown(stop[i])}",
        "Correct one of the two times.",
        rows,
    )
    opens = (code >= 0) & (~last | (~final & (stop > at)) | first)
    opens &= first | (target >= 0) | (stop > at)  # A censoring on the day of an event adds nothing.
    unseen = (code >= 0) & ~opens & ~first & (np.roll(code, 1) < 0)
    faults.add(
        "state after censoring",
        unseen & (not allow_gaps),
        lambda i: (
            f"is censored at {shown(at[i - 1])} but enters {shown(by_text[texts[code[i]]])} at "
            f"{shown(at[i])}"
        ),
        "Remove the censoring to count the event, or pass gaps='allow' to leave it out.",
        rows,
    )
    faults.raise_any()
    if unseen.any():
        notes.append(f"Left out {counted(int(unseen.sum()), 'state')} entered after censoring.")
    states = [by_text[text] for text in texts]
    origin, reached = (pd.Categorical.from_codes(c[opens], states) for c in (code, target))
    built = [frame[id].array.take(rows[opens]), origin, reached, at[opens], stop[opens]]
    episodes = _assemble(frame, rows[opens], names, built)
    return episodes, notes
