"""Stays of zero length: each is a fault, unless an option says how to repair it."""

from dataclasses import replace

import numpy as np

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.faults import Faults
from msengine.data.graph import Graph
from msengine.data.wording import counted, shown
from msengine_kernels.compiling import Bools, Positions

ZERO_LENGTH = ("error", "merge", "earlier", "later")
EVENT_AT_ENTRY = ("error", "count", "exclude")


def _at_entry(rows: Episodes) -> Bools:
    return rows.stop == rows.start[rows.run_start(rows.first)]


def repair_entry_events(
    rows: Episodes, graph: Graph, rule: str, faults: Faults, notes: list[str]
) -> Episodes:
    """The rows without the events that happen at their subject's time of entry."""
    at_entry = _at_entry(rows) & (rows.target != NO_STATE)
    if not at_entry.any():
        return rows
    if rule == "error":
        faults.add(
            "event at entry",
            at_entry,
            lambda i: (
                f"has an event ({graph.name((rows.origin[i], rows.target[i]))}) at its entry time "
                f"{shown(rows.start[i])}"
            ),
            "Count it in the starting distribution (event_at_entry='count'), or exclude the "
            "subject (event_at_entry='exclude').",
            rows.row,
        )
        return rows[~at_entry]
    subjects = counted(np.unique(rows.subject[at_entry]).size, "subject")
    if rule == "exclude":
        notes.append(f"Excluded {subjects} with an event at the time of entry.")
        return rows[~rows.of_subjects(at_entry)]
    notes.append(f"Started {subjects} in the state reached at the time of entry.")
    # A subject with nothing more keeps an empty row, which counts in the starting distribution.
    origin = np.where(at_entry, rows.target, rows.origin)
    target = np.where(at_entry, NO_STATE, rows.target)
    return replace(rows, origin=origin, target=target)[~at_entry | ~rows.continued]


def repair_zero_length(
    rows: Episodes,
    graph: Graph,
    empty: Bools,
    *,
    rule: str,
    shift: float,
    faults: Faults,
    notes: list[str],
) -> Episodes:
    """Repair the rows marked `empty`."""
    if not empty.any():
        return rows

    def describe(i: int) -> str:
        return (
            f"enters and leaves {shown(graph.states[rows.origin[i]])} at time {shown(rows.stop[i])}"
        )

    if rule == "error":
        advice = (
            "Count the two transitions as one (zero_length='merge'), move the earlier one back "
            "('earlier'), or move the later one on ('later')."
        )
        faults.add("zero-length stay", empty, describe, advice, rows.row)
        return rows
    stays = counted(int(empty.sum()), "stay")
    loose = _at_entry(rows) & empty  # Censored on entry: there is nothing to merge or move.
    kept = ~(loose & rows.continued)
    rows = rows[kept]
    empty = (empty & ~loose)[kept]
    host = rows.run_start(~empty)  # The stay that ends where a run of empty ones sits.
    stranded = empty & (rows.stop[host] != rows.stop)
    advice = "It follows a gap, so it has no neighbour to join. Correct the times."
    faults.add("zero-length stay", stranded, describe, advice, rows.row)
    if rule == "merge":
        notes.append(f"Merged {stays} of zero length into the transition before.")
        return _merge(rows, empty, host)
    notes.append(
        f"Moved transitions {rule} by up to {shown(shift)} to open {stays} of zero length."
    )
    moved = _move(rows, empty, host, shift if rule == "later" else -shift)
    squeezed = (moved.stop <= moved.start) & (rows.stop > rows.start)
    squeezed |= ~rows.last & (moved.stop > np.roll(moved.start, -1)) & (moved.stop != rows.stop)
    faults.add(
        "no room to move a transition",
        squeezed,
        lambda i: (
            f"has only ({shown(rows.start[i])}, {shown(rows.stop[i])}] beside a zero-length stay"
        ),
        f"Give a shift= below {shown(shift)}, or use zero_length='merge'.",
        rows.row,
    )
    return moved


def check_opened(rows: Episodes, shift: float, faults: Faults) -> None:
    """A shift that is small beside the times is lost in rounding, or merged away again."""
    if not faults.faulty.any():
        faults.add(
            "shift too small",
            (rows.start == rows.stop)
            & ~(_at_entry(rows) & (rows.target == NO_STATE) & ~rows.continued),
            lambda i: f"still has a stay of zero length at time {shown(rows.stop[i])}",
            f"At times so large, shift={shown(shift)} is within rounding. Give a larger one, or "
            "use zero_length='merge'.",
            rows.row,
        )


def _merge(rows: Episodes, empty: Bools, host: Positions) -> Episodes:
    """Each run of empty rows goes, and its `host` row ends in the state that the run reaches."""
    closing = np.flatnonzero(empty & ~np.roll(empty, -1))
    target = rows.target.copy()
    reached = rows.state_after[closing]
    back_again = reached == rows.origin[host[closing]]
    recurrent = rows.target[host[closing]] == rows.origin[host[closing]]
    target[host[closing]] = np.where(back_again & ~recurrent, NO_STATE, reached)
    return replace(rows, target=target)[~empty]


def _move(rows: Episodes, empty: Bools, host: Positions, shift: float) -> Episodes:
    """Spread each run of transitions at one time evenly over the shift."""
    run = np.bincount(host[empty], minlength=len(rows))[host]
    place = np.arange(len(rows)) - host
    stop = rows.stop + shift * (place if shift > 0 else run - place) / np.maximum(run, 1)
    start = np.where(np.roll(rows.continued, 1), np.roll(stop, 1), rows.start)
    return replace(rows, start=start, stop=stop)
