"""Visits, and histories on disk, as samples whose people and moves the rules can count."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.frames import respellings
from msengine.data.graph import Graph
from msengine.data.partitioned import PartitionedSample
from msengine.data.sample import Sample
from msengine.data.visits import Visits, rows_of


def sample_of_visits(visits: Visits, analysed: Sample) -> Sample:
    """A row from each visit to the next, which ends in a move if the two saw different states."""
    seen = rows_of(visits)
    kept = seen.ids.isin(analysed.ids)[seen.subject]
    earlier = np.flatnonzero(kept[:-1] & ~seen.first[1:])
    origin = seen.code[earlier].astype(np.int32)
    target = seen.code[earlier + 1].astype(np.int32)
    moves = origin != target
    pairs = sorted(set(zip(origin[moves].tolist(), target[moves].tolist(), strict=True)))
    final = frozenset(range(len(seen.labels))) - set(origin.tolist())
    rows = Episodes(
        subject=seen.subject[earlier].astype(np.int32),
        origin=origin,
        target=np.where(moves, target, np.int32(NO_STATE)),
        start=seen.time[earlier],
        stop=seen.time[earlier + 1],
        weight=np.ones(earlier.size),
        row=earlier,
    )
    graph = Graph(tuple(seen.labels), tuple(pairs), final)
    whole = Sample.of_sound_rows(graph, rows, seen.covariates, seen.ids)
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
