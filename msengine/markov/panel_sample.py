"""The subjects behind the intervals: their covariates, weights and clusters, from all sources."""

from dataclasses import replace

import numpy as np
import pandas as pd

from msengine.data.coding import sorted_codes
from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.graph import Graph
from msengine.data.groups import Group
from msengine.data.sample import Sample, numbered
from msengine.data.visit_rows import stateless_episodes
from msengine.data.visits import Visits, design_of, rows_of, weights_of
from msengine.data.wording import counted, shown
from msengine.markov.chains import CONTINUED, known_state
from msengine.markov.observations import Observations
from msengine_kernels.compiling import Codes, Positions


def panel_sample(
    sources: list[Visits], observed: Observations, graph: Graph
) -> tuple[Sample, list[str]]:
    """With a row for each interval, which has the covariates and weight of its first visit."""
    designs = [design_of(source) for source in sources]
    frequencies = any(design.frequencies for design in designs)
    if frequencies and any(design.cluster or design.has_sampling_weights for design in designs):
        raise ValueError(
            "One source has frequencies, and another has sampling weights or clusters. Repeat the "
            "rows in place of the frequencies."
        )
    parts = [rows_of(source) for source in sources]
    subject = _among_all(observed.subject, observed.source, [len(part.ids) for part in parts])
    visit = _among_all(observed.visit, observed.source, [part.time.size for part in parts])
    weight = np.concatenate([weights_of(source) for source in sources])
    rows = replace(stateless_episodes(subject, observed.start, observed.stop), weight=weight[visit])
    ids = parts[0].ids.append([part.ids for part in parts[1:]])
    _check_chains(rows, observed, ids)

    notes = []
    at_entry = weight[np.concatenate([part.first for part in parts])]
    left_out = (np.bincount(subject, minlength=len(ids)) == 0) & (at_entry > 0)
    if left_out.any():
        count = int(at_entry[left_out].sum() if frequencies else left_out.sum())
        first = shown(ids[left_out][0])
        notes.append(f"Left out {counted(count, 'subject')} with a single visit, first {first}.")

    tables = [
        part.covariates.take(observed.visit[observed.source == number])
        for number, part in enumerate(parts)
    ]
    weight_column = next((design.weights for design in designs if design.weights), None)
    cluster_column = next((design.cluster for design in designs if design.cluster), None)
    clusters = None if cluster_column is None else _clusters(sources)[subject]
    rows, ids, units = numbered(
        rows, ids, clusters, weighted=weight_column is not None, frequencies=frequencies
    )
    sample = Sample(
        graph=graph,
        episodes=rows,
        covariates=pd.concat(tables) if len(tables) > 1 else tables[0],
        ids=ids,
        units=units,
        weight_column=weight_column,
        cluster_column=cluster_column,
        clusters=clusters,
    )
    return sample, notes


def _among_all(number: Positions, source: Positions, sizes: list[int]) -> Positions:
    """From numbers that start at 0 in each source."""
    return number + np.cumsum([0, *sizes])[source]


def _check_chains(rows: Episodes, observed: Observations, ids: pd.Index) -> None:
    """Intervals of weight 0 are left out, so none may be needed for the start of the next."""
    resumed = (observed.origin == CONTINUED) & (rows.weight > 0) & (np.roll(rows.weight, 1) == 0)
    if resumed.any():
        at = np.argmax(resumed)
        raise ValueError(
            f"The weight of subject {shown(ids[rows.subject[at]])} rises from 0 at time "
            f"{shown(rows.start[at])}, when only a set of states is known. Keep it at 0 until a "
            "visit that shows the state."
        )


def _clusters(sources: list[Visits]) -> Codes:
    """Of each subject. A label means one cluster in all sources; without any, each is its own."""
    labels = []
    for source in sources:
        rows = rows_of(source)
        name = design_of(source).cluster
        unlabelled = pd.Series(None, rows.ids, dtype=object)
        labels.append(unlabelled if name is None else rows.frame[name][rows.first])
    clusters, distinct = sorted_codes(pd.concat(labels))
    alone = clusters < 0
    clusters[alone] = len(distinct) + np.arange(alone.sum())
    return clusters


def at_unit_weight(group: Group, sample: Sample, observed: Observations) -> Group:
    """With sampling weights at a mean of 1 over the subjects of each source.

    Otherwise their unit would pass for information, and decide which source counts.
    """
    if not sample.has_sampling_weights:
        return group
    rows = group.rows
    _, source = np.unique(observed.source[rows.row], return_inverse=True)
    means = np.bincount(source, rows.weight * rows.first) / np.bincount(source, rows.first)
    return Group(group.labels, replace(rows, weight=rows.weight / means[source]))


def with_moves(group: Group, observed: Observations, graph: Graph) -> Group:
    """With the fewest transitions that explain each visit, as the events that units are counted by.

    The times of these rows mean nothing.
    """
    rows = group.rows
    origin = observed.origin[rows.row]
    origin = origin[rows.run_start(origin != CONTINUED)]
    goal = known_state(observed.seen[rows.row], origin)
    goal = np.where(observed.sign[rows.row] > 0, goal, origin)
    next_state = _first_steps(graph)
    parts = []
    while len(rows):
        target = next_state[origin, goal]
        parts.append(replace(rows, origin=origin.astype(np.int32), target=target))
        goes_on = (target != NO_STATE) & (target != goal)
        rows = rows[goes_on]
        origin = target[goes_on]
        goal = goal[goes_on]
    moves = Episodes.joined(parts)
    return Group(group.labels, moves[np.argsort(moves.row, kind="stable")])


def _first_steps(graph: Graph) -> Codes:
    """(from, to): the state that comes next on a shortest path, or NO_STATE."""
    from scipy.sparse.csgraph import shortest_path

    backwards = np.zeros(graph.reaches.shape)
    for origin, target in graph.transitions:
        backwards[target, origin] = 1
    _, previous = shortest_path(backwards, return_predecessors=True)
    return np.maximum(previous.T, NO_STATE).astype(np.int32)
