"""From sources of visits to checked intervals, with the denominators of selected samples."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import pandas as pd

from msengine.data.graph import Graph
from msengine.data.visit_rows import VisitRows
from msengine.data.visits import numbers
from msengine.data.wording import counted, shown
from msengine.exceptions import HistoryError
from msengine.markov.chains import CONTINUED, Intervals, known_state
from msengine_kernels.compiling import Bools, Floats, Positions

# How a state is known. At one time, they are taken in this order.
_INITIAL, _ONSET, _VISIT = range(3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations:
    """One entry per interval, sorted by subject. `Intervals` explains the fields that it shares."""

    source: Positions  # Subjects and visits are numbered within it.
    subject: Positions
    visit: Positions  # the row that gives the covariates
    origin: Positions
    seen: Bools
    exact: Bools
    start: Floats
    stop: Floats
    birth: Floats
    sign: Floats  # -1 for the chance of being selected, which divides the likelihood
    selected: Bools  # The subject is in a survey or a prevalent cohort.
    visible: Bools  # (intervals, states): what this visit could have shown; none if it was given

    @classmethod
    def joined(cls, parts: list["Observations"], order: Positions | None = None) -> "Observations":
        if len(parts) == 1 and order is None:
            return parts[0]
        columns = {}
        for field in fields(cls):
            column = np.concatenate([getattr(part, field.name) for part in parts])
            columns[field.name] = column if order is None else column[order]
        return cls(**columns)

    def intervals(self, rows: Positions, features: Floats) -> Intervals:
        return Intervals(
            origin=self.origin[rows],
            seen=self.seen.take(rows, axis=0),
            exact=self.exact[rows],
            start=self.start[rows],
            stop=self.stop[rows],
            birth=self.birth[rows],
            features=features,
        )


class _Sightings(NamedTuple):
    """Times at which something is known of a subject's state."""

    subject: Positions
    time: Floats
    seen: Bools  # (sightings, states)
    exact: Bools
    visit: Positions  # the row that gives the covariates from here on
    kind: Positions  # _INITIAL, _ONSET or _VISIT


def _at_visits(source: VisitRows, graph: Graph) -> _Sightings:
    seen = source.seen(graph)
    is_timed = np.zeros(len(graph.states), bool)
    is_timed[[graph.state(label) for label in source.exact_states]] = True
    only_timed = ~(seen & ~is_timed).any(axis=1)
    exact = only_timed & ~source.first & (source.code != np.roll(source.code, 1))
    if source.initial_state is None:
        source.refuse(
            source.first & (known_state(seen) == CONTINUED),
            "starts in a set of states; the first must be known, or initial_state given",
        )
    elif source.selection is None:
        exact |= only_timed & source.first & ~seen[:, graph.state(source.initial_state)]
    return _Sightings(
        subject=source.subject,
        time=source.time,
        seen=seen,
        exact=exact,
        visit=np.arange(exact.size),
        kind=np.full(exact.size, _VISIT),
    )


def _in_state(source: VisitRows, graph: Graph, state: int, times: Floats, kind: int) -> _Sightings:
    """From a time for each subject, which may be missing."""
    subject = np.flatnonzero(~np.isnan(times))
    seen = np.zeros((subject.size, len(graph.states)), bool)
    seen[:, state] = True
    return _Sightings(
        subject=subject,
        time=times[subject],
        seen=seen,
        exact=np.full(subject.size, kind == _ONSET),
        visit=np.flatnonzero(source.first)[subject],
        kind=np.full(subject.size, kind),
    )


def _timeline(source: VisitRows, graph: Graph) -> _Sightings:
    """All that is known of each subject, in order."""
    parts = [_at_visits(source, graph)]
    if source.initial_state is not None:
        initial = graph.state(source.initial_state)
        parts.append(_in_state(source, graph, initial, np.zeros(len(source.ids)), _INITIAL))
    for label, ages in source.onsets.items():
        parts.append(_in_state(source, graph, graph.state(label), ages, _ONSET))
    if len(parts) == 1:
        return parts[0]
    mixed = _Sightings(*map(np.concatenate, zip(*parts, strict=True)))
    lateness = graph.reaches.sum(axis=0)[mixed.seen.argmax(axis=1)]  # for onsets at one age
    order = np.lexsort((lateness, mixed.kind, mixed.time, mixed.subject))
    known = _Sightings._make(column[order] for column in mixed)
    # A visit does not time an entry that an onset has timed already.
    is_news = (known.kind == _ONSET) | (known.seen != np.roll(known.seen, 1, axis=0)).any(axis=1)
    return known._replace(exact=known.exact & is_news, visit=np.maximum.accumulate(known.visit))


def _check_paths(source: VisitRows, graph: Graph, observed: Observations, before: Bools) -> None:
    """That the graph allows each chain. `before` is what was seen at each interval's start."""
    reaches = graph.reaches.astype(np.float32)
    direct = np.zeros_like(reaches)
    direct[tuple(np.array(graph.transitions).T)] = 1
    is_continued = np.append(observed.origin == CONTINUED, False)
    possible = before.copy()
    wrong = np.zeros(observed.stop.size, bool)
    rows = np.flatnonzero(observed.origin != CONTINUED)
    while rows.size:
        takes_time = (observed.stop > observed.start)[rows, None]
        reached = np.where(takes_time, possible[rows].astype(np.float32) @ reaches, possible[rows])
        reached = np.where(observed.exact[rows, None], reached @ direct, reached)
        reached = (reached > 0) & observed.seen[rows]
        wrong[rows] = ~reached.any(axis=1)
        goes_on = ~wrong[rows] & is_continued[rows + 1]
        rows = rows[goes_on] + 1
        possible[rows] = reached[goes_on]
    if wrong.any():
        raise _impossible_moves(source, graph, observed, possible, np.flatnonzero(wrong))


def _impossible_moves(
    source: VisitRows, graph: Graph, observed: Observations, possible: Bools, wrong: Positions
) -> HistoryError:
    def named(states: Bools) -> str:
        return " or ".join(str(graph.states[state]) for state in np.flatnonzero(states))

    ids = source.ids[observed.subject[wrong]]
    lines = []
    for subject, at in zip(ids[:5], wrong[:5], strict=True):
        verb = "enters " if observed.exact[at] else ""
        lines.append(
            f"Subject {shown(subject)} is in {named(possible[at])} at {shown(observed.start[at])} "
            f"and {verb}{named(observed.seen[at])} at {shown(observed.stop[at])}, but no allowed "
            "path leads there."
        )
    lines.append(f"Correct {counted(wrong.size, 'such move')}, or add to the transitions.")
    rows = source.frame.index[observed.visit[wrong]]
    faults = pd.DataFrame({"fault": "impossible_move", "id": ids, "row": rows})
    return HistoryError("\n".join(lines), faults)


def _observe(source: VisitRows, number: int, graph: Graph) -> Observations:
    known = _timeline(source, graph)
    end = np.flatnonzero(known.subject[1:] == known.subject[:-1]) + 1
    begin = end - 1
    before = known.seen.take(begin, axis=0)
    birth = np.zeros(source.time.size)
    if source.birth_column:
        birth = numbers(source.frame, source.birth_column)
    # A death that is timed exactly is never found at a visit.
    can_be_found = np.ones(len(graph.states), bool)
    can_be_found[list(graph.absorbing & set(map(graph.state, source.exact_states)))] = False
    at_visit = known.kind[end] == _VISIT
    observed = Observations(
        source=np.full(end.size, number),
        subject=known.subject[end],
        visit=known.visit[begin],
        origin=known_state(before),
        seen=known.seen.take(end, axis=0),
        exact=known.exact[end],
        start=known.time[begin],
        stop=known.time[end],
        birth=birth[known.visit[end]],
        sign=np.ones(end.size),
        selected=np.full(end.size, source.selection is not None),
        visible=can_be_found & (at_visit & ~known.exact[end])[:, None],
    )
    _check_paths(source, graph, observed, before)
    if source.selection is None:
        return observed
    selection = _selection(source, number, graph, birth)
    recruits = at_visit & source.first[known.visit[end]]
    observed.visible[recruits] = selection.seen & (selection.seen.sum(axis=1) > 1)[:, None]
    order = np.argsort(np.concatenate([selection.subject, observed.subject]), kind="stable")
    return Observations.joined([selection, observed], order)


def _selection(source: VisitRows, number: int, graph: Graph, birth: Floats) -> Observations:
    """For each subject, the interval from birth to being eligible at the first visit."""
    eligible = source.eligible(graph)
    first = np.flatnonzero(source.first)
    return Observations(
        source=np.full(first.size, number),
        subject=np.arange(first.size),
        visit=first,
        origin=np.full(first.size, graph.state(source.initial_state)),
        seen=eligible,
        exact=np.zeros(first.size, bool),
        start=np.zeros(first.size),
        stop=source.time[first],
        birth=birth[first],
        sign=np.full(first.size, -1.0),
        selected=np.ones(first.size, bool),
        visible=np.zeros(eligible.shape, bool),
    )


def observe(sources: list[VisitRows], graph: Graph) -> Observations:
    """The intervals of one source after another."""
    parts = [_observe(source, number, graph) for number, source in enumerate(sources)]
    observed = Observations.joined(parts)
    if not observed.stop.size:
        raise ValueError(
            "No subject has two visits. For current-status data, give Visits the initial_state."
        )
    return observed
