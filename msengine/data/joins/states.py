"""Records that move subjects to another state."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from msengine.data.coding import observed_pairs, refuse_near_twins
from msengine.data.endings import starting_there_notes
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph, Pair, as_list, as_transitions, check_state_count, plain_label
from msengine.data.joins.columns import cut_at, with_pieces
from msengine.data.joins.ordering import by_subject_and_time
from msengine.data.joins.records import Records, RecordTable, Source
from msengine.data.joins.running_scales import state_that_starts
from msengine.data.joins.steps import LevelSteps
from msengine.data.layouts import check_state
from msengine.data.sample import Sample
from msengine.data.wording import counted, listed, shown
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.joins.moves import OVERTAKEN, REFUSED, StateRecords, StateRows, follow_moves


def with_moves(sample: Sample, sources: list[Source], table: RecordTable) -> Sample:
    """Each source's records move their subjects to the state that it is named after."""
    options = table.options
    old = sample.graph
    ends = as_transitions(options.transitions)
    wider = _with_states(sample, [s.name for s in sources], as_list(options.absorbing))
    graph = wider.graph
    new = [code for code, label in enumerate(graph.states) if label not in old.states]
    declared = graph.pairs(ends) if ends else []
    absorbing = np.isin(np.arange(len(graph.states)), list(graph.absorbing))
    allowed = _allowed(graph, declared, new, absorbing)

    moves, table_rows = _moves(graph, sources)
    rows = wider.episodes
    pieces, whole = _followed(rows, moves, allowed, absorbing, options.same_time == "first")
    _report_refusals(moves, table_rows, graph, table)
    _note_overtaken(int((moves.fate == OVERTAKEN).sum()), table)
    _note_endings(rows, pieces, whole, graph, table)
    return _on_graph(wider, pieces, whole, declared, new, table)


def with_counting_states(sample: Sample, sources: list[Source], table: RecordTable) -> Sample:
    """The first of the states in `counting` is divided by the number of conditions or records."""
    labels = as_list(table.options.counting)
    texts = {str(plain_label(label)) for label in labels[1:]}
    if not texts or len(texts) < len(labels) - 1 or texts & set(map(str, sample.states)):
        raise ValueError(
            "counting= lists the state of those without a record, and then a new state for each "
            f"number, as in {[sample.states[0], 'one', 'two or more']}."
        )
    if sample.graph.state(labels[0]) in sample.graph.absorbing:
        raise ValueError(f"Nothing can be counted in {shown(labels[0])}, which is absorbing.")
    wider = _with_states(sample, labels[1:], [], after=labels[0])
    by_count = np.array([wider.graph.state(label) for label in labels], dtype=np.int32)
    counts = _counts(sources, len(labels) - 1, distinct=table.options.label is not None)
    rows = wider.episodes
    pieces, whole = cut_at(rows, [counts])
    at_start, at_stop = (
        np.maximum(counts.at(pieces.subject, time), 0) for time in (pieces.start, pieces.stop)
    )
    origin = np.where(pieces.origin == by_count[0], by_count[at_start], pieces.origin)
    reached = np.where(pieces.state_after == by_count[0], by_count[at_stop], pieces.state_after)
    target = np.where((reached != origin) | (pieces.target != NO_STATE), reached, NO_STATE)
    ended = np.isin(target, list(wider.graph.absorbing)) & (pieces.origin == by_count[0])
    _note_overtaken(int((at_stop - at_start)[ended].sum()), table)
    pieces = replace(pieces, origin=origin, target=target)
    return _on_graph(wider, pieces, whole, [], by_count[1:].tolist(), table)


def _followed(
    rows: Episodes, moves: StateRecords, allowed: Bools, absorbing: Bools, records_first: bool
) -> tuple[Episodes, Positions]:
    """The new rows, and the old one that each is part of."""
    spells: dict[str, Any] = {
        name: np.ascontiguousarray(getattr(rows, name)) for name in StateRows._fields[1:]
    }
    room = len(rows) + moves.time.size
    whole = np.empty(room, dtype=np.int64)
    new: dict[str, Any] = {name: np.empty(room, part.dtype) for name, part in spells.items()}
    own = StateRows(rows.subject.astype(np.int64), **spells)
    count = follow_moves(own, moves, allowed, absorbing, records_first, StateRows(whole, **new))
    new = {name: part[:count].copy() for name, part in new.items()}
    return replace(rows[whole[:count]], **new), whole[:count]


def _together(parts: list[Records]) -> tuple[Positions, Codes, Floats]:
    subject = np.concatenate([part.subject for part in parts])
    return by_subject_and_time(subject, np.concatenate([part.time for part in parts]))


def _counts(sources: list[Source], most: int, *, distinct: bool) -> LevelSteps:
    """The level is the number so far: of sources with a record, or of times with one."""
    parts = [source.records for source in sources]
    parts = [part[part.first_of_subject if distinct else part.last_of_ties] for part in parts]
    _, subject, time = _together(parts)
    number = np.arange(1, subject.size + 1) - np.searchsorted(subject, subject)
    counts = number <= most
    return LevelSteps(subject[counts], time[counts], number[counts], levels=None)


def _with_states(
    sample: Sample, labels: Iterable[Hashable], final: list[Hashable], after: Hashable | None = None
) -> Sample:
    """On a graph that has these states too: transient ones after the others, absorbing last."""
    old = sample.graph
    by_text = {str(label): label for label in old.states}
    for label in labels:
        check_state("name", label)
        by_text.setdefault(str(plain_label(label)), plain_label(label))
    check_state_count(len(by_text))
    everything = Graph(tuple(by_text.values()), (), frozenset())
    absorbing = {everything.states[everything.state(label)] for label in final}
    if followed := [old.states[code] for code in old.transient if old.states[code] in absorbing]:
        raise ValueError(
            f"absorbing= is for new states. To end follow-up at {listed(followed)}, use end_at()."
        )
    new = everything.states[len(old.states) :]
    for label in new:
        for other in old.states:
            refuse_near_twins([other, label])
    place = 1 + (max(old.transient, default=-1) if after is None else old.state(after))
    states = (
        *old.states[:place],
        *(label for label in new if label not in absorbing),
        *old.states[place:],
        *(label for label in new if label in absorbing),
    )
    code = [states.index(label) for label in old.states]
    graph = Graph(
        states,
        tuple((code[a], code[b]) for a, b in old.transitions),
        frozenset([*(code[state] for state in old.absorbing), *map(states.index, absorbing)]),
    )
    recode = np.array([*code, NO_STATE], dtype=np.int32)
    rows = sample.episodes
    rows = replace(rows, origin=recode[rows.origin], target=recode[rows.target])
    return sample.changed(graph=graph, episodes=rows)


def _allowed(graph: Graph, declared: list[Pair], new: list[int], absorbing: Bools) -> Bools:
    """The graph's transitions and the declared ones, or else all that involve a new state."""
    allowed = np.zeros((absorbing.size, absorbing.size), dtype=bool)
    if not declared:
        allowed[new] = allowed[:, new] = True
        np.fill_diagonal(allowed, False)
    for pair in (*graph.transitions, *declared):
        if absorbing[pair[0]]:
            raise ValueError(f"{graph.name(pair)} leaves a state that is absorbing.")
        allowed[pair] = True
    allowed[absorbing] = False
    return allowed


def _moves(graph: Graph, sources: list[Source]) -> tuple[StateRecords, Positions]:
    """All records, and their rows in the table. At one time, absorbing states come last."""
    sources = sorted(sources, key=lambda source: graph.state(source.name) in graph.absorbing)
    parts = [source.records for source in sources]
    codes = np.array([graph.state(source.name) for source in sources], dtype=np.int32)
    state = np.repeat(codes, [len(part) for part in parts])
    order, subject, time = _together(parts)
    fate, met_in = np.zeros((2, order.size), dtype=np.int32)
    moves = StateRecords(subject, time, state[order], fate, met_in)
    return moves, np.concatenate([part.row for part in parts])[order]


def _report_refusals(
    moves: StateRecords, table_rows: Positions, graph: Graph, table: RecordTable
) -> None:
    refused = moves.fate == REFUSED
    if not refused.any():
        return
    width = len(graph.states)
    codes = np.unique(moves.met_in[refused] * width + moves.state[refused])
    names = [graph.name(divmod(code, width)) for code in codes.tolist()]
    if table.options.not_allowed == "ignore":
        table.notes.append(
            f"Left out {counted(int(refused.sum()), 'record')} of moves that are not allowed: "
            f"{listed(names)}."
        )
        return
    table.faults.add(
        "move that is not allowed",
        refused,
        lambda i: (
            f"is in {shown(graph.states[moves.met_in[i]])} at time {shown(moves.time[i])}, and "
            f"has a record of {shown(graph.states[moves.state[i]])}"
        ),
        f"Add {listed(names)} to transitions=, or leave such records out with "
        "not_allowed='ignore'.",
        table_rows,
    )
    table.faults.raise_any()


def _note_overtaken(count: int, table: RecordTable) -> None:
    if count:
        table.notes.append(
            f"For {counted(count, 'record')}, follow-up ends in another state at that very time, "
            "and only that transition is counted."
        )


def _note_endings(
    rows: Episodes, pieces: Episodes, whole: Positions, graph: Graph, table: RecordTable
) -> None:
    """On subjects who reach an absorbing state while they are not being followed."""
    final = list(graph.absorbing)
    were_followed = ~np.isin(rows.origin[whole], final)
    table.notes += starting_there_notes(pieces[were_followed], graph, graph.absorbing)
    cut_short = pieces.last & ~rows.last[whole] & ~np.isin(pieces.state_after, final)
    if cut_short.any():
        table.notes.append(
            f"Censored {counted(int(cut_short.sum()), 'subject')} at the start of a gap in which "
            "they reach an absorbing state."
        )


def _on_graph(
    sample: Sample,
    pieces: Episodes,
    whole: Positions,
    declared: list[Pair],
    new: Collection[int],
    table: RecordTable,
) -> Sample:
    """The sample in these pieces, on a graph with the transitions that they make."""
    graph = sample.graph
    _check_scales(sample, pieces)
    known = [*graph.transitions, *declared]
    made = [pair for pair in observed_pairs(pieces, len(graph.states)) if pair not in known]
    if unasked := [pair for pair in made if declared or not set(pair) & set(new)]:
        table.notes.append(
            f"The graph gains {listed(map(graph.name, unasked))}, from the histories' own "
            "transitions or from moves at one time that count as one."
        )
    pairs = list(dict.fromkeys([*known, *made]))
    if list(graph.transitions) == sorted(graph.transitions):  # Otherwise the order is the user's.
        pairs.sort()
    sample = sample.changed(graph=replace(graph, transitions=tuple(pairs)))
    return with_pieces(sample, pieces, whole)


def _check_scales(sample: Sample, pieces: Episodes) -> None:
    """A scale that counts from entry to a state must go on doing so."""
    last_stop = pieces.stop[pieces.last]
    for name, since in sample.scales.items():
        state = NO_STATE if since is None else state_that_starts(sample.graph, since)
        entered = np.tile(last_stop, (2, 1))
        for times, rows in zip(entered, (sample.episodes, pieces), strict=True):
            there = rows.origin == state
            np.minimum.at(times, rows.subject[there], rows.start[there])
        if (entered[0] != entered[1]).any():
            raise ValueError(
                f"The records change when {shown(since)} is entered, which the scale {name!r} "
                "counts from. Join them before you add the scale."
            )
