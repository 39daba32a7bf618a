"""Ending follow-up at a state or a time, and merging states."""

import datetime
import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msengine.data.dates import in_years, is_dated
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph, as_list, plain_label
from msengine.data.joins.origins import UNITS, TimeOrigin, dates_of_subjects
from msengine.data.joins.running_scales import SINCE_RECORD
from msengine.data.layouts import check_state
from msengine.data.sample import CURRENT_TIME, Sample
from msengine.data.scales import Cuts, per_subject, reading
from msengine.data.wording import counted, listed, shown
from msengine_kernels.compiling import Floats

EndTime = str | float | datetime.date
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_LEAST_CALENDAR_YEAR = 1000


def until_states(rows: Episodes, states: Collection[int]) -> Episodes:
    """Each subject's rows until it first is in one of these states.

    One who starts there keeps a row of no length, which counts in the starting distribution.
    """
    final = list(states)
    rows = rows.through(np.isin(rows.target, final) | np.isin(rows.origin, final))
    rows = rows[rows.first | ~np.isin(rows.origin, final)]
    there = np.isin(rows.origin, final)
    stop = np.where(there, rows.start, rows.stop)
    return replace(rows, stop=stop, target=np.where(there, NO_STATE, rows.target))


def end_at_states(sample: Sample, labels: Iterable[Hashable]) -> tuple[Sample, list[str]]:
    """With these states absorbing, and without those that lie only beyond them; and notes."""
    old = sample.graph
    final = {old.state(label) for label in labels}
    rows = until_states(sample.episodes, final)
    if not (rows.stop > rows.start).any():
        names = listed(old.states[state] for state in sorted(final))
        raise ValueError(f"Everybody starts in {names}, so no follow-up would be left.")
    notes = starting_there_notes(rows, old, final - old.absorbing)
    pairs = tuple(pair for pair in old.transitions if pair[0] not in final)
    graph = Graph(old.states, pairs, old.absorbing | final)
    _, reached = np.nonzero(graph.reaches[np.unique(rows.origin)])
    kept = sorted({*reached.tolist(), *final})
    new_labels = {code: old.states[code] for code in kept}
    return _relabelled(sample.changed(graph=graph), rows, new_labels, notes), notes


def starting_there_notes(rows: Episodes, graph: Graph, final: Collection[int]) -> list[str]:
    starters = np.bincount(rows.origin[rows.first], minlength=len(graph.states))
    return [
        f"Those who start in {shown(graph.states[state])} "
        f"({counted(int(starters[state]), 'subject')}) have no follow-up, and count only in the "
        "starting distribution."
        for state in sorted(final)
        if starters[state]
    ]


def _dates_named(sample: Sample, time: EndTime) -> pd.Series | None:
    """Each subject's date, if `time` is one or names a column of them."""
    if isinstance(time, str) and time in sample.covariates:
        column = sample.covariates[time].take(sample.episodes.row[sample.episodes.first])
        return column if is_dated(column) else None
    if isinstance(time, datetime.date | np.datetime64) or _ISO_DATE.fullmatch(str(time)):
        return pd.Series([pd.Timestamp(time)]).repeat(sample.n_subjects)
    return None


def _times_of_dates(sample: Sample, origin: TimeOrigin, dates: pd.Series, on: str) -> Floats:
    """For each subject, what the scale reads at its date."""
    years = in_years(dates).to_numpy(dtype=np.float64, na_value=np.nan)
    if on != CURRENT_TIME:
        if not (reading(sample, sample.episodes, on) > _LEAST_CALENDAR_YEAR).any():
            raise ValueError(f"time= holds dates, but {on!r} is not a scale of calendar years.")
        return years
    if origin.zero is None or origin.unit is None:
        raise ValueError(
            "time= holds dates, but the histories were made from numbers. Name the scale of "
            "calendar years with on=, or give times as numbers."
        )
    zero = in_years(dates_of_subjects(origin.zero, sample.ids)).to_numpy()
    seconds = np.rint((years - zero) * UNITS["years"])  # Decimal years carry rounding.
    return seconds / UNITS[origin.unit] + origin.shifts(sample.ids)


def end_at_time(
    sample: Sample, origin: TimeOrigin, time: EndTime, on: str
) -> tuple[Sample, list[str]]:
    """With everybody censored when the scale first reaches the time; and notes."""
    rows = sample.episodes
    dates = _dates_named(sample, time)
    if dates is None:
        when = per_subject(sample, "time", time, required=False)
    else:
        when = _times_of_dates(sample, origin, dates, on)[rows.subject]
    readings = reading(sample, rows, on)
    slack = Cuts.of(sample, readings, np.empty(0)).slack
    left = when - readings  # missing, and so neither of the next two, where nothing ends it
    length = rows.stop - rows.start
    past = np.where(length > 0, left <= slack, left < -slack)
    ends_within = ~past & (left < length - slack)
    end = when if on == CURRENT_TIME else rows.start + left
    stop = rows.stop.copy()
    stop[ends_within] = sample.clock.snap(end[ends_within])
    ended = replace(rows, stop=stop, target=np.where(ends_within, NO_STATE, rows.target))
    kept = ~(rows.after(past | ends_within) | past)
    if not kept.any():
        raise ValueError(
            f"Everybody enters at or after time={time!r} on {on!r}, so no follow-up would be left."
        )
    notes = []
    if (late := rows.subject[rows.first & past]).size:
        notes.append(
            f"Left out {counted(late.size, 'subject')} whose follow-up would end at or before "
            f"entry (first: subject {shown(sample.ids[late[0]])})."
        )
    ended = ended[kept]
    return sample.with_rows(ended, sample.covariates.take(ended.row)), notes


def merge_states(sample: Sample, merged: Mapping[Hashable, Any]) -> tuple[Sample, list[str]]:
    """With the states that `Histories.merge_states` describes; and notes."""
    graph = sample.graph
    labels = _merged_labels(graph, merged)
    final = {labels[state] for state in graph.absorbing}
    # A state takes the place of its first part, or of the first that is absorbing.
    in_place = [c for c, label in labels.items() if (label in final) == (c in graph.absorbing)]
    order = list(dict.fromkeys(labels[code] for code in in_place))
    labels = dict(sorted(labels.items(), key=lambda item: order.index(item[1])))
    notes: list[str] = []
    sample = _relabelled(sample, sample.episodes, labels, notes)
    if len(in_place) == len(labels):
        return sample, notes
    ended, more = end_at_states(sample, final)
    lost = int((sample.episodes.target >= 0).sum() - (ended.episodes.target >= 0).sum())
    if lost:
        notes.append(
            "A state that is merged with an absorbing one ends follow-up, which leaves out "
            f"{counted(lost, 'later transition')}."
        )
    before = {labels[code] for code in labels if code not in in_place}
    prevalent = [ended.graph.state(label) for label in before]
    return ended, [*notes, *more, *starting_there_notes(ended.episodes, ended.graph, prevalent)]


def _merged_labels(graph: Graph, merged: Mapping[Hashable, Any]) -> dict[int, Hashable]:
    """The new label of each state. Labels match by their text."""
    if not isinstance(merged, Mapping) or not merged or not all(map(as_list, merged.values())):
        raise ValueError(
            "Map each new state to those that it replaces, as in {'failed': ['relapse', 'dead']}."
        )
    by_text = {str(label): label for label in graph.states}
    new: dict[int, Hashable] = {}
    for label, parts in merged.items():
        check_state("states", label)
        label = by_text.setdefault(str(plain_label(label)), plain_label(label))
        for code in map(graph.state, as_list(parts)):
            if new.setdefault(code, label) != label:
                raise ValueError(
                    f"{shown(graph.states[code])} is listed under both {shown(new[code])} and "
                    f"{shown(label)}. Give it one new name."
                )
    return dict(enumerate(graph.states)) | new


def _relabelled(
    sample: Sample, rows: Episodes, labels: dict[int, Hashable], notes: list[str]
) -> Sample:
    """These rows, on a graph of the states that have a label, in the order of the labels."""
    old = sample.graph
    states = list(dict.fromkeys(labels.values()))
    code = {state: states.index(label) for state, label in labels.items()}
    pairs = [
        (code[a], code[b])
        for a, b in old.transitions
        if a in code and b in code and (a == b or code[a] != code[b])
    ]
    absorbing = frozenset(code[state] for state in old.absorbing if state in code)
    graph = Graph(tuple(states), tuple(dict.fromkeys(pairs)), absorbing)
    recode = np.full(len(old.states) + 1, NO_STATE, dtype=np.int32)
    recode[list(code)] = list(code.values())
    origin = recode[rows.origin]
    target = recode[rows.target]
    target[(origin == target) & (rows.origin != rows.target)] = NO_STATE

    scales: dict[str, Hashable | None] = {}
    for name, since in sample.scales.items():
        new = None if since in (None, SINCE_RECORD) else code.get(old.state(since))
        if since in (None, SINCE_RECORD):
            scales[name] = since
        elif new is not None and new not in absorbing and list(code.values()).count(new) == 1:
            scales[name] = states[new]
        else:
            notes.append(
                f"Left out the scale {name!r}, as nobody now stays in {shown(since)} alone."
            )
    table = sample.covariates.drop(columns=[name for name in sample.scales if name not in scales])
    rows = replace(rows, origin=origin, target=target)
    return sample.changed(graph=graph, scales=scales, covariates=table, episodes=rows)
