"""Stays of zero length: each is a fault, unless an option says how to repair it."""

from dataclasses import replace

import numpy as np

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.faults import Faults
from msengine.data.graph import Graph
from msengine.data.wording import counted, shown
from msengine_kernels.compiling import Bools

ZERO_LENGTH = ("error", "merge", "earlier", "later")
EVENT_AT_ENTRY = ("error", "count", "exclude")


def _at_entry(e: Episodes) -> Bools:
    return e.stop == e.start[e.run_start(e.first)]


def repair_entry_events(
    e: Episodes, graph: Graph, rule: str, faults: Faults, notes: list[str]
) -> Episodes:
    found = _at_entry(e) & (e.target != NO_STATE)
    if not found.any():
        return e
    if rule == "error":
        faults.add(
            "event at entry",
            found,
            lambda i: (
                f"has an event ({graph.name((e.origin[i], e.target[i]))}) at its entry time "
                f"{shown(e.start[i])}"
            ),
            "Count it in the starting distribution (event_at_entry='count'), or exclude the "
            "subject (event_at_entry='exclude').",
            e.row,
        )
        return e[~found]
    subjects = counted(np.unique(e.subject[found]).size, "subject")
    if rule == "exclude":
        notes.append(f"Excluded {subjects} with an event at the time of entry.")
        return e[~e.of_subjects(found)]
    notes.append(f"Started {subjects} in the state reached at the time of entry.")
    # A subject with nothing more keeps an empty row, which counts in the starting distribution.
    origin, target = np.where(found, e.target, e.origin), np.where(found, NO_STATE, e.target)
    return replace(e, origin=origin, target=target)[~found | ~e.continued]


def repair_zero_length(
    e: Episodes,
    graph: Graph,
    rule: str,
    shift: float,
    empty: Bools,
    faults: Faults,
    notes: list[str],
) -> Episodes:
    """Repair the rows marked `empty`."""
    if not empty.any():
        return e

    def describe(i: int) -> str:
        return f"enters and leaves {shown(graph.states[e.origin[i]])} at time {shown(e.stop[i])}"

    if rule == "error":
        advice = (
            "Count the two transitions as one (zero_length='merge'), move the earlier one back "
            "('earlier'), or move the later one on ('later')."
        )
        faults.add("zero-length stay", empty, describe, advice, e.row)
        return e
    stays = counted(int(empty.sum()), "stay")
    loose = _at_entry(e) & empty  # Censored on entry: there is nothing to merge or move.
    kept = ~(loose & e.continued)
    e, empty = e[kept], (empty & ~loose)[kept]
    host = e.run_start(~empty)  # The stay that ends where a run of empty ones sits.
    stranded = empty & (e.stop[host] != e.stop)
    advice = "It follows a gap, so it has no neighbour to join. Correct the times."
    faults.add("zero-length stay", stranded, describe, advice, e.row)
    if rule == "merge":
        notes.append(f"Merged {stays} of zero length into the transition before.")
        return _merge(e, empty, host)
    notes.append(
        f"Moved transitions {rule} by up to {shown(shift)} to open {stays} of zero length."
    )
    moved = _move(e, empty, host, shift if rule == "later" else -shift)
    squeezed = (moved.stop <= moved.start) & (e.stop > e.start)
    squeezed |= ~e.last & (moved.stop > np.roll(moved.start, -1)) & (moved.stop != e.stop)
    faults.add(
        "no room to move a transition",
        squeezed,
        lambda i: f"has only ({shown(e.start[i])}, {shown(e.stop[i])}] beside a zero-length stay",
        f"Give a shift= below {shown(shift)}, or use zero_length='merge'.",
        e.row,
    )
    return moved


def check_opened(e: Episodes, shift: float, faults: Faults) -> None:
    """A shift that is small beside the times is lost in rounding, or merged away again."""
    if not faults.faulty.any():
        faults.add(
            "shift too small",
            (e.start == e.stop) & ~(_at_entry(e) & (e.target == NO_STATE) & ~e.continued),
            lambda i: f"still has a stay of zero length at time {shown(e.stop[i])}",
            f"At times so large, shift={shown(shift)} is within rounding. Give a larger one, or "
            "use zero_length='merge'.",
            e.row,
        )


def _merge(e: Episodes, empty: Bools, host: np.ndarray) -> Episodes:
    closing = np.flatnonzero(empty & ~np.roll(empty, -1))
    target, reached = e.target.copy(), e.state_after[closing]
    back_again = reached == e.origin[host[closing]]
    recurrent = e.target[host[closing]] == e.origin[host[closing]]
    target[host[closing]] = np.where(back_again & ~recurrent, NO_STATE, reached)
    return replace(e, target=target)[~empty]


def _move(e: Episodes, empty: Bools, host: np.ndarray, shift: float) -> Episodes:
    """Spread each run of transitions at one time evenly over the shift."""
    run = np.bincount(host[empty], minlength=len(e))[host]
    place = np.arange(len(e)) - host
    stop = e.stop + shift * (place if shift > 0 else run - place) / np.maximum(run, 1)
    start = np.where(np.roll(e.continued, 1), np.roll(stop, 1), e.start)
    return replace(e, start=start, stop=stop)
