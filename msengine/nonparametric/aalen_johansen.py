"""The Aalen-Johansen estimator, with the areas and counts that can ride along with it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph, Pair
from msengine.data.times import Grid
from msengine.data.wording import counted, shown
from msengine.nonparametric.estimand import Estimand, slots_readout, steps_until
from msengine.nonparametric.moves import Moves
from msengine.nonparametric.state_quantity import PROBABILITY, StateQuantity
from msengine_kernels.compiling import Bools, Codes, Floats, Positions
from msengine_kernels.product_integral.estimate import NOWHERE


def starters(rows: Episodes, s: float) -> Bools:
    """The rows that give the distribution at s, with those of subjects seen at s alone."""
    return rows.at(s) | ((rows.start == s) & (rows.stop == s))


class _SlotLayout(NamedTuple):
    """What does not depend on the report times, and is kept for later fits."""

    probabilities: Estimand  # on an empty grid
    step_times: Floats
    state_slots: Codes
    tally_slots: Positions  # one for each state's area, or for each transition that is counted
    notes: list[tuple[float, str]]  # each with the first time that it concerns


def aalen_johansen(
    graph: Graph,
    rows: Episodes,
    s: float,
    origin: int | None,
    grid: Grid,
    *,
    quantity: StateQuantity = PROBABILITY,
    counts: Sequence[Pair] = (),
    fixed_start: bool = False,
) -> Estimand:
    """The probability of each state, from `origin` at s or from the distribution seen at s.

    Or another `quantity` of it; or with `counts`, the mean numbers of those transitions.
    """
    key = (s, origin, quantity.areas, quantity.discount, tuple(counts), fixed_start)
    lay_out = partial(
        _lay_out, graph, rows, s, origin, quantity=quantity, counts=counts, fixed_start=fixed_start
    )
    estimand, step_times, state_slots, tallies, timed_notes = rows.kept(key, lay_out)
    notes = [note for time, note in timed_notes if time <= grid.until]
    estimand = replace(estimand, grid=grid, report=steps_until(step_times, grid), notes=notes)
    if counts:
        labels = [graph.labels(pair) for pair in counts]
        start = (s, np.zeros(len(counts)))
        return replace(
            estimand, labels=labels, readout=slots_readout(tallies), ceiling=np.inf, start=start
        )
    if not quantity.areas:
        return estimand
    elapsed = np.maximum(grid.exact - s, 0.0)
    length = quantity.length(elapsed)
    reached = None if origin is None else np.flatnonzero(graph.reaches[origin])
    floor, ceiling = quantity.bounds(elapsed, reached)

    def by_parts(masses: Any) -> Any:
        """The area is L(t) p(t), less the sum of L(u) dp(u), where L is the length from s."""
        probability = masses[:, state_slots]
        moment = masses[:, state_slots + state_slots.size]
        return quantity.combined((length[:, None, None] * probability - moment).swapaxes(0, 1))

    # A jump at t adds no area by t. Its two terms would cancel only up to rounding, and logit
    # limits around such a remainder span the whole range.
    before = np.searchsorted(step_times, grid.exact, side="left")
    return replace(
        estimand,
        labels=quantity.labels(graph),
        report=before,
        readout=by_parts,
        linear=False,
        floor=floor,
        ceiling=ceiling,
        start=None,
    )


def _lay_out(
    graph: Graph,
    rows: Episodes,
    s: float,
    origin: int | None,
    *,
    quantity: StateQuantity,
    counts: Sequence[Pair],
    fixed_start: bool,
) -> _SlotLayout:
    """The slots are: the start if it is sampled, transient states, other states, tallies."""
    end = float(rows.stop.max())
    notes = _empty_risk_sets(graph, rows, s, origin)
    states = len(graph.states)
    if origin is None:
        opening = rows[starters(rows, s)]
        reachable = np.ones(states, dtype=bool)
        distribution = np.bincount(opening.origin, opening.weight, states) / (
            opening.weight.sum() or 1
        )
    else:
        distribution = np.eye(states)[origin]
        reachable = graph.reaches[origin]
    rows = rows[(rows.stop > np.maximum(rows.start, s)) & reachable[rows.origin]]
    transient = [state for state in graph.transient if reachable[state]]
    others = [state for state in range(states) if state not in transient]

    # A sampled start is one more step, out of a slot 0 that holds all the mass before it.
    sampled = origin is None and not fixed_start
    first_slot = 1 if sampled else 0
    slot = np.append(first_slot + np.argsort(transient + others), NOWHERE).astype(np.int32)
    state_slots = slot[:-1]
    tallies = first_slot + states + np.arange(states if quantity.areas else len(counts))
    initial = np.zeros(first_slot + states + tallies.size)
    if sampled:
        initial[0] = 1.0
    else:
        initial[state_slots] = distribution
    moves = Moves(initial, risk_sets=first_slot + len(transient))
    here = slot[rows.origin]
    there = np.where(rows.target == rows.origin, NOWHERE, slot[rows.target])
    moves.follow(rows, s, here, there)
    if sampled:
        moves.add(-np.inf, opening.subject, opening.weight, joined=0)
        moves.add(s, opening.subject, opening.weight, left=0, gain=slot[opening.origin], loss=0)
    if quantity.areas:
        at = np.flatnonzero(there != NOWHERE)
        waited = rows.weight[at] * quantity.length(rows.stop[at] - s)
        source = here[at]
        moves.tally(
            rows.stop[at],
            rows.subject[at],
            waited,
            risk_set=source,
            gain=there[at] + states,
            loss=source + states,
        )
    for tally, (from_state, to_state) in zip(tallies, counts, strict=False):
        events = rows[(rows.origin == from_state) & (rows.target == to_state)]
        moves.tally(
            events.stop, events.subject, events.weight, risk_set=slot[from_state], gain=tally
        )
    process, step_times = moves.build()

    nowhen = Grid(np.empty(0), np.empty(0), None)
    estimand = Estimand(
        labels=[{"to": state} for state in graph.states],
        grid=nowhen,
        process=process,
        report=steps_until(step_times, nowhen),
        readout=slots_readout(state_slots),
        units=opening.subject if origin is None else rows.subject[rows.origin == origin],
        linear=True,
        begin=s,
        end=end,
        tallies=tallies.size,
        open_slots=slot[transient].tolist(),
        start=(s, distribution),
        opening_steps=2 if sampled else 0,
        step_times=step_times,
    )
    return _SlotLayout(estimand, step_times, state_slots, tallies, notes)


def _empty_risk_sets(
    graph: Graph, rows: Episodes, s: float, origin: int | None
) -> list[tuple[float, str]]:
    """Under delayed entry, a risk set that runs empty early spoils all that follows."""
    late = (rows.start > s) & ~np.roll(rows.continued, 1)
    notes = []
    for state in np.unique(rows.origin[late]):
        if state in graph.absorbing or (origin is not None and not graph.reaches[origin, state]):
            continue
        stays = np.flatnonzero((rows.origin == state) & (rows.stop > s))
        stays = stays[np.argsort(rows.start[stays])]
        covered = np.maximum.accumulate(rows.stop[stays])[:-1]
        start = rows.start[stays[1:]]
        touching = np.flatnonzero(start == covered)
        empty = start > covered
        if touching.size:  # It is refilled at once, but all who were there may have left.
            stayed = rows.stop[stays][rows.state_after[stays] == state]
            empty[touching] = ~np.isin(covered[touching], stayed)
        if not empty.any():
            continue
        gap = np.argmax(empty)
        later = late[stays[gap + 1 :]].sum()
        if later:
            left = shown(covered[gap])
            back = shown(start[gap])
            nobody = f", and nobody is at risk on ({left}, {back}]" if left != back else ""
            note = (
                f"The last subject at risk in {shown(graph.states[state])} left at time {left}"
                f"{nobody}; {counted(later, 'subject')} come under observation there later. "
                f"Consider s >= {back}."
            )
            notes.append((float(covered[gap]), note))
    return notes
