"""Curves, which are shown at the times that leave enough people behind every step."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msengine.data.groups import about
from msengine.data.scales import on_scale
from msengine.data.wording import listed
from msengine.disclosure import cohorts
from msengine.disclosure.discounting import TOO_STEEP, classes_by_value, too_steep
from msengine.disclosure.people import enough, events_of, group_columns, parts_of, present, small
from msengine.disclosure.pooling import GridPooling, apart, merged
from msengine.disclosure.rules import (
    INFERENCE,
    Cleared,
    Request,
    WithheldError,
    found_in,
    large_groups,
    only,
)
from msengine.disclosure.subsets import OF_TRANSITIONS, Behind, states_in, tallies_of
from msengine.disclosure.tallies import UNOBSERVED, PeopleTally
from msengine.disclosure.times import impersonal_times, round_times
from msengine_kernels.compiling import Floats, Positions

Levels = Sequence[Mapping[str, Any]]

_POOLED = (
    "Times are left out where a step would rest on too few people, or too few would remain at "
    "risk in some state, or the time is a subject's own."
)
_SMALL_COHORT = "Curves are left out whose cohort, arm, stratum or level is too small."


class _Pool(NamedTuple):
    """Curves that share a grid, and the people behind them."""

    rows: list[int]  # of the table
    wholes: list[PeopleTally]
    parts: list[PeopleTally]


def _pools(
    request: Request, fit: Request, levels: Levels, withheld: list[str]
) -> Iterator[tuple[dict[str, Any], _Pool]]:
    """One for each group and starting state, or each group and transition; with its labels."""
    sample = fit.sample
    frame = request.frame
    is_of_transitions = request.origin.name in OF_TRANSITIONS
    ends = present(frame, "from", "to") if is_of_transitions else present(frame, "from")
    # Curves that are compared need one grid, and so do those that can be divided by each other.
    joint = ["s", *request.compared, *(ends if fit.options.get("proportional") else [])]
    pools: dict[str, tuple[dict[str, Any], _Pool]] = {}
    for group, everyone, of_group in large_groups(fit, frame, withheld):
        for labels, part in parts_of(of_group, [*ends, *present(frame, "s")]):
            events = events_of(sample, everyone, labels) if is_of_transitions else everyone
            if not enough(sample, events.subject, request.minimum):
                withheld.append(about(group, "Transitions with too few events are left out."))
                continue
            behind = Behind(request, fit, group | labels, states_in(fit, part), list(levels))
            if (tallies := tallies_of(behind, everyone)) is None:
                withheld.append(about(group, _SMALL_COHORT))
                continue
            shared = {name: value for name, value in behind.labels.items() if name not in joint}
            _, pool = pools.setdefault(repr(shared), (shared, _Pool([], [], [])))
            pool.rows.extend(part.index)
            pool.wholes.append(tallies[0])
            pool.parts.extend(tallies[1:])
    yield from pools.values()


def _classes(request: Request, fit: Request, shown: list[int]) -> Positions:
    """The states that have no curve can be had only together, as what the others leave of 1."""
    graph = fit.sample.graph
    classes = apart(len(graph.states))
    absent = set(range(len(graph.states))) - set(shown)
    if (by_value := classes_by_value(request.origin, graph)) is not None:
        return by_value
    if not shown or request.origin.name in OF_TRANSITIONS:
        return classes
    if request.origin.name == "prevalence":  # Those are shares of the living.
        return merged(merged(classes, graph.absorbing), absent - graph.absorbing)
    return merged(classes, absent)


def _kept_rows(
    request: Request, fit: Request, pool: _Pool, *, counted: bool
) -> tuple[Positions, list[Any]]:
    """With the states whose curves are withheld. A later landmark is a time of the grid too."""
    sample = fit.sample
    part = request.frame.loc[pool.rows]
    starts = np.unique(part["s"].to_numpy(dtype=np.float64)) if "s" in part else np.empty(0)
    times = np.unique(np.append(part["time"].to_numpy(dtype=np.float64), starts[1:]))
    times = times[np.isfinite(times) & impersonal_times(times, sample, request.minimum)]
    pooling = GridPooling(sample.clock.snap(times), *pool[1:], request.minimum, counted=counted)
    states = states_in(fit, part)
    classes = _classes(request, fit, states)
    if counted or request.origin.name in (*OF_TRANSITIONS, "prevalence"):
        states = []  # None is withheld to make room for the others.
    kept, hidden = pooling.best(classes, states)
    names = [sample.states[state] for state in hidden]
    shown = part["time"].isin(times[kept]).to_numpy()
    if names:
        shown = shown & ~part["to"].isin(names).to_numpy()
    if starts.size:
        usable = impersonal_times(starts, sample, request.minimum)
        usable[1:] &= np.isin(starts[1:], times[kept])
        shown = shown & part["s"].isin(starts[usable]).to_numpy()
    return np.asarray(part.index[shown]), names


def _withheld_states(names: list[Any]) -> str:
    if len(names) == 1:
        return f"The curve of {listed(names)} is withheld, as too few people enter or leave it."
    return (
        f"The curves of {listed(names)} are withheld. Too few people enter or leave some of these "
        "states, and subtraction from 1 must give no more than their sum."
    )


def _times_with_numbers(request: Request, tally: PeopleTally, curves: pd.DataFrame) -> Floats:
    """Some times of the curves: those that also hide the moves that the curves do not explain."""
    sample = tally.sample
    graph = sample.graph
    times = np.unique(curves["time"].to_numpy(dtype=np.float64))
    chosen = np.intersect1d(times, round_times(times[0], times[-1], cohorts.AT_RISK_TIMES))
    stride = -(-times.size // (cohorts.AT_RISK_TIMES + 1))
    times = chosen if stride > 1 and chosen.size > 2 else times[::stride]
    # Going to a final state that has no curve cannot be told from being censored.
    unseen = graph.absorbing - set(states_in(request, curves) or graph.absorbing)
    classes = merged(apart(len(graph.states)), [*unseen, UNOBSERVED])
    parts = []
    if request.origin.name in OF_TRANSITIONS:
        shown = {
            tuple(map(graph.state, ends.values())) for ends, _ in parts_of(curves, ["from", "to"])
        }
        parts.append(tally.of(tally.rows, pairs=list(set(graph.transitions) - shown)))
    pooling = GridPooling(sample.clock.snap(times), [tally], parts, request.minimum, counted=True)
    return np.asarray(times[pooling.kept(classes)])


def _at_risk(request: Request, frame: pd.DataFrame) -> pd.DataFrame | None:
    if frame.empty or not cohorts.has_numbers_at_risk(request.origin):
        return None
    tables = []
    for labels, tally in cohorts.risk_sets(request.origin, frame):
        own = frame[found_in(frame, pd.DataFrame([labels]), list(labels))]
        tables.append(cohorts.risk_table(labels, tally, _times_with_numbers(request, tally, own)))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(at_risk=request.rules.rounded(table["at_risk"]).astype(np.int64))


def clear_curves(
    request: Request, fit: Request | None = None, levels: Levels = (), *, counted: bool = False
) -> Cleared:
    """`fit` is the model whose people stand behind a prediction, also in each of the `levels`."""
    fit = fit or request
    if any(name in fit.sample.scales for name in group_columns(fit.origin, request.frame)):
        raise WithheldError("The people in groups by a time scale are not counted.")
    withheld: list[str] = []
    shown = np.zeros(len(request.frame), dtype=bool)
    for labels, pool in _pools(request, fit, levels, withheld):
        kept, states = _kept_rows(request, fit, pool, counted=counted)
        shown[kept] = True
        withheld += [about(labels, _withheld_states(states))] if states else []
        times = request.frame["time"]
        withheld += [_POOLED] if times[kept].nunique() < times[pool.rows].nunique() else []
    if (steep := too_steep(request.origin, fit.sample, request.frame)).any():
        shown &= ~steep
        withheld.append(TOO_STEEP)
    frame = only(request.frame, "estimate", (*INFERENCE, "count") if counted else INFERENCE)
    frame = frame[shown & frame["estimate"].notna()]
    return Cleared(frame, withheld, _at_risk(request, frame))


def clear_state_counts(request: Request) -> Cleared:
    scale = request.options.get("time_scale") or request.options.get("scale")
    sample = request.sample
    if scale not in (None, "current_time"):
        sample = on_scale(sample, scale)
    moved = replace(request, origin=replace(request.origin, sample=sample))
    cleared = clear_curves(moved, counted=True)
    frame = cleared.frame
    keys: list[Any] = [*group_columns(request.origin, frame), "time"]
    # Weights can make a count look small that is not.
    frame = frame[~found_in(frame, frame[small(frame["count"], request.minimum)], keys)].copy()
    if request.rules.rounding:
        frame["count"] = request.rules.rounded(frame["count"])
        totals = frame.groupby(keys, observed=True, dropna=False)["count"].transform("sum")
        frame["estimate"] = frame["count"] / totals
    return Cleared(frame, cleared.withheld)
