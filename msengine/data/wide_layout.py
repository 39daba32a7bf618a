"""One row per subject, with a time for each event, rewritten as episodes."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data import early_censoring as early
from msengine.data.causes import cause_rows
from msengine.data.coding import Declared, factorized
from msengine.data.episodes import NO_STATE
from msengine.data.faults import Faults
from msengine.data.graph import as_list, plain_label
from msengine.data.layouts import (
    assemble,
    check_state,
    column_if_named,
    event_rows,
    starting_states,
    times_of,
)
from msengine.data.wording import require_columns, shown
from msengine_kernels.compiling import Bools, Floats, Positions

# A time; a time and a status; or a time, a column of causes, and the codes of this one.
EventColumns = str | tuple[str, str] | tuple[str, str, Hashable | Sequence[Hashable]]


class _WideEvents(NamedTuple):
    """Each subject's events, with states as positions among the labels."""

    happened: Bools  # (subjects, events)
    times: Floats  # (subjects, events): of the event, or of its censoring
    entered: Positions  # (events,): the state that each leads to
    final: Bools  # (states,): reaching it ends follow-up
    ending: Bools  # (states,): final by `absorbing=`, so that later events are no fault

    def first_entry(self, states: Bools) -> Floats:
        """When each subject first enters one of these states, or infinity."""
        return np.where(self.happened & states[self.entered], self.times, np.inf).min(axis=1)

    @property
    def last_event(self) -> Floats:
        return np.where(self.happened, self.times, -np.inf).max(axis=1)


def episodes_from_wide(
    frame: pd.DataFrame,
    *,
    events: Mapping[Hashable, Any],
    initial: Hashable,
    id: str | None,
    entry: str | float,
    exit: str | float | None,
    declared: Declared,
    early_censoring: str,
    censored: Any,
) -> tuple[pd.DataFrame, list[str]]:
    """The episodes, and notes on what is in doubt. `Histories.from_wide` describes the options."""
    columns = _event_columns(events)
    check_state("initial", initial)
    for label in events:
        check_state("events", label)
    used = [("events", name) for named in columns for name in named[:2]]
    used += [("id", id), ("entry", column_if_named(entry)), ("exit", column_if_named(exit))]
    require_columns(frame, used)
    names = [name for _, name in used]
    ids = frame.index.to_series() if id is None else frame[id]
    faults = Faults(ids)
    _check_one_row_each(ids, faults)
    caused = cause_rows(frame, columns, censored, faults)
    happened = np.column_stack(
        [
            caused[k] if k in caused else event_rows(frame, named, faults, wide=True)
            for k, named in enumerate(columns)
        ]
    )
    times = np.column_stack(
        [
            faults.numbers(frame[named[0]], required=happened[:, k])
            for k, named in enumerate(columns)
        ]
    )
    begin = times_of(frame, "entry", entry, faults)

    notes: list[str] = []
    starts_in, starting = starting_states(
        frame, initial, known=[*events, *declared.named], used=names, faults=faults, notes=notes
    )
    by_column = starting != [plain_label(initial)]
    states, starting_codes, entered = _number_states(starting, events, by_column=by_column)
    starts_in = starting_codes[starts_in]
    if by_column:  # A subject who starts ill may have a date of illness.
        happened &= (entered != starts_in[:, None]) | (times > begin[:, None])
    wide = _with_final_states(happened, times, entered, states, declared)
    has_status = any(len(named) > 1 for named in columns)
    end = _end_of_follow_up(frame, wide, exit, faults, has_status=has_status)
    faults.raise_any()

    stays = _stays(wide, starts_in, begin, end)
    _check_absorption(wide, stays, states, faults)
    censored_early = ~happened & (times < end[:, None])
    if early_censoring != "ignore" and censored_early.any():
        possible = early.possible_transitions(stays, states, declared)
        possible[wide.ending] = False
        censored_at = np.where(censored_early, times, np.nan)
        since, event = early.unwatched_from(stays, censored_at, entered, possible)
        unwatched = np.isfinite(since)
        if unwatched.any():
            example = states[entered[event[np.argmax(unwatched)]]]
            notes.append(early.note_on(ids, since, example, early_censoring))
            if early_censoring == "censor":
                stays = early.censored_at_first(stays, since)
    origin = pd.Categorical.from_codes(stays.origin, states)
    target = pd.Categorical.from_codes(stays.target, states)
    built = [ids.array.take(stays.subject), origin, target, stays.start, stays.stop]
    return assemble(frame, stays.subject, names, built), notes


def _event_columns(events: Mapping[Hashable, Any]) -> list[list[Any]]:
    """For each event its time column, then its status column and its codes, if it has any."""
    columns = [as_list(named) for named in events.values()] if isinstance(events, Mapping) else []
    if not columns or any(not named or None in named or [] in named for named in columns):
        raise ValueError(
            "events= maps each state to its time column, or to its time and status columns, "
            "as in {'ill': ('ill_time', 'ill'), 'dead': ('death_time', 'dead')}. With a column "
            "of causes, add each state's code, as in ('time', 'cause', 2)."
        )
    return columns


def _with_final_states(
    happened: Bools, times: Floats, entered: Positions, states: list[Hashable], declared: Declared
) -> _WideEvents:
    """The last state is final by default, also where `absorbing=` only ends follow-up sooner."""
    texts = [str(label) for label in states]
    final = np.isin(texts, list(declared.ends_follow_up()))
    ending = np.isin(texts, list(map(str, declared.absorbing)))
    wide = _WideEvents(happened, times, entered, final, ending)
    if declared.transitions:
        return wide
    last = np.arange(len(states)) == entered[-1]

    def is_left(some: Bools) -> bool:
        return bool((wide.first_entry(some) < wide.last_event).any())

    if not declared.absorbing or (is_left(ending) and not is_left(last)):
        return wide._replace(final=final | last)
    return wide


def _check_absorption(
    wide: _WideEvents, stays: early.WideStays, states: list[Hashable], faults: Faults
) -> None:
    """Only a state that the user calls absorbing may cut a history short."""
    goes_on = (stays.stop > stays.start) | (stays.target != NO_STATE)
    faults.add(
        "row after absorption",
        (wide.final & ~wide.ending)[stays.origin]
        & goes_on
        & (stays.start < wide.first_entry(wide.ending)[stays.subject]),
        lambda i: (
            f"is followed on ({shown(stays.start[i])}, {shown(stays.stop[i])}] after reaching "
            f"{shown(states[stays.origin[i]])}"
        ),
        "Correct the times, name the state in absorbing= to end follow-up there, or declare "
        "transitions= if it can be left.",
        stays.subject,
    )
    faults.raise_any()


def _check_one_row_each(ids: pd.Series, faults: Faults) -> None:
    subject = pd.Series(factorized(ids)[0])
    again = subject.duplicated() & (subject >= 0)
    advice = "Wide data have one row per subject."
    faults.add("repeated id", again, lambda _: "is listed again", advice)


def _number_states(
    starting: list[Hashable], events: Collection[Hashable], *, by_column: bool
) -> tuple[list[Hashable], Positions, Positions]:
    """All the labels, and the positions among them of the starting states and of the events."""
    reached = [plain_label(label) for label in events]
    leading = starting
    if by_column:  # Labels match by their text, and a state that is also reached keeps its place.
        by_text = {str(label): label for label in reached}
        starting = [by_text.get(str(label), label) for label in starting]
        leading = [label for label in starting if label not in reached]
    states = list(dict.fromkeys([*leading, *reached]))
    starting_codes = np.array([states.index(label) for label in starting])
    return states, starting_codes, np.array([states.index(label) for label in reached])


def _end_of_follow_up(
    frame: pd.DataFrame,
    wide: _WideEvents,
    exit: str | float | None,
    faults: Faults,
    *,
    has_status: bool,
) -> Floats:
    """Each subject's exit, or else the latest time in its row."""
    absorbed = (wide.happened & wide.final[wide.entered]).any(axis=1)
    end = np.fmax.reduce(wide.times, axis=1)
    if exit is not None:
        leaves = times_of(frame, "exit", exit, faults, required=~absorbed)
        end = np.where(np.isnan(leaves), end, leaves)
    records_censoring = exit is not None or has_status
    faults.add(
        "no end of follow-up",
        np.isnan(end) & ~faults.faulty if records_censoring else ~absorbed,
        lambda _: "has no time of censoring",
        "Name the column that holds it with exit=.",
    )
    last_event = np.minimum(wide.last_event, wide.first_entry(wide.ending))
    faults.add(
        "event after exit",
        last_event > end,
        lambda i: f"has an event at {shown(last_event[i])} but leaves at {shown(end[i])}",
        "Correct one of the two times.",
    )
    return end


def _stays(wide: _WideEvents, starts_in: Positions, begin: Floats, end: Floats) -> early.WideStays:
    """A stay before each event, and one after the last if follow-up goes on."""
    order = np.argsort(np.where(wide.happened, wide.times, np.inf), axis=1, kind="stable")
    events = wide.happened.sum(axis=1)
    # Both (subjects, 2 + events): the states in turn, and when each is entered.
    path = np.column_stack([starts_in, wide.entered[order], starts_in])
    clock = np.column_stack([begin, np.take_along_axis(wide.times, order, axis=1), end])
    everyone = np.arange(events.size)
    followed_on = (end > clock[everyone, events]) & ~wide.final[path[everyone, events]]
    stays = np.where(followed_on | (events == 0), events + 1, events)
    path[everyone, events + 1] = NO_STATE
    clock[everyone, events + 1] = end
    subject, stay = np.nonzero(np.arange(wide.entered.size + 1) < stays[:, None])
    return early.WideStays(
        subject=subject,
        origin=path[subject, stay],
        target=path[subject, stay + 1],
        start=clock[subject, stay],
        stop=clock[subject, stay + 1],
    )
