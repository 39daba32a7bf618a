"""From a table of episodes to a checked sample: the order of the checks and repairs."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from msengine.data import checks, repairs
from msengine.data.clock import Clock, merge_times
from msengine.data.coding import (
    Declared,
    build_graph,
    code_states,
    observed_pairs,
    order_states,
    sorted_codes,
)
from msengine.data.endings import starting_there_notes, until_states
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.faults import Faults
from msengine.data.graph import Graph
from msengine.data.sample import Sample, numbered
from msengine.data.sampling_design import SamplingDesign
from msengine.data.wording import (
    check_choice,
    check_number,
    counted,
    require_columns,
    require_names,
    shown,
)
from msengine_kernels.compiling import Bools, Codes


class EpisodeColumns(NamedTuple):
    """The names that a table gives to the five columns of an episode."""

    id: str
    from_state: str
    to_state: str
    start: str
    stop: str


@dataclass(frozen=True, kw_only=True)
class EpisodeRules(SamplingDesign):
    """The options of `Histories` that say how rows are read and repaired. It describes them."""

    censored: Hashable | Iterable[Hashable] | None
    zero_length: str
    shift: float
    event_at_entry: str
    gaps: str
    time_tolerance: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("zero_length", self.zero_length, repairs.ZERO_LENGTH)
        check_choice("event_at_entry", self.event_at_entry, repairs.EVENT_AT_ENTRY)
        check_choice("gaps", self.gaps, ("error", "allow"))
        check_number("shift", self.shift, positive=True)
        if not 0 <= check_number("time_tolerance", self.time_tolerance) < 1e-3:
            raise ValueError(f"time_tolerance must lie in [0, 0.001), not {self.time_tolerance!r}.")


class _CodedTable(NamedTuple):
    """A table's rows as numbers, in its own order, with the labels that they stand for."""

    rows: Episodes
    ids: pd.Index
    states: list[Hashable]
    clusters: Codes | None


def checked_sample(
    frame: pd.DataFrame, columns: EpisodeColumns, declared: Declared, rules: EpisodeRules
) -> tuple[Sample, list[str]]:
    """The sample, and notes on what was merged, repaired or excluded.

    One HistoryError reports all the faults. A subject whose cells cannot be read, or whose times
    run backwards, is spared the later checks.
    """
    _check_table(frame, columns, rules)
    faults = Faults(frame[columns.id])
    rows, ids, states, clusters = _coded(frame, columns, declared, rules, faults)
    rows = checks.without_faulty_subjects(rows, faults)
    clock, notes = merge_times(rows.start, rows.stop, rules.time_tolerance)
    rows = _in_order(rows, faults)
    graph = build_graph(states, rows, declared)
    named = {graph.state(label) for label in declared.absorbing}
    ending = named if _followed_in(rows, named).any() else set()
    unended = replace(graph, absorbing=graph.absorbing - ending)
    checks.check_sequence(rows, unended, faults, allow_gaps=rules.gaps == "allow")
    if ending:
        rows, graph = _ended(rows, graph, ending, declared, ids=ids, notes=notes)
        clock, _ = merge_times(rows.start, rows.stop, rules.time_tolerance)
    rules.check_fixed(rows, clusters, faults)
    if (rows.start == rows.stop).any():
        rows, clock = _repaired(rows, graph, clock, rules, final=named, faults=faults, notes=notes)
        if not declared.transitions:  # A repair can remove a transition, or make a new one.
            graph = replace(graph, transitions=tuple(observed_pairs(rows, len(states))))
    checks.check_transitions(rows, graph, faults, declared=bool(declared.transitions))
    faults.raise_any()

    graph, rows = order_states(graph, rows, declared)
    rows, ids, units = numbered(
        rows, ids, clusters, weighted=rules.weights is not None, frequencies=rules.frequencies
    )
    sample = Sample(
        graph=graph,
        episodes=rows,
        covariates=frame.drop(columns=list(columns)).copy(),
        ids=ids,
        units=units,
        weight_column=rules.weights,
        cluster_column=rules.cluster,
        clusters=clusters,
        checked_clock=clock,
    )
    return sample, notes


def _check_table(frame: pd.DataFrame, columns: EpisodeColumns, rules: EpisodeRules) -> None:
    """What is wrong with the table as a whole, and not with any row."""
    named = columns._asdict()
    require_names(**named)
    require_columns(frame, [*named.items(), *rules.named_columns])
    if frame.empty:
        raise ValueError("The table has no rows.")
    if rules.censored is None and checks.is_msdata(
        frame, columns.from_state, columns.to_state, columns.start
    ):
        raise ValueError(
            "This is mstate's msdata: it has a row for each possible transition, and 'status' "
            "says which of them happened. Use ms.read(table, layout='msdata')."
        )


def _coded(
    frame: pd.DataFrame,
    columns: EpisodeColumns,
    declared: Declared,
    rules: EpisodeRules,
    faults: Faults,
) -> _CodedTable:
    subject, ids = sorted_codes(frame[columns.id])
    faults.add("missing id", subject < 0, lambda _: "has no id", "Give every row an id.")
    states, origin, target = code_states(
        frame[columns.from_state], frame[columns.to_state], declared, rules.censored, faults
    )
    rows = Episodes(
        subject=subject,
        origin=origin,
        target=target,
        start=faults.numbers(frame[columns.start]),
        stop=faults.numbers(frame[columns.stop]),
        weight=rules.weights_in(frame, faults),
        row=np.arange(len(frame)),
    )
    return _CodedTable(rows, ids, states, rules.clusters_in(frame, faults))


def _in_order(rows: Episodes, faults: Faults) -> Episodes:
    """Sorted by subject and time, without the subjects who have a row that runs backwards."""
    faults.add(
        "stop before start",
        rows.stop < rows.start,
        lambda i: f"starts at {shown(rows.start[i])} and stops at {shown(rows.stop[i])}",
        "Correct the times.",
        rows.row,
    )
    return checks.sort_rows(checks.without_faulty_subjects(rows, faults))


def _followed_in(rows: Episodes, states: set[int]) -> Bools:
    """The rows that begin in one of these states, or just after an entry to one."""
    codes = list(states)
    only_seen = rows.first & rows.last & (rows.start == rows.stop) & (rows.target == NO_STATE)
    entered = ~rows.first & np.roll(np.isin(rows.target, codes), 1)
    return entered | (np.isin(rows.origin, codes) & ~only_seen)


def _ended(
    rows: Episodes,
    graph: Graph,
    final: set[int],
    declared: Declared,
    *,
    ids: pd.Index,
    notes: list[str],
) -> tuple[Episodes, Graph]:
    """The rows until the states that are declared absorbing, and their graph."""
    kept = until_states(rows, final)
    ends = kept[kept.last & np.isin(kept.subject, rows.subject[_followed_in(rows, final)])]
    moves = np.bincount(rows.subject, rows.target != NO_STATE)
    moves -= np.bincount(kept.subject, kept.target != NO_STATE)
    for state in sorted(final):
        if (subjects := ends.subject[ends.target == state]).size:
            notes.append(
                f"Ended follow-up at the absorbing state {shown(graph.states[state])} for "
                f"{counted(subjects.size, 'subject')} (first: subject {shown(ids[subjects[0]])}), "
                f"which leaves out {counted(int(moves[subjects].sum()), 'later transition')}."
            )
    if (unseen := ends.subject[~np.isin(ends.state_after, list(final))]).size:
        notes.append(
            f"Ended follow-up before an absorbing state that is entered in a gap, for "
            f"{counted(unseen.size, 'subject')} (first: subject {shown(ids[unseen[0]])})."
        )
    notes += starting_there_notes(kept, graph, final)
    graph = build_graph(list(graph.states), kept, declared)
    # The declaration adds to the states in which nobody was followed in any case, such as death.
    unfollowed = set(range(len(graph.states))) - set(np.unique(kept.origin).tolist())
    unfollowed -= {origin for origin, _ in graph.transitions}
    return kept, replace(graph, absorbing=graph.absorbing | unfollowed)


def _repaired(
    rows: Episodes,
    graph: Graph,
    clock: Clock,
    rules: EpisodeRules,
    *,
    final: set[int],
    faults: Faults,
    notes: list[str],
) -> tuple[Episodes, Clock]:
    """The rows with their stays of zero length repaired, and the clock of their new times.

    Those who start in a `final` state have no follow-up, and need no repair.
    """
    idle = (rows.start == rows.stop) & (rows.target == NO_STATE)
    eventless = rows.row[idle & ~np.isin(rows.origin, list(final))]
    rows = repairs.repair_entry_events(rows, graph, rules.event_at_entry, faults, notes)
    # A row that has only just lost its event to the starting distribution stays as it is.
    empty = (rows.start == rows.stop) & ((rows.target != NO_STATE) | np.isin(rows.row, eventless))
    rows = repairs.repair_zero_length(
        rows, graph, empty, rule=rules.zero_length, shift=rules.shift, faults=faults, notes=notes
    )
    if len(rows):
        clock, _ = merge_times(rows.start, rows.stop, rules.time_tolerance)
        repairs.check_opened(rows, rules.shift, faults)
    return rows, clock
