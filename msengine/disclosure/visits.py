"""Visits as episodes, so that the rules for histories can count their people and moves."""

import numpy as np

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph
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
