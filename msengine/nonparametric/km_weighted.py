"""Kaplan-Meier-weighted transition probabilities (Meira-Machado et al., equations 3 to 5).

Z is the time of leaving the first state and T that of reaching the last. Each subject with a
known T carries its share of the jump in the Kaplan-Meier curve of T.
"""

from functools import partial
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
    """A note if the Kaplan-Meier curve in this slot ends well above 0."""
    rest = estimand.masses[0, slot]
    if rest <= _UNASSIGNED:
        return []
    return [
        f"Follow-up ends with {rest:.0%} of the total-time distribution still to come, so "
        + consequence
    ]


def km_weighted(
    graph: Graph, rows: Episodes, s: float, origin: int, grid: Grid, *, complement: bool
) -> Estimand:
    """P(s, t) from `origin`. With `complement`, it uses the sums up to t and not those after it."""
    order = progression(graph)
    assert order is not None
    first, _, final = order
    rows = rows[rows.stop > rows.start]
    opening = rows[rows.origin == first]
    closing = rows[rows.last]
    opening = opening[opening.last]
    first_exit = opening.stop
    total = closing.stop
    # After the two risk sets come four rows of cells, each cut at s and at the report times.
    edges = np.append(s, grid.exact)
    width = edges.size + 1
    left_first, ended_early_exit, ended_late_exit, late_exit = 2 + width * np.arange(4)
    moves = Moves([1.0, 1.0, *np.zeros(4 * width)], 2)
    for risk_set in (0, 1):
        moves.add(-np.inf, opening.subject, opening.weight, joined=risk_set)
    left = opening.target != NO_STATE
    ended = closing.target == final
    exit_cell = np.searchsorted(edges, first_exit)
    total_cell = np.searchsorted(edges, total) + np.where(
        first_exit <= s, ended_early_exit, ended_late_exit
    )
    for risk_set, time, event, cell in (
        (0, first_exit, left, left_first + exit_cell),
        (1, total, ended, total_cell),
    ):
        gain = np.where(event, cell, NOWHERE)
        loss = np.where(event, risk_set, NOWHERE)
        moves.add(time, opening.subject, opening.weight, left=risk_set, gain=gain, loss=loss)
    if not complement and origin == first:
        at = ended & (first_exit > s)
        moves.tally(
            total[at],
            opening.subject[at],
            opening.weight[at],
            risk_set=1,
            gain=late_exit + exit_cell[at],
        )

    process, step_times = moves.build()
    estimand = Estimand(
        labels=[{"to": state} for state in graph.states],
        grid=grid,
        process=process,
        report=np.array([step_times.size]),
        readout=partial(_probabilities, order=order, origin=origin, complement=complement),
        units=rows.subject[rows.at(s) & (rows.origin == origin)],
        on_path=False,
        end=float(total.max()),
        open_slots=[1],
        start=(s, np.eye(3)[origin]),
    )
    if not complement:
        advice = "method='km_weighted' is biased. 'km_complement' and 'landmark' are not."
        estimand.notes.extend(short_follow_up(estimand, 1, advice))
    return estimand


def _probabilities(masses: Any, *, order: list[int], origin: int, complement: bool) -> Any:
    """The readout: (states, times, k) from the final masses (1, slots, k).

    The four rows of cells hold Z; T of those with Z <= s; T of those with Z > s; and Z of those
    with Z > s, weighted by T's curve. Edge 0 is s, and the others are the report times.
    """
    first, middle, final = order
    cells = masses[0, 2:].reshape(4, -1, masses.shape[2])
    left_first, ended_early_exit, ended_late_exit, late_exit = np.cumsum(cells, axis=1)[:, :-1]
    # Sums over what is still to come are exactly 0 when nothing is.
    to_come = np.cumsum(cells[:, ::-1], axis=1)[:, -2::-1]
    never_left = masses[0, 0]
    in_first = to_come[0] + np.where(never_left.real > 1e-13, never_left, 0)
    p = np.zeros((3, *in_first[1:].shape), dtype=masses.dtype)
    if origin == first:
        p[first] = in_first[1:] / in_first[0]
        if complement:
            p[final] = ended_late_exit[1:] / in_first[0]
            p[middle] = 1 - p[first] - p[final]
        else:
            p[middle] = (late_exit[1:] - ended_late_exit[1:]) / in_first[0]
            p[final] = 1 - p[first] - p[middle]
    elif complement:
        in_middle = left_first[0] - ended_early_exit[0]
        in_middle = np.where(np.abs(in_middle) > 1e-13, in_middle, np.nan)
        p[final] = (ended_early_exit[1:] - ended_early_exit[0]) / in_middle
        p[middle] = 1 - p[final]
    else:
        p[middle] = to_come[1, 1:] / to_come[1, 0]
        p[final] = 1 - p[middle]
    return p
