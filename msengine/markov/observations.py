"""From sources of visits to checked intervals, with the denominators of selected samples."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph
from msengine.data.sample import Sample
from msengine.data.visits import Visits, numbers
from msengine.data.wording import counted, shown
from msengine.exceptions import HistoryError
from msengine.markov.chains import CONTINUED, Intervals
from msengine_kernels.compiling import Bools, Floats, Positions


@dataclass(frozen=True, eq=False)
class Observations:
    """One entry per interval, sorted by subject."""

    subject: Positions
    visit: Positions  # the row that gives the covariates
    origin: Positions
    seen: Bools
    exact: Bools
    start: Floats
    stop: Floats
    birth: Floats
    sign: Floats  # -1 for the chance of being selected, which divides the likelihood
    selected: Bools
    sampled: Bools  # (intervals, states): what this visit could have shown; none if it was given

    def intervals(self, rows: Positions, features: Floats) -> Intervals:
        names = [field.name for field in fields(Intervals)][:-1]
        return Intervals(*[getattr(self, name)[rows] for name in names] + [features])


def _timeline(source: Visits, graph: Graph) -> list[np.ndarray]:
    """Subject, time, states, exactness, row and rank of all that is known, in order."""
    seen, heads = source._masks(graph)[source._code], np.flatnonzero(source._first)
    unit = np.eye(len(graph.states), dtype=bool)
    lethal = unit[[graph.state(label) for label in source._exact]].any(axis=0)
    exact = (
        ~(seen & ~lethal).any(axis=1) & ~source._first & (source._code != np.roll(source._code, 1))
    )
    if source._initial is None:
        source._refuse(
            source._first & (seen.sum(axis=1) > 1),
            "starts in a set of states; the first must be known, or initial_state given",
        )
    elif not source._selected:
        exact |= (
            source._first & ~(seen & ~lethal).any(axis=1) & ~seen[:, graph.state(source._initial)]
        )
    rank = np.full(exact.size, 2)
    parts = [[source._subject, source._time, seen, exact, np.arange(exact.size), rank]]
    given = [] if source._initial is None else [(source._initial, np.zeros(heads.size), 0)]
    for label, times, kind in given + [(*onset, 1) for onset in source._onsets.items()]:
        own = np.flatnonzero(~np.isnan(times))
        states, kinds = np.tile(unit[graph.state(label)], (own.size, 1)), np.full(own.size, kind)
        parts.append([own, times[own], states, kinds == 1, heads[own], kinds])
    if len(parts) == 1:
        return parts[0]
    subject, time, seen, exact, visit, rank = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((graph.reaches.sum(axis=0)[seen.argmax(axis=1)], rank, time, subject))
    seen, exact, rank = seen[order], exact[order], rank[order]
    exact &= (rank == 1) | (seen != np.roll(seen, 1, axis=0)).any(axis=1)  # An onset said it first.
    return [subject[order], time[order], seen, exact, np.maximum.accumulate(visit[order]), rank]


def _check_paths(source: Visits, graph: Graph, found: Observations, before: Bools) -> None:
    direct = np.zeros(graph.reaches.shape, np.float32)
    direct[tuple(np.array(graph.transitions).T)] = 1
    possible, wrong = before.copy(), np.zeros(found.stop.size, bool)
    rows = np.flatnonzero(found.origin != CONTINUED)
    while rows.size:
        reached = possible[rows].astype(np.float32) @ graph.reaches.astype(np.float32)
        reached = np.where((found.stop > found.start)[rows, None], reached, possible[rows])
        reached = np.where(found.exact[rows, None], reached @ direct, reached) * found.seen[rows]
        wrong[rows] = ~reached.any(axis=1)
        goes_on = ~wrong[rows] & (np.append(found.origin, 0)[rows + 1] == CONTINUED)
        rows = rows[goes_on] + 1
        possible[rows] = reached[goes_on] > 0
    if not wrong.any():
        return

    def named(states: Bools) -> str:
        return " or ".join(str(graph.states[k]) for k in np.flatnonzero(states))

    ids, at = source._ids[found.subject[wrong]], np.flatnonzero(wrong)
    lines = [
        f"Subject {shown(who)} is in {named(possible[k])} at {shown(found.start[k])} and "
        f"{'enters ' * bool(found.exact[k])}{named(found.seen[k])} at {shown(found.stop[k])}, but "
        "no allowed path leads there."
        for who, k in zip(ids[:5], at, strict=False)
    ]
    advice = f"Correct {counted(at.size, 'such move')}, or add to the transitions."
    faults = {"fault": "impossible_move", "id": ids, "row": source._frame.index[found.visit[at]]}
    raise HistoryError("\n".join([*lines, advice]), pd.DataFrame(faults))


def _observe(source: Visits, graph: Graph) -> Observations:
    subject, time, seen, exact, visit, rank = _timeline(source, graph)
    later = np.flatnonzero(subject[1:] == subject[:-1]) + 1
    before, unseen = seen[later - 1], [graph.state(label) for label in source._exact]
    birth = numbers(source._frame, source._birth) if source._birth else np.zeros(source._time.size)
    heads = np.flatnonzero(source._first)
    could_show = ~np.isin(range(len(graph.states)), list(graph.absorbing & set(unseen)))
    sampled = could_show & (~exact[later] & (rank[later] == 2))[:, None]
    found = Observations(
        subject[later],
        visit[later - 1],
        np.where(before.sum(axis=1) == 1, before.argmax(axis=1), CONTINUED),
        seen[later],
        exact[later],
        time[later - 1],
        time[later],
        birth[visit[later]],
        np.ones(later.size),
        np.full(later.size, source._selected),
        sampled,
    )
    _check_paths(source, graph, found, before)
    if not source._selected:
        return found
    condition = source._condition(graph, source._masks(graph)[source._code[heads]])
    recruiting = (rank[later] == 2) & source._first[visit[later]]
    sampled[recruiting] = condition & (condition.sum(axis=1) > 1)[:, None]
    n = heads.size
    selection = Observations(
        np.arange(n),
        heads,
        np.full(n, graph.state(source._initial)),
        condition,
        np.zeros(n, bool),
        np.zeros(n),
        source._time[heads],
        birth[heads],
        np.full(n, -1.0),
        np.ones(n, bool),
        np.zeros(condition.shape, bool),
    )
    order = np.argsort(np.concatenate([selection.subject, found.subject]), kind="stable")
    return Observations(*(column[order] for column in _joined([selection, found])))


def _joined(parts: list[Observations]) -> list[np.ndarray]:
    return [
        np.concatenate([getattr(p, field.name) for p in parts]) for field in fields(Observations)
    ]


def observe(sources: list[Visits], graph: Graph) -> tuple[Observations, Sample, list[str]]:
    """The intervals; the same as a sample, to carry subjects and covariates; and notes."""
    parts = [_observe(source, graph) for source in sources]
    found = Observations(*_joined(parts))
    if not found.stop.size:
        raise ValueError(
            "No subject has two visits. For current-status data, give Visits the initial_state."
        )
    ids = sources[0]._ids.append([source._ids for source in sources[1:]])
    offsets = np.cumsum([0, *(source.n_subjects for source in sources)])
    subject = found.subject + np.repeat(offsets[:-1], [part.stop.size for part in parts])
    used, notes = np.bincount(subject, minlength=len(ids)) > 0, []
    if not used.all():
        notes = [
            f"Left out {counted((~used).sum(), 'subject')} with a single visit, first "
            f"{shown(ids[~used][0])}."
        ]
    tables = [s._covariates.take(part.visit) for s, part in zip(sources, parts, strict=True)]
    n, nowhere = subject.size, np.full(subject.size, NO_STATE, np.int32)
    subject = (np.cumsum(used) - 1).astype(np.int32)[subject]
    rows = Episodes(
        subject, nowhere + 1, nowhere, found.start, found.stop, np.ones(n), np.arange(n)
    )
    table = pd.concat(tables) if len(tables) > 1 else tables[0]
    return found, Sample.of_sound_rows(graph, rows, table, ids[used]), notes
