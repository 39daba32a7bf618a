"""Which estimator of state probabilities fits which data, and the tasks that each one makes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph, as_list
from msengine.data.groups import Group
from msengine.data.times import Grid, Landmark, Times, asked_grid, landmarks
from msengine.data.units import Units
from msengine.data.wording import check_number, listed, shown, span
from msengine.inference.analysis import Analysis
from msengine.nonparametric.aalen_johansen import aalen_johansen, starters
from msengine.nonparametric.empty_spells import (
    empty_spells,
    last_exit,
    noting_held_values,
    spell_note,
)
from msengine.nonparametric.estimand import Build, Estimand
from msengine.nonparametric.estimation import CurveTask
from msengine.nonparametric.km_weighted import km_weighted, unbroken
from msengine.nonparametric.pepe import pepe, progression
from msengine.nonparametric.pooled_estimand import over
from msengine.nonparametric.pooling import PooledGroup
from msengine.nonparametric.state_quantity import PROBABILITY, StateQuantity
from msengine_kernels.compiling import Bools, Floats

METHODS = {
    "aalen_johansen": "Aalen-Johansen",
    "landmark": "landmark Aalen-Johansen",
    "pepe": "Pepe's Kaplan-Meier differences",
    "km_weighted": "Kaplan-Meier weights",
    "km_complement": "Kaplan-Meier weights, complement form",
}


def check_fit(method: str, analysis: Analysis, fallback: str = "landmark") -> None:
    """Refuse a method that does not fit the graph or the follow-up, and name one that does."""
    graph = analysis.sample.graph
    order = progression(graph)
    arrows = listed(map(graph.name, graph.transitions)) or "none"
    instead = f"method={fallback!r} fits any data."
    if method == "pepe" and order is None:
        raise ValueError(
            "method='pepe' needs states that are passed in one order, as in illness-death "
            f"without recovery, but the transitions are {arrows}. {instead}"
        )
    if method.startswith("km_"):
        if order is None or len(order) != 3 or any(a == b for a, b in graph.transitions):
            raise ValueError(
                f"method={method!r} needs the progressive three-state or the illness-death "
                f"model, but the transitions are {arrows}. {instead}"
            )
        for group in analysis.groups:
            if not unbroken(group.rows) or (group.rows.origin[group.rows.first] != order[0]).any():
                raise ValueError(
                    f"method={method!r} needs everyone to start in {shown(graph.states[order[0]])} "
                    f"at one time, with no gaps and one weight each. {instead}"
                )


def nobody(graph: Graph, state: int, s: float) -> str:
    return f"Nobody is in {shown(graph.states[state])} at s = {shown(s)}."


def transient_states(graph: Graph, option: str, labels: Any) -> list[int]:
    """The codes of the states that an option names, or else of all transient states."""
    states = list(dict.fromkeys(graph.state(label) for label in as_list(labels)))
    if ended := [graph.states[state] for state in states if state in graph.absorbing]:
        raise ValueError(f"{option}= takes states that can be left, and {listed(ended)} cannot.")
    return states or graph.transient


def changes_state(rows: Episodes) -> Bools:
    return (rows.target != NO_STATE) & (rows.target != rows.origin)


def transition_times(rows: Episodes) -> Floats:
    return rows.stop[changes_state(rows)]


def conditional_tasks(
    analysis: Analysis,
    method: str,
    s: Any,
    times: Times,
    from_state: Any,
    *,
    quantity: StateQuantity = PROBABILITY,
) -> list[CurveTask]:
    """One task for each group, landmark and starting state."""
    graph = analysis.sample.graph
    check_fit(method, analysis)
    origins = transient_states(graph, "from_state", from_state)
    marks = landmarks(s, times, analysis.sample.clock)
    tasks = [
        (
            mark,
            origin,
            conditional_task(graph, group, mark, origin, method=method, quantity=quantity),
        )
        for group, mark, origin in product(analysis.groups, marks, origins)
    ]
    if method == "aalen_johansen":
        for group, origin in product(analysis.groups, origins):
            analysis.problems += starting_in_a_spell(graph, group, origin, marks)
    estimable = {(mark, origin) for mark, origin, task in tasks if not isinstance(task.build, str)}
    if from_state is not None or not estimable:
        return [task for _, _, task in tasks]
    # A starting state that was not asked for is left out if no group has anybody in it.
    opening = min(group.rows.start.min() for group in analysis.groups)
    for mark, origin, task in tasks:
        if (mark, origin) not in estimable and mark.s > opening and method != "aalen_johansen":
            analysis.problems.append(f"{task.build} There are no rows from it.")
    return [task for mark, origin, task in tasks if (mark, origin) in estimable]


def starting_in_a_spell(
    graph: Graph, group: Group, origin: int, marks: list[Landmark]
) -> list[str]:
    """The estimator notes the spells that begin after s, and does not see one that holds s."""
    if max(mark.s for mark in marks) <= group.rows.start.min():
        return []
    starts, stops = empty_spells(group, origin)
    notes = []
    for mark in marks:
        for spell in np.flatnonzero((starts <= mark.s) & (mark.s < stops)):
            consequence = (
                f"estimates from s = {shown(mark.label)} take its rates there as 0. "
                f"Consider s >= {shown(stops[spell])}."
            )
            notes.append(spell_note(graph, origin, starts[spell], stops[spell], consequence))
    return [group.about(note) for note in notes]


def conditional_task(
    graph: Graph,
    group: Group,
    mark: Landmark,
    origin: int,
    *,
    method: str,
    quantity: StateQuantity = PROBABILITY,
) -> CurveTask:
    rows = group.rows
    s = mark.s
    labels = [
        {"s": mark.label, "from": graph.states[origin], **to} for to in quantity.labels(graph)
    ]
    if method == "aalen_johansen":
        seen = ((rows.origin == origin) & (rows.stop > np.maximum(rows.start, s))).any()
        note = f"Nobody is at risk in {shown(graph.states[origin])} after s = {shown(mark.label)}."
    else:
        seen = (rows.at(s) & (rows.origin == origin)).any()
        note = nobody(graph, origin, mark.label)
    if not seen:
        return CurveTask(group, labels, mark.grid(np.empty(0), s), note)
    build: Build
    if method == "aalen_johansen":
        build = over(
            group,
            lambda part, grid: aalen_johansen(graph, part, s, origin, grid, quantity=quantity),
        )
        who = f"Those who start in {shown(graph.states[origin])}"
        build = partial(noting_held_values, build, who, last_exit(graph, rows, origin))
    elif method in ("landmark", "pepe"):
        rows = rows.landmark(s, origin)
        if method == "pepe":
            build = partial(pepe, graph, rows, s, origin)
        else:
            build = partial(aalen_johansen, graph, rows, s, origin, quantity=quantity)
        where = f"in {shown(graph.states[origin])} at s = {shown(mark.label)}"
        build = partial(_to_the_end, build, float(group.rows.stop.max()), where)
    else:
        build = partial(km_weighted, graph, rows, s, origin, complement=method == "km_complement")
    grid = mark.asked or mark.grid(transition_times(rows), rows.stop.max())
    return CurveTask(group, labels, grid, build)


def _to_the_end(build: Build, end: float, where: str, grid: Grid) -> Estimand:
    """Like a state whose risk set is empty, a landmark sample holds while others are followed."""
    estimand = build(grid)
    held = grid.times[estimand.unfinished() & (grid.exact <= end)]
    notes = list(estimand.notes)
    if held.size:
        notes.append(
            f"Those {where} are followed to {shown(estimand.end)}; their last estimates stand at "
            f"{span(held)}."
        )
    return replace(estimand, end=end, notes=notes)


def marginal_tasks(
    analysis: Analysis,
    s: float | None,
    times: Times,
    labels: list[dict[str, Any]],
    build: Callable[[Episodes, float, Grid], Estimand],
    jumps: Callable[[Episodes], Floats] = transition_times,
) -> list[CurveTask]:
    """One task for each group, from the states seen at s or else at the group's first entry."""
    clock = analysis.sample.clock
    tasks = []
    if s is not None:
        check_number("s", s)
        labels = [{"s": s, **label} for label in labels]
    for group in analysis.groups:
        rows = group.rows
        if s is None:
            begin = float(rows.start.min())
            mark = Landmark(begin, begin, asked_grid(times, clock))
        else:
            (mark,) = landmarks(s, times, clock)
        mark = replace(mark, asked=mark.asked or mark.grid(jumps(rows), rows.stop.max()))
        tasks.append(marginal_task(analysis, group, mark, labels, build, chosen=s is not None))
    return tasks


def marginal_task(
    analysis: Analysis,
    group: Group,
    mark: Landmark,
    labels: list[dict[str, Any]],
    build: Callable[[Episodes, float, Grid], Estimand],
    *,
    chosen: bool,
) -> CurveTask:
    """From a landmark that has its times, and that the user has `chosen` or left to the data."""
    assert mark.asked is not None
    opening = starters(group.rows, mark.s)
    if not opening.any():
        note = f"Nobody is under observation at s = {shown(mark.label)}."
        return CurveTask(group, labels, mark.asked, note)
    if not chosen and (earliest := _few_enter_first(group, opening, analysis.sample.units)):
        analysis.problems.append(
            group.about(
                f"Subjects enter in several states, and the starting distribution rests on the "
                f"{earliest:,} who enter first, at {shown(mark.s)}. Consider a later s."
            )
        )
    return CurveTask(group, labels, mark.asked, over(group, partial(_from, build, mark.s)))


def _from(build: Callable[..., Estimand], s: float, rows: Episodes, grid: Grid) -> Estimand:
    return build(rows, s, grid)


def _few_enter_first(group: Group, opening: Bools, units: Units) -> int:
    """How many, if they are a minority and the others do not all enter in their state."""
    if isinstance(group, PooledGroup):
        entries = group.entries
        earliest = entries["subjects"][entries["start"] == entries["start"].min()].sum()
        subjects = entries["subjects"].sum()
        states = entries["origin"].to_numpy()
    else:
        rows = group.rows
        earliest = units.headcount(rows.subject[opening])
        subjects = units.headcount(rows.subject[rows.first])
        states = rows.origin[rows.first]
    return int(earliest) if earliest < subjects / 2 and np.ptp(states) else 0
