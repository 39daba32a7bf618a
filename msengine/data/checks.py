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


def sort_rows(episodes: Episodes) -> Episodes:
    """Sort by subject and time. Stays of zero length at one time are put in a connected order."""
    e = episodes
    step = np.diff(e.subject)
    if ((step > 0) | ((step == 0) & (e.start[1:] > e.start[:-1]))).all():
        return e
    rank = np.unique(e.start, return_inverse=True)[1]
    e = e[np.argsort((e.subject * np.int64(len(e)) + rank) * 2 + (e.stop > e.start), kind="stable")]
    empty = e.start == e.stop
    chained = empty & e.continued & np.roll(empty, -1)
    order = np.arange(len(e))
    for begin in np.flatnonzero(chained & ~np.roll(chained, 1)):
        end = begin + 1
        while chained[end - 1]:
            end += 1
        order[begin:end] = _connected(e, list(range(begin, end)))
    return e[order] if chained.any() else e


def _connected(e: Episodes, rows: list[int]) -> list[int]:
    reached = {e.target[row] for row in rows}
    state = None if e.first[rows[0]] else e.state_after[rows[0] - 1]
    path = []
    while rows:
        best = min(
            rows,
            key=lambda row: (
                e.origin[row] in reached if state is None else e.origin[row] != state,
                e.state_after[row] != e.origin[row],
                not any(e.origin[other] == e.target[row] for other in rows),
                e.origin[row],
                e.target[row],
            ),
        )
        rows.remove(best)
        path.append(best)
        state = e.state_after[best]
    return path


def check_sequence(e: Episodes, graph: Graph, faults: Faults, *, allow_gaps: bool) -> None:
    def state(code: int) -> str:
        return shown(graph.states[code])

    def interval(start: float, stop: float) -> str:
        return f"({shown(start)}, {shown(stop)}]"

    later, previous_stop = ~e.first, np.roll(e.stop, 1)
    previous_state = np.roll(e.state_after, 1)
    absorbing = np.isin(np.arange(len(graph.states)), list(graph.absorbing))
    absorbed = later & absorbing[previous_state]
    absorbed |= absorbing[e.origin] & ~(e.first & e.last & (e.start == e.stop) & (e.target < 0))
    if not allow_gaps:
        faults.add(
            "gap",
            later & ~absorbed & (e.start > previous_stop),
            lambda i: f"is unobserved on {interval(previous_stop[i], e.start[i])}",
            "Start each row at the previous stop, or pass gaps='allow'.",
            e.row,
        )
    faults.add(
        "overlap",
        later & (e.start < previous_stop),
        lambda i: (
            f"has rows that overlap on {interval(e.start[i], min(previous_stop[i], e.stop[i]))}: "
            f"row {faults.row_label(e.row[i - 1])} and this one"
        ),
        "A subject is in one state at a time; start each row at the previous stop.",
        e.row,
    )
    faults.add(
        "teleport",
        later & ~absorbed & (e.start == previous_stop) & (e.origin != previous_state),
        lambda i: (
            f"goes from {state(previous_state[i])} to {state(e.origin[i])} at "
            f"{shown(e.start[i])} with no transition"
        ),
        "Each row must start in the state where the previous one ends; record the transition.",
        e.row,
    )
    faults.add(
        "row after absorption",
        absorbed,
        lambda i: (
            f"is followed on {interval(e.start[i], e.stop[i])} after reaching "
            f"{state(e.origin[i] if absorbing[e.origin[i]] else previous_state[i])}"
        ),
        "Remove the row, or declare transitions= if the state can be left.",
        e.row,
    )


def check_transitions(e: Episodes, graph: Graph, faults: Faults, *, declared: bool) -> None:
    states = len(graph.states)
    allowed = np.zeros((states, states + 1), dtype=bool)
    for pair in graph.transitions:
        allowed[pair] = declared or pair[0] != pair[1]
    allowed[:, NO_STATE] = allowed[list(graph.absorbing)] = True  # Reported as another fault.
    refused = ~allowed[e.origin, e.target]

    def describe(i: int) -> str:
        ends = (shown(graph.states[code]) for code in (e.origin[i], e.target[i]))
        return f"goes from {' to '.join(ends)} at {shown(e.stop[i])}"

    advice = "Declare it in transitions= as a recurrent event, or leave `to` empty."
    faults.add("self-transition", refused & (e.origin == e.target), describe, advice, e.row)
    advice = "Add it to transitions=, or correct the row."
    faults.add("undeclared transition", refused & (e.origin != e.target), describe, advice, e.row)


def check_constant(e: Episodes, values: Any, column: str, advice: str, faults: Faults) -> None:
    """`values`, one per episode, must not change within a subject."""
    faults.add(
        f"changing {column}",
        ~e.first & (values != np.roll(values, 1)),
        lambda i: f"has another {column!r} from time {shown(e.start[i])}",
        advice,
        e.row,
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
