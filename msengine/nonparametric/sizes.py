"""How many subjects stand behind a nonparametric estimate that rests on no event."""

from typing import Any

import numpy as np

from msengine.data.graph import Graph
from msengine.data.sorting import sums_by
from msengine.data.units import Units
from msengine.nonparametric.estimand import Estimand, Windows
from msengine_kernels.compiling import Bools, Floats
from msengine_kernels.product_integral.estimate import GAIN, JOINED, LEFT, NOWHERE


def sizes_of(
    estimand: Estimand, labels: list[dict[str, Any]], graph: Graph, units: Units, wanted: Bools
) -> Floats:
    """For `Curves.sizes`. They are infinite where the value could not have been another."""
    if estimand.windows is not None:
        return np.where(wanted, _person_time(estimand.windows, units), np.inf)
    begin = estimand.begin if estimand.start is None else estimand.start[0]
    possible = np.array([_can_vary(label, graph) for label in labels])
    open_to_doubt = wanted & possible[:, None] & (estimand.grid.exact > begin)
    if not open_to_doubt.any() or not (estimand.on_path or np.isfinite(estimand.ceiling).all()):
        return np.full(wanted.shape, np.inf)
    if estimand.on_path and not estimand.linear:
        open_to_doubt &= ~estimand.is_constant()[:, None]
    return np.where(open_to_doubt, _followed(estimand, begin, units), np.inf)


def _person_time(windows: Windows, units: Units) -> Floats:
    """(times,): so much unweighted follow-up would give a rate the same variance."""
    rows = windows.rows
    edges, place = np.unique([windows.start, windows.stop], return_inverse=True)
    first, last = place.reshape(2, -1)
    moments = np.concatenate([rows.start, rows.stop]).clip(edges[0], edges[-1])
    next_edge = np.searchsorted(edges, moments)

    def within(weight: Floats) -> Floats:
        change = np.concatenate([weight, -weight])
        at_risk = np.cumsum(sums_by(next_edge, change, edges.size))
        of_cells = sums_by(next_edge, change * (edges[next_edge] - moments), edges.size)
        of_cells[1:] += at_risk[:-1] * np.diff(edges)
        total = np.cumsum(of_cells)
        time = total[last] - total[first]
        return np.where(time > 1e-13 * total[-1], time, np.nan)

    time = within(rows.weight)
    if not units.simple:
        time *= time / within(np.square(rows.weight))
    return time * windows.efficiency


def _can_vary(label: dict[str, Any], graph: Graph) -> bool:
    if label.get("to") not in graph.states:
        return True
    target = graph.states.index(label["to"])
    if label.get("from") not in graph.states:
        return any(target in pair for pair in graph.transitions)
    origin = graph.states.index(label["from"])
    return bool(graph.reaches[origin, target])


def _followed(estimand: Estimand, begin: float, units: Units) -> Floats:
    """(times,): those who have been at risk in the starting states, and were not lost there.

    That is averaged over the time since the start, as suits a rate that is even over it.
    """
    process = estimand.process
    starting = np.zeros(process.initial.size + 1, dtype=bool)  # The last is NOWHERE.
    sets = slice(1 if estimand.opening_steps else 0, process.risk_sets)
    starting[sets] = True if estimand.opening_steps else process.initial[sets] > 0
    leaves = starting[process.kinds[:, LEFT]]
    joins = starting[process.kinds[:, JOINED]]
    enters = (joins & ~leaves)[process.kind]
    if not enters.any():
        return np.ones(estimand.grid.times.size)
    one = 1.0 if units.simple else estimand.typical_weight(enters)
    # Curves that are differences follow each subject in several risk sets at once.
    one_subject = one * process.initial.clip(0, 1)[starting[:-1]].sum().clip(1)
    if estimand.step_times is None or not estimand.on_path or begin == -np.inf:
        members = np.repeat(enters, np.diff(process.first_member))
        total = process.weight[members & np.isin(process.unit, estimand.units)].sum()
        return np.full(estimand.grid.times.size, max(total / one_subject, 1.0))

    is_event = process.kinds[:, GAIN] != NOWHERE
    signs = (joins & ~leaves).astype(float) - (leaves & ~joins & ~is_event)
    changes = signs[process.kind] * np.add.reduceat(process.weight, process.first_member[:-1])
    by_step = np.add.reduceat(changes, process.first_move[:-1])
    since = np.maximum(estimand.step_times - begin, 0.0)
    count, moment = (np.append(0.0, np.cumsum(terms)) for terms in (by_step, by_step * since))
    elapsed = estimand.grid.exact - begin
    report = estimand.report
    mean = count[report] - moment[report] / np.where(elapsed > 0, elapsed, np.inf)

    # Once the last at risk has left with an event, the curves rest on those few alone.
    emptied = ~estimand.masses[:, starting[:-1]].any(axis=1)
    exits = np.flatnonzero((leaves & ~joins & is_event)[process.kind] & (estimand.shares > 0))
    if emptied.any() and exits.size:
        last = exits[np.searchsorted(exits, process.first_move[report]) - 1]
        mean = np.where(emptied, np.minimum(mean, 1 / estimand.shares[last]), mean)
    return np.maximum(np.round(mean / one_subject, 12), 1.0)  # The unit of time leaves no trace.
