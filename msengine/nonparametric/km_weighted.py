"""Kaplan-Meier-weighted transition probabilities (Meira-Machado et al., equations 3 to 5).

Z is the time of leaving the first state and T that of reaching the last. Each subject with a
known T carries its share of the jump in the Kaplan-Meier curve of T.
"""

from typing import Any

import numpy as np

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph
from msengine.data.times import Grid
from msengine.nonparametric.estimand import Estimand
from msengine.nonparametric.moves import Moves
from msengine.nonparametric.pepe import progression
from msengine_kernels.product_integral.estimate import NOWHERE

_UNASSIGNED = 0.01  # The mass that may lie beyond follow-up without a warning.


def unbroken(rows: Episodes) -> bool:
    """Everyone is followed from one time on, without a gap or a change of weight."""
    carried = rows.continued & (np.roll(rows.weight, -1) == rows.weight)
    return bool((rows.last | carried).all() and np.ptp(rows.start[rows.first]) == 0)


def short_follow_up(estimand: Estimand, slot: int, consequence: str) -> list[str]:
    if (rest := estimand.masses[0, slot]) <= _UNASSIGNED:
        return []
    return [
        f"Follow-up ends with {rest:.0%} of the total-time distribution still to come, so "
        + consequence
    ]


def km_weighted(
    graph: Graph, rows: Episodes, s: float, origin: int, grid: Grid, *, complement: bool
) -> Estimand:
    order = progression(graph)
    assert order is not None
    first, middle, final = order
    rows = rows[rows.stop > rows.start]
    opening, closing = rows[rows.origin == first], rows[rows.last]
    opening = opening[opening.last]
    z, total = opening.stop, closing.stop
    # After the two risk sets come four rows of cells, each cut at s and at the report times.
    edges = np.append(s, grid.exact)
    width = edges.size + 1
    left_first, ended_early_exit, ended_late_exit, late_exit = 2 + width * np.arange(4)
    moves = Moves([1.0, 1.0, *np.zeros(4 * width)], 2)
    for risk_set in (0, 1):
        moves.add(-np.inf, opening.subject, opening.weight, joined=risk_set)
    left, ended = opening.target != NO_STATE, closing.target == final
    z_cell = np.searchsorted(edges, z)
    total_cell = np.searchsorted(edges, total) + np.where(z <= s, ended_early_exit, ended_late_exit)
    for risk_set, time, event, cell in (
        (0, z, left, left_first + z_cell),
        (1, total, ended, total_cell),
    ):
        gain, loss = np.where(event, cell, NOWHERE), np.where(event, risk_set, NOWHERE)
        moves.add(time, opening.subject, opening.weight, risk_set, NOWHERE, gain, loss)
    if not complement and origin == first:
        at = ended & (z > s)
        moves.tally(total[at], opening.subject[at], opening.weight[at], 1, late_exit + z_cell[at])

    def readout(x: Any) -> Any:
        cells = x[0, 2:].reshape(4, width, -1)
        by_edge = np.cumsum(cells, axis=1)[:, :-1]
        # Sums over what is still to come are exactly 0 when nothing is.
        to_come = np.cumsum(cells[:, ::-1], axis=1)[:, -2::-1]
        in_first = to_come[0] + np.where(x[0, 0].real > 1e-13, x[0, 0], 0)
        p = np.zeros((3, edges.size - 1, x.shape[2]), dtype=x.dtype)
        if origin == first:
            p[first] = in_first[1:] / in_first[0]
            if complement:
                p[final] = by_edge[2, 1:] / in_first[0]
                p[middle] = 1 - p[first] - p[final]
            else:
                p[middle] = (by_edge[3, 1:] - by_edge[2, 1:]) / in_first[0]
                p[final] = 1 - p[first] - p[middle]
        elif complement:
            in_middle = by_edge[0, 0] - by_edge[1, 0]
            in_middle = np.where(np.abs(in_middle) > 1e-13, in_middle, np.nan)
            p[final] = (by_edge[1, 1:] - by_edge[1, 0]) / in_middle
            p[middle] = 1 - p[final]
        else:
            p[middle] = to_come[1, 1:] / to_come[1, 0]
            p[final] = 1 - p[middle]
        return p

    flows, step_times = moves.build()
    estimand = Estimand(
        [{"to": state} for state in graph.states],
        grid,
        flows,
        np.array([step_times.size]),
        readout,
        rows.subject[rows.at(s) & (rows.origin == origin)],
        on_path=False,
        end=float(total.max()),
        open_slots=[1],
        start=(s, np.eye(3)[origin]),
    )
    if not complement:
        advice = "method='km_weighted' is biased. 'km_complement' and 'landmark' are not."
        estimand.notes.extend(short_follow_up(estimand, 1, advice))
    return estimand
