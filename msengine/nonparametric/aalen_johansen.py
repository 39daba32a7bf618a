"""The Aalen-Johansen estimator, with the areas and counts that can ride along with it."""

from collections.abc import Sequence

import numpy as np

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph, Pair
from msengine.data.times import Grid
from msengine.data.wording import counted, shown
from msengine.nonparametric.estimand import Estimand, slots_readout, steps_until
from msengine.nonparametric.moves import Moves
from msengine_kernels.compiling import Bools
from msengine_kernels.flows import NOWHERE


def starters(rows: Episodes, s: float) -> Bools:
    """The rows that give the distribution at s, with those of subjects seen at s alone."""
    return rows.at(s) | ((rows.start == s) & (rows.stop == s))


def aalen_johansen(
    graph: Graph,
    rows: Episodes,
    s: float,
    origin: int | None,
    grid: Grid,
    *,
    areas: bool = False,
    counts: Sequence[Pair] = (),
) -> Estimand:
    """The probability of each state, from `origin` at s or from the distribution seen at s.

    With `areas`, its integral from s instead; with `counts`, the mean numbers of those transitions.
    """
    end, notes = float(rows.stop.max()), _empty_risk_sets(graph, rows, s, origin)
    opening = rows[starters(rows, s)] if origin is None else None
    states = len(graph.states)
    reachable = np.ones(states, dtype=bool) if origin is None else graph.reaches[origin]
    rows = rows[(rows.stop > np.maximum(rows.start, s)) & reachable[rows.origin]]
    transient = [state for state in graph.transient if reachable[state]]
    # Slot 0 holds the mass before the distribution at s is drawn, if there is one to draw.
    offset = int(opening is not None)
    slot = np.full(states + 1, NOWHERE, dtype=np.int32)
    slot[transient + [state for state in range(states) if state not in transient]] = (
        offset + np.arange(states)
    )
    initial = np.zeros(offset + states * (1 + areas) + len(counts))
    initial[0 if origin is None else slot[origin]] = 1.0
    moves = Moves(initial, offset + len(transient))

    here, there = (
        slot[rows.origin],
        slot[np.where(rows.target == rows.origin, NO_STATE, rows.target)],
    )
    moves.follow(rows, s, here, there)
    if opening is not None:
        moves.add(-np.inf, opening.subject, opening.weight, joined=0)
        moves.add(s, opening.subject, opening.weight, left=0, gain=slot[opening.origin], loss=0)
    readout, labels = slots_readout(slot[:-1]), [{"to": state} for state in graph.states]
    ceiling: float | np.ndarray = 1.0
    first = (
        np.eye(states)[origin]
        if opening is None
        else np.bincount(opening.origin, opening.weight, states) / opening.weight.sum()
    )
    if areas:  # By parts, the area is (t - s) p(t) less the sum of (u - s) dp(u).
        at = np.flatnonzero(there != NOWHERE)
        waited = rows.weight[at] * (rows.stop[at] - s)
        moves.tally(
            rows.stop[at], rows.subject[at], waited, here[at], there[at] + states, here[at] + states
        )
        ceiling, first = np.maximum(grid.exact - s, 0.0), np.full(states, np.nan)
        elapsed = ceiling[:, None, None]
        readout = lambda x: (elapsed * x[:, slot[:-1]] - x[:, slot[:-1] + states]).swapaxes(0, 1)  # noqa: E731
    if counts:
        tallies = offset + states + np.arange(len(counts))
        for tally, (a, b) in zip(tallies, counts, strict=True):
            events = rows[(rows.origin == a) & (rows.target == b)]
            moves.tally(events.stop, events.subject, events.weight, slot[a], tally)
        readout, labels = slots_readout(tallies), [graph.labels(pair) for pair in counts]
        ceiling, first = np.inf, np.zeros(len(counts))
    flows, step_times = moves.build()
    return Estimand(
        labels,
        grid,
        flows,
        steps_until(step_times, grid),
        readout,
        rows.subject[rows.origin == origin] if opening is None else opening.subject,
        linear=not areas,
        ceiling=ceiling,
        begin=s,
        end=end,
        open_slots=slot[transient].tolist(),
        start=None if areas else (s, first),
        opening_steps=2 * offset,
        notes=notes,
    )


def _empty_risk_sets(graph: Graph, rows: Episodes, s: float, origin: int | None) -> list[str]:
    """Under delayed entry, a risk set that runs empty early spoils all that follows."""
    late = (rows.start > s) & ~np.roll(rows.continued, 1)
    notes = []
    for state in np.unique(rows.origin[late]):
        if origin is not None and not graph.reaches[origin, state]:
            continue
        own = np.flatnonzero((rows.origin == state) & (rows.stop > s))
        own = own[np.argsort(rows.start[own])]
        covered, start = np.maximum.accumulate(rows.stop[own])[:-1], rows.start[own[1:]]
        touching = np.flatnonzero(start == covered)
        empty = start > covered
        if touching.size:  # It is refilled at once, but all who were there may have left.
            stayed = rows.stop[own][rows.state_after[own] == state]
            empty[touching] = ~np.isin(covered[touching], stayed)
        if empty.any() and (later := late[own[np.argmax(empty) + 1 :]].sum()):
            gap = np.argmax(empty)
            left, back = shown(covered[gap]), shown(start[gap])
            nobody = f", and nobody is at risk on ({left}, {back}]" if left != back else ""
            notes.append(
                f"The last subject at risk in {shown(graph.states[state])} left at time {left}"
                f"{nobody}; {counted(later, 'subject')} come under observation there later. "
                f"Consider s >= {back}."
            )
    return notes
