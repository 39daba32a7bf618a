"""The faults in the order of a subject's rows."""

from typing import Any

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.faults import Faults
from msengine.data.frames import folded
from msengine.data.graph import Graph
from msengine.data.wording import shown
from msengine_kernels.compiling import Floats


def is_msdata(frame: pd.DataFrame, from_state: str, to_state: str, start: str) -> bool:
    """Whether `to_state` names transitions that a column "status" says did not happen."""
    names = {folded(name): name for name in frame}
    if "status" not in names or not ("trans" in names or folded(start) == "tstart"):
        return False
    if from_state not in frame or to_state not in frame or frame[to_state].isna().any():
        return False
    status = frame[names["status"]]
    if status.dtype.kind not in "iufb" or not status.isin((0, 1)).all() or status.all():
        return False
    if folded(start) == "tstart" and "trans" not in names:
        return "" not in set(frame[to_state].astype(str).unique())
    pairs = frame[[from_state, to_state]].astype(str).assign(number=frame[names["trans"]].array)
    distinct = pairs.drop_duplicates()
    return distinct["number"].is_unique and not distinct.duplicated([from_state, to_state]).any()


def sort_rows(rows: Episodes) -> Episodes:
    """Sort by subject and time. Stays of zero length at one time are put in a connected order."""
    step = np.diff(rows.subject)
    if ((step > 0) | ((step == 0) & (rows.start[1:] > rows.start[:-1]))).all():
        return rows
    rank = np.unique(rows.start, return_inverse=True)[1]
    moment = rows.subject * np.int64(len(rows)) + rank
    lasting = np.where(rows.stop > rows.start, 1, 0)  # Empty rows come first.
    rows = rows[np.argsort(2 * moment + lasting, kind="stable")]
    empty = rows.start == rows.stop
    chained = empty & rows.continued & np.roll(empty, -1)
    order = np.arange(len(rows))
    for begin in np.flatnonzero(chained & ~np.roll(chained, 1)):
        end = begin + 1
        while chained[end - 1]:
            end += 1
        order[begin:end] = _connected(rows, list(range(begin, end)))
    return rows[order] if chained.any() else rows


def _connected(episodes: Episodes, rows: list[int]) -> list[int]:
    """Order rows of zero length at one time, so that each starts where the one before ends."""
    reached = {episodes.target[row] for row in rows}
    state = None if episodes.first[rows[0]] else episodes.state_after[rows[0] - 1]
    path = []
    while rows:
        best = min(
            rows,
            key=lambda row: (
                episodes.origin[row] in reached if state is None else episodes.origin[row] != state,
                episodes.state_after[row] != episodes.origin[row],
                not any(episodes.origin[other] == episodes.target[row] for other in rows),
                episodes.origin[row],
                episodes.target[row],
            ),
        )
        rows.remove(best)
        path.append(best)
        state = episodes.state_after[best]
    return path


def check_sequence(rows: Episodes, graph: Graph, faults: Faults, *, allow_gaps: bool) -> None:
    """Add the gaps, overlaps, changes of state without a transition, and rows after absorption."""

    def state(code: int) -> str:
        return shown(graph.states[code])

    def interval(start: float, stop: float) -> str:
        return f"({shown(start)}, {shown(stop)}]"

    later = ~rows.first
    previous_stop = np.roll(rows.stop, 1)
    previous_state = np.roll(rows.state_after, 1)
    absorbing = np.isin(np.arange(len(graph.states)), list(graph.absorbing))
    absorbed = later & absorbing[previous_state]
    only_seen_at_entry = rows.first & rows.last & (rows.start == rows.stop) & (rows.target < 0)
    absorbed |= absorbing[rows.origin] & ~only_seen_at_entry
    if not allow_gaps:
        faults.add(
            "gap",
            later & ~absorbed & (rows.start > previous_stop),
            lambda i: f"is unobserved on {interval(previous_stop[i], rows.start[i])}",
            "Start each row at the previous stop, or pass gaps='allow'.",
            rows.row,
        )
    faults.add(
        "overlap",
        later & (rows.start < previous_stop),
        lambda i: (
            "has rows that overlap on "
            f"{interval(rows.start[i], min(previous_stop[i], rows.stop[i]))}: "
            f"row {faults.row_label(rows.row[i - 1])} and this one"
        ),
        "A subject is in one state at a time; start each row at the previous stop.",
        rows.row,
    )
    faults.add(
        "teleport",
        later & ~absorbed & (rows.start == previous_stop) & (rows.origin != previous_state),
        lambda i: (
            f"goes from {state(previous_state[i])} to {state(rows.origin[i])} at "
            f"{shown(rows.start[i])} with no transition"
        ),
        "Each row must start in the state where the previous one ends; record the transition.",
        rows.row,
    )
    faults.add(
        "row after absorption",
        absorbed,
        lambda i: (
            f"is followed on {interval(rows.start[i], rows.stop[i])} after reaching "
            f"{state(rows.origin[i] if absorbing[rows.origin[i]] else previous_state[i])}"
        ),
        "Correct the row, name the state in absorbing= to end follow-up there, or declare "
        "transitions= if it can be left.",
        rows.row,
    )


def check_transitions(rows: Episodes, graph: Graph, faults: Faults, *, declared: bool) -> None:
    """Add the transitions that the graph lacks. One to the same state must be declared."""
    states = len(graph.states)
    allowed = np.zeros((states, states + 1), dtype=bool)
    for pair in graph.transitions:
        allowed[pair] = declared or pair[0] != pair[1]
    allowed[:, NO_STATE] = allowed[list(graph.absorbing)] = True  # Reported as another fault.
    refused = ~allowed[rows.origin, rows.target]

    def describe(i: int) -> str:
        ends = (shown(graph.states[code]) for code in (rows.origin[i], rows.target[i]))
        return f"goes from {' to '.join(ends)} at {shown(rows.stop[i])}"

    advice = "Declare it in transitions= as a recurrent event, or leave `to` empty."
    faults.add(
        "self-transition", refused & (rows.origin == rows.target), describe, advice, rows.row
    )
    advice = "Add it to transitions=, or correct the row."
    faults.add(
        "undeclared transition", refused & (rows.origin != rows.target), describe, advice, rows.row
    )


def check_constant(rows: Episodes, values: Any, column: str, advice: str, faults: Faults) -> None:
    """`values`, one per episode, must not change within a subject."""
    faults.add(
        f"changing {column}",
        ~rows.first & (values != np.roll(values, 1)),
        lambda i: f"has another {column!r} from time {shown(rows.start[i])}",
        advice,
        rows.row,
    )


def read_weights(
    frame: pd.DataFrame, column: str | None, frequencies: bool, faults: Faults
) -> Floats:
    if column is None:
        return np.ones(len(frame))
    weight = faults.numbers(frame[column])

    def describe(i: int) -> str:
        return f"has {column!r} = {shown(weight[i])}"

    finite = np.isfinite(weight)
    faults.add("negative weight", finite & (weight < 0), describe, "Weights must be 0 or more.")
    if frequencies:
        advice = "Frequencies are whole numbers; otherwise use weight_kind='sampling'."
        faults.add("fractional frequency", finite & (weight != weight.round()), describe, advice)
    return weight


def without_faulty_subjects(rows: Episodes, faults: Faults) -> Episodes:
    """The rows that later checks can make sense of."""
    if not faults.faulty.any():
        return rows
    rows = rows[~np.isin(rows.subject, rows.subject[faults.faulty[rows.row]])]
    if not len(rows):
        faults.raise_any()
    return rows
