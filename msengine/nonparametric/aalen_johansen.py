"""The Aalen-Johansen estimator, with the areas and counts that can ride along with it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph, Pair
from msengine.data.times import Grid
from msengine.data.wording import counted, shown
from msengine.nonparametric.estimand import Estimand, slots_readout, steps_until
from msengine.nonparametric.moves import Moves
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.product_integral.estimate import NOWHERE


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
    fixed_start: bool = False,
) -> Estimand:
    """The probability of each state, from `origin` at s or from the distribution seen at s.

    With `areas`, its integral from s instead; with `counts`, the mean numbers of those transitions.
    """
    key = (s, origin, areas, tuple(counts), fixed_start)
    estimand, step_times, own, tallies = rows.kept(
        key, lambda: _lay_out(graph, rows, s, origin, areas, counts, fixed_start)
    )
    estimand = replace(estimand, grid=grid, report=steps_until(step_times, grid))
    if counts:
        labels, start = [graph.labels(pair) for pair in counts], (s, np.zeros(len(counts)))
        return replace(
            estimand, labels=labels, readout=slots_readout(tallies), ceiling=np.inf, start=start
        )
    if not areas:
        return estimand
    elapsed = np.maximum(grid.exact - s, 0.0)

    def by_parts(x: Any) -> Any:
        """The area is (t - s) p(t), less the sum of (u - s) dp(u)."""
        return (elapsed[:, None, None] * x[:, own] - x[:, own + own.size]).swapaxes(0, 1)

    # A jump at t adds no area by t. Its two terms would cancel only up to rounding, and logit
    # limits around such a remainder span the whole range.
    before = np.searchsorted(step_times, grid.exact, side="left")
    return replace(
        estimand, report=before, readout=by_parts, linear=False, ceiling=elapsed, start=None
    )


def _lay_out(
    graph: Graph,
    rows: Episodes,
    s: float,
    origin: int | None,
    areas: bool,
    counts: Sequence[Pair],
    fixed_start: bool,
) -> tuple[Estimand, Floats, Codes, Positions]:
    """The probabilities without a grid, the step times, and the slots of states and of tallies."""
    end, notes = float(rows.stop.max()), _empty_risk_sets(graph, rows, s, origin)
    states = len(graph.states)
    if origin is None:
        opening, reachable = rows[starters(rows, s)], np.ones(states, dtype=bool)
        first = np.bincount(opening.origin, opening.weight, states) / (opening.weight.sum() or 1)
    else:
        first, reachable = np.eye(states)[origin], graph.reaches[origin]
    rows = rows[(rows.stop > np.maximum(rows.start, s)) & reachable[rows.origin]]
    transient = [state for state in graph.transient if reachable[state]]
    others = [state for state in range(states) if state not in transient]

    # A sampled start is one more step, out of a slot 0 that holds all the mass before it.
    sampled = int(origin is None and not fixed_start)
    slot = np.append(sampled + np.argsort(transient + others), NOWHERE).astype(np.int32)
    own, tallies = slot[:-1], sampled + states + np.arange(states if areas else len(counts))
    initial = np.zeros(sampled + states + tallies.size)
    initial[0 if sampled else own] = 1.0 if sampled else first
    moves = Moves(initial, sampled + len(transient))
    here = slot[rows.origin]
    there = np.where(rows.target == rows.origin, NOWHERE, slot[rows.target])
    moves.follow(rows, s, here, there)
    if sampled:
        moves.add(-np.inf, opening.subject, opening.weight, joined=0)
        moves.add(s, opening.subject, opening.weight, left=0, gain=slot[opening.origin], loss=0)
    if areas:
        at = np.flatnonzero(there != NOWHERE)
        waited, source = rows.weight[at] * (rows.stop[at] - s), here[at]
        moves.tally(
            rows.stop[at], rows.subject[at], waited, source, there[at] + states, source + states
        )
    for tally, (a, b) in zip(tallies, counts, strict=False):
        events = rows[(rows.origin == a) & (rows.target == b)]
        moves.tally(events.stop, events.subject, events.weight, slot[a], tally)
    flows, step_times = moves.build()

    nowhen = Grid(np.empty(0), np.empty(0), None)
    estimand = Estimand(
        [{"to": state} for state in graph.states],
        nowhen,
        flows,
        steps_until(step_times, nowhen),
        slots_readout(own),
        opening.subject if origin is None else rows.subject[rows.origin == origin],
        linear=True,
        begin=s,
        end=end,
        open_slots=slot[transient].tolist(),
        start=(s, first),
        opening_steps=2 * sampled,
        notes=notes,
        step_times=step_times,
    )
    return estimand, step_times, own, tallies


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
