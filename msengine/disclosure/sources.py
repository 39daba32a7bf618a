"""Visits, and histories on disk, as samples whose people and moves the rules can count."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.frames import respellings
from msengine.data.graph import Graph
from msengine.data.partitioned import PartitionedSample
from msengine.data.sample import Sample
from msengine.data.visits import Visits, rows_of, weights_of


def _steps(source: Visits) -> pd.DataFrame:
    """From each visit to the next, and from any initial state to the first."""
    seen = rows_of(source)
    state = np.array(seen.labels, dtype=object)[seen.code]
    row = np.arange(state.size) - ~seen.first  # which gives the covariates and the weight
    steps = pd.DataFrame(
        {
            "subject": seen.subject,
            "origin": np.where(seen.first, np.array(seen.initial_state, dtype=object), state[row]),
            "target": state,
            "start": np.where(seen.first, 0.0, seen.time[row]),
            "stop": seen.time,
            "weight": weights_of(source)[row],
            "row": row,
        }
    )
    return steps[~seen.first] if seen.initial_state is None else steps


def sample_of_visits(visits: Visits | Sequence[Visits], analysed: Sample) -> Sample:
    """A row from each visit to the next, which ends in a move if the two saw different states."""
    sources = [visits] if isinstance(visits, Visits) else visits
    parts = []
    ids: list[pd.Index] = []
    tables: list[pd.DataFrame] = []
    for source in sources:
        own = _steps(source)
        own["subject"] += sum(len(earlier) for earlier in ids)
        own["row"] += sum(len(earlier) for earlier in tables)
        parts.append(own)
        ids.append(rows_of(source).ids)
        tables.append(rows_of(source).covariates)
    everyone = ids[0].append(ids[1:])
    # Sources may use the same ids. If one who has an id was left out, none of them counts.
    left_out = everyone.value_counts().sub(analysed.ids.value_counts(), fill_value=0)
    steps = pd.concat(parts)
    is_kept = ~everyone.isin(left_out.index[left_out > 0])
    steps = steps[is_kept[steps["subject"]] & (steps["weight"] > 0)]

    ends = pd.concat([steps["origin"], steps["target"]])
    states = {str(state): state for state in analysed.states}
    codes, labels = pd.factorize(
        ends.map({end: states.get(str(end), end) for end in ends.unique()})
    )
    origin, target = codes.astype(np.int32).reshape(2, -1)
    moves = origin != target
    pairs = sorted(set(zip(origin[moves].tolist(), target[moves].tolist(), strict=True)))
    final = frozenset(range(len(labels))) - set(origin.tolist())
    rows = Episodes(
        subject=steps["subject"].to_numpy(np.int32),
        origin=origin,
        target=np.where(moves, target, np.int32(NO_STATE)),
        start=steps["start"].to_numpy(),
        stop=steps["stop"].to_numpy(),
        weight=np.ones(len(steps)),
        row=steps["row"].to_numpy(),
    )
    graph = Graph(tuple(labels.tolist()), tuple(pairs), final)
    whole = Sample.of_sound_rows(graph, rows, pd.concat(tables), everyone)
    if analysed.has_frequencies:
        frequency = np.zeros(len(everyone))
        frequency[rows.subject] = steps["weight"]
        whole = whole.changed(units=replace(whole.units, frequency=frequency))
    return whole.spelled(list(analysed.covariates))


def sample_of_parts(on_disk: PartitionedSample, by: list[str]) -> Sample:
    """All the rows in memory, with no covariate but those of the groups."""
    stored = {new: old for old, new in respellings(on_disk.covariates, by).items()}
    columns = {stored.get(name, name): name for name in by}
    parts = [on_disk.part(number, columns) for number in range(len(on_disk.parts))]
    before = np.cumsum([0, *(part.n_subjects for part in parts)], dtype=np.int32)
    rows = Episodes.joined(
        [
            replace(part.episodes, subject=part.episodes.subject + earlier)
            for part, earlier in zip(parts, before, strict=False)
        ]
    )
    table = pd.concat([part.covariates for part in parts], ignore_index=True)
    whole = Sample.of_sound_rows(on_disk.graph, rows.renumbered(), table, pd.RangeIndex(before[-1]))
    return whole.changed(checked_clock=on_disk.clock)
