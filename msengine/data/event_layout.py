"""One row per state entered, rewritten as episodes."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.coding import Declared, factorized, sorted_codes
from msengine.data.episodes import NO_STATE
from msengine.data.faults import Faults
from msengine.data.graph import as_list, plain_label
from msengine.data.layouts import assemble, check_state, column_if_named, starting_states, times_of
from msengine.data.wording import counted, require_columns, shown
from msengine_kernels.compiling import Bools, Codes, Floats, Positions


class _Entries(NamedTuple):
    """Entries into states, sorted by subject and time."""

    subject: Codes
    state: Positions  # NO_STATE for a censoring
    time: Floats
    row: Positions  # in the table

    @property
    def first(self) -> Bools:
        return np.diff(self.subject, prepend=-1) != 0


def episodes_from_events(
    frame: pd.DataFrame,
    *,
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
    """The episodes, and notes on what they leave out. See `Histories.from_events`."""
    used: list[tuple[str, Any]] = [("id", id), ("time", time), ("state", state)]
    used += [("entry", column_if_named(entry)), ("exit", column_if_named(exit))]
    require_columns(frame, used)
    names = [name for _, name in used]
    if not len(frame):
        raise ValueError("The table has no rows.")
    faults = Faults(frame[id])
    subject, _ = sorted_codes(frame[id])
    faults.add("missing id", subject < 0, lambda _: "has no id", "Give every row an id.")
    times = faults.numbers(frame[time])
    begin = times_of(frame, "entry", entry, faults)
    end = times if exit is None else times_of(frame, "exit", exit, faults, required=False)
    faults.raise_any()

    codes, distinct = factorized(frame[state])
    seen = [plain_label(label) for label in distinct]
    blank = {"", *(str(plain_label(label)) for label in as_list(censored))}
    starting: list[Hashable] = []
    notes: list[str] = []
    if initial is not None:
        check_state("initial", initial, blank)
        known = [label for label in (*seen, *declared.named) if str(label) not in blank]
        starts_in, starting = starting_states(
            frame, initial, known=known, used=names, faults=faults, notes=notes
        )
        faults.raise_any()
        for label in starting:
            check_state("initial", label, blank)
    by_text = {str(label): label for label in [*starting, *seen]}
    texts = sorted(set(by_text) - blank)
    states = [by_text[text] for text in texts]
    code_of = {text: code for code, text in enumerate(texts)}
    recode = np.array([*(code_of.get(str(label), NO_STATE) for label in seen), NO_STATE])
    entries = _sorted_entries(subject, recode[codes], times, len(states))
    if initial is not None:
        starting_codes = np.array([code_of[str(label)] for label in starting])
        entries = _with_starts(entries, starting_codes[starts_in], begin)

    last = np.roll(entries.first, -1)
    target = np.where(last, NO_STATE, np.roll(entries.state, -1))
    if repeats_stay:
        target = np.where(target == entries.state, NO_STATE, target)
    leaves = entries.time if exit is None else end[entries.row]
    stop = np.where(last, leaves, np.roll(entries.time, -1))
    final = np.append(np.isin(texts, list(declared.ends_follow_up())), True)[entries.state]
    _check_ends(entries, stop, final, exit, faults)
    opens = _opens_an_episode(entries, target, stop, final)
    notes += _after_censoring(entries, opens, states, faults, allow_gaps=allow_gaps)
    faults.raise_any()

    rows = entries.row[opens]
    origin = pd.Categorical.from_codes(entries.state[opens], states)
    reached = pd.Categorical.from_codes(target[opens], states)
    built = [frame[id].array.take(rows), origin, reached, entries.time[opens], stop[opens]]
    return assemble(frame, rows, names, built), notes


def _sorted_entries(subject: Codes, state: Positions, time: Floats, states: int) -> _Entries:
    """At a tie, states that nobody is seen after come last, and censoring after them."""
    latest = pd.Series(time).groupby(subject).transform("max").to_numpy()
    outlived = np.bincount(state[time < latest] + 1, minlength=states + 1)[state + 1] > 0
    rows = np.lexsort((~outlived, state < 0, time, subject))
    return _Entries(subject[rows], state[rows], time[rows], rows)


def _with_starts(entries: _Entries, state: Positions, time: Floats) -> _Entries:
    """With an entry before each subject's first. `state` and `time` are by row of the table."""
    first = np.flatnonzero(entries.first)
    rows = entries.row[first]
    return _Entries(
        subject=np.insert(entries.subject, first, entries.subject[first]),
        state=np.insert(entries.state, first, state[rows]),
        time=np.insert(entries.time, first, time[rows]),
        row=np.insert(entries.row, first, rows),
    )


def _check_ends(
    entries: _Entries, stop: Floats, final: Bools, exit: str | float | None, faults: Faults
) -> None:
    """Each subject needs a state to start in and a time to end at. `final` ends follow-up."""
    first = entries.first
    last = np.roll(first, -1)
    faults.add(
        "no starting state",
        first & (last | (entries.state < 0)) & final,
        lambda _: "has none",
        "Begin with a row for the starting state, or name that state with initial=.",
        entries.row,
    )
    faults.add(
        f"missing or unreadable {exit}",
        last & ~final & np.isnan(stop),
        lambda _: f"has no {exit!r}",
        "Give a finite number, or leave the subject out.",
        entries.row,
    )
    faults.add(
        "event after exit",
        last & (stop < entries.time),
        lambda i: f"has a row at {shown(entries.time[i])} but leaves at {shown(stop[i])}",
        "Correct one of the two times.",
        entries.row,
    )


def _opens_an_episode(entries: _Entries, target: Positions, stop: Floats, final: Bools) -> Bools:
    first = entries.first
    last = np.roll(first, -1)
    lasts = stop > entries.time
    opens = (entries.state >= 0) & (~last | (~final & lasts) | first)
    # A censoring on the day of an event adds nothing.
    return opens & (first | (target >= 0) | lasts)


def _after_censoring(
    entries: _Entries, opens: Bools, states: list[Hashable], faults: Faults, *, allow_gaps: bool
) -> list[str]:
    """A state entered after censoring, with no follow-up in it, is a fault or else a note."""
    unseen = (entries.state >= 0) & ~opens & ~entries.first & (np.roll(entries.state, 1) < 0)
    if allow_gaps and unseen.any():
        return [f"Left out {counted(int(unseen.sum()), 'state')} entered after censoring."]
    faults.add(
        "state after censoring",
        unseen,
        lambda i: (
            f"is censored at {shown(entries.time[i - 1])} but enters "
            f"{shown(states[entries.state[i]])} at {shown(entries.time[i])}"
        ),
        "Remove the censoring to count the event, or pass gaps='allow' to leave it out.",
        entries.row,
    )
    return []
