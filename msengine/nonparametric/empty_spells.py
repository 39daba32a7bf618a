"""Notes on times that an estimate reaches only across, or past, an empty risk set."""

from dataclasses import replace

import numpy as np

from msengine.data.episodes import Episodes
from msengine.data.graph import Graph
from msengine.data.groups import Group
from msengine.data.times import Grid
from msengine.data.wording import shown, span
from msengine.nonparametric.estimand import Build, Estimand
from msengine.nonparametric.pooling import PooledGroup
from msengine_kernels.compiling import Floats


def empty_spells(group: Group, state: int) -> tuple[Floats, Floats]:
    """The starts and stops of the spells with nobody in the state, that late entrants follow.

    Without late entry, a state that is empty for a while is one that nobody needs a rate for.
    """
    rows = group.rows
    if isinstance(group, PooledGroup):
        entries = group.entries["start"][group.entries["origin"] == state].to_numpy()
    else:
        entries = rows.start[(rows.origin == state) & ~np.roll(rows.continued, 1)]
    last_entry = entries.max(initial=-np.inf)
    if last_entry <= rows.start.min():
        return np.empty(0), np.empty(0)
    in_state = (rows.origin == state) & (rows.stop > rows.start)
    starts = np.sort(rows.start[in_state])[1:]
    stops = np.sort(rows.stop[in_state])[:-1]
    empty = (stops < starts) & (starts <= last_entry)
    return stops[empty], starts[empty]


def spell_note(graph: Graph, state: int, start: float, stop: float, consequence: str) -> str:
    return (
        f"Nobody is at risk in {shown(graph.states[state])} on ({shown(start)}, {shown(stop)}], "
        f"so {consequence}"
    )


def last_exit(graph: Graph, rows: Episodes, origin: int) -> float:
    """The end of follow-up in the states that can be reached from the origin."""
    reachable = graph.reaches[origin]
    if reachable[graph.transient].all():
        return np.inf  # It is that of the group, past which estimates are missing anyway.
    return float(rows.stop.max(where=reachable[rows.origin], initial=-np.inf))


def noting_held_values(build: Build, who: str, last_seen: float, grid: Grid) -> Estimand:
    """An estimate stands still once its own subjects are gone, while others are still followed."""
    estimand = build(grid)
    past = (grid.exact > last_seen) & (grid.exact <= estimand.end)
    if grid.jumps or not past.any():
        return estimand
    held = grid.times[past & replace(estimand, end=last_seen).unfinished()]
    if not held.size:
        return estimand
    note = f"{who} are followed to {shown(last_seen)}; their last estimates stand at {span(held)}."
    return replace(estimand, notes=[*estimand.notes, note])
