"""How many independent units each group effectively has, for `Uncertainty.correction`."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from msengine.data.episodes import NO_STATE, Episodes
from msengine.data.groups import Group, about
from msengine.data.sample import Sample
from msengine.data.sorting import sums_by
from msengine.results.uncertainty import Uncertainty, UnitCounts
from msengine_kernels.compiling import Codes, Floats, Positions

_Ends = tuple[Hashable, Hashable]  # from and to

_FEWEST_CLUSTERS = 8


def effective_number(weights: Floats) -> float:
    """Kish's: so many equal weights would give a mean the same variance."""
    return float(weights.sum() ** 2 / (weights @ weights))


def effective_numbers(part: Codes, unit: Codes, weight: Floats) -> Floats:
    """That of the units in each part, from the weights of their members; NaN for an empty part."""
    parts = int(part.max()) + 1
    cell = unit.astype(np.int64) * parts + part
    if cell.max() < cell.size:
        cells = np.arange(cell.max() + 1)
    else:  # Most pairs of a unit and a part may be empty.
        cell, cells = pd.factorize(cell)
    squares = sums_by(cells % parts, np.square(sums_by(cell, weight)))
    return np.square(sums_by(part, weight)) / np.where(squares > 0, squares, np.nan)


def unit_counts(sample: Sample, groups: list[Group]) -> UnitCounts:
    """For the groups that have clusters or unequal sampling weights."""
    if sample.units.simple:
        return {}
    return {
        (*group.labels.values(), *ends): counts
        for group in groups
        for ends, counts in _counts_of(sample, group.rows)
    }


def few_cluster_notes(settings: Uncertainty) -> list[str]:
    return [
        about(
            dict(zip(settings.by, values, strict=True)),
            "The sample is too small for reliable limits and tests: allowing for their sizes, "
            f"its clusters count as {clusters:.0f}, and {_FEWEST_CLUSTERS} are needed.",
        )
        for (*values, origin, _), (clusters, _) in (settings.unit_counts or {}).items()
        if origin is None and clusters < _FEWEST_CLUSTERS - 0.5
    ]


def _counts_of(sample: Sample, rows: Episodes) -> Iterator[tuple[_Ends, tuple[float, float]]]:
    """Of all subjects and of those in each state, if clustered; and of each transition's events."""
    states = sample.graph.states
    cluster = None
    if sample.units.count < sample.units.of_subject.size:
        cluster, distinct = pd.factorize(sample.units.of_subject[rows.subject])
        cluster = cluster if distinct.size < rows.first.sum() else None
    if cluster is None and not np.ptp(rows.weight):
        return

    def counts(chosen: Positions, *, events: bool) -> tuple[float, float]:
        """A subject counts with each of its events, or else once."""
        weight = rows.weight[chosen]
        firsts = np.flatnonzero(np.diff(rows.subject[chosen], prepend=-1))
        totals = np.add.reduceat(weight, firsts) if events else weight[firsts]
        of_units = totals if cluster is None else sums_by(cluster[chosen[firsts]], totals)
        return effective_number(of_units), effective_number(totals)

    if cluster is not None:
        yield (None, None), counts(np.arange(len(rows)), events=False)
        for state in np.unique(rows.origin):
            yield (states[state], None), counts(np.flatnonzero(rows.origin == state), events=False)
    moves = np.flatnonzero(rows.target != NO_STATE)
    origins = rows.origin[moves]
    targets = rows.target[moves]
    for origin, target in sample.graph.transitions:
        if (chosen := moves[(origins == origin) & (targets == target)]).size:
            yield (states[origin], states[target]), counts(chosen, events=True)
