"""From histories on any graph to competing risks: one row for each subject, and how it ends."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.fixed_values import require_fixed
from msengine.data.graph import Graph, Transition
from msengine.data.sample import Sample
from msengine.data.wording import check_number, counted, listed, shown
from msengine.inference.analysis import Analysis
from msengine_kernels.compiling import Bools

# The states of the new sample.
ORIGIN, EVENT, COMPETING = range(3)
MODELLED = (ORIGIN, EVENT)


class FirstEntries(NamedTuple):
    """A sample whose rows end in EVENT, in COMPETING or by censoring, with notes on it."""

    sample: Sample
    remarks: list[str]
    problems: list[str]

    def report_to(self, analysis: Analysis) -> None:
        analysis.remarks += self.remarks
        analysis.problems += self.problems


class _Route(NamedTuple):
    """What each state means for the first entry to the target."""

    origin: int
    target: int
    on_the_way: Bools  # It lies between the two.
    competing: Bools  # The target cannot be reached from it.

    @classmethod
    def of(cls, graph: Graph, transition: Transition) -> "_Route":
        pairs = graph.pairs(transition)
        if len(pairs) > 1:
            raise ValueError("transition= takes one transition. Make a call for each.")
        origin, target = pairs[0]
        onward = tuple(pair for pair in graph.transitions if pair[1] != target)
        reached = replace(graph, transitions=onward).reaches[origin]
        if not any(reached[a] and b == target for a, b in graph.transitions):
            raise ValueError(
                f"No path leads from {shown(graph.states[origin])} to "
                f"{shown(graph.states[target])}. The transitions are "
                f"{listed(map(graph.name, graph.transitions))}."
            )
        on_the_way = reached & graph.reaches[:, target]
        on_the_way[origin] = False
        return cls(origin, target, on_the_way, reached & ~graph.reaches[:, target])


def first_entries(
    sample: Sample, transition: Transition, s: float | None, fixed: list[str]
) -> FirstEntries:
    """Follow each subject from the origin until the target is entered or out of reach.

    The columns in `fixed` must not change meanwhile.
    """
    graph = sample.graph
    route = _Route.of(graph, transition)
    since = -np.inf if s is None else float(sample.clock.snap(check_number("s", s)))
    rows = sample.episodes[sample.episodes.stop > np.maximum(sample.episodes.start, since)]
    clipped = replace(rows, start=np.maximum(rows.start, since))
    if not ((rows.origin == route.origin) & (rows.weight > 0)).any():
        when = "" if s is None else f" after s = {shown(s)}"
        raise ValueError(f"Nobody is followed in {shown(graph.states[route.origin])}{when}.")

    rows = _from_entry(clipped, route)
    if not (rows.weight > 0).any():
        raise ValueError(
            f"Everybody is first seen on the way to {shown(graph.states[route.target])}, and "
            f"nobody in {shown(graph.states[route.origin])}. Give s=, to follow those who are "
            "there at that time."
        )
    settled = (rows.target == route.target) | route.competing[rows.state_after]
    followed = rows.through(settled | ~rows.continued)
    _require_fixed_columns(sample, followed, fixed)

    first = followed[followed.first]
    last = followed[followed.last]
    ending = np.select(
        [last.target == route.target, route.competing[last.state_after]],
        [np.int32(EVENT), np.int32(COMPETING)],
        np.int32(NO_STATE),
    )
    entries = replace(first, origin=np.zeros_like(ending), target=ending, stop=last.stop)
    states = (graph.states[route.origin], graph.states[route.target], "a competing state")
    risks = Graph(states, (MODELLED, (ORIGIN, COMPETING)), frozenset({EVENT, COMPETING}))
    table = _with_scales_at(sample, first, fixed)
    reduced = sample.changed(graph=risks, episodes=entries, covariates=table, scales={})
    cut_short = (ending == NO_STATE) & (last.stop < rows.stop[rows.last])
    return FirstEntries(
        reduced.keeping(np.ones(len(entries), dtype=bool)),
        _remarks(sample, route, first, cut_short, fixed),
        _uneven_entry(graph, route, followed),
    )


def _from_entry(rows: Episodes, route: _Route) -> Episodes:
    """Each subject's rows from the first in the origin.

    One who is first seen on the way enters late there, if everybody begins in the origin.
    Otherwise that subject may have begun elsewhere, and is left out.
    """
    enters = rows.origin == route.origin
    under_way = rows.first & route.on_the_way[rows.origin]
    if under_way.any():
        begin = rows.start[enters & (rows.weight > 0)].min()
        if (under_way & (rows.weight > 0) & (rows.start <= begin)).any():
            enters &= ~rows.of_subjects(under_way)
        else:
            enters |= under_way
    if enters[rows.first].all():
        return rows
    entries = np.cumsum(enters)
    return rows[entries > (entries - enters)[rows.run_start(rows.first)]]


def _require_fixed_columns(sample: Sample, rows: Episodes, columns: list[str]) -> None:
    """A later row may lack a value, and a time scale is read once."""
    if rows.first.all():
        return
    advice = (
        "Those with a competing event stay in the risk set, where later values are unknown. Use "
        "its value at the start, or model the cause-specific hazards with ms.cox."
    )
    opening = rows.run_start(rows.first)
    for name in (name for name in columns if name not in sample.scales):
        codes = pd.factorize(sample.covariates[name])[0].take(rows.row)
        known = (codes >= 0) & (codes[opening] >= 0) & (rows.first | (rows.weight > 0))
        require_fixed(sample, name, rows, codes, known=known, advice=advice)
    if sample.weight_column is not None:
        require_fixed(sample, sample.weight_column, rows, rows.weight, advice=advice)


def _with_scales_at(sample: Sample, first: Episodes, columns: list[str]) -> pd.DataFrame:
    """The covariates, with time scales moved on to where s cuts into a row."""
    table = sample.covariates
    scales = [name for name in columns if name in sample.scales]
    if not scales:
        return table
    elapsed = np.zeros(len(table))
    elapsed[first.row] = first.start
    elapsed[sample.episodes.row] -= sample.episodes.start
    return table.assign(**{name: table[name] + np.maximum(elapsed, 0) for name in scales})


def _remarks(
    sample: Sample, route: _Route, first: Episodes, cut_short: Bools, columns: list[str]
) -> list[str]:
    graph = sample.graph
    competing = [
        state for state, is_one in zip(graph.states, route.competing, strict=True) if is_one
    ]
    remarks = [f"Competing states: {listed(competing) or 'none'}."]
    everybody = sample.units.headcount(np.arange(sample.n_subjects, dtype=np.int32))
    if absent := everybody - sample.units.headcount(first.subject):
        origin = shown(graph.states[route.origin])
        remarks.append(f"Left out {counted(absent, 'subject')} not followed from {origin}.")
    if gaps := sample.units.headcount(first.subject[cut_short]):
        remarks.append(f"Censored {counted(gaps, 'subject')} at a gap in follow-up.")
    return remarks + [
        f"The time scale {name!r} is read once, where a subject's follow-up begins."
        for name in columns
        if name in sample.scales
    ]


def _uneven_entry(graph: Graph, route: _Route, rows: Episodes) -> list[str]:
    """Late entrants must resemble all who are at risk, including those on the way."""
    if not route.on_the_way.any():
        return []
    rows = rows[rows.weight > 0]
    under_way = route.on_the_way[rows.origin]
    last_entry = rows.start[rows.first].max()
    if (under_way & rows.first).any() or not (rows.start[under_way] < last_entry).any():
        return []
    passed = listed(graph.states[state] for state in np.unique(rows.origin[under_way]))
    name = graph.name((route.origin, route.target))
    return [
        f"Subjects enter late only in {shown(graph.states[route.origin])}, while others are at "
        f"risk of {name} in {passed}. That biases the estimates, unless the risks are the same in "
        "those states. Keep only those who are followed from the start."
    ]
